"""The spectra of many files, in one file for each HEALPix pixel."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial

from archive.errors import ArchiveError, DatabaseError
from archive.formats.desi import joining
from archive.formats.desi.joining import Grid
from archive.formats.holdings import (
    HeldFile,
    Holdings,
    Key,
    Merged,
    NewFile,
    Refusal,
    key_of,
    rows_by_file,
)
from archive.model.filters import Filters

_USUAL_NSIDE = 64


def _compatible(files: Iterable[HeldFile]) -> tuple[Grid | None, set[Key], list[Refusal]]:
    """The commonest grid, the keys of the files that have it, and why the others are left out."""
    grids, distinct, refusals = [], dict[Grid, Grid](), []
    for file in files:
        try:
            with file.open() as document:
                grid = joining.grid(document)
        except DatabaseError:
            raise
        except ArchiveError as error:
            refusals.append(Refusal(file.path, str(error)))
        else:
            grids.append((file, distinct.setdefault(grid, grid)))
    if not grids:
        return None, set(), refusals
    counts = Counter(grid for _, grid in grids)
    usual = max(counts, key=lambda grid: (not grid.coadd, counts[grid]))
    for file, grid in grids:
        if objection := grid.objection(usual):
            refusals.append(Refusal(file.path, f"{file.path}: not merged: {objection}"))
    return usual, {file.key for file, grid in grids if grid == usual}, refusals


def _build(
    found: Sequence[tuple[HeldFile, list[int]]], grid: Grid, pixel: tuple[int, int]
) -> NewFile:
    sources, used, seen = [], [], set[object]()
    for file, rows in found:
        with file.open() as document:
            identities = joining.identities(document, rows)
        new = []
        for row, identity in zip(rows, identities, strict=True):
            identity = identity or (file.digest, row)
            if identity not in seen:
                new.append(row)
                seen.add(identity)
        if new:
            sources.append(joining.Source(file.open, new))
            used.append(file)
    parts = joining.joined(sources, grid, pixel)
    scored = any(part.name == "SCORES" for part in parts)
    return NewFile(parts, used, () if scored else ("it has no SCORES, since not every source has",))


def by_pixel(holdings: Holdings, filters: Filters) -> Iterator[Merged | Refusal]:
    grid, keys, refusals = _compatible(holdings.files(filters))
    yield from refusals
    if grid is None:
        return
    nside, _ = filters.pixel or (_USUAL_NSIDE, None)
    for pixel, hits in holdings.by_pixel(filters, nside):
        wanted = (hit for hit in hits if key_of(hit) in keys)
        if pixel is None:
            for path, count in Counter(hit.path for hit in wanted).items():
                message = f"{path}: {count} exposures were not merged, as they have no position"
                yield Refusal(path, message)
        elif found := rows_by_file(holdings, wanted):
            name = f"{'coadd' if grid.coadd else 'spectra'}-{nside}-{pixel}.fits"
            yield Merged(name, partial(_build, found, grid, (nside, pixel)))
