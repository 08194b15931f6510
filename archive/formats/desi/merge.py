"""This module merges the spectra of many files into one file for each HEALPix pixel."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator
from functools import partial

from archive.errors import ArchiveError, DatabaseError, Message
from archive.formats.capabilities import Merger
from archive.formats.desi import (
    cut,
    merge_compatibility,
    merge_duplicates,
    merge_inputs,
    merge_writer,
)
from archive.formats.desi.merge_compatibility import Grid
from archive.formats.file_access import (
    HeldFile,
    Holdings,
    Key,
    Merged,
    NewFile,
    Refusal,
    key_of,
    rows_by_file,
)
from archive.model.documents import Document
from archive.model.filters import Filters

_USUAL_NSIDE = 64


def _compatible(files: Iterable[HeldFile]) -> tuple[Grid | None, set[Key], list[Refusal]]:
    """Return the commonest grid, the keys of the files that have it, and the refusals."""
    found, distinct, refusals = [], dict[Grid, Grid](), []
    for file in files:
        try:
            with file.open() as document:
                grid = merge_compatibility.of(document)
        except DatabaseError:
            raise
        except ArchiveError as error:
            refusals.append(Refusal(file.path, error.message))
        else:
            found.append((file, distinct.setdefault(grid, grid)))
    if not found:
        return None, set(), refusals
    counts = Counter(grid for _, grid in found)
    usual = max(counts, key=lambda grid: (not grid.coadd, counts[grid], not grid.odd_units))
    for file, grid in found:
        if objection := grid.objection(usual):
            message = Message(f"not merged: {objection}", file=file.path)
            refusals.append(Refusal(file.path, message))
    return usual, {file.key for file, grid in found if grid == usual}, refusals


def _build(
    found: merge_duplicates.Found,
    grid: Grid,
    pixel: tuple[int, int],
    wavelengths: tuple[float, float] | None,
) -> NewFile:
    choice = merge_duplicates.choose(found, coadd=grid.coadd)
    shares = [merge_inputs.of(file, rows) for file, rows in choice.rows]
    joiner = merge_writer.Joiner(shares)
    parts = joiner.parts(*pixel)
    if wavelengths:
        parts = cut.to_wavelengths(Document("", parts), *wavelengths, joiner.notes) or parts
    sources = {file.key: file for share in shares for file in share.files}
    notes = (*choice.notes, *joiner.notes)
    return NewFile(parts, list(sources.values()), notes, tuple(choice.refusals))


class PixelMerger(Merger):
    takes_every_file = True

    def merge(
        self, holdings: Holdings, filters: Filters, wavelengths: tuple[float, float] | None
    ) -> Iterator[Merged | Refusal]:
        grid, keys, refusals = _compatible(holdings.files(filters))
        yield from refusals
        if grid is None:
            return
        nside, _ = filters.pixel or (_USUAL_NSIDE, None)
        for pixel, hits in holdings.by_pixel(filters, nside):
            wanted = (hit for hit in hits if key_of(hit) in keys)
            if pixel is None:
                for path, count in Counter(hit.path for hit in wanted).items():
                    cause = f"{count} exposures were not merged, as they have no position"
                    yield Refusal(path, Message(cause, file=path))
            elif found := rows_by_file(holdings, wanted):
                name = f"{'coadd' if grid.coadd else 'spectra'}-{nside}-{pixel}.fits"
                yield Merged(name, partial(_build, found, grid, (nside, pixel), wavelengths))
