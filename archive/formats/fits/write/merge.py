"""This module joins the ordinary tables of many files, if they have the same columns and units."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from archive.errors import ArchiveError, DatabaseError
from archive.formats import linked_rows
from archive.formats.base import some
from archive.formats.capabilities import Merger
from archive.formats.file_access import HeldFile, Holdings, Merged, NewFile, Remark
from archive.formats.fits import conventions, hdus
from archive.formats.fits.cards import with_values
from archive.formats.fits.tables.table import Table
from archive.formats.fits.write import concatenate, cut, merge_compatibility, merge_inputs
from archive.formats.fits.write import hdus as write_hdus
from archive.formats.fits.write.merge_compatibility import Meaning
from archive.formats.fits.write.merge_inputs import Piece
from archive.formats.selection import Selection
from archive.model.documents import Card, Document, Part, Value
from archive.model.filters import Filters
from archive.sky.numbers import number as as_number

# An HDU is known by its name, and by how many earlier HDUs have that name.
_Place = tuple[str, int]
_SPANNED = {"TSTART": min, "TSTOP": max}


class _Other(NamedTuple):
    """This is an HDU beside the table that is joined."""

    piece: Piece
    meaning: Meaning | None  # Only a table has one.
    follows: bool  # Its rows were chosen, or belong to those that are joined.
    is_asked_for: bool  # The filters match its rows, so it may not be left out.


class _Source(NamedTuple):
    file: HeldFile
    primary: list[Card]
    meaning: Meaning
    tables: list[Piece]  # There are several where each chip has its own.
    others: dict[_Place, _Other]


class _Alone(Exception):
    """This is raised, with the reason, when a file's table is not joined to others."""


def _main_table(document: Document, matched: linked_rows.Rows) -> int | None:
    """Return the table with the most matches, or else the largest HDU if that is a table."""
    if matched:
        return max(matched, key=lambda number: len(matched[number]))
    sizes = [part.data.size + part.heap.size for part in document.parts]
    largest = sizes.index(max(sizes))
    return largest if document.parts[largest].rows else None


def _stem(part: Part) -> str:
    return re.sub(r"\d+", "", part.name.upper())


def _source(file: HeldFile, document: Document, filters: Filters) -> _Source | None:
    """Return what a file gives to a merge, or None if it is not mainly a table."""
    selection = Selection(file, filters)
    if not any(part.rows for part in document.parts):
        return None
    convention, chosen = conventions.kept(document), cut.chosen(document, selection)
    if (main := _main_table(document, chosen)) is None:
        return None
    if not convention.can_merge:
        raise _Alone("its tables refer to each other, or to other files")
    if convention.is_one_spectrum(main):
        raise _Alone("its table is one spectrum")
    aligned = {link.part for link in convention.links(main)}
    if arrays := [hdus.label(document.parts, n) for n in aligned if not document.parts[n].layout]:
        raise _Alone(f"its rows go with the array {some(sorted(arrays))}")
    kept, meaning = (
        linked_rows.kept_with(chosen, convention.links),
        merge_compatibility.of(convention, main),
    )
    tables, others, seen = [], {}, Counter[str]()
    for number, part in enumerate(document.parts):
        if part.type == hdus.TRAILER or not (number or part.data.size):
            continue
        piece = merge_inputs.of(file.open, document, number, kept.get(number))
        own = merge_compatibility.of(convention, number) if part.layout else None
        is_listed = bool(part.rows) and convention.is_indexed_by_row(Table(convention.hdus[number]))
        # Two light curves in a file are two reductions of the same times.
        if own == meaning and (is_listed or _stem(part) == _stem(document.parts[main])):
            tables.append(piece)
        else:
            name, follows = part.name.upper() or f"HDU {number}", number in (*kept, *aligned)
            is_asked_for = number in chosen or own == meaning or (is_listed and not chosen)
            others[name, seen[name]] = _Other(
                piece, own, follows, is_asked_for and bool(len(piece.rows))
            )
            seen[name] += 1
    return _Source(file, write_hdus.described(document.parts[0]), meaning, tables, others)


def _common(headers: Sequence[Sequence[Card]], differing: list[str]) -> list[Card]:
    """Return the cards that all headers share, with the first TSTART and the last TSTOP.

    Those can be compared, since merged tables count from the same time.
    """
    spans: dict[str, Value] = {}
    for keyword, extreme in _SPANNED.items():
        given = (next((c.value for c in cards if c.keyword == keyword), None) for cards in headers)
        values = list(map(as_number, given))
        if known := [value for value in values if value is not None and None not in values]:
            spans[keyword] = extreme(known)
    return merge_inputs.common_cards([with_values(cards, spans) for cards in headers], differing)


def _stacked(given: Sequence[Piece], notes: list[str], differing: list[str]) -> Part:
    cards = _common([concatenate.described(piece.outline) for piece in given], differing)
    return concatenate.stack(given[0].outline.name, given, cards, notes)


