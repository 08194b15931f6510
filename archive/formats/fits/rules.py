"""This module checks a file against the FITS standard, version 4.0."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from archive.errors import NotFoundError
from archive.formats.base import Breach, Rules, abridge_list
from archive.formats.fits import checksums, decode_data, hdus, heaps
from archive.formats.fits.cards import CARD_BYTES, COMMENTARY_KEYWORDS, has_standard_syntax
from archive.formats.fits.columns import LayoutError, parse_tdim, table_layout
from archive.formats.keywords.axes import axis_sizes, image_axes
from archive.model import records
from archive.model.documents import Card, Document, Layout, Part
from archive.sky import times
from archive.sky.numbers import as_integer

RULES: Rules = {
    "fits.card-characters": "error",
    "fits.card-syntax": "error",
    "fits.mandatory-keyword": "error",
    "fits.keyword-order": "error",
    "fits.padding": "error",
    "fits.table-layout": "error",
    "fits.row-width": "error",
    "fits.heap": "error",
    "fits.tiles": "error",
    "fits.cell": "error",
    "fits.dimensions": "error",
    "fits.checksum": "error",
    "fits.datasum": "error",
    "fits.fixed-format": "warning",
    "fits.duplicate-keyword": "warning",
    "fits.keyword-type": "warning",
    "fits.date": "warning",
    "fits.fill": "warning",
    "fits.trailing-bytes": "warning",
    "fits.extension-type": "warning",
    "fits.column-name": "warning",
    "fits.column-format": "warning",
    "fits.misplaced-keyword": "warning",
    "fits.extension-count": "warning",
    # These are found by `keywords/conflicts.py`.
    "fits.time-conflict": "warning",
    "fits.position-conflict": "warning",
    "fits.exposure-conflict": "warning",
}

# These are the reserved keywords, grouped by the type that their value must have.
_RESERVED_TYPES = (
    (str, "ORIGIN|TELESCOP|INSTRUME|OBSERVER|OBJECT|AUTHOR|REFERENC|BUNIT|EXTNAME|RADESYS|RADECSYS"
          r"|TIMESYS|SPECSYS|DATE.*|CHECKSUM|DATASUM|(CTYPE|CUNIT|TTYPE|TUNIT|TDISP|TDIM)\d+"),
    (float, "BSCALE|BZERO|DATAMIN|DATAMAX|EQUINOX|EPOCH|MJD-OBS|MJD-AVG|LONPOLE|LATPOLE|RESTFRQ"
            r"|(CRVAL|CRPIX|CDELT|CROTA|TSCAL|TZERO)\d+|(CD|PC|PV)\d+_\d+"),
    (int, "BLANK|EXTVER|EXTLEVEL|WCSAXES|THEAP"),
    (bool, "EXTEND|INHERIT"),
)  # fmt: skip
TYPE_NAMES = {str: "text", float: "a number", int: "an integer", bool: "T or F"}
_DATE = re.compile(r"\d{4}-\d\d-\d\d(T\d\d:\d\d:\d\d(\.\d+)?)?|\d\d/\d\d/\d\d")
_PRINTABLE = re.compile(rb"[ -~]*")
_FIXED_FORMAT = re.compile(rb".{8}= (?: *[-+0-9T]+(?<=^.{30})|'[^']{8,}')(?: |/|$)", re.S)

# A check yields the name of each broken rule, with a message.
Faults = Iterator[tuple[str, str]]


@lru_cache(maxsize=8192)
def reserved_type(keyword: str) -> type | None:
    """Return the type that the standard demands of a keyword's value, if it demands one."""
    return next((kind for kind, names in _RESERVED_TYPES if re.fullmatch(names, keyword)), None)


def has_reserved_type(card: Card) -> bool:
    wanted = reserved_type(card.keyword)
    return wanted in (None, type(card.value)) or (wanted is float and type(card.value) is int)


def is_standard_date(card: Card) -> bool:
    """Return False for a DATE card whose text is no valid date in a form that FITS allows."""
    dated = card.keyword.startswith("DATE") and isinstance(card.value, str)
    if not dated or card.value == "":
        return True
    return (
        _DATE.fullmatch(str(card.value)) is not None
        and times.parse_header_date(card.value, lenient=False) is not None
    )


def _show_card(card: Card) -> str:
    return card.image[:CARD_BYTES].decode("latin-1").rstrip()


