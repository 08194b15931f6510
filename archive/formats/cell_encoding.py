"""This module encodes a user's value as a cell. It refuses one that would read back otherwise."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from archive.errors import UsageError
from archive.formats.base import TypedText
from archive.model import records, units
from archive.model.documents import Column, Part
from archive.model.record_blobs import OverwrittenBlob

_NUMBER = re.compile(r"[+-]?(\d{1,400}\.?\d{0,400}|\.\d{1,400})([ed][+-]?\d{1,3})?", re.I | re.A)
_HEXADECIMAL = re.compile(r"0x[0-9a-f]{1,16}", re.I)
_INFINITE = re.compile(r"[+-]?inf(inity)?", re.I)
_MISSING = ("", "nan", "null", "none")
_LOGICALS = {"t": b"T", "true": b"T", "1": b"T", "f": b"F", "false": b"F", "0": b"F"}
# A value is taken to have at least this many decimals and significant digits, so 1 means 1.000.
_EXACT_DIGITS = 3
_MAX_DECIMALS = 17


def _spell_value(value: object) -> str:
    if isinstance(value, TypedText) and value.quoted is not None:
        return value.quoted
    if value is None or value is np.ma.masked:
        return ""
    if isinstance(value, bytes):
        return value.decode("latin-1")
    if not isinstance(value, str | int | float | complex | np.generic):
        raise ValueError("it holds one value, and not a list")
    return str(value)


def split_elements(value: object) -> list[str]:
    """Return the elements of a vector, which is given as a list or as text with commas."""
    if isinstance(value, list | tuple | np.ndarray):
        return list(map(_spell_value, np.ma.array(value, object).ravel()))
    text = _spell_value(value).strip().removeprefix("[").removesuffix("]")
    return [word.strip() for word in text.split(",")] if text else []


def _parse_decimal(text: str) -> Decimal:
    if _HEXADECIMAL.fullmatch(text):
        return Decimal(int(text, 16))
    if not _NUMBER.fullmatch(text):
        raise ValueError("it holds a number")
    return Decimal(text.lower().replace("d", "e"))


def _unscaled(column: Column, given: Decimal) -> Fraction:
    step = Fraction(column.scale) / Fraction(column.divisor)
    return (Fraction(given) - Fraction(column.zero)) / step


def _scaled(column: Column, stored: int | float) -> Fraction:
    step = Fraction(column.scale) / Fraction(column.divisor)
    return Fraction(stored) * step + Fraction(column.zero)


def _check_rounding(given: Decimal, nearest: Fraction, noise: Fraction) -> None:
    """Refuse to change a digit that was given, unless by less than floating point's `noise`."""
    last_place = min(
        int(given.as_tuple().exponent), -_EXACT_DIGITS, given.adjusted() + 1 - _EXACT_DIGITS
    )
    if abs(nearest - Fraction(given)) >= max(Fraction(10) ** last_place / 2, noise):
        raise ValueError(f"the nearest that it can hold is {float(nearest)}")


def _stored_integer(column: Column, given: Decimal) -> int:
    stored, limits = round(_unscaled(column, given)), np.iinfo(column.dtype)
    if not limits.min <= stored <= limits.max:
        ends = sorted(_scaled(column, int(end)) for end in (limits.min, limits.max))
        low, high = (end if end.denominator == 1 else f"{float(end):.15g}" for end in ends)
        raise ValueError(f"it holds numbers from {low} to {high}")
    nearest = _scaled(column, stored)
    if column.scale == column.divisor and column.zero % 1 == 0:
        if nearest != given:
            raise ValueError("it holds whole numbers")
    else:
        # The scale, the zero and the value may each have been rounded to a double.
        noise = (abs(nearest) + abs(Fraction(column.zero))) * Fraction(math.ulp(2))
        step = abs(_scaled(column, stored + 1) - nearest)
        _check_rounding(given, nearest, min(noise, step / 10))
    if stored == column.null:
        raise ValueError("that number marks a missing value; for one, give nothing after the =")
    return stored


def _stored_real(column: Column, text: str) -> float:
    if text.lower() in _MISSING:
        return math.nan
    if _INFINITE.fullmatch(text):
        return float(text)
    wanted, limits = _unscaled(column, given := _parse_decimal(text)), np.finfo(column.dtype)
    if wanted and not float(limits.smallest_normal) <= abs(wanted) <= float(limits.max):
        raise ValueError(
            f"it holds absolute values from {limits.smallest_normal:.2g} to {limits.max:.2g}"
        )
    # A large zero leaves fewer digits for the value than the column's type has.
    nearest = _scaled(column, float(limits.dtype.type(float(wanted))))
    _check_rounding(given, nearest, abs(nearest) * Fraction(float(limits.eps)))
    return float(wanted) if wanted or column.zero else float(given)  # This keeps the sign of -0.0.


def _encode_number(column: Column, text: str) -> bytes:
    dtype = np.dtype(column.dtype)
    if dtype.kind == "c":
        try:
            value = complex("nan+nanj" if text.lower() in _MISSING else text.replace(" ", ""))
        except ValueError:
            raise ValueError("it holds a complex number, such as 1+2j") from None
        half = column._replace(dtype=f"{dtype.str[0]}f{dtype.itemsize // 2}")
        return _encode_number(half, str(value.real)) + _encode_number(
            half._replace(zero=0), str(value.imag)
        )
    if dtype.kind == "f":
        return np.array(_stored_real(column, text), dtype).tobytes()
    if text.lower() not in _MISSING:
        return np.array(_stored_integer(column, _parse_decimal(text)), dtype).tobytes()
    if column.null is None:
        raise ValueError("it has no mark for a missing value")
    return np.array(column.null, dtype).tobytes()


