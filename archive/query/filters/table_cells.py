"""This module reads the cells of observations' rows, for --rows to test and --columns to show.

A public table may say that it is `about` objects. Its cells then also count for the observations
of those objects in the same file, as a redshift counts for a fibre.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import partial

import sqlalchemy as sa

from archive.model.filters import Condition, Filters
from archive.model.results import Cell, Hit, to_plain_cell
from archive.query.filters.column_titles import (
    ColumnsByLayout,
    LayoutColumn,
    find_layout_columns,
    has_label_key,
    list_columns_named,
    list_readings,
)
from archive.query.filters.header_conditions import Test
from archive.store.db import set_parameters
from archive.store.db.session import MEMBERS, Session
from archive.store.index import selects
from archive.store.index.selects import Index
from archive.store.schema import observations, parts, runs, sources, versions

_MAX_UNION_TERMS = 200  # SQLite limits the terms of a compound SELECT.
_PART = parts.alias("holder")
_NO_ROWS = sa.select(sa.literal_column("0", sa.BigInteger)).where(sa.false())
_TABLES = sa.select(*parts.c["number", "data_id", "layout_id"]).where(
    parts.c.layout_id.is_not(None), parts.c.number >= 0
)
_IS_PACKED = sa.exists().where(
    runs.c.content_id == parts.c.content_id, runs.c.part == parts.c.number
)
_OF_CONTENT = _TABLES.where(parts.c.content_id == sa.bindparam("content_id"))
_OF_VERSION = (
    _TABLES.add_columns(versions.c.label_key)
    .join_from(versions, parts, parts.c.content_id == versions.c.content_id)
    .where(
        versions.c.file_id == sa.bindparam("file_id"), versions.c.version == sa.bindparam("version")
    )
)


def _row_about(
    located: LayoutColumn, data_id: object, row: object, name: object
) -> sa.ColumnElement:
    """Return the number of the row that is about an object. The same row number is preferred."""
    table = located.layout.sections()[0].table.alias()
    if located.about not in table.c:
        return sa.type_coerce(row, sa.BigInteger)
    same = sa.select(sa.func.min(table.c["_row"])).correlate_except(table)
    same = same.where(table.c["_data"] == data_id, sa.cast(table.c[located.about], sa.Text) == name)
    return sa.func.coalesce(
        same.where(table.c["_row"] == row).scalar_subquery(), same.scalar_subquery()
    )


def _passes_at(
    session: Session, located: LayoutColumn, condition: Condition, data_id: object, row: object
) -> Test:
    table = located.table.alias()
    place = table.c["_data"] == data_id, table.c["_row"] == row
    return (
        sa.exists().where(*place, located.passes(session, condition, table)).correlate_except(table)
    )


def _build_test_of_columns(
    session: Session, index: Index, condition: Condition, found: ColumnsByLayout
) -> Test:
    seen, own = index.c, _PART.c.number == index.c.part
    choices = {}
    for layout_id, located in found.items():
        row = (
            _row_about(located, _PART.c.data_id, seen.row, seen.object)
            if located.about
            else seen.row
        )
        passes = _passes_at(session, located, condition, _PART.c.data_id, row)
        choices[layout_id] = passes if located.about else own & passes
    if not choices:
        return sa.false()
    chosen = sa.case(choices, value=_PART.c.layout_id, else_=sa.false())
    holder = (
        sa.exists().where(_PART.c.content_id == seen.content_id, chosen).correlate_except(_PART)
    )
    linked = any(located.about for located in found.values())
    return seen.row.is_not(None) & (holder if linked else holder.where(own))


def _build_row_test(session: Session, index: Index, condition: Condition) -> Test:
    build = partial(_build_test_of_columns, session, index, condition)
    *labelled, usual = list_readings(session, condition.keyword)
    cases = [(has_label_key(one.label_keys), build(one.columns)) for one in labelled]
    return sa.case(*cases, else_=build(usual.columns)) if cases else build(usual.columns)


def build_row_tests(session: Session, index: Index, conditions: Sequence[Condition]) -> list[Test]:
    return [_build_row_test(session, index, condition) for condition in conditions]


def build_row_lookup(session: Session, condition: Condition) -> Test:
    """Return a lookup for `selects.SINGLE` that starts from the tables with the column."""
    found = list_columns_named(session, condition.keyword)
    if not found or len(found) > _MAX_UNION_TERMS or any(located.about for located in found):
        of_layouts = parts.c.layout_id.in_([located.layout.id for located in found])
        return observations.c.content_id.in_(sa.select(parts.c.content_id).where(of_layouts))
    passing = (
        sa.select(parts.c.content_id, located.table.c["_row"])
        .join_from(parts, located.table, located.table.c["_data"] == parts.c.data_id)
        .where(
            parts.c.layout_id == located.layout.id,
            located.passes(session, condition, located.table),
        )
        .where(~_IS_PACKED)
        for located in found
    )
    rows = sa.union_all(*passing).subquery().select()
    return sa.tuple_(observations.c.content_id, observations.c.row).in_(rows)


def _sources_of(session: Session, run: sa.Row, rows: sa.Select) -> sa.Select:
    """Return a query for the ids of a run's sources whose row numbers `rows` selects."""
    own_row = sa.func.coalesce(sources.c.row, sources.c.id - run.first_id)
    ends = sa.select(own_row).where(sources.c.id.in_([run.first_id, run.last_id]))
    found = sorted(session.column(ends))
    if found and found[-1] - found[0] == run.last_id - run.first_id:  # Each row has one source.
        (row,) = rows.selected_columns
        return rows.where(row.between(found[0], found[-1])).with_only_columns(
            row + (run.first_id - found[0])
        )
    return sa.select(sources.c.id).where(
        sources.c.id.between(run.first_id, run.last_id), own_row.in_(rows)
    )


