"""What a search can add: many targets at once, header keywords, and names that come close."""

from __future__ import annotations

import difflib
import logging
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from operator import attrgetter

import sqlalchemy as sa

from archive.model.filters import Cone, Filters
from archive.model.results import Cell, Hit, Match, plain
from archive.query import cards, conditions, search
from archive.sky import names
from archive.store import headers, listings, schema
from archive.store.aliases import Entry
from archive.store.session import MEMBERS, Session

log = logging.getLogger("archive")


_identity = attrgetter(*listings.OBSERVATIONS.selected_columns.keys())
_NEIGHBOURS = 5000  # names on either side, in the index, that are compared with a misspelt one
_VERSION = schema.versions.c
_CARDS = (
    sa.select(schema.parts.c.number.label("part"), *schema.cards.c["keyword", "type", "text"])
    .join_from(schema.versions, schema.parts, schema.parts.c.content_id == _VERSION.content_id)
    .join(schema.cards, cards.OF_PART)
    .where(_VERSION.file_id == sa.bindparam("file_id"), _VERSION.version == sa.bindparam("version"))
    .where(cards.UNINDEXED_KEYWORD.in_(MEMBERS))
    .order_by(schema.parts.c.number, schema.cards.c.position)
)


def _answers(session: Session, filters: Filters, target: Entry, radius: float) -> Iterator[Hit]:
    """By its position, and then those that only its names find."""
    seen = set()
    if target.position:
        for hit in search.hits(session, replace(filters, cone=Cone(*target.position, radius))):
            seen.add(_identity(hit))
            yield hit
    if target.names:
        named = search.hits(session, replace(filters, names=target.names))
        yield from (hit for hit in named if _identity(hit) not in seen)


def cross_match(
    session: Session, filters: Filters, targets: Sequence[Entry], radius: float
) -> Iterator[Hit]:
    unanswered = []
    for number, target in enumerate(targets):
        place = "{:.6f} {:+.6f}".format(*target.position) if target.position else ""
        label, answered = next(iter(target.names), place), False
        for hit in _answers(session, filters, target, radius):
            hit.target, hit.target_row, answered = label, number, True
            yield hit
        if not answered:
            unanswered.append(label)
    if unanswered:
        some = ", ".join(unanswered[:8]) + (", …" if unanswered[8:] else "")
        log.warning("Nothing matches %d of %d targets: %s", len(unanswered), len(targets), some)


def with_keywords(
    session: Session, rows: Iterable[Match], keywords: Sequence[str]
) -> Iterator[Match]:
    """Add values from a hit's own part, or else from the first part that has them."""

    @lru_cache(maxsize=1024)
    def values(file_id: int, version: int) -> dict[tuple[str, int | None], Cell]:
        found: dict[tuple[str, int | None], Cell] = {}
        for card in session.among(_CARDS, keywords, file_id=file_id, version=version):
            for key in ((card.keyword, card.part), (card.keyword, None)):
                found.setdefault(key, plain(headers.value_of(card.type, card.text)))
        return found

    for row in rows:
        file_id, part = (row.file_id, row.part) if isinstance(row, Hit) else (row.id, None)
        found = values(file_id, row.version or 0)
        row.keywords = {key: found.get((key, part), found.get((key, None))) for key in keywords}
        yield row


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
        if not conditions.is_known(session, name) and (close := _close_names(session, name)):
            return f"No object is named {name!r}. Close names: {', '.join(close)}"
    return None


def advice(session: Session, filters: Filters) -> str | None:
    """Why a search may have found nothing."""
    for keyword, operator, _, _ in filters.conditions:
        used = sa.select(sa.exists().where(schema.cards.c.keyword == keyword))
        if operator != "absent" and "*" not in keyword and not session.value(used):
            return f"No file has the keyword {keyword}."
    return suggestion(session, filters.names)