def _ascii_spellings(column: Column, value: float) -> Iterator[str]:
    """Yield the ways to spell a number in an ASCII table, starting with the column's own.

    FITS lets a number that has a decimal point have any number of decimals.
    """
    own = records.implied_decimals(column)
    for letter in "fE" if column.code[0] == "F" else "Ef":
        for decimals in (own, *range(_MAX_DECIMALS)):
            yield format(value, f"#.{decimals}{letter}")


def _encode_ascii_number(column: Column, text: str) -> bytes:
    if text.lower() in _MISSING:
        if column.null is None:
            raise ValueError("it has no mark for a missing value")
        return str(column.null).ljust(column.width).encode("ascii", "replace")
    if np.dtype(column.dtype).kind == "i":
        forms = [str(_stored_integer(column, _parse_decimal(text)))]
    else:
        value = _stored_real(column, text)
        close = (
            f
            for f in _ascii_spellings(column, value)
            if math.isclose(float(f), value, rel_tol=1e-15)
        )
        forms = list(close) if math.isfinite(value) else []
    for form in forms:
        if len(form) <= column.width and form != column.null:
            return form.rjust(column.width).encode()
    raise ValueError(f"it holds numbers of {column.width} characters")


def _encode_text(text: str, width: int, pad: bytes) -> bytes:
    if not (text.isascii() and text.isprintable()):
        raise ValueError("it holds only printable ASCII")
    if len(text := text.rstrip()) > width:
        raise ValueError(f"it holds {width} characters")
    return text.encode().ljust(width, pad)


def _encode_logical(text: str) -> bytes:
    if text.lower() not in (*_LOGICALS, *_MISSING):
        raise ValueError("it holds T or F")
    return _LOGICALS.get(text.lower(), b"\0")


def _encode_bits(given: Sequence[str]) -> bytes:
    if b"\0" in (letters := [_encode_logical(one) for one in given]):
        raise ValueError("it holds bits, each 0 or 1")
    return np.packbits([letter == b"T" for letter in letters]).tobytes()


def encode_vector(column: Column, given: Sequence[str], pad: bytes = b"\0") -> bytes:
    """Encode elements of a column's type end to end, or raise ValueError."""
    if column.kind == "bits":
        return _encode_bits(given) if given else b""
    if column.kind == "text":
        return b"".join(_encode_text(text, np.dtype(column.dtype).itemsize, pad) for text in given)
    if column.kind == "logical":
        return b"".join(_encode_logical(text.strip()) for text in given)
    spell = _encode_ascii_number if column.kind == "ascii" else _encode_number
    return b"".join(spell(column, text.strip()) for text in given)


def convert_to_column_unit(column: Column, value: Any) -> object:
    """Convert an astropy Quantity to plain numbers in the column's unit, or raise ValueError."""
    if not hasattr(value, "to_value"):
        return value
    try:
        return value.to_value(units.to_astropy_unit(column.unit) or "")
    except (ValueError, TypeError):
        raise ValueError(f"its unit is {column.unit or 'not stated'}") from None


def encode_cell(column: Column, value: object, pad: bytes = b"\0") -> bytes:
    """Return the bytes of a cell, or raise a ValueError that says what the column holds."""
    if not column.width:
        raise ValueError("it has no room for a value")
    if column.kind == "bits" and not column.shape:
        with suppress(ValueError):
            if len(raw := bytes.fromhex(_spell_value(value))) == column.width:
                return raw
        raise ValueError(f"it holds {column.width} bytes, to be given in hexadecimal")
    value = convert_to_column_unit(column, value)
    given = split_elements(value) if column.shape else [_spell_value(value)]
    if len(given) != (count := math.prod(column.shape)):
        raise ValueError(f"it holds {count} values, to be given with commas between them")
    return encode_vector(column, given, pad)


def refused_value_error(column: Column, value: object, error: ValueError) -> UsageError:
    shown = str(value) if len(str(value)) < 60 else f"{str(value)[:57]}..."
    return UsageError(f"{column.name} cannot be {shown!r}: {error}")


def set_cell_bytes(part: Part, column: Column, rows: np.ndarray, raw: bytes) -> Part:
    """Return a table in which these rows have the bytes `raw` in one column."""
    assert part.layout is not None
    cell = np.frombuffer(raw, np.uint8)
    return replace(
        part, data=OverwrittenBlob(part.data, part.layout.width, rows, column.offset, cell)
    )


def set_cell_values(
    part: Part, column: Column, rows: np.ndarray, value: object, pad: bytes = b"\0"
) -> Part:
    """Return a table in which these rows have the value, and all other cells their old bytes."""
    if column.derived:
        raise UsageError(f"{column.name} is worked out from other columns; change those")
    assert part.layout is not None
    for other in (other for other in part.layout.columns if other is not column and other.width):
        if (
            other.offset < column.offset + column.width
            and column.offset < other.offset + other.width
        ):
            raise UsageError(f"{column.name} shares its bytes with the column {other.name}")
    try:
        return set_cell_bytes(part, column, rows, encode_cell(column, value, pad))
    except ValueError as error:
        raise refused_value_error(column, value, error) from None
