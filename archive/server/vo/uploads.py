"""Uploaded VOTables.

astropy is not used here: it follows the links in a table, and believes the sizes that one states.
"""

from __future__ import annotations

import base64
import io
import math
import re
import struct
from collections.abc import Iterator, Sequence
from typing import IO, NamedTuple
from xml.etree.ElementTree import Element, ParseError, iterparse

from archive.errors import UsageError
from archive.model.results import Cell
from archive.model.vo import Answer, Column
from archive.server.vo.parameters import Given

MOST_BYTES = 32 << 20  # of a request
MOST_ROWS = 100_000
MOST_COLUMNS = 500
MOST_CELLS = 3_000_000
_NAME = re.compile(r"[A-Za-z]\w*", re.A)
_CODES = {
    "boolean": "c",
    "unsignedByte": "B",
    "short": "h",
    "int": "i",
    "long": "q",
    "float": "f",
    "double": "d",
}  # of struct
_ENCODINGS = {"char": ("utf-8", 1), "unicodeChar": ("utf-16-be", 2)}
_TRUTHS = {"T": 1, "TRUE": 1, "1": 1, "F": 0, "FALSE": 0, "0": 0}
_COUNT = struct.Struct(">I")


def _whole(text: str) -> int:
    number = int(text, 16) if text.lower().startswith("0x") else int(text)
    if not -(2**63) <= number < 2**63:
        raise ValueError(f"{text[:30]} does not fit 64 bits")
    return number


