"""This module reads users' tables as rows of text: CSV from spreadsheets, ECSV, FITS, VOTable."""

from __future__ import annotations

import codecs
import csv
import io
import re
import warnings
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from archive.errors import UsageError

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF8,
    "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"),
)  # fmt: skip
_MAX_TITLE_ROWS = 100
# A VOTable may have this many rows, and more only if it has the bytes for a position in each.
_VOTABLE_FLOOR_ROWS = 1_000_000
_MIN_ROW_BYTES = 8
_MAX_VOTABLE_COLUMNS = 10_000
# A gzipped table may expand to the floor, and beyond it only by the ratio.
_EXPANSION_FLOOR_BYTES = 16 << 20
_MAX_EXPANSION_RATIO = 100
_is_clean = re.compile(r"[-+.\w][!-~]*(?: [!-~]+)*", re.A).fullmatch
_has_word = re.compile(r"\w").search
# This maps full-width digits and letters to ASCII.
_FULL_WIDTH_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}


class Sheet(NamedTuple):
    """A sheet is a table of texts. Each row comes with its place in the file, such as "line 3"."""

    label: str
    titles: list[str] | None  # It is None if no row names the columns.
    rows: list[tuple[str, list[str]]]
    guessed_encoding: bool = False


def _clean_cell(cell: str) -> str:
    if _is_clean(cell):
        return cell
    text = " ".join(
        re.sub("[\0\x1a\ufeff\u200b]", "", cell).translate(_FULL_WIDTH_TO_ASCII).split()
    )
    # Spreadsheets mark a cell as text in these ways.
    marked = re.fullmatch(r"""="(.*)"|'(.*)'|'([-+=\d].*)""", text)
    return next(filter(None, marked.groups()), "").strip() if marked else text