def select_passing_rows(
    session: Session, conditions: Sequence[Condition], run: sa.Row
) -> tuple[sa.Select | None, bool]:
    """Return a query for the rows of a run's table that may pass, and whether all of those do.

    The query is None if any row may pass.
    """
    tables = session.all(_OF_CONTENT, content_id=run.content_id)
    rows, is_exact = None, True
    for condition in conditions:
        found = find_layout_columns(session, condition.keyword, run.label_key)
        located = {table: found[table.layout_id] for table in tables if table.layout_id in found}
        own = next((table for table in located if table.number == run.part), None)
        is_exact &= not any(column.about for column in located.values())
        if any(column.about for table, column in located.items() if table != own):
            continue
        if own is None:
            return _NO_ROWS, True
        column = located[own]
        if rows is None:
            rows = sa.select(column.table.c["_row"]).where(column.table.c["_data"] == own.data_id)
        (row,) = rows.selected_columns
        if row is column.table.c["_row"]:
            rows = rows.where(column.passes(session, condition, column.table))
        else:  # A wide layout has several tables.
            rows = rows.where(_passes_at(session, column, condition, own.data_id, row))
    return rows, is_exact


def find_passing_sources(
    session: Session,
    conditions: Sequence[Condition],
    run: sa.Row,
    most: int,
    *,
    one_is_enough: bool = False,
) -> Sequence[int] | None:
    """Return the ids of a run's sources that may pass, or None if each source must be tested."""
    rows, is_exact = select_passing_rows(session, conditions, run)
    if rows is _NO_ROWS:
        return ()
    if rows is None or most <= 0:
        return None
    limit = 1 if one_is_enough and is_exact else most
    ids = session.column(_sources_of(session, run, rows).limit(limit))
    return ids if len(ids) < most else None


# The next functions serve tables whose rows are no observations, such as event lists.


def _has_row_observations(*, of_part: bool) -> Test:
    single = sa.exists().where(
        observations.c.content_id == parts.c.content_id, observations.c.row >= 0
    )
    packed = sa.exists().where(runs.c.content_id == parts.c.content_id)
    if of_part:
        single = single.where(observations.c.part == parts.c.number)
        packed = packed.where(runs.c.part == parts.c.number)
    return single | packed


def _as_index(located: LayoutColumn) -> Index:
    """Return an index of a table's rows.

    Each takes the observation of its own HDU, or else the file's first.
    """
    whole = observations.alias()
    first = sa.select(sa.func.min(whole.c.id)).correlate_except(whole)
    first = first.where(whole.c.content_id == parts.c.content_id, whole.c.row.is_(None))
    first = first.where(whole.c.is_summary.is_(None), whole.c.label_key == versions.c.label_key)
    chosen = sa.func.coalesce(
        first.where(whole.c.part == parts.c.number).scalar_subquery(), first.scalar_subquery()
    )
    rows = (
        parts.join(versions, versions.c.content_id == parts.c.content_id)
        .outerjoin(observations, observations.c.id == chosen)
        .join(located.table, located.table.c["_data"] == parts.c.data_id)
    )
    own = {"content_id": parts.c.content_id, "part": parts.c.number, "row": located.table.c["_row"]}
    return Index(rows, selects.SINGLE.columns | own, has_versions=True)


