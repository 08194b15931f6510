"""One object's brightness across files."""

from __future__ import annotations

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import cast

import numpy as np

from archive.errors import UsageError
from archive.model.curves import QUANTITIES, Comparison, CurveRequest, Measurement, Quantity
from archive.model.filters import Cone, Filters
from archive.model.results import CurvePoint
from archive.query.filters import globs
from archive.query.products import stored_files
from archive.query.search.files import hits
from archive.sky import barycentre, names, positions
from archive.store.db.session import Session
from archive.store.names import aliases

log = logging.getLogger("archive")

Position = tuple[float, float]

_NUMBERED = "star "  # starts a source that has only a number, which may differ from file to file


def _id(given: object) -> int | None:
    try:
        return None if given is None else int(str(given))
    except ValueError:
        raise UsageError("star and aperture are ids, which are whole numbers") from None


def _position_of(session: Session, name: str) -> Position:
    """By the user's aliases, or else by a catalogue in the archive."""
    rows = (hit for hit in hits(session, Filters(names=(name,))) if hit.row is not None)
    listed = ((hit.ra, hit.dec) for hit in rows if hit.ra is not None and hit.dec is not None)
    if position := aliases.position_named(session, [name]) or next(listed, None):
        return position
    raise UsageError(
        f"the comparison star {name!r} has no known position. Give its id or its position, or "
        f"run `archive names add {name!r} --position 'RA DEC'`"
    )


def _comparison(session: Session, given: object) -> Comparison:
    text = given.strip() if isinstance(given, str) else str(given)
    if names.is_number(text):
        return Comparison(f"{_NUMBERED}{int(text)}", star=int(text))
    try:
        ra, dec = positions.parse_position(given)
    except UsageError:
        if not isinstance(given, str):
            raise
        return Comparison(text, position=_position_of(session, text))
    return Comparison(f"{ra:.5f} {dec:+.5f}", position=(ra, dec))


def _several(given: object) -> Iterable[object]:
    """A pair of decimals is one position; whole numbers, also with commas between, are ids."""
    if isinstance(given, str):
        ids = given.split(",")
        return ids if all(map(names.is_number, ids)) else [given]
    if not isinstance(given, Iterable) or getattr(given, "isscalar", False):
        return [] if given is None else [given]
    items = list(given)
    if len(items) == 2 and all(isinstance(item, float) or hasattr(item, "unit") for item in items):
        return [items]
    return [one for item in items for one in _several(item)]


def request(
    session: Session, star: object, aperture: object, comparison: object, quantity: object
) -> CurveRequest:
    comparisons = dict.fromkeys(_comparison(session, one) for one in _several(comparison))
    asked = CurveRequest(_id(star), _id(aperture), tuple(comparisons))
    if quantity is None or quantity in QUANTITIES:
        return asked._replace(quantity=cast(Quantity | None, quantity))
    return asked._replace(column=str(quantity))


def _warn_if_mixed(what: str, values: Iterable[str | None]) -> None:
    distinct = sorted({value or "none" for value in values})
    if len(distinct) > 1:
        log.warning(
            "The light curve holds %d %s (%s); a column tells them apart",
            len(distinct),
            what,
            ", ".join(distinct[:8]),
        )


def _as_points(found: Sequence[tuple[str, Measurement]]) -> list[CurvePoint]:
    points, placed = [], defaultdict(list)
    for path, one in found:
        point = CurvePoint(
            one.mjd, one.value, one.error, one.unit, one.band, path, one.source, one.label
        )
        point.bjd_tdb = one.bjd_tdb
        if one.bjd_tdb is None and one.position:
            placed[one.position].append(point)
        points.append(point)
    for position, some in placed.items():
        dates = barycentre.bjd_tdb(np.array([point.mjd for point in some]), position)
        for point, date in zip(some, dates.tolist(), strict=True):
            point.bjd_tdb = date
    return points


def _of_one(session: Session, filters: Filters, asked: CurveRequest) -> list[CurvePoint]:
    """One table may hold several bands, so it is the points that are chosen by band."""
    is_wanted = re.compile(globs.any_of(filters.bands or ["*"])).match
    filters = replace(filters, bands=())
    each = stored_files.of_each(session, filters)
    found = (one for kind, held in each for one in kind.light_curve(held, filters, asked))
    return _as_points([(path, one) for path, one in found if is_wanted(one.band or "")])


def _of_targets(session: Session, filters: Filters, asked: CurveRequest) -> Iterator[CurvePoint]:
    """Each target's, under its name. A file that its position finds is not asked by name."""
    assert filters.targets is not None
    alone = replace(filters, targets=None)
    for target in filters.targets.targets:
        found = []
        if target.position:
            near = replace(alone, cone=Cone(*target.position, filters.targets.radius))
            found += _of_one(session, near, asked)
        if target.names:
            placed, named = {point.path for point in found}, replace(alone, names=target.names)
            found += [point for point in _of_one(session, named, asked) if point.path not in placed]
        yield from (replace(point, source=target.label) for point in found)


def points(session: Session, filters: Filters, asked: CurveRequest) -> list[CurvePoint]:
    """In order of time."""
    by_file = filters.file_ids or filters.globs or filters.picks
    if not (filters.on_object or filters.targets or by_file) and asked.star is None:
        raise UsageError("a light curve is of one object: give a FILE, --object, --near or --star")
    found = list((_of_targets if filters.targets else _of_one)(session, filters, asked))
    if asked.column and not found:
        raise UsageError(
            f"--quantity is {', '.join(QUANTITIES)} or a column such as SAP_FLUX, and no matching "
            f"light curve has values in {asked.column!r}. Without --quantity, the answer says what "
            "does match"
        )
    _warn_if_mixed("units", (point.unit for point in found))
    _warn_if_mixed("bands", (point.band for point in found))
    sources = (point.source or "" for point in found)
    _warn_if_mixed("sources", (source for source in sources if not source.startswith(_NUMBERED)))
    return sorted(found, key=lambda point: (point.mjd, point.path, point.source or ""))
