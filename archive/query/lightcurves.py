"""One object's brightness across files."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import cast

from archive.errors import UsageError
from archive.model.curves import QUANTITIES, CurveRequest, Quantity
from archive.model.filters import Cone, Filters
from archive.model.results import CurvePoint
from archive.query import holdings
from archive.store.session import Session

log = logging.getLogger("archive")

_NUMBERED = "star "  # starts a source that has only a number, which may differ from file to file


def request(
    star: object = None, aperture: object = None, comparison: object = None, quantity: object = None
) -> CurveRequest:
    if quantity not in (None, *QUANTITIES):
        raise UsageError(f"--quantity is {' or '.join(QUANTITIES)}, not {quantity!r}")
    try:
        star, aperture, comparison = (
            None if n is None else int(str(n)) for n in (star, aperture, comparison)
        )
    except ValueError:
        raise UsageError("star, aperture and comparison are ids, which are whole numbers") from None
    return CurveRequest(star, aperture, comparison, cast(Quantity | None, quantity))


def _warn_if_mixed(what: str, values: Iterable[str | None]) -> None:
    distinct = sorted({value or "none" for value in values})
    if len(distinct) > 1:
        log.warning(
            "The light curve holds %d %s (%s); a column tells them apart",
            len(distinct),
            what,
            ", ".join(distinct[:8]),
        )


def _of_one(session: Session, filters: Filters, asked: CurveRequest) -> Iterator[CurvePoint]:
    for entry, held in holdings.of_each(session, filters):
        for path, measurement in entry.light_curve(held, filters, asked):
            yield CurvePoint(path=path, **measurement._asdict())


def _of_targets(session: Session, filters: Filters, asked: CurveRequest) -> Iterator[CurvePoint]:
    """Each target's, under its name. A file that its position finds is not asked by name."""
    assert filters.targets is not None
    alone = replace(filters, targets=None)
    for target in filters.targets.targets:
        found = []
        if target.position:
            near = replace(alone, cone=Cone(*target.position, filters.targets.radius))
            found += list(_of_one(session, near, asked))
        if target.names:
            placed, named = {point.path for point in found}, replace(alone, names=target.names)
            found += [point for point in _of_one(session, named, asked) if point.path not in placed]
        yield from (replace(point, source=target.label) for point in found)


def points(session: Session, filters: Filters, asked: CurveRequest) -> list[CurvePoint]:
    """In order of time."""
    if not (filters.on_object or filters.targets) and asked.star is None:
        raise UsageError("a light curve is of one object: give --object, --near or --star")
    found = list((_of_targets if filters.targets else _of_one)(session, filters, asked))
    _warn_if_mixed("units", (point.unit for point in found))
    _warn_if_mixed("bands", (point.band for point in found))
    sources = (point.source or "" for point in found)
    _warn_if_mixed("sources", (source for source in sources if not source.startswith(_NUMBERED)))
    return sorted(found, key=lambda point: (point.mjd, point.path, point.source or ""))
