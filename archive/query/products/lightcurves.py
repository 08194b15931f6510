"""This module gathers one object's brightness across files."""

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

# This starts the name of a source that has only a number, which may differ from file to file.
_NUMBERED = "star "


def _id(given: object) -> int | None:
    try:
        return None if given is None else int(str(given))
    except ValueError:
        raise UsageError("star and aperture are ids, which are whole numbers") from None


def _position_of(session: Session, name: str) -> Position:
    """Return a star's position from the user's aliases, or else from a catalogue in the archive."""
    rows = (hit for hit in hits(session, Filters(names=(name,))) if hit.row is not None)
    listed = ((hit.ra, hit.dec) for hit in rows if hit.ra is not None and hit.dec is not None)
    if position := aliases.position_named(session, [name]) or next(listed, None):
        return position
    raise UsageError(
        f"the comparison star {name!r} has no known position",
        remedy=f"Give its id or its position, or run `archive names add {name!r} "
        "--position 'RA DEC'`",
        visitor_remedy="Give its id or its position",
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
    """Split the comparison stars. Two decimals are one position, and whole numbers are ids."""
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
    """Turn measurements into rows of the result, and work out BJD_TDB where it is missing."""
    points, placed = [], defaultdict(list)
    for path, measurement in found:
        point = CurvePoint(
            measurement.mjd,
            measurement.value,
            measurement.error,
            measurement.unit,
            measurement.band,
            path,
            measurement.source,
            measurement.label,
        )
        point.bjd_tdb = measurement.bjd_tdb
        if measurement.bjd_tdb is None and measurement.position:
            placed[measurement.position].append(point)
        points.append(point)
    for position, own_points in placed.items():
        dates = barycentre.bjd_tdb(np.array([point.mjd for point in own_points]), position)
        for point, date in zip(own_points, dates.tolist(), strict=True):
            point.bjd_tdb = date
    return points


def _of_one(session: Session, filters: Filters, asked: CurveRequest) -> list[CurvePoint]:
    """Return one object's points. They are chosen by band here, since a table may hold several."""
    is_wanted = re.compile(globs.any_of(filters.bands or ["*"])).match
    filters = replace(filters, bands=())
    each = stored_files.of_each(session, filters)
    found = (one for kind, holdings in each for one in kind.light_curve(holdings, filters, asked))
    return _as_points([(path, one) for path, one in found if is_wanted(one.band or "")])


def _of_targets(session: Session, filters: Filters, asked: CurveRequest) -> Iterator[CurvePoint]:
    """Yield each target's points under its label. A file found by position is not used twice."""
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
    """Return the points of a light curve in order of time."""
    by_file = filters.file_ids or filters.globs or filters.picks
    if not (filters.on_object or filters.targets or by_file) and asked.star is None:
        raise UsageError("a light curve is of one object: give a FILE, --object, --near or --star")
    found = list((_of_targets if filters.targets else _of_one)(session, filters, asked))
    if asked.column and not found:
        raise UsageError(
            f"is {', '.join(QUANTITIES)} or a column such as SAP_FLUX, and no matching "
            f"light curve has values in {asked.column!r}. Without --quantity, the answer says what "
            "does match",
            option="--quantity",
        )
    _warn_if_mixed("units", (point.unit for point in found))
    _warn_if_mixed("bands", (point.band for point in found))
    sources = (point.source or "" for point in found)
    _warn_if_mixed("sources", (source for source in sources if not source.startswith(_NUMBERED)))
    return sorted(found, key=lambda point: (point.mjd, point.path, point.source or ""))
