"""The files and the observations that match some filters."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import groupby, islice
from typing import Any

from archive.present.listing import fields
from archive.query import conditions
from archive.query.conditions import Sql, join
from archive.query.filters import Cone, Filters
from archive.sky import footprints, positions
from archive.store import aliases
from archive.store.session import Session

SEARCH = fields(
    "file_id:integer path kind part:integer row:integer object ra:real:deg dec:real:deg "
    "mjd_start:real:d mjd_end:real:d exposure:real:s band instrument wavelength_min:real:nm "
    "wavelength_max:real:nm resolving_power:real"
)
SEPARATION = fields("separation:real:arcsec")
FILES = fields(
    "id:integer path kind status present:boolean version:integer size:integer:byte sha256 "
    "healpix_nside:integer healpix_pixnum:integer reason"
)
BY_TIME = 'o.mjd_start NULLS LAST, f.path, o.part, o."row" NULLS FIRST, o.id'
BY_FILE = 'f.path, f.id, o.part, o."row" NULLS FIRST, o.id'

_OBSERVATION = "f.id, f.path, f.kind, " + ", ".join(f'o."{field.name}"' for field in SEARCH[3:])
_FILE = (
    "SELECT f.id, f.path, f.kind, f.status, f.present, f.version, COALESCE(c.size, f.size), "
    "CASE WHEN c.complete THEN c.digest END, f.healpix_nside, f.healpix_pixnum, f.reason "
    "FROM store_files f LEFT JOIN store_contents c ON c.id = f.content_id WHERE {}"
)
_JOINED = "FROM store_observations o JOIN store_files f ON f.content_id = o.content_id WHERE {}"


def _limited(sql: Sql, limit: int | None) -> Sql:
    return sql if limit is None else Sql(f"{sql.text} LIMIT {min(int(limit), 2**62)}", sql.values)


def observations(
    session: Session, filters: Filters, limit: int | None = None, order: str = BY_TIME
) -> Iterator[tuple[Any, ...]]:
    """Rows of SEARCH; for a cone, followed by SEPARATION."""
    more = ", o.id, o.footprint" if filters.cone else ""
    sql = conditions.where(session, filters).inside(
        f"SELECT {_OBSERVATION}{more} {_JOINED} ORDER BY {order}"
    )
    if filters.cone:
        return islice(_within(session, filters.cone, session.stream(sql.text, *sql.values)), limit)
    sql = _limited(sql, limit)
    return session.stream(sql.text, *sql.values)


def _within(
    session: Session, cone: Cone, rows: Iterator[Sequence[Any]]
) -> Iterator[tuple[Any, ...]]:
    centre = positions.vector(cone.ra, cone.dec)
    for *row, observation_id, footprint in rows:
        place = row[6:8]
        if place[0] is None:
            place = aliases.position_of(session, observation_id)  # type: ignore[assignment]
        if place:
            distance = positions.between(centre, positions.vector(*place))
            # The margin covers rounding, so that a radius of zero finds an exact position.
            if distance <= cone.radius + 1e-12 or (
                footprint and footprints.touches(footprint, centre, cone.radius)
            ):
                yield (*row, distance * 3600)


def files(
    session: Session, filters: Filters, limit: int | None = None
) -> Iterator[tuple[Any, ...]]:
    """Rows of FILES, in order of path."""
    for row in _files(session, filters, limit):
        yield (*row[:4], bool(row[4]), *row[5:])


def _files(session: Session, filters: Filters, limit: int | None) -> Iterator[Sequence[Any]]:
    if filters.cone:
        found = groupby(observations(session, filters, order=BY_FILE), lambda row: row[0])
        for file_id, _ in islice(found, limit):
            yield from session.all(_FILE.format("f.id = ?"), file_id)
        return
    if not filters.on_observations:
        condition = conditions.on_files(session, filters, lookup=True)
    else:
        matching = conditions.where(session, filters).inside(f"SELECT f.id {_JOINED}")
        if filters.pixel and not replace(filters, pixel=None).on_observations:
            own = [
                conditions.file_pixel(filters.pixel, within=False),
                conditions.on_files(session, filters, lookup=False),
            ]
            matching = join(
                "UNION",
                [matching, join("AND", own).inside("SELECT f.id FROM store_files f WHERE {}")],
            )
        condition = matching.inside("f.id IN ({})")
    sql = _limited(condition.inside(f"{_FILE} ORDER BY f.path, f.id"), limit)
    yield from session.stream(sql.text, *sql.values)


def archived_ids(session: Session, filters: Filters) -> Iterator[int]:
    """The matching files that have a version."""
    return (row[0] for row in _files(session, filters, None) if row[5] is not None)