def _shared_tables(sources: Sequence[_Source]) -> list[_Place]:
    """Return the other tables that every source has, with the same columns."""
    first = sources[0].others
    return [
        place
        for place in first
        if first[place].meaning
        and all(
            place in s.others and s.others[place].meaning == first[place].meaning for s in sources
        )
    ]


def _build(sources: Sequence[_Source]) -> NewFile:
    notes, differing, left_out = list[str](), list[str](), list[str]()
    primary = write_hdus.primary(_common([source.primary for source in sources], differing))
    parts = [primary, _stacked([t for source in sources for t in source.tables], notes, differing)]
    joinable = _shared_tables(sources)
    for place in dict.fromkeys(place for source in sources for place in source.others):
        others = [source.others[place] for source in sources if place in source.others]
        given = [other.piece for other in others]
        follows = any(other.follows or other.is_asked_for for other in others)
        if (
            len(others) == len(sources)
            and not follows
            and given[0].number
            and merge_inputs.are_equal(given)
        ):
            parts.append(given[0].whole())
        elif place in joinable:
            parts.append(_stacked(given, notes, differing))
        else:
            left_out.append(place[0])
    if left_out:
        notes.append(f"it lacks {some(left_out)}, in which its sources differ")
    if differing:
        notes.append(f"it lacks the keywords in which its sources differ: {some(differing)}")
    ends = np.cumsum([merge_inputs.count(source.tables) for source in sources]).tolist()
    history = (
        f"Source {n} gave rows {start + 1} to {end} of the first table"
        for n, (start, end) in enumerate(zip([0, *ends], ends, strict=False), 1)
    )
    return NewFile(parts, [s.file for s in sources], tuple(notes), history=tuple(history))


def _stranded(source: _Source, joinable: Sequence[_Place]) -> list[str]:
    """Return the names of the tables whose matching rows a merge would lose."""
    asked = (place for place, other in source.others.items() if other.is_asked_for)
    return [name for name, nth in asked if (name, nth) not in joinable]


def _name(sources: Sequence[_Source], taken: set[str]) -> str:
    """Name the merged file after its table, as in merged-events.fits, and add that to `taken`."""
    own, *others = {table.outline.name.lower() for source in sources for table in source.tables}
    word = "" if others else re.sub(r"[^a-z0-9]+", "-", own)
    stem = f"merged-{word[:60].strip('-')}".rstrip("-")
    names = (f"{stem}-{n}.fits" if n > 1 else f"{stem}.fits" for n in range(1, len(taken) + 2))
    taken.add(name := next(name for name in names if name not in taken))
    return name


def _in_order(sources: Sequence[_Source]) -> list[_Source]:
    """Drop copies, and sort the sources by TSTART so that events stay in order."""
    distinct = {source.file.digest: source for source in reversed(sources)}
    first = [source for source in sources if distinct[source.file.digest] is source]
    return sorted(first, key=lambda s: as_number(s.tables[0].outline.header.get("TSTART")) or 0)


def _unlike(source: _Source, usual: _Source) -> str:
    """Say how a source's columns differ from the usual ones."""
    odd = sorted(title for title, _ in source.meaning.titles ^ usual.meaning.titles)
    if odd and source.meaning.titles & usual.meaning.titles:
        return f"only one of it and {usual.file.path} has the column {some(odd)}"
    return "no other table has its columns"


class TableMerger(Merger):
    def merge(
        self, holdings: Holdings, filters: Filters, wavelengths: tuple[float, float] | None
    ) -> Iterator[Merged | Remark]:
        """Yield a file for each group of tables that mean the same.

        A file that is not merged is then cut by itself, which also reports one that cannot be read.
        """
        groups: dict[Meaning, list[_Source]] = {}
        for file in holdings.files(filters):
            try:
                with file.open() as document:
                    if source := _source(file, document, filters):
                        groups.setdefault(source.meaning, []).append(source)
            except _Alone as reason:
                yield Remark(file.path, f"not merged: {reason}")
            except DatabaseError:
                raise
            except ArchiveError:
                continue
        names, ranked = set[str](), sorted(groups.values(), key=lambda group: -len(group))
        usual = {group[0].meaning.titles: group[0] for group in reversed(ranked)}
        variants = Counter(meaning.titles for meaning in groups)
        for group in ranked:
            meaning, joinable = group[0].meaning, _shared_tables(group)
            if (other := usual[meaning.titles]).meaning != meaning:
                why = f"not merged with {other.file.path}: {meaning.difference(other.meaning)}"
                yield from (Remark(source.file.path, why) for source in group)
            whole = []
            for source in group:
                if stranded := _stranded(source, joinable):
                    why = f"not merged: the other files have no table like its {some(stranded)}"
                    yield Remark(source.file.path, why)
                else:
                    whole.append(source)
            sources = _in_order(whole)
            if sum(len(source.tables) for source in sources) > 1:
                takes = [source.file.key for source in whole]
                yield Merged(_name(sources, names), partial(_build, sources), takes)
            elif len(group) == variants[meaning.titles] == 1:
                yield Remark(group[0].file.path, f"not merged: {_unlike(group[0], ranked[0][0])}")
