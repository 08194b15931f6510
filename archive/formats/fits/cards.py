"""This module parses whatever cards capture software writes, and makes only standard ones."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

import numpy as np

from archive.errors import UsageError
from archive.model.documents import Card, Value, normal_keyword

CARD_BYTES = 80
COMMENTARY_KEYWORDS = frozenset({"COMMENT", "HISTORY", ""})
SHORT_KEYWORD = re.compile(r"[A-Z0-9_-]{1,8}")

_QUOTED = re.compile(r"'((?:[^']|'')*)'\s*(?:/(.*))?", re.S)
_QUOTED_LOOSELY = re.compile(r"'(.*?)'(?:\s*/(.*)|\s+([^']*)|)", re.S)
_INTEGER = re.compile(r"[+-]?\d+", re.A)
_REAL = re.compile(r"([+-]?(?:\d+[.,]?\d*|[.,]\d+))(?:[EDed]([+-]?\d+))?", re.A)
_REAL_WITHOUT_LETTER = re.compile(r"([+-]?\d*\.\d+)([+-]\d{1,3})", re.A)
_COMPLEX = re.compile(r"\(\s*([^\s,]+)\s*,\s*([^\s,]+)\s*\)")
_UNQUOTED_END = re.compile(r"(?<!\S)/|/(?!\S)")
# This parses an ordinary card with text or a number in one step. Other cards take the slow path.
_match_ordinary_card = re.compile(
    r"(?!COMMENT |HISTORY )(?=.{8}= )([A-Z0-9_-]++) *+= ++"
    r"(?:'([ -&(-~]*+)'|(-?\d++\.\d*+(?:E[+-]?\d\d?)?)|(-?\d++)) *+(?:/(?!\d)([ -~]*+))?"
).fullmatch
_UNQUOTED_WORDS: dict[str, Value] = {"T": True, "F": False, "": None, "NAN": None, "INDEF": None}

_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[ED][+-]?\d+)?"
_STRING = r"'(?:[ -&(-~]|'')*'"
_VALUE_FIELD = rf" *(?:{_STRING}|[TF]|{_NUMBER}|\( *{_NUMBER} *, *{_NUMBER} *\))? *(?:/[ -~]*)?"
_PADDED_KEYWORD = r"(?=[A-Z0-9_-]* *(?<=^.{8}))[ -~]{8}"
_STANDARD_CARD = re.compile(
    rf"[A-Z0-9_-]{{0,8}}|(?:COMMENT |HISTORY |HIERARCH| {{8}})[ -~]*"
    rf"|{_PADDED_KEYWORD}(?:=(?: {_VALUE_FIELD})?|(?!=)[ -~]*)".encode()
)
_CONTINUE_CARD = re.compile(rf"CONTINUE  {_VALUE_FIELD}".encode())

_MAX_CACHED_CARDS = 30_000


class _CardCache(dict[bytes, Card]):
    """Parsed cards are cached by their bytes, since neighbouring files share most of them."""

    def __missing__(self, image: bytes) -> Card:
        card = self[image] = parse_card(image)
        return card


_card_cache = _CardCache()


def parse_header(raw: bytes) -> list[Card]:
    """Return the cards of a header, whose size is a multiple of 80 bytes.

    Their images, joined, give `raw` again. A long string and its CONTINUE cards are one card.
    """
    if len(_card_cache) > _MAX_CACHED_CARDS:
        _card_cache.clear()
    images = np.frombuffer(raw, f"V{CARD_BYTES}").tolist()
    cards = list(map(_card_cache.__getitem__, images))
    return _join_continued(cards) if b"CONTINUE" in raw else cards


def _decode_card(raw: bytes) -> str:
    try:
        text = raw.decode()
    except UnicodeDecodeError:
        text = raw.decode("latin-1")
    return text.replace("\0", " ").rstrip()


def parse_card(image: bytes) -> Card:
    """Parse one card of 80 bytes, however far it bends the standard."""
    if image.isascii() and (usual := _match_ordinary_card(image.decode())):
        keyword, text, real, whole, comment = usual.groups("")
        value: Value = float(real) if real else (int(whole) if whole else text.rstrip())
        return Card(keyword, value, comment.strip(), image)
    line = _decode_card(image)
    keyword = line[:8].strip().upper()
    if keyword in COMMENTARY_KEYWORDS:
        return Card(keyword, line[8:], "", image)
    if line[8:9] == "=":
        field = line[9:]
    elif keyword == "CONTINUE":
        field = line[8:]
    elif keyword == "HIERARCH" and "=" in line:
        name, _, field = line[8:].partition("=")
        keyword = " ".join(name.upper().split())
    elif match := re.match(r"([^\s=']+) *=(.*)", line, re.S):
        keyword, field = match[1].upper(), match[2]  # The equals sign is not in column 9.
    else:
        return Card(keyword, line[8:], "", image)
    value, comment = parse_field(field.strip())
    return Card(keyword, value, comment.strip(), image)


def parse_field(field: str) -> tuple[Value, str]:
    """Return the value and the comment in the text after a card's equals sign."""
    if field[:1] == "'":
        if match := _QUOTED.fullmatch(field):
            return match[1].replace("''", "'").rstrip(), match[2] or ""
        if match := _QUOTED_LOOSELY.fullmatch(field):
            return match[1].replace("''", "'").rstrip(), match[2] or match[3] or ""
        text, _, comment = field[1:].partition(" /")
        return text.rstrip(), comment
    token, slash, comment = field.partition("/")
    value = _parse_token(token.strip())
    if slash and (isinstance(value, str) or re.match(r"\d+/\d+/\d", field)):
        # An unquoted date or path, such as 05/03/24, has slashes that do not start a comment.
        end = _UNQUOTED_END.search(field)
        return (field[: end.start()].strip(), field[end.end() :]) if end else (field, "")
    return value, comment


