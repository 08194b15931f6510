"""This module reads VOTables within limits of size, and opens nothing but the document.

astropy is not used here, because it follows the links in a table and believes the sizes that a
table states.
"""

from __future__ import annotations

import base64
import io
import math
import struct
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import IO, NamedTuple

from archive.model.results import Cell
from archive.model.vo import VoColumn
from archive.model.xml_events import XmlEvent, split_xml_document, xml_events

_MAX_CELL_LENGTH = 1_000_000  # This counts characters, or the elements of a binary array.
_MAX_METADATA_ELEMENTS = 100_000
_MAX_ARRAYSIZE_CHARACTERS = 100
_STRUCT_CODES = {
    "boolean": "c",
    "unsignedByte": "B",
    "short": "h",
    "int": "i",
    "long": "q",
    "float": "f",
    "double": "d",
    "floatComplex": "f",
    "doubleComplex": "d",
}
_ENCODINGS = {"char": ("utf-8", 1), "unicodeChar": ("utf-16-be", 2)}
_BOOLEAN_VALUES = {"T": 1, "TRUE": 1, "1": 1, "F": 0, "FALSE": 0, "0": 0}
_COUNT_BYTES = 4


class TableLimits(NamedTuple):
    rows: int
    columns: int
    cells: int


def _parse_int64(text: str) -> int:
    number = int(text, 16) if text.lower().startswith("0x") else int(text)
    if not -(2**63) <= number < 2**63:
        raise ValueError(f"{text[:30]} does not fit 64 bits")
    return number


