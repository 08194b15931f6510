"""This module gives a user's list of targets or names as rows of clean text."""

from __future__ import annotations

import re
from pathlib import Path
from typing import Any

from archive.errors import ArchiveError, UsageError
from archive.formats import compression, sheets
from archive.formats.sheets import Sheet, TitleCounter
from archive.model.blobs import Blob, BytesBlob
from archive.sky import times
from archive.system import disk
from archive.system.local_paths import make_absolute

# A compressed table may expand to the floor, and beyond it only by the ratio.
_EXPANSION_FLOOR_BYTES = 16 << 20
_MAX_EXPANSION_RATIO = 100
_CLEAN_CELL = r"(?:[-+.\w][!-~]*(?: [!-~]+)*)?"
_is_clean = re.compile(_CLEAN_CELL, re.A).fullmatch
_are_clean = re.compile(rf"(?:{_CLEAN_CELL}\t)*+", re.A).fullmatch
_has_word = re.compile(r"\w").search
# This maps full-width digits and letters to ASCII.
_FULL_WIDTH_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


def _clean_cell(cell: str) -> str:
    if _is_clean(cell):
        return cell
    text = cell.strip().replace("\n", " | ").replace("\u200b", "")
    text = " ".join(text.translate(_FULL_WIDTH_TO_ASCII).split())
    # Spreadsheets mark a cell as text in these ways.
    marked = re.fullmatch(r"""="(.*)"|"(.*)"|'(.*)'|'([-+=\d].*)""", text)
    return next(filter(None, marked.groups()), "").strip() if marked else text


def _clean_sheet(sheet: Sheet) -> Sheet:
    """Return a sheet with clean cells. Plain text loses its empty rows and repeated titles."""
    titles = sheet.titles and list(map(_clean_cell, sheet.titles))
    rows = sheet.rows
    # Most lists need no cleaning, which one test of all their cells shows.
    every = [cell for _, cells in rows for cell in cells]
    text = "\t".join(every) + "\t"
    if text.count("\t") != len(every) or not _are_clean(text):
        rows = [(place, list(map(_clean_cell, cells))) for place, cells in rows]
    kept = [row for row in rows if sheet.table or (row[1] != titles and _has_word("".join(row[1])))]
    return sheet._replace(titles=titles, rows=kept)


def convert_table(table: Any) -> Sheet:
    """Return an astropy Table as a sheet."""
    titles, columns = [], []
    for name, column in table.columns.items():
        if hasattr(column, "icrs"):
            titles += ["ra [deg]", "dec [deg]"]
            columns += [column.icrs.ra.deg.tolist(), column.icrs.dec.deg.tolist()]
            continue
        if hasattr(column, "jd1"):
            titles.append(f"{name} [MJD]")
            columns.append(times.astropy_to_mjd(column).tolist())
            continue
        titles.append(sheets.title_with_unit(name, getattr(column, "unit", None)))
        values = column if hasattr(column, "mask") else getattr(column, "value", column)
        is_dates = values.dtype.kind == "M"  # Their `tolist` may give nanoseconds.
        columns.append((values.astype("datetime64[us]") if is_dates else values).tolist())
    rows = enumerate(zip(*columns, strict=True), 1)
    return _clean_sheet(
        Sheet(titles, [(f"row {n}", list(map(sheets.spell_cell, row))) for n, row in rows])
    )


def _unpack(raw: bytes) -> Blob:
    if raw[:4] in (b"PK\3\4", b"\xd0\xcf\x11\xe0"):
        raise UsageError("it is a spreadsheet's own format", remedy="Save it as CSV")
    if not (method := compression.detect_compression(raw)):
        return BytesBlob(raw)
    content = bytearray()
    for piece in compression.unpack_pieces(BytesBlob(raw), method, trusted=True):
        content += piece
        if len(content) > max(_EXPANSION_FLOOR_BYTES, _MAX_EXPANSION_RATIO * len(raw)):
            raise UsageError(
                f"it expands more than {_MAX_EXPANSION_RATIO} times, which is the limit",
                remedy="If you trust it, unpack it first",
            )
    return BytesBlob(bytes(content))


def _check_encoding(content: Blob, encoding: str) -> None:
    try:
        content.read(0, content.size).decode(encoding)
    except LookupError:
        raise UsageError(f"there is no encoding named {encoding!r}; try cp1252 or cp1250") from None
    except UnicodeError as error:
        raise UsageError(f"it is not {encoding} text: {error}") from None


def read_sheet(path: Path, encoding: str | None, count_known: TitleCounter) -> Sheet:
    """Read a table from a file. `count_known` counts the known titles among the cells of a row."""
    try:
        content = _unpack(Path(disk.to_native(make_absolute(path))).read_bytes())
        if encoding:
            _check_encoding(content, encoding)
        return _clean_sheet(
            sheets.read_sheet(
                content, encoding, lambda cells: count_known(list(map(_clean_cell, cells)))
            )
        )
    except OSError as error:
        raise UsageError(f"{path} cannot be read: {error.strerror}") from None
    except ArchiveError as error:
        raise UsageError(error.message, file=str(path)) from None