def _build_branches(
    session: Session, filters: Filters, label_key: int, of_versions: Sequence[Test]
) -> Iterator[tuple[Index, list[Test]]]:
    """Yield the branches for some versions, whose columns have the titles of one label key."""
    first, *others = (find_layout_columns(session, one.keyword, label_key) for one in filters.rows)
    usable = [n for n in first if not first[n].about and all(n in found for found in others)]
    # Where other rows have their own names and places, these rows cannot take the file's.
    by_object = filters.on_object or filters.pixel or filters.observation_ids is not None
    query = sa.select(parts.c.id, parts.c.layout_id).where(
        set_parameters.is_in_set(session.postgres, "layouts", parts.c.layout_id),
        parts.c.number >= 0,
        ~_has_row_observations(of_part=not by_object),
    )
    if len(filters.file_ids) == 1:  # This is so when many files are cut in turn.
        own_contents = sa.select(versions.c.content_id).filter_by(file_id=filters.file_ids[0])
        query = query.where(parts.c.content_id.in_(own_contents))
    part_ids = defaultdict(list)
    for part in session.all(
        query, layouts=set_parameters.encode_integer_set(session.postgres, usable)
    ):
        part_ids[part.layout_id].append(part.id)
    for layout_id, ids in part_ids.items():
        located = first[layout_id]
        further = (
            _passes_at(
                session, found[layout_id], condition, parts.c.data_id, located.table.c["_row"]
            )
            for found, condition in zip(others, filters.rows[1:], strict=True)
        )
        own = parts.c.id.in_(sa.bindparam(None, ids, sa.BigInteger, literal_execute=True))
        yield (
            _as_index(located),
            [own, located.passes(session, filters.rows[0], located.table), *further, *of_versions],
        )


def build_unindexed_branches(
    session: Session, filters: Filters
) -> Iterator[tuple[Index, list[Test]]]:
    """Yield the rows of each layout that has all the columns, with the tests on their cells."""
    readings = [list_readings(session, condition.keyword) for condition in filters.rows]
    labelled = {key for choices in readings for one in choices for key in one.label_keys}
    # Label keys go together if they give the same reading of every name.
    alike = defaultdict(list)
    for key in labelled:
        alike[tuple(key in one.label_keys for choices in readings for one in choices)].append(key)
    yield from _build_branches(session, filters, 0, [~has_label_key(labelled)] if labelled else [])
    for keys in alike.values():
        yield from _build_branches(session, filters, keys[0], [has_label_key(keys)])


# Values


def _read_cells(
    session: Session, located: LayoutColumn, data_id: int, rows: Sequence[int]
) -> dict[int, Cell]:
    table = located.table
    query = sa.select(table.c["_row"].label("number"), table.c[located.name].label("cell"))
    query = query.where(table.c["_data"] == data_id, table.c["_row"].in_(MEMBERS))
    found = {
        row.number: to_plain_cell(row.cell) for row in session.execute_for_members(query, rows)
    }
    if located.type == "unsigned":  # SQLite holds the largest values as text.
        return {row: None if cell is None else int(cell) for row, cell in found.items()}
    return found


def _rows_about(
    session: Session, located: LayoutColumn, data_id: int, hits: Sequence[Hit]
) -> list[int]:
    query = sa.select(
        _row_about(located, data_id, sa.bindparam("row"), sa.bindparam("name", type_=sa.Text))
    )
    found = (session.value(query, row=hit.row, name=hit.object) for hit in hits)
    return [-1 if row is None else row for row in found]


def read_hit_cells(session: Session, hits: Sequence[Hit], column: str) -> list[Cell] | None:
    """Return a column's cells for hits in the rows of one table, or None if no such column
    describes them.
    """
    if not any(reading.columns for reading in list_readings(session, column)):
        return None
    first = hits[0]
    tables = session.all(_OF_VERSION, file_id=first.file_id, version=first.version)
    for table in sorted(tables, key=lambda table: table.number != first.part):
        located = find_layout_columns(session, column, table.label_key).get(table.layout_id)
        if located and (table.number == first.part or located.about):
            if table.number == first.part:
                rows = [hit.row or 0 for hit in hits]
            else:
                rows = _rows_about(session, located, table.data_id, hits)
            read = _read_cells(session, located, table.data_id, rows)
            return [read.get(row) for row in rows]
    return None
