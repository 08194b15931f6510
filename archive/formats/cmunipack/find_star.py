"""This module finds the requested star in each C-Munipack frame."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from archive.errors import Message
from archive.formats.cmunipack.frames import PIXELS, Frame, Point, Skipped, Star
from archive.formats.file_access import Holdings, Key, key_of
from archive.model.filters import Cone, Filters
from archive.model.results import Hit
from archive.sky import positions

Located = tuple[Frame, Star | Skipped]

# A star may lie this far from the requested position, or `PIXELS` if that is more.
_AT_THE_POSITION = 5 / 3600
# Two frames with a WCS may put one star this far apart, or those pixels if they are more.
_SAME_STAR = 3 / 3600


def frames(holdings: Holdings, filters: Filters) -> list[Frame]:
    """Return the frames that the filters select, with the matched ones first.

    The unmatched copy of an exposure is left out if there is a matched one, unless only one of the
    two has a WCS.
    """
    selected = [Frame(file) for file in holdings.files(filters)]
    matched = {(frame.exposure_key, frame.has_wcs) for frame in selected if frame.is_matched}
    kept = (
        frame
        for frame in selected
        if frame.is_matched or (frame.exposure_key, frame.has_wcs) not in matched
    )
    return sorted(kept, key=lambda frame: not frame.is_matched)


def _distance(hit: Hit) -> float:
    return math.inf if hit.separation is None else hit.separation / 3600


def _neighbour(hit: Hit) -> Skipped:
    return Skipped(
        f"its WCS puts no such star at that position; the nearest is {hit.separation:.0f} arcsec "
        f"away, at {hit.ra:.5f} {hit.dec:+.5f}"
    )


def _nearest(holdings: Holdings, cone: Cone) -> dict[Key, Located]:
    """Find the star at a cone's centre in each frame that has a WCS.

    A frame whose nearest star is too far away is skipped, so that no neighbour is measured instead.
    """
    nearest_hits: dict[Key, Hit] = {}
    for hit in holdings.hits(Filters(cone=cone)):
        if hit.row is not None:
            nearest_hits[key_of(hit)] = min(nearest_hits.get(key_of(hit), hit), hit, key=_distance)
    located: dict[Key, Located] = {}
    first = None
    for hit in sorted(nearest_hits.values(), key=_distance):
        assert hit.row is not None and hit.ra is not None and hit.dec is not None
        frame = Frame(holdings.file(key_of(hit), hit.path))
        pixels = PIXELS * frame.pixel_degrees
        is_there = _distance(hit) <= max(_AT_THE_POSITION, pixels)
        if is_there:
            first = first or (hit.ra, hit.dec)
            is_there = positions.separation(hit.ra, hit.dec, *first) <= max(_SAME_STAR, pixels)
        located[frame.key] = (
            frame,
            (is_there and frame.find_star_where("row", hit.row)) or _neighbour(hit),
        )
    return located


def _followed(frame: Frame, references: Sequence[tuple[int, Point]]) -> Star | Skipped:
    """Return the star that the first usable reference leads to, or why the last one failed.

    A reference is a global id with the star's position in the reference frame.
    """
    for star_id, expected in references:
        try:
            return frame.follow_star(star_id, expected)
        except Skipped as reason:
            failure = reason
    return failure


def at_position(holdings: Holdings, cone: Cone, among: Sequence[Frame]) -> Iterator[Located]:
    """Yield each frame with its star at a cone's centre, or with the reason why it has none.

    In a frame without a WCS, the star is found by the id that it has in the other frames of the
    folder.
    """
    solved = _nearest(holdings, cone)
    references: dict[str, dict[tuple[int, bool], tuple[int, Point]]] = {}
    for frame, star in sorted(solved.values(), key=lambda located: not located[0].is_matched):
        if isinstance(star, Star):
            known = references.setdefault(frame.folder, {})
            if star_id := frame.id_of(star):
                known.setdefault(
                    (star_id, frame.is_matched), (star_id, frame.reference_position(star))
                )
    for frame in among:
        if frame.key in solved:
            yield frame, solved[frame.key][1]
        elif frame.folder in references and frame.has_wcs:
            yield frame, Skipped("its WCS puts no such star at that position")
        elif references.get(frame.folder):
            yield frame, _followed(frame, list(references[frame.folder].values()))


def around(position: Point) -> Cone:
    """Return a cone of the default radius around a position."""
    return Cone(*position, positions.parse_radius(None))


def by_object(holdings: Holdings, filters: Filters) -> Iterator[Located]:
    """Yield each frame with the star that the filters name, or with the reason why it has none.

    The star is sought at the cone's centre, or else at the position of an alias, or else at the
    position that the frames state.
    """
    cone, others = filters.cone, replace(filters, cone=None)
    named = frames(holdings, others) if filters.names or not cone else []
    if cone is None:
        imported = holdings.position(filters.names)
        position = imported or next((frame.position for frame in named if frame.position), None)
        cone = around(position) if position else None
        others = replace(others, names=()) if imported else others
    reached = set()
    if cone and next(holdings.hits(Filters(cone=cone)), None):
        for frame, star in at_position(holdings, cone, frames(holdings, others)):
            reached.add(frame.key)
            yield frame, star
    reason = Message(
        "no frame in its folder has a WCS and a star at the object's position",
        remedy="Choose the star with --star ID",
    )
    yield from ((frame, Skipped(reason)) for frame in named if frame.key not in reached)


def by_id(holdings: Holdings, filters: Filters, star_id: int) -> Iterator[Located]:
    """Yield each frame with the star of this id, or with the reason why it has none.

    The id is looked up in one frame, if possible one with a WCS. The other frames are reached by
    the star's position, or else through their matrices.
    """
    chosen = frames(holdings, filters)
    ranked = sorted(chosen, key=lambda frame: (not frame.has_wcs, frame.matrix is None))
    anchor = next(
        ((frame, star) for frame in ranked if (star := frame.star_with_id(star_id))), None
    )
    if anchor is None:
        yield from ((frame, Skipped(f"it has no star with the id {star_id}")) for frame in chosen)
        return
    if filters.cone:  # Frames without a WCS may lie in the cone too.
        folders = {frame.folder for frame in chosen}
        chosen = [f for f in frames(holdings, replace(filters, cone=None)) if f.folder in folders]
    first, star = anchor
    by_wcs = [frame for frame in chosen if frame.has_wcs] if star.position else []
    placed = {}
    if star.position:
        placed = {
            other.key: other_star
            for other, other_star in at_position(holdings, around(star.position), by_wcs)
        }
    for frame in chosen:
        if frame.key == first.key:
            yield anchor
        else:
            yield (
                frame,
                placed.get(frame.key)
                or _followed(frame, [(star_id, first.reference_position(star))]),
            )
