"""This module orders observations by the columns of `search`, alike in SQL and in Python."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import sqlalchemy as sa

from archive.model.filters import Filters
from archive.model.results import Cell
from archive.model.sort_order import SortTerm, rank_cell
from archive.sky import names
from archive.store.index import selects
from archive.store.index.selects import Index

Sort = tuple[SortTerm, ...]

_ASCII_TO_LOWER = {code: code + 32 for code in range(ord("A"), ord("Z") + 1)}


def _lower_ascii(text: str) -> str:
    return text.lower() if text.isascii() else text.translate(_ASCII_TO_LOWER)


def choose_text_fold(column: str) -> Callable[[str], str]:
    """Return the function that gives the form in which a column of `search` is sorted.

    Objects are sorted by their keys, so that all spellings of a name stand together. Other texts
    lose only the case of A to Z, since that is all that SQLite can do.
    """
    return names.object_name_key if column == "object" else _lower_ascii


def rank_value(order: SortTerm, value: Cell) -> tuple[int, Any]:
    """Return the sort key of a value as a Hit holds it."""
    return rank_cell(value, order.descends, choose_text_fold(order.column))


def can_sort_in_sql(sort: Sort, filters: Filters) -> bool:
    """Return whether SQL has the values to sort by, and the order of the rows that tie."""
    columns = {term.column for term in sort}
    # A cone replaces the part of a mosaic with the chip that it finds.
    if filters.targets or (filters.cone and "part" in columns):
        return False
    return columns.issubset(selects.SINGLE.hits.selected_columns.keys())


def build_sort_value(order: SortTerm, index: Index, postgres: bool) -> sa.ColumnElement:
    """Return the value to sort by, with its text folded as `choose_text_fold` does."""
    if order.column == "object":
        return index.c.name_key
    column = index.expressions[order.column]
    if not isinstance(column.type, sa.String):
        return column
    return sa.func.lower(column.collate("C") if postgres else column)


def apply_direction(order: SortTerm, value: sa.ColumnElement) -> sa.ColumnElement:
    return (value.desc() if order.descends else value).nulls_last()


def build_sort_terms(sort: Sort, index: Index, postgres: bool) -> list[sa.ColumnElement]:
    return [apply_direction(term, build_sort_value(term, index, postgres)) for term in sort]
