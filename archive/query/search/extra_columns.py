"""What a search can add: many targets at once, keywords and cells, and names that come close."""

from __future__ import annotations

import difflib
import logging
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import islice, product
from typing import TypeVar

import sqlalchemy as sa

from archive.model.filters import Filters, TargetList
from archive.model.results import Cell, FileEntry, Hit, Match, plain
from archive.query.filters import header_conditions, table_cells
from archive.query.search import crossmatch, observations
from archive.query.search.files import hits, is_picked
from archive.sky import names
from archive.sky.numbers import number
from archive.store import schema
from archive.store.content import headers
from archive.store.db.session import MEMBERS, Session

log = logging.getLogger("archive")

Item = TypeVar("Item")

_BATCH = 900  # hits whose cells are read together
_NEIGHBOURS = 5000  # names on either side, in the index, that are compared with a misspelt one
_VERSION = schema.versions.c
_CARDS = (
    sa.select(schema.parts.c.number.label("part"), *schema.cards.c["keyword", "type", "text"])
    .join_from(schema.versions, schema.parts, schema.parts.c.content_id == _VERSION.content_id)
    .join(schema.cards, header_conditions.OF_PART)
    .where(_VERSION.file_id == sa.bindparam("file_id"), _VERSION.version == sa.bindparam("version"))
    .where(header_conditions.UNINDEXED_KEYWORD.in_(MEMBERS))
    .order_by(schema.parts.c.number, schema.cards.c.position)
)


def cross_match(session: Session, filters: Filters, asked: TargetList) -> Iterator[Hit]:
    unanswered = dict(enumerate(asked.targets))
    for place, row, separation in crossmatch.matches(
        session, replace(filters, targets=None), asked
    ):
        if filters.picks is None or is_picked(filters.picks, row):
            hit = observations.hit(row, separation)
            hit.target, hit.target_row = asked.targets[place].label, place
            unanswered.pop(place, None)
            yield hit
    if unanswered:
        some = ", ".join(target.label for target in islice(unanswered.values(), 8))
        some += ", …" if len(unanswered) > 8 else ""
        log.warning(
            "Nothing matches %d of %d targets: %s", len(unanswered), len(asked.targets), some
        )


def _with_cells(session: Session, rows: Sequence[Hit | FileEntry], columns: Sequence[str]) -> None:
    by_table = defaultdict(list)
    for row in rows:
        if isinstance(row, Hit) and row.row is not None:
            by_table[row.file_id, row.version, row.part].append(row)
    for table_hits, column in product(by_table.values(), columns):
        if (found := table_cells.values(session, table_hits, column)) is not None:
            for hit, value in zip(table_hits, found, strict=True):
                hit.keywords = {**hit.keywords, column: value}


def with_keywords(
    session: Session, rows: Iterable[Match], keywords: Sequence[str]
) -> Iterator[Match]:
    """Add values from a hit's row, or else its part's header, or else the first that has them."""

    @lru_cache(maxsize=1024)
    def values(file_id: int, version: int) -> dict[tuple[str, int | None], Cell]:
        found: dict[tuple[str, int | None], Cell] = {}
        for card in session.among(_CARDS, keywords, file_id=file_id, version=version):
            for key in ((card.keyword, card.part), (card.keyword, None)):
                found.setdefault(key, plain(headers.value_of(card.type, card.text)))
        return found

    remaining = iter(rows)
    while batch := list(islice(remaining, _BATCH)):
        for row in batch:
            file_id, part = (row.file_id, row.part) if isinstance(row, Hit) else (row.id, None)
            found = values(file_id, row.version or 0)
            row.keywords = {key: found.get((key, part), found.get((key, None))) for key in keywords}
        _with_cells(session, batch, keywords)
        yield from batch


def _close_names(session: Session, name: str) -> list[str]:
    key, known = names.key(name.replace("*", "")), dict[str, str]()
    for shown in (schema.aliases.c.name, schema.other_names.c.name, schema.observations.c.object):
        keys = shown.table.c.name_key
        for side, order in ((keys >= key, keys.asc()), (keys < key, keys.desc())):
            query = sa.select(keys, shown.label("name")).where(side).order_by(order)
            known |= {row.name_key: row.name for row in session.all(query.limit(_NEIGHBOURS))}
    close = difflib.get_close_matches(key, known.keys() - {key}, 5, 0.7)
    longer = sorted(
        other for other in known if len(key) > 2 and other.startswith(key) and other != key
    )
    return [known[other] for other in dict.fromkeys(close + longer)][:5]


def suggestion(session: Session, typed: Sequence[str]) -> str | None:
    """Advice on a name that the archive does not have."""
    for name in typed:
        known = list(hits(session, Filters(names=(name,)), limit=1))
        if not known and (close := _close_names(session, name)):
            return f"No object is named {name!r}. Close names: {', '.join(close)}"
    return None


def advice(session: Session, filters: Filters) -> str | None:
    """Why a search may have found nothing."""
    for keyword, operator, _, _ in filters.conditions:
        used = sa.select(sa.exists().where(schema.cards.c.keyword == keyword))
        if operator != "absent" and "*" not in keyword and not session.value(used):
            hint = (
                " For a table's column, use --rows."
                if table_cells.holding(session, keyword)
                else ""
            )
            return f"No file has the keyword {keyword}.{hint}"
    for column, operator, text, _ in filters.rows:
        types = {held.type for held in table_cells.holding(session, column).values()}
        if not types:
            return f"No table has a column {column} with one value in each row."
        compares = operator not in ("exists", "absent")
        if compares and types.isdisjoint(("text", "boolean")) and number(text) is None:
            return f"The column {column} holds numbers, and {text!r} is not one."
    for column, alone in (
        ("band", Filters(bands=filters.bands)),
        ("instrument", Filters(instruments=filters.instruments)),
    ):
        asked = alone.bands or alone.instruments
        if asked and not list(hits(session, alone, limit=1)):
            held = schema.observations.c[column]
            some = sa.select(held).where(held.is_not(None)).distinct().order_by(held).limit(20)
            listed = ", ".join(session.column(some)) or "none"
            return f"Nothing has the {column} {' or '.join(asked)}. Among those held are: {listed}"
    if filters.types and not list(hits(session, Filters(types=filters.types), limit=1)):
        return f"No header gives the type {' or '.join(filters.types)}; some give none at all."
    if filters.added_names and list(hits(session, Filters(names=filters.names), limit=1)):
        return None
    return suggestion(session, filters.typed_names)


def explained(rows: Iterable[Item], why: Callable[[], str | None]) -> Iterator[Item]:
    """If there are no rows, log why that may be."""
    empty = True
    for row in rows:
        empty = False
        yield row
    if empty and (reason := why()):
        log.warning("%s", reason)


def advised(session: Session, rows: Iterable[Item], filters: Filters) -> Iterator[Item]:
    return explained(rows, lambda: advice(session, filters))