def _decode_text(raw: bytes, encoding: str | None, label: str) -> tuple[str, bool]:
    """Return the text, and whether its encoding was guessed."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    if not (marked or encoding) and 5 * raw[:200].count(0) > len(raw[:200]):
        marked = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        return raw.decode(marked or encoding or "utf-8"), False
    except LookupError:
        raise UsageError(f"there is no encoding named {encoding!r}; try cp1252 or cp1250") from None
    except UnicodeError as error:
        if marked or encoding:
            raise UsageError(f"{label} is not {marked or encoding} text: {error}") from None
    # UTF-8 with a stray byte or two is still UTF-8.
    lenient = raw.decode("utf-8", "replace")
    sound = len(re.findall("[^\0-\x7f\ufffd]", lenient))
    return lenient if sound > 2 * lenient.count("\ufffd") else raw.decode("cp1252", "replace"), True


def _split_rows(text: str, delimiter: str) -> list[tuple[str, list[str]]]:
    if delimiter == " ":
        text = "\n".join(line.strip() for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = []
    for cells in reader:
        if not all(map(_is_clean, cells)):
            unclosed = any("\n" in cell for cell in cells) and text.count('"') % 2
            if unclosed and reader.line_num >= text.count("\n"):
                raise csv.Error("a quotation mark is never closed")
            cells = [_clean_cell(cell.strip().replace("\n", " | ")) for cell in cells]
        if any(cells):
            rows.append((f"line {reader.line_num}", cells))
    return rows


def _read_text(text: str, label: str, score: Callable[[Sequence[str]], int]) -> Sheet:
    """Read CSV or a plain list.

    The delimiter and the title row are those that give the most known titles.
    """
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "")
    opening = "\n".join(text.split("\n", _MAX_TITLE_ROWS)[:_MAX_TITLE_ROWS])
    best = 0, "", 0
    for delimiter in ",;\t| ":
        for n, line in enumerate(opening.split("\n")):
            cells = next(
                csv.reader(
                    [line.lstrip("# ").rstrip()], delimiter=delimiter, skipinitialspace=True
                ),
                [],
            )
            found = score([_clean_cell(cell) for cell in cells])
            # Any sentence may hold the word "name", so blanks must make a better case.
            if found > best[0] and (
                delimiter != " " or 2 * found > len(cells) > 1 and best[1] in " "
            ):
                best = found, delimiter, n
    found, delimiter, start = best
    lines = text.split("\n")
    if not found:
        return Sheet(
            label,
            None,
            [
                (f"line {n}", [_clean_cell(line).strip('"')])
                for n, line in enumerate(lines, 1)
                if _clean_cell(line).strip(",;") and line.lstrip()[0] != "#"
            ],
        )
    lines[start] = lines[start].lstrip("# ")
    if delimiter not in lines[start]:
        delimiter = "\t"  # There is one column, whose cells may hold commas.
    body = [
        line if n >= start and (n == start or not line.lstrip().startswith("#")) else ""
        for n, line in enumerate(lines)
    ]
    (_, titles), *rows = _split_rows("\n".join(body), delimiter)
    return Sheet(
        label,
        titles,
        [row for row in rows if row[1] != titles and _has_word("".join(row[1]))],
    )


def convert_table(table: Any, label: str) -> Sheet:
    def text(value: Any) -> str:
        if isinstance(value, list):
            return "|".join(map(text, value))
        if value is None or value != value:
            return ""
        return _clean_cell(
            value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        )

    titles, columns = [], []
    for name, column in table.columns.items():
        if hasattr(column, "icrs"):
            titles += ["ra [deg]", "dec [deg]"]
            columns += [column.icrs.ra.deg.tolist(), column.icrs.dec.deg.tolist()]
            continue
        unit = getattr(column, "unit", None)
        titles.append(f"{name} [{unit}]" if unit else name)
        columns.append(
            (column if hasattr(column, "mask") else getattr(column, "value", column)).tolist()
        )
    rows = [
        (f"row {n}", [text(value) for value in row])
        for n, row in enumerate(zip(*columns, strict=True), 1)
    ]
    return Sheet(label, titles, [row for row in rows if any(row[1])])


def _read_votable(raw: bytes, label: str) -> Sheet:
    from archive.model.votables import TableLimits, VOTableReader

    most_rows = max(_VOTABLE_FLOOR_ROWS, len(raw) // _MIN_ROW_BYTES)
    # A cell takes a byte at least, unless it is left out.
    limits = TableLimits(most_rows, _MAX_VOTABLE_COLUMNS, cells=len(raw))
    reader = VOTableReader(raw, limits, lenient=True)
    try:
        columns, values = reader.read()
        if reader.has_another_table():
            raise ValueError("it holds several tables; save the one that you mean by itself")
    except ValueError as error:
        raise UsageError(f"{label} cannot be read as a VOTable: {error}") from None
    titles = [f"{c.name} [{c.unit}]" if c.unit else c.name for c in columns]
    rows = (
        (f"row {n}", ["" if value is None else _clean_cell(str(value)) for value in row])
        for n, row in enumerate(values, 1)
    )
    return Sheet(label, titles, [row for row in rows if any(row[1])])


def _gunzip(raw: bytes, label: str) -> bytes:
    import gzip

    most_bytes = max(_EXPANSION_FLOOR_BYTES, _MAX_EXPANSION_RATIO * len(raw))
    content = io.BytesIO()
    with gzip.open(io.BytesIO(raw)) as packed:
        while content.write(packed.read(_EXPANSION_FLOOR_BYTES)):
            if content.tell() > most_bytes:
                raise UsageError(
                    f"{label} expands more than {_MAX_EXPANSION_RATIO} times, which is the limit. "
                    "If you trust it, unpack it first"
                )
    return content.getvalue()


def read_sheet(path: Path, encoding: str | None, score: Callable[[Sequence[str]], int]) -> Sheet:
    """Read a table from a file. `score` counts the known titles among the cells of a row."""
    label = str(path)
    try:
        raw = path.expanduser().read_bytes()
        if raw[:2] == b"\x1f\x8b":
            raw = _gunzip(raw, label)
    except (OSError, EOFError, zlib.error) as error:
        raise UsageError(
            f"{label} cannot be read: {getattr(error, 'strerror', None) or error}"
        ) from None
    if raw[:4] in (b"PK\3\4", b"\xd0\xcf\x11\xe0"):
        raise UsageError(f"{label} is a spreadsheet's own format; save it as CSV")
    if raw.startswith(b"SIMPLE  ="):
        return _read_with_astropy(io.BytesIO(raw), "fits", label)
    text, guessed = _decode_text(raw, encoding, label)
    if re.match(r"\s*<", text) and "VOTABLE" in text:
        return _read_votable(raw, label)
    if re.match(r"\s*# %ECSV", text):
        return _read_with_astropy(text.strip().splitlines(), "ascii.ecsv", label)
    try:
        return _read_text(text, label, score)._replace(guessed_encoding=guessed)
    except csv.Error as error:
        raise UsageError(f"{label} cannot be read as CSV: {error}") from None


def _read_with_astropy(source: Any, format: str, label: str) -> Sheet:
    from astropy.table import Table

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return convert_table(Table.read(source, format=format), label)
    except Exception as error:  # Each of astropy's readers has exceptions of its own.
        raise UsageError(f"{label} cannot be read as {format}: {error}") from None
