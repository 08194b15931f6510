"""This module changes a header's cards, but never how its data are to be read."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

from archive.errors import UsageError
from archive.formats.base import Typed
from archive.formats.fits import hdus, rules
from archive.formats.fits.cards import (
    COMMENTARY,
    commentary,
    escape,
    make_card,
    parse_field,
    with_values,
)
from archive.formats.fits.columns import integer
from archive.model.documents import Card, Part, Value
from archive.sky.numbers import number

STRUCTURAL = re.compile(
    r"SIMPLE|XTENSION|BITPIX|NAXIS\d*|[PG]COUNT|GROUPS|EXTEND|END|CONTINUE|TFIELDS|THEAP|BSCALE|BZERO"
    r"|BLANK|CHECKSUM|DATASUM|T(FORM|BCOL|TYPE|SCAL|ZERO|NULL|DIM)\d+|P(TYPE|SCAL|ZERO)\d+"
    r"|Z(IMAGE|TABLE|SIMPLE|TENSION|EXTEND|BITPIX|NAXIS\d*|[PG]COUNT|TILE\d+|TILELEN|CMPTYPE|NAME\d+"
    r"|VAL\d+|FORM\d+|CTYP\d+|MASKCMP|QUANTIZ|DITHER0|BLANK|HECKSUM|DATASUM)"
)
OF_COLUMNS = re.compile(r"T(?:UCD|UNIT|DISP|[DL]M(?:IN|AX)|CTYP|CUNI|CRVL|CRPX|CDLT|CROT)(\d+)")
_OF_IMAGES = ("BUNIT", "DATAMIN", "DATAMAX")
_DISPLAY = re.compile(r"[AL][1-9]\d*|[IBOZ][1-9]\d*(\.\d+)?|(F|E[NS]?|G|D)[1-9]\d*\.\d+(E\d)?")
_NAMES = ("TARGNAME", "OBJNAME", "FIELD", "FILTER", "M_NAME", "ESO OBS TARG NAME")


def _interpret(keyword: str, given: Value, old: Value) -> Value:
    """Return what typed text means for this keyword. Quotation marks always make it text."""
    if not isinstance(given, Typed):
        return given
    if given.quoted is not None:
        return given.quoted
    textual = isinstance(old, str) and number(old) is None and keyword not in ("RA", "DEC")
    if (
        rules.reserved_type(keyword) is str
        or keyword in _NAMES
        or (textual and not rules.reserved_type(keyword))
    ):
        return str(given)
    if given.lower() in ("t", "f", "true", "false"):
        return given[0] in "tT"
    if number(given) is not None and not re.match(r"[+-]?0\d|\d+[dD]\d|.*,", given):
        value = parse_field(given)[0]
        return float(value) if type(old) is float and type(value) is int else value
    return str(given)


def _checked(part: Part, keyword: str, given: Value) -> Value:
    """Return the value to set, or raise UsageError if it does not suit the keyword."""
    old = part.header.get(keyword)
    value = _interpret(keyword, given, old)
    card = make_card(keyword, value)
    loose = isinstance(given, Typed) and given.quoted is None and keyword not in ("RA", "DEC")
    if not rules.has_reserved_type(card):
        raise UsageError(
            f"{keyword} must be {rules.TYPE_NAMES[rules.reserved_type(keyword) or str]}, not "
            f"{value!r}"
        )
    if (
        loose
        and isinstance(old, int | float)
        and not rules.reserved_type(keyword)
        and keyword not in _NAMES
    ):
        if isinstance(value, str) or isinstance(old, bool) != isinstance(value, bool):
            raise UsageError(
                f"{keyword} holds {'T or F' if isinstance(old, bool) else 'a number'}, not "
                f"{given!r}; for text, quote it"
            )
    if not rules.is_standard_date(card):
        raise UsageError(
            f"{keyword} must be a date such as 2024-03-05 or 2024-03-05T21:30:00, not {value!r}"
        )
    column = OF_COLUMNS.fullmatch(keyword)
    if (column and not 1 <= int(column[1]) <= (integer(part.header.get("TFIELDS")) or 0)) or (
        keyword in _OF_IMAGES and part.type in hdus.TABLES
    ):
        raise UsageError(f"{keyword} does not belong in this part")
    if (keyword.startswith("TDISP") and not _DISPLAY.fullmatch(str(value))) or (
        re.fullmatch(r"CDELT\d+", keyword) and value == 0
    ):
        raise UsageError(f"FITS does not allow {keyword} = {value!r}")
    return value


def edited_cards(part: Part, sets: Mapping[str, Value], deletes: Sequence[str]) -> list[Card]:
    """Return a part's cards after an edit.

    Setting HISTORY or COMMENT adds cards. Deleting a keyword removes every card that has it.
    """
    for keyword in (*sets, *deletes):
        if STRUCTURAL.fullmatch(keyword):
            raise UsageError(f"{keyword} is structural: it says how the data are to be read")
    if part.type == hdus.TRAILER:
        raise UsageError("that part has no header")
    cards = [card for card in part.cards if card.keyword not in deletes]
    cards = with_values(
        cards, {k: _checked(part, k, v) for k, v in sets.items() if k not in COMMENTARY}
    )
    for keyword in COMMENTARY.intersection(sets):
        for line in str(sets[keyword]).split("\n"):
            if escape(line) != line:
                raise UsageError(
                    f"{keyword}: a FITS header holds only printable ASCII, not {line!r}"
                )
            cards += commentary(keyword, line)
    return cards
