"""This module implements `edit --cell` and `edit --delete-rows`, on the rows that match."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from archive import formats
from archive.errors import UsageError
from archive.formats import linked_rows
from archive.formats.base import TypedText, abridge_list
from archive.formats.linked_rows import Rows
from archive.formats.selection import Selection, Uncut
from archive.model.arguments import PartRef
from archive.model.counts import format_count
from archive.model.documents import Column, Document, Part
from archive.model.filters import Filters
from archive.model.records import Cells
from archive.model.results import Change
from archive.query import documents
from archive.store.content import row_tables
from archive.system.paths import name_of

WHOLE_ROW = "*"  # The change for a deleted row has this in place of a column's name.
_BATCH_BYTES = 4 << 20
_MAX_SHOWN_CHARACTERS = 80
_SHOWN_COLUMNS = 4  # A deleted row shows this many columns, beside those of --rows.


class NothingToEdit(UsageError):
    """This is raised for a file that matches, but not by rows that the edit could change."""


class RowEdit(NamedTuple):
    cells: dict[str, object]  # This is empty for a deletion.
    part: PartRef


def _parse_assignment(text: str) -> tuple[str, TypedText]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise UsageError(f"takes COLUMN=VALUE, not {text!r}", option="--cell")
    return name.strip(), TypedText(value.strip())


def parse_row_edit(
    cells: Mapping[str, object] | Iterable[str] | str | None, delete_rows: bool, part: PartRef
) -> RowEdit | None:
    """Parse and check the cells to set. Return None if no rows are to change."""
    texts = [cells] if isinstance(cells, str) else cells or ()
    values: dict[str, object] = {}
    for name, value in (
        cells.items() if isinstance(cells, Mapping) else map(_parse_assignment, texts)
    ):
        if name.upper() in map(str.upper, values):
            raise UsageError(f"{name} is set twice")
        values[name] = value
    if values and delete_rows:
        raise UsageError("give either --cell or --delete-rows")
    return RowEdit(values, part) if values or delete_rows else None


def check_row_filters(asked: RowEdit, filters: Filters, *, with_cards: bool) -> None:
    """Raise UsageError if the filters are too wide for this edit of rows."""
    if not (asked.cells or filters.on_observations or filters.picks):
        raise UsageError(
            "needs a filter on rows, such as --rows 'MAG>15', --object or --near",
            option="--delete-rows",
        )
    if with_cards and not filters.file_ids:
        raise UsageError("to change a header and rows in one edit, name the files")


def _titles(part: Part) -> list[str]:
    return [column.name for column in part.layout.columns] if part.layout else []


def _column_number(part: Part, name: str) -> int | None:
    """Return a column's number by its title in any case, or by its name in SQL, as --rows does."""
    titles = _titles(part)
    ways = titles, [title.upper() for title in titles], row_tables.choose_sql_names(titles)
    wanted = name, name.upper(), *row_tables.choose_sql_names([name])
    return next((way.index(one) for way, one in zip(ways, wanted, strict=True) if one in way), None)


def _find_column(part: Part, name: str) -> Column | None:
    number = _column_number(part, name)
    return part.layout.columns[number] if part.layout and number is not None else None


def _spell_cells(cells: Cells) -> Iterator[str | None]:
    values, missing = cells
    for row, value in enumerate(values):
        if isinstance(value, np.ndarray):
            masked = value if missing is None else np.ma.masked_array(value, missing[row])
            yield ",".join(map(str, masked.ravel()))
        else:
            is_missing = value != value or (missing is not None and missing[row])
            yield None if is_missing else str(value)