def _parse_token(token: str) -> Value:
    """Return the value of an unquoted token, or the token itself if it is only text."""
    if _INTEGER.fullmatch(token):
        return int(token)
    if match := _REAL.fullmatch(token) or _REAL_WITHOUT_LETTER.fullmatch(token):
        real = float(f"{match[1].replace(',', '.')}e{match[2] or 0}")
        return real if math.isfinite(real) else token
    if token.upper() in _UNQUOTED_WORDS:
        return _UNQUOTED_WORDS[token.upper()]
    if match := _COMPLEX.fullmatch(token):
        first, second = _parse_token(match[1]), _parse_token(match[2])
        if isinstance(first, int | float) and isinstance(second, int | float):
            return complex(first, second)
    if len(token) > 1 and token[0] == token[-1] == '"':
        return token[1:-1].rstrip()
    return token


def _join_continued(cards: list[Card]) -> list[Card]:
    """Join each string that ends in "&" with the CONTINUE cards that follow it."""
    runs: list[list[Card]] = []
    for card in cards:
        before = runs[-1][-1] if runs else None
        if (
            before
            and card.keyword == "CONTINUE"
            and isinstance(card.value, str)
            and before.keyword not in COMMENTARY_KEYWORDS
            and isinstance(before.value, str)
            and before.value.endswith("&")
        ):
            runs[-1].append(card)
        else:
            runs.append([card])
    return [run[0] if len(run) == 1 else _merge_cards(run) for run in runs]


def _merge_cards(run: list[Card]) -> Card:
    text = "".join(str(card.value)[:-1] for card in run[:-1]) + str(run[-1].value).removesuffix("&")
    comment = " ".join(card.comment for card in run if card.comment)
    return Card(run[0].keyword, text.rstrip(), comment, b"".join(card.image for card in run))


def has_standard_syntax(card: Card) -> bool:
    """Return whether a card's syntax follows the standard or the HIERARCH convention."""
    return _STANDARD_CARD.fullmatch(card.image[:CARD_BYTES].rstrip(b" ")) is not None and (
        len(card.image) == CARD_BYTES
        or all(
            _CONTINUE_CARD.fullmatch(card.image[i : i + CARD_BYTES])
            for i in range(CARD_BYTES, len(card.image), CARD_BYTES)
        )
    )