@lru_cache(maxsize=8192)
def _check_card(card: Card) -> tuple[str, str] | None:
    if not has_standard_syntax(card):
        if _PRINTABLE.fullmatch(card.image):
            return "fits.card-syntax", f"the card breaks the syntax: {_show_card(card)}"
        return "fits.card-characters", f"{card.keyword} holds bytes that are not printable ASCII"
    if card.image.startswith(b"HIERARCH"):
        return None
    if not has_reserved_type(card):
        wanted = TYPE_NAMES[reserved_type(card.keyword) or str]
        return "fits.keyword-type", f"{card.keyword} should be {wanted}: {_show_card(card)}"
    if not is_standard_date(card):
        return "fits.date", f"{card.keyword} is {card.value!r}, not yyyy-mm-ddThh:mm:ss"
    return None


def mandatory_keywords(part: Part, number: int) -> list[str]:
    """Return the keywords that must open the header of HDU `number`, in order."""
    sizes = [f"NAXIS{n + 1}" for n in range(len(axis_sizes(part.header)))]
    if number == 0:
        return ["SIMPLE", "BITPIX", "NAXIS", *sizes]
    table = ["TFIELDS"] if part.type in (*hdus.TABLE_TYPES, "compressed-image") else []
    return ["XTENSION", "BITPIX", "NAXIS", *sizes, "PCOUNT", "GCOUNT", *table]


def is_fixed_format(card: Card) -> bool:
    return _FIXED_FORMAT.match(card.image) is not None


def misplaced_keywords(part: Part, number: int) -> list[str]:
    """Return the keywords that do not belong in this HDU, such as BLANK in an image of floats."""
    keywords = ["PCOUNT", "GCOUNT"] if number == 0 and part.type != "groups" else []
    if part.type == "image" and (as_integer(part.header.get("BITPIX")) or 0) < 0:
        keywords.append("BLANK")
    return [keyword for keyword in keywords if keyword in part.header]


def corrected_tforms(part: Part) -> dict[str, str]:
    """Return the right value of each TFORMn with leading blanks or too small a maximum length."""
    forms: dict[str, str] = {}
    for n, column in enumerate(part.layout.columns if part.layout else (), 1):
        if isinstance(form := part.header.get(f"TFORM{n}"), str):
            proper = form.strip()
            if column.kind == "heap" and column.width and (stated := re.search(r"\((\d+)\)", form)):
                longest = heaps.max_cell_length(part, column)
                proper = proper.replace(stated[0], f"({max(int(stated[1]), longest)})")
            forms |= {f"TFORM{n}": proper} if proper != form else {}
    return forms


def _check_cells(part: Part, layout: Layout) -> Faults:
    """Report the first logical or ASCII cell that holds no valid value."""
    checked = [c for c in layout.columns if c.kind in ("logical", "ascii") and c.width]
    for first, rows in records.read_row_batches(part) if checked else ():
        for column in checked:
            raw = rows[:, column.offset : column.offset + column.width]
            if column.kind == "logical":
                wrong = ~np.isin(raw, list(b"TF\0")).all(axis=1)
            else:
                wrong = np.isnan(records.decode_column(column, rows).floats())
                nulls = ("", column.null, "NaN", "nan", "NAN")
                wrong[wrong] = [
                    row.tobytes().decode("latin-1").strip(" \0") not in nulls for row in raw[wrong]
                ]
            if wrong.any():
                yield (
                    "fits.cell",
                    f"row {first + wrong.argmax()} of {column.name} is not valid for its type",
                )
                return


def _check_header(part: Part, number: int) -> Faults:
    yield from filter(None, map(_check_card, part.cards))
    if stray := misplaced_keywords(part, number):
        yield "fits.misplaced-keyword", f"{abridge_list(stray)} does not belong in this HDU"
    wanted = mandatory_keywords(part, number)
    if missing := [keyword for keyword in wanted if part.header.get(keyword) is None]:
        yield "fits.mandatory-keyword", f"it lacks {abridge_list(missing)}"
    elif [card.keyword for card in part.cards[: len(wanted)]] != wanted:
        yield "fits.keyword-order", f"the header must open with {abridge_list(wanted)}"
    elif free_format := [c.keyword for c in part.cards[: len(wanted)] if not is_fixed_format(c)]:
        yield (
            "fits.fixed-format",
            f"the value of {abridge_list(free_format)} is not in the fixed columns",
        )
    if len(part.header) < len(part.cards):
        counts = Counter(c.keyword for c in part.cards if c.image[8:9] == b"=")
        if twice := [k for k, n in counts.items() if n > 1 and k not in COMMENTARY_KEYWORDS]:
            yield "fits.duplicate-keyword", f"{abridge_list(twice)} is repeated; the first is used"
    if number and part.header.get("XTENSION") not in ("IMAGE", "TABLE", "BINTABLE"):
        yield "fits.extension-type", f"{part.header.get('XTENSION')!r} is not a standard extension"