def _read_cell_texts(
    document: Document, number: int, rows: np.ndarray, columns: list[int]
) -> Iterator[tuple[str | None, ...]]:
    """Yield some cells of each row, as text."""
    part, reader = document.parts[number], formats.format_of(document)
    step = max(1, _BATCH_BYTES * part.rows // max(part.data.size + part.heap.size, 1))
    for start in range(0, len(rows), step):
        found = reader.columns(document, part, rows[start : start + step].tolist())
        yield from zip(*(_spell_cells(found[n][1]) for n in columns), strict=True)


def _shorten(text: str | None) -> str | None:
    return (
        f"{text[: _MAX_SHOWN_CHARACTERS - 3]}..."
        if text and len(text) > _MAX_SHOWN_CHARACTERS
        else text
    )


def _part_label(document: Document, number: int) -> str:
    return document.parts[number].name or f"part {number}"


def _spell_row_count(document: Document, number: int, count: int) -> str:
    return f"{format_count(count, 'row')} of {_part_label(document, number)}"


class _RowEditor:
    """This applies an edit of rows to one document, and collects its changes."""

    def __init__(
        self, document: Document, asked: RowEdit, selection: Selection, new_version: int
    ) -> None:
        self.edited, self.changes, self.descriptions = document, list[Change](), list[str]()
        self._document, self._selection = document, selection
        self._format = formats.format_of(document)
        self._cutter = cutter = self._format.cutter
        self._change = partial(Change, selection.file.path, new_version)
        self._only = None if asked.part is None else documents.part_number(document, asked.part)
        if self._only is not None and self._only >= len(document.parts):
            raise UsageError("that part is a summary of the frames' cards; edit those")
        self._matched = {n: np.arange(p.rows) for n, p in enumerate(document.parts) if p.rows}
        if not self._matched:
            raise NothingToEdit("it has no table with rows")
        if selection.by_observations:
            self._matched = (
                cutter.match_rows(document, selection) if cutter else selection.rows(document)
            )
        if not self._matched:
            raise NothingToEdit(
                "it matches as a whole, and not by rows", remedy="Choose some with --rows"
            )

    def _all_links(self, number: int) -> Iterable[linked_rows.Link]:
        return self._cutter.links(self._document, number) if self._cutter else ()

    def _links(self, number: int) -> list[linked_rows.Link]:
        """Return a table's links. If --part was given, those that are guesses are left out."""
        links = self._all_links(number)
        return [link for link in links if self._only is None or not link.is_guess]

    def _length(self, number: int) -> int:
        return self._format.length(self._document.parts[number])

    def _chosen(self, allowed: Iterable[int]) -> Rows:
        """Return the matching rows of these tables, or else their rows that belong to a match."""
        numbers = [number for number in allowed if self._only in (None, number)]
        if own := {n: self._matched[n] for n in numbers if n in self._matched}:
            return own
        following = linked_rows.rows_kept_with(self._matched, self._all_links)
        return {n: following[n] for n in numbers if len(following.get(n, ()))}

    def _cells_of(self, name: str) -> tuple[Rows, Rows]:
        """Return the chosen rows with this column, and those with the rows that share their ids."""
        parts = self._document.parts
        columns = {n: found for n, part in enumerate(parts) if (found := _find_column(part, name))}
        holders = [n for n, column in columns.items() if not column.derived] or list(columns)
        if not (chosen := self._chosen(holders)):
            tables = self._chosen(range(len(parts)))
            listed = abridge_list(
                dict.fromkeys(title for n in tables for title in _titles(parts[n]))
            )
            hint = f"; they have {listed}" if listed else " in that part"
            raise NothingToEdit(f"the matching rows have no column {name}{hint}")

        def by_it(number: int) -> Iterator[linked_rows.Link]:
            return (link for link in self._links(number) if link.key == name.upper())

        if len(holders) > len(chosen):  # An id must stay the same in all tables.
            return chosen, linked_rows.rows_deleted_with(chosen, by_it, self._length)
        return chosen, chosen

    def _set_in(self, number: int, column: int, rows: np.ndarray, value: object) -> None:
        before, editor = self.edited, formats.require_editor(self._document)

        def with_value(some_rows: np.ndarray) -> Document:
            parts = editor.edit_cells(before, number, column, some_rows, value)
            return Document(before.kind, parts)

        ((new,),) = _read_cell_texts(with_value(rows[:1]), number, rows[:1], [column])
        old_cells = zip(
            rows.tolist(), _read_cell_texts(before, number, rows, [column]), strict=True
        )
        if differing := {row: _shorten(old) for row, (old,) in old_cells if old != new}:
            self.edited = with_value(np.array(list(differing)))
            title, new = _titles(before.parts[number])[column], _shorten(new)
            self.changes += [
                self._change(number, title, old, new, n) for n, old in differing.items()
            ]
            where = _spell_row_count(before, number, len(differing))
            self.descriptions.append(
                f"{title} {'emptied' if new is None else f'= {new}'} in {where}"
            )

    def _cell_texts(self, number: int, name: str, rows: np.ndarray) -> list[str]:
        column = _column_number(self._document.parts[number], name)
        assert column is not None
        return [text or "" for (text,) in _read_cell_texts(self._document, number, rows, [column])]

    def _renumbered(
        self, number: int, name: str, rows: np.ndarray, chosen: Rows, value: object
    ) -> dict[TypedText, list[int]]:
        """Group rows by their new vector of ids, in which only the chosen ids change."""
        old = {text for n, own in chosen.items() for text in self._cell_texts(n, name, own)}
        found = defaultdict(list)
        for row, ids in zip(rows.tolist(), self._cell_texts(number, name, rows), strict=True):
            new = (str(value) if one in old else one for one in ids.split(","))
            found[TypedText(",".join(new))].append(row)
        return found

    def set(self, name: str, value: object) -> None:
        chosen, reached = self._cells_of(name)
        for number, rows in reached.items():
            part = self._document.parts[number]
            if not (len(rows) and part.layout) or (column := _column_number(part, name)) is None:
                continue
            if number in chosen or not part.layout.columns[column].shape:
                self._set_in(number, column, rows, value)
                continue
            for vector, own in self._renumbered(number, name, rows, chosen, value).items():
                self._set_in(number, column, np.array(own), vector)

    def _list_deleted(self, number: int, rows: np.ndarray) -> None:
        part = self._document.parts[number]
        titles = _titles(part)
        asked = (
            _column_number(part, condition.keyword) for condition in self._selection.filters.rows
        )
        first = range(min(len(titles), _SHOWN_COLUMNS))
        shown = list(dict.fromkeys([*(n for n in asked if n is not None), *first]))
        old_cells = (
            _read_cell_texts(self._document, number, rows, shown) if shown else [()] * len(rows)
        )
        for row, texts in zip(rows.tolist(), old_cells, strict=True):
            cells = zip(shown, map(_shorten, texts), strict=True)
            old = " ".join(f"{titles[n]}={text or ''}" for n, text in cells)
            self.changes.append(self._change(number, WHOLE_ROW, old, None, row))

    def delete(self) -> None:
        document, filters = self._document, self._selection.filters
        formats.require_editor(self._document)
        if self._cutter is None:
            raise UsageError(f"a file of the kind {document.kind} cannot be cut")
        tables = (number for number, part in enumerate(document.parts) if part.layout)
        if not (chosen := self._cutter.whole_records(document, self._chosen(tables))):
            raise NothingToEdit("none of the matching rows is in that part")
        # A time or a pixel often holds for a whole file.
        if not (filters.rows or filters.on_object or filters.on_listed_objects or filters.picks):
            for number in (n for n, rows in chosen.items() if len(rows) == self._length(n)):
                raise UsageError(
                    f"every row of {_part_label(document, number)} matches",
                    remedy="To delete them all, choose them with --rows",
                )
        deleted = linked_rows.rows_deleted_with(chosen, self._links, self._length)
        kept = {
            n: linked_rows.other_rows(rows, self._length(n))
            for n, rows in deleted.items()
            if len(rows)
        }
        try:
            parts = self._cutter.keep_rows(document, kept, self._selection.notes)
        except Uncut as reason:
            raise UsageError(str(reason)) from None
        self.edited = Document(document.kind, parts)
        for number, rows in chosen.items():
            self._list_deleted(number, rows)
            self.descriptions.append(f"deleted {_spell_row_count(document, number, len(rows))}")
        if following := abridge_list(
            _part_label(document, n) for n in sorted(kept.keys() - chosen.keys())
        ):
            self._selection.notes.append(f"the rows of {following} that belong to them go too")
        if filters.file_ids:  # Otherwise the filters match the companions too.
            name = name_of(self._selection.file.path)
            beside = self._cutter.cut_companions(self.edited, self._selection, name)
            if listed := abridge_list({name_of(one.file.path): 0 for one in beside if one.parts}):
                self._selection.notes.append(f"{listed} beside it may need the same deletion")


def apply_row_edit(
    document: Document, asked: RowEdit, selection: Selection, new_version: int
) -> tuple[Document, list[Change], list[str]]:
    """Return the edited file, its changes, and the words for its list of versions."""
    edit = _RowEditor(document, asked, selection, new_version)
    for name, value in asked.cells.items():
        edit.set(name, value)
    if not asked.cells:
        edit.delete()
    return edit.edited, edit.changes, edit.descriptions
