"""Which star of each frame is the one that was asked for."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from archive.formats.cmunipack.frames import PIXELS, Frame, Point, Skipped, Star
from archive.formats.file_access import Holdings, Key, key_of
from archive.model.filters import Cone, Filters
from archive.model.results import Hit
from archive.sky import positions

Located = tuple[Frame, Star | Skipped]

# In degrees. Each gives way to PIXELS, where those are more.
_AT_THE_POSITION = 5 / 3600
_SAME_STAR = 3 / 3600  # between frames that each have a WCS


def frames(holdings: Holdings, filters: Filters) -> list[Frame]:
    """Matched ones first. An exposure that was matched counts only in that form."""
    found = [Frame(file) for file in holdings.files(filters)]
    matched = {(one.exposure, one.solved) for one in found if one.matched}
    kept = (one for one in found if one.matched or (one.exposure, one.solved) not in matched)
    return sorted(kept, key=lambda one: not one.matched)


def _distance(hit: Hit) -> float:
    return math.inf if hit.separation is None else hit.separation / 3600


def _neighbour(hit: Hit) -> Skipped:
    return Skipped(
        f"its WCS puts no such star at that position; the nearest is {hit.separation:.0f} arcsec "
        f"away, at {hit.ra:.5f} {hit.dec:+.5f}"
    )


def _nearest(holdings: Holdings, cone: Cone) -> dict[Key, Located]:
    """The star at a position, in each frame that has a WCS. A neighbour does not stand in."""
    best: dict[Key, Hit] = {}
    for hit in holdings.hits(Filters(cone=cone)):
        if hit.row is not None:
            best[key_of(hit)] = min(best.get(key_of(hit), hit), hit, key=_distance)
    found: dict[Key, Located] = {}
    first = None
    for hit in sorted(best.values(), key=_distance):
        assert hit.row is not None and hit.ra is not None and hit.dec is not None
        frame = Frame(holdings.file(key_of(hit), hit.path))
        pixels = PIXELS * frame.pixel_size
        is_there = _distance(hit) <= max(_AT_THE_POSITION, pixels)
        if is_there:
            first = first or (hit.ra, hit.dec)
            is_there = positions.separation(hit.ra, hit.dec, *first) <= max(_SAME_STAR, pixels)
        found[frame.key] = frame, (is_there and frame.star("row", hit.row)) or _neighbour(hit)
    return found


def _followed(frame: Frame, references: Sequence[tuple[int, Point]]) -> Star | Skipped:
    for star_id, expected in references:
        try:
            return frame.follow(star_id, expected)
        except Skipped as reason:
            failure = reason
    return failure


def at_position(holdings: Holdings, cone: Cone, among: Sequence[Frame]) -> Iterator[Located]:
    """A frame without a WCS is reached through the id that the star has in its folder."""
    solved = _nearest(holdings, cone)
    references: dict[str, dict[tuple[int, bool], tuple[int, Point]]] = {}
    for frame, star in sorted(solved.values(), key=lambda located: not located[0].matched):
        if isinstance(star, Star):
            known = references.setdefault(frame.folder, {})
            if star_id := frame.id_of(star):
                known.setdefault((star_id, frame.matched), (star_id, frame.in_reference(star)))
    for frame in among:
        if frame.key in solved:
            yield frame, solved[frame.key][1]
        elif frame.folder in references and frame.solved:
            yield frame, Skipped("its WCS puts no such star at that position")
        elif references.get(frame.folder):
            yield frame, _followed(frame, list(references[frame.folder].values()))


def around(position: Point) -> Cone:
    return Cone(*position, positions.parse_radius(None))


def by_object(holdings: Holdings, filters: Filters) -> Iterator[Located]:
    """At the cone's centre, at the position of an alias, or at the one that the frames state."""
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
    why = "no frame in its folder has a WCS and a star at the object's position; give --star ID"
    yield from ((frame, Skipped(why)) for frame in named if frame.key not in reached)


def by_id(holdings: Holdings, filters: Filters, star_id: int) -> Iterator[Located]:
    chosen = frames(holdings, filters)
    ranked = sorted(chosen, key=lambda frame: (not frame.solved, frame.matrix is None))
    anchor = next(((frame, star) for frame in ranked if (star := frame.by_id(star_id))), None)
    if anchor is None:
        yield from ((frame, Skipped(f"it has no star with the id {star_id}")) for frame in chosen)
        return
    if filters.cone:  # frames without a WCS may lie in it too
        folders = {frame.folder for frame in chosen}
        chosen = [f for f in frames(holdings, replace(filters, cone=None)) if f.folder in folders]
    first, star = anchor
    by_wcs = [frame for frame in chosen if frame.solved] if star.position else []
    placed = {}
    if star.position:
        placed = {
            one.key: found for one, found in at_position(holdings, around(star.position), by_wcs)
        }
    for frame in chosen:
        if frame.key == first.key:
            yield anchor
        else:
            yield (
                frame,
                placed.get(frame.key) or _followed(frame, [(star_id, first.in_reference(star))]),
            )
