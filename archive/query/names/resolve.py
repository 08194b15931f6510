"""This module finds where a named object is, and what else lies there."""

from __future__ import annotations

from collections import Counter
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

from archive.errors import UsageError
from archive.model.filters import Cone, Filters
from archive.model.frame_types import CALIBRATIONS
from archive.query.names.synonyms import Synonyms
from archive.query.search import files, observations
from archive.sky import names
from archive.sky.positions import between, separation, vector
from archive.store.db.session import Session
from archive.store.names import aliases, openngc

_MOST_ASKED = 200  # An object's position is judged from this many of its observations.
_STAYS_WITHIN = 1.0
_MOST_NEIGHBOURS = 1000
_NEARBY = 2  # Pointings at one object differ by about this much.
_SAME_SOURCE = 5.0  # A row of a table that lies this near is the same source.
_MOST_NAMED = 5


class Place(NamedTuple):
    position: tuple[float, float]
    source: str


def _observed_at(session: Session, filters: Filters) -> Place | None:
    """Return the observed position that is nearest to the median of all.

    Calibration frames are left out, since a flat may have the name but not the position.
    """
    hits = files.hits(session, filters, _MOST_ASKED)
    placed = [
        (hit.ra, hit.dec)
        for hit in hits
        if hit.ra is not None and hit.dec is not None and hit.type not in CALIBRATIONS
    ]
    if not placed:
        return None
    import statistics

    first, _ = placed[0]
    eastward: float = statistics.median((ra - first + 180) % 360 - 180 for ra, _ in placed)
    northward: float = statistics.median(dec for _, dec in placed)
    median = vector(first + eastward, northward)
    middle = min(placed, key=lambda position: between(vector(*position), median))
    if 2 * sum(separation(*one, *middle) < _STAYS_WITHIN for one in placed) <= len(placed):
        raise UsageError(
            f"the observations of {filters.names[0]} lie degrees apart, so it has no one position"
        )
    return Place(middle, "its observations")


def locate(session: Session, name: str, *, narrow: bool = False) -> Place | None:
    """Find a position in the user's aliases, in OpenNGC or in the archive, in that order.

    If `narrow` is set, only the aliases count.
    """
    if names.is_pattern(name):
        return None
    synonyms = Synonyms(session)
    further = [] if narrow else synonyms.further(name)
    for candidates in [name], further:
        if position := aliases.position_named(session, candidates):
            return Place(position, "your aliases")
    if narrow:
        return None
    for known in synonyms.known(names.key(name)):
        if known.position:
            return Place(known.position, openngc.CREDIT)
    return _observed_at(session, Filters(names=(name, *further)))


def _unnamed_there(session: Session, filters: Filters, place: Place) -> Counter[str | None]:
    """Count the names of the observations at a place that the search by name misses."""
    near = replace(filters, names=(), added_names=0, cone=Cone(*place.position, _NEARBY / 60))
    found = islice(observations.matches(session, near, observations.by_file), _MOST_NEIGHBOURS)
    rows = [
        row
        for row, arcseconds in found
        if row.type not in CALIBRATIONS and (row.row is None or (arcseconds or 0) < _SAME_SOURCE)
    ]
    if not rows:
        return Counter()
    among = replace(filters, observation_ids=sorted({row.id for row in rows if row.id}))
    own = list(observations.candidates(session, among, observations.by_file))
    # A frame's stars are no further records of the frame's object.
    ids, files = {row.id for row in own}, {row.file_id for row in own}
    return Counter(
        row.object for row in rows if row.id not in ids and (row.object or row.file_id not in files)
    )


def neighbours(session: Session, filters: Filters) -> str | None:
    """Return a sentence on the records at an object's position that a search by its name misses."""
    if len(filters.typed_names) != 1 or filters.cone or filters.pixel:
        return None
    (name,) = filters.typed_names
    try:
        place = locate(session, name)
    except UsageError:
        return None
    if not place or not (counts := _unnamed_there(session, filters, place)):
        return None
    listed = ", ".join(other or "no name" for other, _ in counts.most_common(_MOST_NAMED))
    amount = "1 more record lies" if counts.total() == 1 else f"{counts.total():,} more records lie"
    return (
        f"{amount} at the position of {name} under other names ({listed}). To find them, use "
        f'--near "{name}" --radius {_NEARBY}arcmin'
    )
