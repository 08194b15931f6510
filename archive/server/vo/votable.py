"""VOTables, written a row at a time."""

from __future__ import annotations

import math
import shutil
import tempfile
from collections.abc import Iterable, Sequence
from typing import IO, NamedTuple
from xml.sax.saxutils import escape, quoteattr

from archive.errors import UsageError
from archive.model.results import Cell
from archive.model.vo import Column
from archive.present.terminal import printable

MEDIA_TYPE = "application/x-votable+xml"
MOST_BYTES = 1 << 30
IN_MEMORY = 8 << 20  # bytes
_NULLS = {"int": -(2**31), "long": -(2**63)}  # VOTable 1.1 has no empty cell for these


class Frame(NamedTuple):
    """What a service puts around its table."""

    version: str = "1.3"
    before: str = ""  # XML, in the resource of the results
    after: str = ""  # further resources

    @property
    def start(self) -> str:
        return (
            '<?xml version="1.0" encoding="UTF-8"?>\n'
            f'<VOTABLE version="{self.version}" '
            f'xmlns="http://www.ivoa.net/xml/VOTable/v{self.version}">\n'
        )


PLAIN = Frame()


def element(tag: str, text: str = "", /, **attributes: str | None) -> str:
    """`text` is XML already."""
    given = (f" {key}={quoteattr(printable(value))}" for key, value in attributes.items() if value)
    return f"<{tag}{''.join(given)}>{text}</{tag}>\n"


def described(words: str) -> str:
    return words and element("DESCRIPTION", escape(printable(words)))


def parameter(name: str, value: str, words: str = "", **attributes: str) -> str:
    """Unlike any other attribute, its value is written even if it is empty."""
    whole = element("PARAM", described(words), name=name, **attributes)
    return whole.replace("<PARAM", f"<PARAM value={quoteattr(printable(value))}", 1)


def _field(column: Column, is_ascii: bool, null: int | None) -> str:
    return element(
        "FIELD",
        described(column.description) + (element("VALUES", null=str(null)) if null else ""),
        name=column.name,
        datatype=column.in_votable if is_ascii else "unicodeChar",
        arraysize=column.arraysize,
        **{key: getattr(column, key) for key in ("unit", "ucd", "utype", "xtype")},
    )


def _cell(value: Cell, column: Column, null: int | None) -> str:
    if value is not None and column.datatype == "char":
        return escape(printable(str(value)))
    value = float(value) if isinstance(value, str) else value
    if value is None or math.isnan(value) or (math.isinf(value) and column.datatype != "double"):
        return "" if null is None else str(null)
    if math.isinf(value):
        return "+Inf" if value > 0 else "-Inf"
    if column.in_votable == "boolean":
        return "T" if value else "F"
    return repr(float(value)) if column.datatype == "double" else str(int(value))


def check_size(written: int) -> None:
    if written > MOST_BYTES:
        raise UsageError("the result passes the limit of 1 GiB")


def _status(value: str, text: str = "") -> str:
    return element("INFO", escape(printable(text)), name="QUERY_STATUS", value=value)


def write(
    target: IO[bytes],
    columns: Sequence[Column],
    rows: Iterable[Sequence[Cell]],
    most: int,
    frame: Frame = PLAIN,
) -> None:
    """Overflow is flagged if there are more than `most` rows, or none were asked for.

    The rows wait on the disk, since they decide which columns are Unicode. So nothing is written
    if they fail.
    """
    is_old, overflows, unicode = frame.version == "1.1", most == 0, set[int]()
    nulls = [_NULLS.get(column.datatype) if is_old else None for column in columns]
    with tempfile.SpooledTemporaryFile(IN_MEMORY) as spool:
        written = 0
        for count, row in enumerate(rows):
            if overflows := count == most:
                break
            cells = list(map(_cell, row, columns, nulls))
            line = f"<TR><TD>{'</TD><TD>'.join(cells)}</TD></TR>\n"
            if not line.isascii():
                unicode.update(n for n, cell in enumerate(cells) if not cell.isascii())
            check_size(written := written + spool.write(line.encode()))
        overflow = _status("OVERFLOW") if overflows else ""
        # Before VOTable 1.2, nothing could follow a table.
        first, last = (overflow or _status("OK"), "") if is_old else (_status("OK"), overflow)
        fields = "".join(_field(c, n not in unicode, nulls[n]) for n, c in enumerate(columns))
        opening = f'{frame.start}<RESOURCE type="results">\n{first}{frame.before}<TABLE>\n{fields}'
        target.write(f"{opening}<DATA><TABLEDATA>\n".encode())
        spool.seek(0)
        shutil.copyfileobj(spool, target)
    closing = f"</TABLEDATA></DATA>\n</TABLE>\n{last}</RESOURCE>\n{frame.after}</VOTABLE>\n"
    target.write(closing.encode())


def error(message: str, frame: Frame = PLAIN) -> str:
    """Cone search looks for it outside the resource."""
    old = element("INFO", ID="Error", name="Error", value=message) if frame.version == "1.1" else ""
    results = element("RESOURCE", _status("ERROR", message), type="results")
    return f"{frame.start}{old}{results}</VOTABLE>\n"