class _Field(NamedTuple):
    column: Column
    datatype: str
    length: int  # its elements; if `varies`, in each unit of its count
    varies: bool
    null: str | None

    def from_text(self, text: str | None) -> Cell:
        if self.datatype in _ENCODINGS:
            return text or None
        if not (text := (text or "").strip()) or self.column.datatype == "char":
            return " ".join(text.split()) or None
        if self.datatype in ("boolean", "bit"):
            return _TRUTHS.get(text.upper())
        if self.column.datatype == "double":
            return None if math.isnan(number := float(text)) else number
        return None if self.null and _whole(text) == _whole(self.null) else _whole(text)

    def from_stream(self, stream: IO[bytes]) -> Cell:
        length = self.length * (_COUNT.unpack(stream.read(_COUNT.size))[0] if self.varies else 1)
        if self.datatype in _ENCODINGS:
            encoding, width = _ENCODINGS[self.datatype]
            raw = _exactly(stream, length * width)
            try:
                return raw.decode(encoding).partition("\0")[0].rstrip(" ") or None
            except UnicodeError:
                return raw.decode("latin-1").partition("\0")[0].rstrip(" ")
        if self.datatype == "bit":
            bits = "".join(f"{byte:08b}" for byte in _exactly(stream, -(-length // 8)))
            return self.from_text(str(int("1" in bits)) if length == 1 else bits[:length])
        code = _CODES[self.datatype]
        values = struct.unpack(f">{length}{code}", _exactly(stream, length * struct.calcsize(code)))
        words = (v.decode("latin-1") if isinstance(v, bytes) else repr(v) for v in values)
        return self.from_text(" ".join(words).replace("\0", "?"))


def _exactly(stream: IO[bytes], size: int) -> bytes:
    if len(raw := stream.read(min(size, MOST_BYTES))) < size:
        raise ValueError("its data end inside a row")
    return raw


def _field(element: Element, number: int) -> _Field:
    datatype, arraysize = element.get("datatype", ""), element.get("arraysize")
    name = element.get("name") or element.get("ID") or f"col{number}"
    if datatype not in (*_CODES, *_ENCODINGS, "bit"):
        raise ValueError(f"the column {name} has the datatype {datatype!r}, which is not supported")
    sizes, varies = (arraysize or "1").split("x"), (arraysize or "").endswith("*")
    length = math.prod(map(int, sizes[:-1] if varies else sizes))
    if length < 1:
        raise ValueError(f"the column {name} has the arraysize {arraysize}")
    if datatype in _ENCODINGS or varies or length > 1:
        held_as = "char"
    else:
        held_as = "double" if datatype in ("float", "double") else "long"
    values = element.find("{*}VALUES")
    column = Column(
        name,
        held_as,
        element.get("unit", ""),
        element.get("ucd", ""),
        (element.findtext("{*}DESCRIPTION") or "").strip(),
        element.get("utype", ""),
        xtype=element.get("xtype", ""),
        declared=(datatype, None if arraysize == "1" else arraysize),
    )
    return _Field(column, datatype, length, varies, None if values is None else values.get("null"))


def _binary_rows(element: Element, fields: Sequence[_Field], flagged: bool) -> Iterator[list[Cell]]:
    """In BINARY2, a row begins with a bit for each cell that is missing."""
    held = element.find("{*}STREAM")
    if held is None or held.get("href"):
        raise ValueError("its data lie elsewhere, and this service fetches nothing")
    raw = base64.b64decode(held.text or "")
    stream = io.BytesIO(raw)
    while stream.tell() < len(raw):
        flags = _exactly(stream, -(-len(fields) // 8)) if flagged else bytes(len(fields))
        cells = [field.from_stream(stream) for field in fields]
        yield [None if flags[n // 8] & 128 >> n % 8 else cell for n, cell in enumerate(cells)]


def _rows(source: IO[bytes], fields: list[_Field]) -> Iterator[list[Cell]]:
    """Of the first table. It fills in `fields` before the first."""
    for _, element in iterparse(source):
        tag = element.tag.rpartition("}")[2]
        if tag == "FIELD":
            fields.append(_field(element, len(fields) + 1))
            if len(fields) > MOST_COLUMNS:
                raise ValueError(f"it has over {MOST_COLUMNS} columns")
        elif tag == "TR" and fields:
            if len(element) != len(fields):
                raise ValueError(f"a row has {len(element)} cells for {len(fields)} columns")
            yield [field.from_text(td.text) for field, td in zip(fields, element, strict=True)]
            element.clear()
        elif tag in ("BINARY", "BINARY2") and fields:
            yield from _binary_rows(element, fields, tag == "BINARY2")
        elif tag in ("FITS", "PARQUET"):
            raise ValueError("its data are not TABLEDATA, BINARY or BINARY2")
        elif tag == "TABLE" and fields:
            return
    raise ValueError("it holds no table")


def _read(name: str, source: IO[bytes], room: int) -> Answer:
    """`room` is for so many cells."""
    fields: list[_Field] = []
    rows: list[Sequence[Cell]] = []
    source.seek(0)
    try:
        for row in _rows(source, fields):
            rows.append(row)
            if len(rows) > MOST_ROWS or len(rows) * len(row) > room:
                raise UsageError(
                    f"the upload {name} is too large: a table may have {MOST_ROWS:,} rows, and "
                    f"all together {MOST_CELLS:,} cells"
                )
    except UsageError:
        raise
    except (ParseError, ValueError, LookupError, struct.error) as error:
        raise UsageError(f"the upload {name} cannot be read as a VOTable: {error}") from None
    return Answer([field.column for field in fields], rows)


def tables(given: Given) -> dict[str, Answer]:
    found: dict[str, Answer] = {}
    room = MOST_CELLS
    for entry in filter(None, ";".join(given.every("UPLOAD")).split(";")):
        name, _, place = (text.strip() for text in entry.partition(","))
        scheme, _, part = place.partition(":")
        if not _NAME.fullmatch(name) or name.lower() in found:
            raise UsageError(
                f"each upload needs a name of its own, of letters and digits: {name!r}"
            )
        if scheme.lower() != "param":
            raise UsageError(f"send {name} with the request, as param:NAME. No URL is fetched")
        if part not in given.files and part.upper() not in given:
            raise UsageError(f"the request has no file named {part!r}")
        source = given.files.get(part) or io.BytesIO(given.get(part.upper()).encode())
        table = found[name.lower()] = _read(name, source, room)
        room -= len(table.columns) * sum(1 for _ in table.rows)
    return found
