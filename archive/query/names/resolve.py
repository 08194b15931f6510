"""This module finds where a named object is, and what else lies there."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from archive.errors import UsageError
from archive.model.filters import Cone, Filters
from archive.model.frame_types import CALIBRATION_FRAME_TYPES
from archive.query.names.synonyms import Synonyms
from archive.query.search import files, observations
from archive.sky import names
from archive.sky.positions import degrees_between, separation_degrees, to_unit_vector
from archive.store.db.session import Session
from archive.store.names import aliases, openngc

_MAX_POSITION_SAMPLE = 200  # An object's position is judged from this many of its observations.
_SAME_PLACE_DEGREES = 1.0
_MAX_NEIGHBOURS = 1000
_NEARBY_ARCMIN = 2  # Pointings at one object differ by about this much.
_SAME_SOURCE_ARCSEC = 5.0  # A row of a table that lies this near is the same source.
_MAX_NAMES_SHOWN = 5


class Place(NamedTuple):
    position: tuple[float, float]
    source: str


def _find_observed_position(session: Session, filters: Filters) -> Place | None:
    """Return the observed position that is nearest to the median of all.

    Calibration frames are left out, since a flat may have the name but not the position.
    """
    hits = files.find_hits(session, filters, _MAX_POSITION_SAMPLE)
    placed = [
        (hit.ra, hit.dec)
        for hit in hits
        if hit.ra is not None and hit.dec is not None and hit.type not in CALIBRATION_FRAME_TYPES
    ]
    if not placed:
        return None
    import statistics

    first, _ = placed[0]
    eastward: float = statistics.median((ra - first + 180) % 360 - 180 for ra, _ in placed)
    northward: float = statistics.median(dec for _, dec in placed)
    median = to_unit_vector(first + eastward, northward)
    middle = min(placed, key=lambda position: degrees_between(to_unit_vector(*position), median))
    if 2 * sum(separation_degrees(*one, *middle) < _SAME_PLACE_DEGREES for one in placed) <= len(
        placed
    ):
        raise UsageError(
            f"the observations of {filters.names[0]} lie degrees apart, so it has no one position"
        )
    return Place(middle, "its observations")


def locate_object(session: Session, name: str, *, narrow: bool = False) -> Place | None:
    """Find a position in the user's aliases, in OpenNGC or in the archive, in that order.

    If `narrow` is set, only the aliases count.
    """
    if names.has_name_wildcard(name):
        return None
    synonyms = Synonyms(session)
    further = [] if narrow else synonyms.further(name)
    for candidates in [name], further:
        if position := aliases.position_of_names(session, candidates):
            return Place(position, "your aliases")
    if narrow:
        return None
    for known in synonyms.known(names.object_name_key(name)):
        if known.position:
            return Place(known.position, openngc.CREDIT)
    return _find_observed_position(session, Filters(names=(name, *further)))


def _count_missed_names(session: Session, filters: Filters, place: Place) -> Counter[str | None]:
    """Count the names of the observations at a place that the search by name misses."""
    near = replace(
        filters, names=(), added_names=0, cone=Cone(*place.position, _NEARBY_ARCMIN / 60)
    )
    found = islice(
        observations.match_observations(session, near, observations.order_by_file), _MAX_NEIGHBOURS
    )
    rows = [
        row
        for row, arcseconds in found
        if row.type not in CALIBRATION_FRAME_TYPES
        and (row.row is None or (arcseconds or 0) < _SAME_SOURCE_ARCSEC)
    ]
    if not rows:
        return Counter()
    among = replace(filters, observation_ids=sorted({row.id for row in rows if row.id}))
    own = list(observations.find_candidates(session, among, observations.order_by_file))
    # A frame's stars are no further records of the frame's object.
    ids, files = {row.id for row in own}, {row.file_id for row in own}
    return Counter(
        row.object for row in rows if row.id not in ids and (row.object or row.file_id not in files)
    )


def describe_neighbours(session: Session, filters: Filters) -> str | None:
    """Return a sentence on the records at an object's position that a search by its name misses."""
    if len(filters.typed_names) != 1 or filters.cone or filters.pixel:
        return None
    (name,) = filters.typed_names
    try:
        place = locate_object(session, name)
    except UsageError:
        return None
    if not place or not (counts := _count_missed_names(session, filters, place)):
        return None
    listed = ", ".join(other or "no name" for other, _ in counts.most_common(_MAX_NAMES_SHOWN))
    amount = "1 more record lies" if counts.total() == 1 else f"{counts.total():,} more records lie"
    return (
        f"{amount} at the position of {name} under other names ({listed}). To find them, use "
        f'--near "{name}" --radius {_NEARBY_ARCMIN}arcmin'
    )
