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
from archive.formats.desi.merge_compatibility import SpectralGrid
from archive.formats.file_access import (
    ArchivedFile,
    FilesOfKind,
    MergeRefusal,
    NewFile,
    PlannedMerge,
    VersionKey,
    rows_by_file,
    version_key,
)
from archive.model.documents import Document
from archive.model.filters import Filters

_USUAL_NSIDE = 64


def _find_compatible_files(
    files: Iterable[ArchivedFile],
) -> tuple[SpectralGrid | None, set[VersionKey], list[MergeRefusal]]:
    """Return the commonest grid, the keys of the files that have it, and the refusals."""
    found, distinct, refusals = [], dict[SpectralGrid, SpectralGrid](), []
    for file in files:
        try:
            with file.open() as document:
                grid = merge_compatibility.read_spectral_grid(document)
        except DatabaseError:
            raise
        except ArchiveError as error:
            refusals.append(MergeRefusal(file.path, error.message))
        else:
            found.append((file, distinct.setdefault(grid, grid)))
    if not found:
        return None, set(), refusals
    counts = Counter(grid for _, grid in found)
    usual = max(counts, key=lambda grid: (not grid.coadd, counts[grid], not grid.odd_units))
    for file, grid in found:
        if objection := grid.objection(usual):
            message = Message(f"not merged: {objection}", file=file.path)
            refusals.append(MergeRefusal(file.path, message))
    return usual, {file.key for file, grid in found if grid == usual}, refusals


def _build_merged_file(
    found: merge_duplicates.RowsByFile,
    grid: SpectralGrid,
    pixel: tuple[int, int],
    wavelengths: tuple[float, float] | None,
) -> NewFile:
    choice = merge_duplicates.choose_distinct_rows(found, coadd=grid.coadd)
    shares = [merge_inputs.read_merge_input(file, rows) for file, rows in choice.rows]
    joiner = merge_writer.MergeWriter(shares)
    parts = joiner.parts(*pixel)
    if wavelengths:
        parts = cut.cut_to_wavelengths(Document("", parts), *wavelengths, joiner.notes) or parts
    sources = {file.key: file for share in shares for file in share.files}
    notes = (*choice.notes, *joiner.notes)
    return NewFile(parts, list(sources.values()), notes, tuple(choice.refusals))


class PixelMerger(Merger):
    takes_every_file = True

    def merge(
        self, holdings: FilesOfKind, filters: Filters, wavelengths: tuple[float, float] | None
    ) -> Iterator[PlannedMerge | MergeRefusal]:
        grid, keys, refusals = _find_compatible_files(holdings.files(filters))
        yield from refusals
        if grid is None:
            return
        nside, _ = filters.pixel or (_USUAL_NSIDE, None)
        for pixel, hits in holdings.by_pixel(filters, nside):
            wanted = (hit for hit in hits if version_key(hit) in keys)
            if pixel is None:
                for path, count in Counter(hit.path for hit in wanted).items():
                    cause = f"{count} exposures were not merged, as they have no position"
                    yield MergeRefusal(path, Message(cause, file=path))
            elif found := rows_by_file(holdings, wanted):
                name = f"{'coadd' if grid.coadd else 'spectra'}-{nside}-{pixel}.fits"
                yield PlannedMerge(
                    name, partial(_build_merged_file, found, grid, (nside, pixel), wavelengths)
                )
