"""This module turns a condition of --rows into an SQL test on the cells of a column.

An empty cell passes no comparison.
"""

from __future__ import annotations

import re
import struct
from contextlib import suppress

import sqlalchemy as sa

from archive.model.documents import SqlType
from archive.model.filters import Condition
from archive.query.filters import globs
from archive.query.filters.header_conditions import Test
from archive.sky import names
from archive.sky.numbers import finite_float

_ISO_DATE = re.compile(r"\d{4}-\d\d(-\d\d([t ][\d:.]+)?)?")
_LOGICALS = {"t": True, "true": True, "1": True, "f": False, "false": False, "0": False}


def _compare(cell: sa.ColumnElement, operator: str, value: sa.ColumnElement) -> Test:
    return cell.bool_op(operator, precedence=5)(value)


def _compare_real(cell: sa.ColumnElement, operator: str, value: float) -> Test:
    """Compare with a real. Single precision holds 15.3 as 15.30000019, which must count as 15.3."""
    plain = _compare(cell, operator, sa.literal(value, sa.Double))
    with suppress(OverflowError):
        (single,) = struct.unpack("f", struct.pack("f", value))
        if single != value and not value.is_integer():
            return (
                plain | (cell == single)
                if operator in ("=", "<=", ">=")
                else plain & (cell != single)
            )
    return plain


def _compare_integer(
    cell: sa.ColumnElement, kind: SqlType, operator: str, text: str
) -> Test | None:
    """Compare with an integer exactly. Return None if the comparison needs a float."""
    if not names.is_integer_name(text):
        return None
    if kind == "integer" and abs(int(text)) < 2**63:
        return _compare(cell, operator, sa.literal(int(text), sa.BigInteger))
    spelled, digits = sa.cast(cell, sa.Text), str(int(text))
    if operator in ("=", "!="):
        return _compare(spelled, operator, sa.literal(digits))
    if kind == "unsigned" and int(text) > 0:  # SQLite holds the largest values as text.
        return _compare(
            sa.tuple_(sa.func.length(spelled), spelled), operator, sa.tuple_(len(digits), digits)
        )
    return None


def _compare_text(cell: sa.ColumnElement, condition: Condition, postgres: bool) -> Test:
    _, operator, text, quoted = condition
    folded: sa.ColumnElement = sa.func.lower(sa.func.trim(cell))
    text, filled = text.strip(), sa.func.trim(cell) != ""
    if _ISO_DATE.fullmatch(text.lower()) and not quoted:  # A day then means all of that day.
        folded, text = (
            sa.func.replace(sa.func.substr(folded, 1, len(text)), " ", "t"),
            text.replace(" ", "t"),
        )
    elif operator not in ("=", "!=") and not quoted and finite_float(text) is not None:
        return sa.false()
    elif operator in ("=", "!=") and "*" in text:
        like = folded.regexp_match(f"(?si)^{globs.glob_to_regex(text, classes=False)}$")
        return like if operator == "=" else ~like & filled
    compared = _compare(folded.collate("C") if postgres else folded, operator, sa.func.lower(text))
    return compared & filled if text else compared


def build_cell_test(
    cell: sa.ColumnElement, kind: SqlType, condition: Condition, postgres: bool
) -> Test:
    _, operator, text, _ = condition
    if operator in ("exists", "absent"):
        filled = sa.func.trim(cell) != "" if kind == "text" else cell.is_not(None)
        return filled if operator == "exists" else ~filled
    if kind == "text":
        return _compare_text(cell, condition, postgres)
    if kind == "boolean":
        if (truth := _LOGICALS.get(text.strip().lower())) is None:
            return sa.false()
        return _compare(cell, operator, sa.literal(truth))
    if (value := finite_float(text)) is None:
        return sa.false()
    if kind == "real":
        return _compare_real(cell, operator, value)
    whole = _compare_integer(cell, kind, operator, text)
    return (
        _compare(sa.cast(cell, sa.Double), operator, sa.literal(value)) if whole is None else whole
    )
