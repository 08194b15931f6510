"""VOTables, written a row at a time."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from xml.sax.saxutils import escape, quoteattr

from archive.model.results import Cell
from archive.model.vo import Column
from archive.present.terminal import printable

MEDIA_TYPE = "application/x-votable+xml"
_START = (
    '<?xml version="1.0" encoding="UTF-8"?>\n'
    '<VOTABLE version="1.3" xmlns="http://www.ivoa.net/xml/VOTable/v1.3">\n'
)


def _field(column: Column) -> str:
    given = {
        key: getattr(column, key)
        for key in ("name", "datatype", "arraysize", "unit", "ucd", "utype")
    }
    attributes = " ".join(
        f"{key}={quoteattr(printable(value))}" for key, value in given.items() if value
    )
    described = (
        f"<DESCRIPTION>{escape(column.description)}</DESCRIPTION>" if column.description else ""
    )
    return f"<FIELD {attributes}>{described}</FIELD>\n"


def _cell(value: Cell, datatype: str) -> str:
    if value is None:
        return ""
    if datatype == "char":
        return escape(printable(str(value)))
    value = float(value) if isinstance(value, str) else value
    if math.isnan(value):
        return ""
    if math.isinf(value):
        return "" if datatype != "double" else "+Inf" if value > 0 else "-Inf"
    return repr(float(value)) if datatype == "double" else str(int(value))


def table(columns: Sequence[Column], rows: Iterable[Sequence[Cell]], most: int) -> Iterator[str]:
    """Overflow is flagged if there are more than `most` rows."""
    yield f'{_START}<RESOURCE type="results">\n<INFO name="QUERY_STATUS" value="OK"/>\n<TABLE>\n'
    yield from map(_field, columns)
    yield "<DATA><TABLEDATA>\n"
    overflow = ""
    for count, row in enumerate(rows):
        if count == most:
            overflow = '<INFO name="QUERY_STATUS" value="OVERFLOW"/>\n'
            break
        cells = "</TD><TD>".join(_cell(v, c.datatype) for v, c in zip(row, columns, strict=True))
        yield f"<TR><TD>{cells}</TD></TR>\n"
    yield f"</TABLEDATA></DATA>\n</TABLE>\n{overflow}</RESOURCE>\n</VOTABLE>\n"


def error(message: str, *, cone_search: bool = False) -> str:
    text = printable(message)
    old = f'<INFO ID="Error" name="Error" value={quoteattr(text)}/>\n' if cone_search else ""
    status = f'<INFO name="QUERY_STATUS" value="ERROR">{escape(text)}</INFO>'
    return f'{_START}{old}<RESOURCE type="results">\n{status}\n</RESOURCE>\n</VOTABLE>\n'