def _check_padding(part: Part) -> Faults:
    if part.header_end is None and part.padding is None:
        return
    header_end = hdus.standard_header_end(sum(len(card.image) for card in part.cards))
    for what, actual, wanted in (
        ("header", part.header_end, header_end),
        ("data", part.padding, hdus.standard_padding(part)),
    ):
        if actual is not None and len(actual) < len(wanted):
            yield (
                "fits.padding",
                f"the {what}'s last block is {len(wanted) - len(actual)} bytes short",
            )
        elif actual is not None and actual != wanted:
            yield "fits.fill", f"the {what}'s last block is filled with the wrong bytes"


def _check_table(part: Part) -> Faults:
    try:
        layout = table_layout(part.header, ascii_table=part.type == "ascii-table")
    except LayoutError as error:
        yield "fits.table-layout", str(error)
        return
    used = sum(column.width for column in layout.columns)
    if part.type != "ascii-table" and used != layout.width:
        yield "fits.row-width", f"the columns take {used} bytes, but NAXIS1 is {layout.width}"
    names = Counter(column.name.upper() for column in layout.columns)
    if twice := [name for name, count in names.items() if count > 1]:
        yield "fits.column-name", f"more than one column is named {abridge_list(twice)}"
    if part.type == "compressed-image":
        sizes = zip(image_axes(part)[::-1], decode_data.tile_shape(part), strict=True)
        tiles = math.prod(-(-size // step) for size, step in sizes)
        if image_axes(part) and tiles != as_integer(part.header.get("NAXIS2")):
            yield (
                "fits.tiles",
                f"the image has {tiles} tiles, but NAXIS2 is {part.header['NAXIS2']}",
            )
        return
    for n, column in enumerate(layout.columns if part.type == "table" else (), 1):
        shape = parse_tdim(part.header.get(f"TDIM{n}"))
        room = column.width // (1 if column.kind == "text" else np.dtype(column.dtype).itemsize)
        if column.kind not in ("heap", "bits") and shape and math.prod(shape) > room:
            yield "fits.dimensions", f"TDIM{n} needs more elements than TFORM{n} gives"
    if forms := corrected_tforms(part):
        yield (
            "fits.column-format",
            f"{abridge_list(forms)} should be {abridge_list(forms.values())}",
        )
    yield from _check_cells(part, layout)
    pointers = heaps.heap_columns(layout)
    room = part.heap.size - decode_data.heap_start(part, part.data.size)
    for first, rows in records.read_row_batches(part) if pointers else ():
        for column in pointers:
            count, offset = records.decode_column(column, rows).values.astype(float).T
            outside = (count != 0) & (
                (count < 0) | (offset < 0) | (offset + decode_data.heap_bytes(column, count) > room)
            )
            if outside.any():
                yield (
                    "fits.heap",
                    f"row {first + outside.argmax()} of {column.name} points outside the heap",
                )
                return


def check_checksums(part: Part) -> Faults:
    """Report a DATASUM or a CHECKSUM that does not match the HDU."""
    try:
        actual = checksums.data_sum(part)
    except NotFoundError:
        return  # The file was only indexed, and its original cannot be read.
    stated = part.header.get("DATASUM")
    if stated not in (None, "") and as_integer(stated) != actual:
        yield "fits.datasum", f"DATASUM is {stated}, but the data sum to {actual}"
    if part.header.get("CHECKSUM") and not checksums.has_valid_checksum(part, actual):
        yield "fits.checksum", "CHECKSUM does not match the HDU"


def check_standard(document: Document) -> Iterator[Breach]:
    promised = as_integer(document.parts[0].header.get("NEXTEND")) or 0
    if promised > (count := sum(part.type != hdus.TRAILER_TYPE for part in document.parts) - 1):
        yield (
            0,
            "fits.extension-count",
            f"NEXTEND is {promised}, but there are {count} extensions. Was it cut short?",
        )
    for number, part in enumerate(document.parts):
        if part.type == hdus.TRAILER_TYPE:
            yield number, "fits.trailing-bytes", f"{part.data.size} bytes follow the last HDU"
            continue
        faults = [*_check_header(part, number), *_check_padding(part)]
        if part.type in (*hdus.TABLE_TYPES, "compressed-image"):
            faults += _check_table(part)
        if checksums.has_checksums(part):
            faults += check_checksums(part)
        yield from ((number, rule, message) for rule, message in faults)