class _Field(NamedTuple):
    """A field decodes the cells of one column, from text or from a binary stream."""

    column: VoColumn
    datatype: str
    # This counts a cell's elements. If `varies` is set, each cell multiplies it by a count of its
    # own.
    length: int
    varies: bool
    lenient: bool
    null: int | None = None

    def from_text(self, text: str | None) -> Cell:
        if self.datatype in _ENCODINGS:
            return text or None
        if not (text := (text or "").strip()) or self.column.datatype == "char":
            return " ".join(text.split()) or None
        if self.datatype in ("boolean", "bit"):
            return _BOOLEAN_VALUES.get(text.upper())
        try:
            number = float(text) if self.column.datatype == "double" else _parse_int64(text)
        except ValueError:
            if not self.lenient:
                raise
            return None if text.lower() in ("nan", "null", "--") else text
        return None if math.isnan(number) or number == self.null else number

    def from_stream(self, stream: IO[bytes]) -> Cell:
        length = self.length * (
            int.from_bytes(_read_exactly(stream, _COUNT_BYTES)) if self.varies else 1
        )
        _check_cell_length(length)
        if self.datatype in _ENCODINGS:
            encoding, width = _ENCODINGS[self.datatype]
            raw = _read_exactly(stream, length * width)
            try:
                return raw.decode(encoding).partition("\0")[0].rstrip(" ") or None
            except UnicodeError:
                return raw.decode("latin-1").partition("\0")[0].rstrip(" ")
        if self.datatype == "bit":
            raw = _read_exactly(stream, -(-length // 8))
            bits = f"{int.from_bytes(raw):0{8 * len(raw)}b}"
            return self.from_text(str(int("1" in bits)) if length == 1 else bits[:length])
        if (code := _STRUCT_CODES.get(self.datatype)) is None:
            raise _unknown_datatype_error(self.column.name, self.datatype)
        values = struct.unpack(
            f">{length}{code}", _read_exactly(stream, length * struct.calcsize(code))
        )
        words = (v.decode("latin-1") if isinstance(v, bytes) else repr(v) for v in values)
        return self.from_text(" ".join(words).replace("\0", "?"))


def _unknown_datatype_error(name: str, datatype: str) -> ValueError:
    return ValueError(f"the column {name} has the datatype {datatype!r}, which is not supported")


def _check_cell_length(length: int) -> None:
    if length > _MAX_CELL_LENGTH:
        raise ValueError(f"a cell has over {_MAX_CELL_LENGTH:,} characters or numbers")


def _read_exactly(stream: IO[bytes], size: int) -> bytes:
    if len(raw := stream.read(size)) < size:
        raise ValueError("its data end inside a row")
    return raw


def _parse_field(attributes: dict[str, str], number: int, lenient: bool) -> _Field:
    datatype, arraysize = attributes.get("datatype", ""), attributes.get("arraysize")
    name = attributes.get("name") or attributes.get("ID") or f"col{number}"
    if not lenient and datatype not in (*_STRUCT_CODES, *_ENCODINGS, "bit"):
        raise _unknown_datatype_error(name, datatype)
    shape = arraysize or "1"
    sizes, varies = shape.split("x"), shape.endswith("*")
    is_short = len(shape) <= _MAX_ARRAYSIZE_CHARACTERS
    length = math.prod(map(int, sizes[:-1] if varies else sizes)) if is_short else 0
    if length < 1:
        raise ValueError(f"the column {name} has the arraysize {shape[:30]}")
    if datatype.endswith("Complex"):
        length *= 2
    if datatype not in (*_STRUCT_CODES, "bit") or varies or length > 1:
        value_type = "char"
    else:
        value_type = "double" if datatype in ("float", "double") else "long"
    column = VoColumn(
        name,
        value_type,
        attributes.get("unit", ""),
        attributes.get("ucd", ""),
        utype=attributes.get("utype", ""),
        xtype=attributes.get("xtype", ""),
        declared=(datatype, None if arraysize == "1" else arraysize),
    )
    return _Field(column, datatype, length, varies, lenient)


def _read_binary_rows(
    raw: bytes, fields: Sequence[_Field], has_null_flags: bool
) -> Iterator[list[Cell]]:
    """Yield the rows of a BINARY stream, or of a BINARY2 stream if `has_null_flags` is set.

    In BINARY2, a row begins with one bit for each cell, which is set if the cell is missing.
    """
    stream = io.BytesIO(raw)
    while stream.tell() < len(raw):
        flags = (
            _read_exactly(stream, -(-len(fields) // 8)) if has_null_flags else bytes(len(fields))
        )
        cells = [field.from_stream(stream) for field in fields]
        yield [None if flags[n // 8] & 128 >> n % 8 else cell for n, cell in enumerate(cells)]


def _without_excess_metadata(events: Iterator[XmlEvent]) -> Iterator[XmlEvent]:
    count = 0
    for event in events:
        if event[0] == "start" and event[1] not in ("TD", "TR"):
            if (count := count + 1) > _MAX_METADATA_ELEMENTS:
                raise ValueError(f"it has over {_MAX_METADATA_ELEMENTS:,} elements beside its rows")
        yield event


class VOTableReader:
    """This reader reads the first table of a document, and raises every fault as a ValueError.

    A lenient reader keeps as text a value that does not fit its column's datatype.
    """

    def __init__(self, document: bytes, limits: TableLimits, *, lenient: bool = False) -> None:
        self._events = _without_excess_metadata(xml_events(split_xml_document(document)))
        self._limits, self._lenient = limits, lenient
        self._fields: list[_Field] = []

    def read(self) -> tuple[list[VoColumn], list[list[Cell]]]:
        """Return the table's columns and rows."""
        rows: list[list[Cell]] = []
        for row in self._read_rows():
            rows.append(row)
            if len(rows) > self._limits.rows or len(rows) * len(row) > self._limits.cells:
                raise ValueError(
                    f"it passes the limit of {self._limits.rows:,} rows or "
                    f"{self._limits.cells:,} cells"
                )
        return [field.column for field in self._fields], rows

    def has_another_table(self) -> bool:
        """Return whether a further table follows the one that `read` returned."""
        return any(event[:2] == ("start", "TABLE") for event in self._events)

    def _read_children(self) -> Iterator[tuple[str, dict[str, str]]]:
        """Yield the children of the open element. The caller must read each to its end."""
        for kind, name, attributes, _ in self._events:
            if kind == "end":
                return
            if kind == "start":
                yield name, attributes

    def _read_text(self) -> str:
        """Read the open element to its end, and return the text in it."""
        pieces, depth = [], 1
        for kind, content, _, _ in self._events:
            if kind == "text":
                pieces.append(content)
            elif kind == "start":
                if content in ("TD", "TR"):  # Nothing would count these.
                    raise ValueError(f"it has a {content} where none belongs")
                depth += 1
            elif not (depth := depth - 1):
                break
        return "".join(pieces)

    def _add_field(self, attributes: dict[str, str]) -> None:
        if len(self._fields) == self._limits.columns:
            raise ValueError(f"it has over {self._limits.columns:,} columns")
        field = _parse_field(attributes, len(self._fields) + 1, self._lenient)
        for name, child_attributes in self._read_children():
            text = self._read_text()
            if name == "DESCRIPTION":
                field = field._replace(column=field.column._replace(description=text.strip()))
            elif name == "VALUES" and field.column.datatype == "long":
                with suppress(ValueError):  # Then no whole number stands for a missing one.
                    field = field._replace(null=_parse_int64(child_attributes.get("null", "")))
        self._fields.append(field)

    def _read_text_row(self) -> list[Cell]:
        """Read one TR element. Some writers leave out the empty cells at the end of a row."""
        cells: list[Cell] = [None] * len(self._fields)
        for n, _ in enumerate(self._read_children()):
            if n == len(cells):
                raise ValueError(f"a row has more cells than its {n} columns")
            _check_cell_length(len(text := self._read_text()))
            cells[n] = self._fields[n].from_text(text)
        return cells

    def _read_rows(self) -> Iterator[list[Cell]]:
        has_null_flags = has_rows = False
        for kind, name, attributes, _ in self._events:
            if kind == "end" and name == "TABLE" and self._fields:
                return
            if kind != "start":
                continue
            if name == "FIELD" and not has_rows:
                self._add_field(attributes)
            elif name == "TR" and self._fields:
                has_rows = True
                yield self._read_text_row()
            elif name == "BINARY2":
                has_null_flags = True
            elif name == "STREAM" and self._fields:
                if attributes.get("href"):
                    raise ValueError("it only links to its data, and Skyledger follows no links")
                has_rows = True
                yield from _read_binary_rows(
                    base64.b64decode(self._read_text()), self._fields, has_null_flags
                )
            elif name in ("FITS", "PARQUET"):
                raise ValueError("its data are not TABLEDATA, BINARY or BINARY2")
            elif name in ("FIELD", "TR", "TD"):
                raise ValueError(f"it has a {name} where none belongs")
        raise ValueError("it holds no table")
