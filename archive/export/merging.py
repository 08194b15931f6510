"""Records from many files in one: DESI spectra by pixel, and FOVC crossings by star."""

from __future__ import annotations

import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import Any

import sqlalchemy as sa

from archive.errors import ArchiveError, DatabaseError, UsageError
from archive.export import extract
from archive.export.targets import Folder, Result
from archive.formats.desi import cutting as desi_files
from archive.formats.hipparcos import cutting as fovc_files
from archive.model.documents import Part
from archive.model.filters import Filters
from archive.query import documents, search
from archive.sky import healpix
from archive.store import catalogue, schema
from archive.store.catalogue import Version
from archive.store.session import Session

_PIXEL = sa.func.coalesce(schema.observations.c.pixel, schema.files.c.healpix_first)


def _rows_by_file(
    session: Session, found: Iterable[Sequence[Any]]
) -> list[tuple[Version, list[int]]]:
    rows = defaultdict(set)
    for row in found:
        rows[row[1], row[0]].add(row[4])
    return [
        (catalogue.version(session, file_id), sorted(rows[path, file_id]))
        for path, file_id in sorted(rows)
    ]


def _failure(label: str, error: ArchiveError) -> Result:
    if isinstance(error, DatabaseError):
        raise error
    return Result(label, error=str(error))


def _write(
    folder: Folder, name: str, kind: str, parts: list[Part], sources: Sequence[Version]
) -> Result:
    target, written = folder.write(
        os.fsencode(name), extract.new_file(kind, parts, "merged rows", sources), None
    )
    return Result(name, target, written=written)


def desi(session: Session, filters: Filters, folder: Folder) -> Iterator[Result]:
    grids, known = {}, dict[desi_files.Grid, desi_files.Grid]()
    for file_id in search.archived_ids(session, filters):
        version = catalogue.version(session, file_id)
        try:
            with documents.opened(session, version) as document:
                grid = desi_files.grid(document)
            grids[file_id] = version.label, known.setdefault(grid, grid)
        except ArchiveError as error:
            yield _failure(version.label, error)
    if not grids:
        return
    counts = Counter(grid for _, grid in grids.values())
    usual = max(counts, key=lambda grid: (not grid.coadd, counts[grid]))
    for file_id, (label, grid) in list(grids.items()):
        if objection := grid.objection(usual):
            del grids[file_id]
            yield Result(label, error=f"{label}: not merged: {objection}")
    nside = filters.pixel[0] if filters.pixel else 64

    def pixel_of(row: Sequence[Any]) -> int | None:
        if row[6] is not None:
            return int(healpix.pixels([row[6]], [row[7]])[0]) >> healpix.shift(nside)
        sql = "SELECT healpix_first FROM store_files WHERE id = ? AND healpix_nside >= ?"
        first = session.value(sql, row[0], nside)
        return None if first is None else first >> healpix.shift(nside)

    unplaced: Counter[str] = Counter()

    def placed() -> Iterator[tuple[int, Sequence[Any]]]:
        for row in search.observations(session, filters, order=(_PIXEL, schema.observations.c.id)):
            if row[0] in grids:
                if (pixel := pixel_of(row)) is None:
                    unplaced[row[1]] += 1
                else:
                    yield pixel, row

    for pixel, found in groupby(placed(), lambda pair: pair[0]):
        name = f"{'coadd' if usual.coadd else 'spectra'}-{nside}-{pixel}.fits"
        try:
            yield _desi_pixel(
                session,
                folder,
                name,
                usual,
                (nside, pixel),
                _rows_by_file(session, (row for _, row in found)),
            )
        except ArchiveError as error:
            yield _failure(name, error if name in str(error) else type(error)(f"{name}: {error}"))
    for label, count in unplaced.items():
        yield Result(
            label, error=f"{label}: {count} exposures were not merged, as they have no position"
        )


def _desi_pixel(
    session: Session,
    folder: Folder,
    name: str,
    grid: desi_files.Grid,
    pixel: tuple[int, int],
    found: list[tuple[Version, list[int]]],
) -> Result:
    sources, versions, seen = [], [], set[object]()
    for version, rows in found:
        with documents.opened(session, version) as document:
            identities = desi_files.identities(document, rows)
        new = []
        for row, identity in zip(rows, identities, strict=True):
            identity = identity or (version.content_id, row)
            new += [] if identity in seen else [row]
            seen.add(identity)
        if new:
            sources.append(desi_files.Source(partial(documents.opened, session, version), new))
            versions.append(version)
    parts = desi_files.merge(sources, grid, pixel)
    result = _write(folder, name, "desi-spectra", parts, versions)
    scored = any(part.name == "SCORES" for part in parts)
    return (
        result
        if scored
        else result._replace(notes=("it has no SCORES, since not every source has",))
    )


def fovc(session: Session, filters: Filters, folder: Folder) -> Iterator[Result]:
    for star, found in groupby(
        search.observations(
            session, filters, order=(schema.observations.c.name_key, schema.observations.c.id)
        ),
        lambda row: row[5],
    ):
        name = f"fovc-{(star or 'unnamed').replace(' ', '').lower()}.dat"
        try:
            yield _fovc_star(session, folder, name, _rows_by_file(session, found))
        except ArchiveError as error:
            yield _failure(name, error)


def _fovc_star(
    session: Session, folder: Folder, name: str, found: list[tuple[Version, list[int]]]
) -> Result:
    headers, crossings, rvalues = list[Part](), [], dict[object, str]()
    for version, rows in found:
        with documents.opened(session, version) as document:
            headers.append(fovc_files.header_and_records(document)[0])
            rvalues.setdefault(headers[-1].header["RVALUE"], version.label)
            crossings += fovc_files.crossings(document, rows, fovc_files.byte_order(headers[0]))
    if len(rvalues) > 1:
        listed = ", ".join(f"{value} in {label}" for value, label in rvalues.items())
        raise UsageError(
            f"{name} was not written, as RVALUE differs: {listed}. Choose files with --where "
            "RVALUE=..."
        )
    return _write(folder, name, "hipparcos-fovc", fovc_files.merge(headers[0], crossings), [])