def make_card(keyword: str, value: Value, comment: str = "") -> Card:
    """Make a standard card.

    A long keyword uses HIERARCH, and a long string CONTINUE. A comment is shortened to fit.
    """
    keyword = normal_keyword(keyword)
    for text in (keyword, comment, value):
        if isinstance(text, str) and not (text.isascii() and text.isprintable()):
            raise UsageError(f"{keyword}: a FITS header holds only printable ASCII, not {text!r}")
    if keyword in COMMENTARY_KEYWORDS:
        lines = [f"{keyword:8}{value or ''}"]
    elif not re.fullmatch(r"[A-Z0-9_][A-Z0-9_ .-]*", keyword) or keyword in ("END", "CONTINUE"):
        raise UsageError(f"{keyword!r} cannot be a FITS keyword")
    else:
        short = SHORT_KEYWORD.fullmatch(keyword)
        lines = _format_lines(
            f"{keyword:8}= " if short else f"HIERARCH {keyword} = ", value, bool(short)
        )
    if max(map(len, lines)) > CARD_BYTES:
        raise UsageError(f"{keyword}: the value {value!r} does not fit in a card of 80 characters")
    if comment:
        if len(lines[-1]) + 3 + len(comment) > CARD_BYTES and lines[-1][8:10] == "= ":
            lines[-1] = lines[-1].rstrip()
        if len(lines[-1]) + 3 < CARD_BYTES:
            lines[-1] = f"{lines[-1]} / {comment}"[:CARD_BYTES]
    return parse_header("".join(line.ljust(CARD_BYTES) for line in lines).encode())[0]


def _format_lines(start: str, value: Value, fixed: bool) -> list[str]:
    """Return the lines of a card that opens with `start`, in the fixed format if `fixed`."""
    if not isinstance(value, str):
        return [start + _format_value(value).rjust(20 if fixed else 0)]
    quoted = "'" + value.replace("'", "''").ljust(8 if fixed and value else 0) + "'"
    if len(start + quoted) <= CARD_BYTES or not fixed:
        return [start + quoted.ljust(20 if fixed else 0)]
    lines = [start + "'"]
    for letter in value:
        spelled = "''" if letter == "'" else letter
        if len(lines[-1] + spelled) > CARD_BYTES - 2:
            lines[-1] += "&'"
            lines.append("CONTINUE  '")
        lines[-1] += spelled
    lines[-1] += "'"
    return lines


def _format_value(value: Value) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "T" if value else "F"
    if isinstance(value, complex):
        return f"({_format_value(value.real)}, {_format_value(value.imag)})"
    if isinstance(value, float):
        if not math.isfinite(value):
            raise UsageError(f"a FITS header cannot hold {value}")
        mantissa, letter, exponent = repr(float(value)).upper().partition("E")
        return f"{mantissa}{'' if '.' in mantissa else '.0'}{letter}{exponent}"
    return str(value)


def announce_long_strings(cards: list[Card]) -> list[Card]:
    """Return the cards with LONGSTRN if any has CONTINUE, since fitsverify warns otherwise."""
    if all(len(card.image) == CARD_BYTES for card in cards):
        return cards
    return [*cards, make_card("LONGSTRN", "OGIP 1.0", "Long texts go on in CONTINUE cards")]


def make_commentary(keyword: str, text: str) -> list[Card]:
    """Return as many HISTORY or COMMENT cards as `text` needs."""
    text = escape_to_ascii(text)
    return [make_card(keyword, text[i : i + 72]) for i in range(0, max(len(text), 1), 72)]


def escape_to_ascii(text: str) -> str:
    r"""Return `text` in printable ASCII, with an escape such as \xb0 for any other character."""
    return "".join(c if " " <= c <= "~" else c.encode("unicode_escape").decode() for c in text)


def with_values(cards: Iterable[Card], values: dict[str, Value]) -> list[Card]:
    """Return the cards with these values.

    A card keeps its place and its comment, and a new keyword goes at the end.
    """
    result, pending = [], dict(values)
    for card in cards:
        if card.keyword in pending:
            value = pending.pop(card.keyword)
            same = type(value) is type(card.value) and value == card.value
            result.append(
                card if same else make_card(card.keyword, value, escape_to_ascii(card.comment))
            )
        else:
            result.append(card)
    return result + [make_card(keyword, value) for keyword, value in pending.items()]
