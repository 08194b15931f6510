"""This module cuts an ESO spectrum to a range of wavelengths."""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np

from archive.errors import UsageError
from archive.formats.eso import keywords, roles
from archive.formats.fits import decode_data
from archive.formats.fits.columns import ELEMENT_DTYPES, table_layout
from archive.formats.fits.write import hdus
from archive.formats.fits.write.cut import FitsCutter
from archive.formats.selection import NothingLeft, Selection
from archive.model import records
from archive.model.blobs import EMPTY, BytesBlob
from archive.model.documents import Document, Part, Value
from archive.sky import wavelengths


def _cut_table(table: Part, keep: np.ndarray) -> Part:
    """Cut every column that is as long as the wavelengths. Variable-length ones become fixed."""
    assert table.layout is not None
    _, (row,) = records.load_rows(table, None)
    cells, changes = [], dict[str, Value]()
    for n, column in enumerate(table.layout.columns, 1):
        cell = row[column.offset : column.offset + column.width]
        count, letter = (
            int(np.prod(column.shape[-1:] or 1)),
            str(table.header[f"TFORM{n}"]).strip().lstrip("0123456789")[:1],
        )
        if column.kind == "heap" and column.width:
            (count, offset), letter = cell.view(column.dtype)[:2].tolist(), column.code
            start = decode_data.heap_start(table, table.data.size) + offset
            cell = np.frombuffer(
                table.heap.read(start, decode_data.heap_bytes(column, count)), np.uint8
            )
            changes[f"TFORM{n}"] = f"{count}{letter}"
        if count == len(keep) and letter not in "AX":
            size = np.dtype(ELEMENT_DTYPES[letter]).itemsize
            cell = (
                cell[: len(cell) // (count * size) * count * size]
                .reshape(-1, count, size)[:, keep]
                .ravel()
            )
            changes[f"TFORM{n}"] = f"{len(cell) // size}{letter}"
            if isinstance(tdim := table.header.get(f"TDIM{n}"), str):
                changes[f"TDIM{n}"] = re.sub(rf"\b{count}\b", str(keep.sum()), tdim, count=1)
        cells.append(cell.tobytes())
    data = BytesBlob(b"".join(cells))
    bare = replace(
        table, cards=[card for card in table.cards if card.keyword != "THEAP"], heap=EMPTY
    )
    cut = hdus.change_hdu(bare, changes | {"NAXIS1": data.size, "PCOUNT": 0}, data)
    cut.layout = table_layout(cut.header, ascii_table=False)
    return cut


def _cut_to_wavelengths(document: Document, low: float, high: float) -> list[Part] | None:
    """Return the parts cut to a range in nm, or None if it holds the whole spectrum."""
    wave = roles.read_role_vector(document.parts[1], "wavelength")
    factor = wavelengths.unit_in_nanometres(wave.unit) if wave else None
    if wave is None or factor is None:
        raise UsageError("it has no column of wavelengths in a known unit, so it cannot be cut")
    keep = wavelengths.is_in_wavelength_range(wave.values.astype(float) * factor, low, high)
    if not keep.any():
        raise NothingLeft("it has no wavelength in that range")
    if keep.all():
        return None
    table = hdus.update_extremes(_cut_table(document.parts[1], keep))
    parts = [document.parts[0], table, *document.parts[2:]]
    for index, keyword, value, _, _ in keywords.derive_keywords(
        Document(document.kind, parts.copy())
    ):
        if keyword not in ("TMID", "TELAPSE"):
            parts[index] = hdus.change_hdu(parts[index], {keyword: value})
    return parts


class EsoCutter(FitsCutter):
    cuts_wavelengths_of = "ESO spectra"

    def cut(self, document: Document, selection: Selection) -> list[Part] | None:
        parts = super().cut(document, selection)
        if selection.wavelengths is None:
            return parts
        remaining = Document(document.kind, parts or document.parts)
        return _cut_to_wavelengths(remaining, *selection.wavelengths) or parts
