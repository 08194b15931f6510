"""This module stores header cards as SQL rows.

Headers with the same keywords share a template, which holds the cards that they agree on. A part
has rows of its own only for the cards that vary. A block is the rows of one template or one part.
"""

from __future__ import annotations

import hashlib
import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import sqlalchemy as sa

from archive.errors import MALFORMED_DATA, IntegrityError
from archive.model.documents import Card, Value
from archive.sky.numbers import finite_float
from archive.store import schema
from archive.store.db import bulk
from archive.store.db.lookups import Lookup
from archive.store.db.session import MEMBERS, Session

MAX_FOLDED_CHARACTERS = 200  # PostgreSQL cannot index long text.
_MAX_CACHED_TEMPLATES = 500
# A template is learned afresh after this many uses, since a card that varied may be steady again.
_RELEARN_AFTER_HEADERS = 4096
_PARSERS: dict[str, Callable[[str], Value]] = {
    "text": str, "integer": int, "real": float, "complex": complex,
    "logical": lambda text: text == "T", "undefined": lambda _: None,
}  # fmt: skip


class CardRow(NamedTuple):
    """This is a card as it is stored, without the id of its template or part."""

    position: int
    keyword: str
    type: str
    number: float | None
    text: str | None
    folded: str | None
    comment: str
    image: bytes


_CARD = schema.cards.c
_CARDS_OF_BLOCK = Lookup(
    sa.select(_CARD.block_id, *_CARD[CardRow._fields]), _CARD.block_id, _CARD.position
)
_TEMPLATE = schema.templates.c
_SELECT_TEMPLATES = schema.templates.select().where(_TEMPLATE.digest.in_(MEMBERS))
_SELECT_DIGEST = sa.select(_TEMPLATE.digest).where(_TEMPLATE.id == sa.bindparam("template_id"))


def card_to_row(position: int, card: Card) -> CardRow:
    keyword, value, comment, image = card
    if type(value) is float:
        return CardRow(position, keyword, "real", value + 0.0, repr(value), None, comment, image)
    if isinstance(value, str):
        real = finite_float(value)
        # Adding zero turns -0.0 into 0.0, as SQLite would.
        real = None if real is None else real + 0.0
        folded = value.strip().casefold()[:MAX_FOLDED_CHARACTERS]
        return CardRow(position, keyword, "text", real, value, folded, comment, image)
    if isinstance(value, bool):
        return CardRow(position, keyword, "logical", None, "FT"[value], "ft"[value], comment, image)
    if isinstance(value, int):
        return CardRow(position, keyword, "integer", float(value), str(value), None, comment, image)
    if value is None:
        return CardRow(position, keyword, "undefined", None, None, None, comment, image)
    return CardRow(position, keyword, "complex", None, repr(value), repr(value), comment, image)


def parse_card_value(kind: str, text: str | None) -> Value:
    return _PARSERS[kind](text or "")


def seal_of_cards(rows: Sequence[CardRow]) -> int:
    """Return a checksum of the columns that searches read. The file's hash covers only `image`."""
    return zlib.crc32(ascii([row[:-1] for row in rows]).encode())


def _hash_template(rows: Sequence[CardRow]) -> bytes:
    return hashlib.sha256(ascii([tuple(row) for row in rows]).encode()).digest()


class HeaderTemplate:
    """A template holds the cards that headers with the same keywords have in common."""

    def __init__(self, cards: list[Card | None], uses: int = 0) -> None:
        self.cards = cards  # A card that varies is None.
        self.uses = uses

    @cached_property
    def rows(self) -> list[CardRow]:
        return [card_to_row(position, card) for position, card in enumerate(self.cards) if card]

    @cached_property
    def digest(self) -> bytes:
        return _hash_template(self.rows)


class TemplateLearner:
    """This learns, from the headers that it is given, which cards of each keyword sequence vary."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, ...], HeaderTemplate] = {}

    def split(self, cards: list[Card]) -> tuple[HeaderTemplate | None, list[CardRow]]:
        """Return a header's template (None if it shares no card) and its own cards' rows."""
        if not cards:
            return None, []
        keywords = tuple([card.keyword for card in cards])
        template = self._known.get(keywords)
        if template is None or template.uses > _RELEARN_AFTER_HEADERS:
            if len(self._known) > _MAX_CACHED_TEMPLATES:
                self._known.clear()
            template = self._known[keywords] = HeaderTemplate(list(cards))
        shared = template.cards
        varying = [i for i, card in enumerate(cards) if card is not shared[i] and card != shared[i]]
        if len(varying) != shared.count(None):
            shared = shared.copy()
            for position in varying:
                shared[position] = None
            template = self._known[keywords] = HeaderTemplate(shared, template.uses)
        template.uses += 1
        return template if len(varying) < len(cards) else None, [
            card_to_row(i, cards[i]) for i in varying
        ]


def read_blocks(session: Session, ids: Sequence[int]) -> dict[int, list[CardRow]]:
    """Return the rows of these blocks by their id, without checking them."""
    blocks: dict[int, list[CardRow]] = {block: [] for block in ids}
    for block_id, *card in _CARDS_OF_BLOCK.read_several(session, blocks):
        blocks[block_id].append(CardRow._make(card))
    return blocks


def read_cards_ahead(session: Session, block_ids: Iterable[int]) -> None:
    _CARDS_OF_BLOCK.read_ahead(session, block_ids)


def write_cards(session: Session, blocks: Iterable[tuple[int, Sequence[CardRow]]]) -> None:
    """Insert blocks of cards, each given as the id of a template or a part, and its rows."""
    rows = [(block_id, *row) for block_id, block in blocks for row in block]
    bulk.insert_rows(session, schema.cards.name, ("block_id", *CardRow._fields), rows)


def delete_cards(session: Session, block_ids: Sequence[int]) -> None:
    session.execute_for_members(schema.cards.delete().where(_CARD.block_id.in_(MEMBERS)), block_ids)


def write_templates(session: Session, templates: Iterable[HeaderTemplate]) -> dict[bytes, int]:
    """Store templates, and return their ids by digest.

    A template that is already stored is checked, and rewritten if it is damaged.
    """
    return _write_templates(session, {template.digest: template.rows for template in templates})


def copy_templates(source: Session, target: Session, ids: Iterable[int]) -> dict[int, int]:
    """Copy templates to another archive, and return their ids there by their ids in the source."""
    checked = {template_id: _read_checked_template(source, template_id) for template_id in ids}
    written = _write_templates(target, dict(checked.values()))
    return {template_id: written[digest] for template_id, (digest, _) in checked.items()}


def _write_templates(session: Session, wanted: Mapping[bytes, list[CardRow]]) -> dict[bytes, int]:
    digests = sorted(wanted)
    ids = {row.digest: row.id for row in session.execute_for_members(_SELECT_TEMPLATES, digests)}
    stored = read_blocks(session, list(ids.values()))
    broken = [digest for digest, block in ids.items() if stored[block] != wanted[digest]]
    delete_cards(session, [ids[digest] for digest in broken])
    new = [digest for digest in digests if digest not in ids]
    first = session.allocate("item", len(new))
    ids |= {digest: first + n for n, digest in enumerate(new)}
    session.execute_many(
        schema.templates.insert(), [{"id": ids[key], "digest": key} for key in new]
    )
    write_cards(session, ((ids[digest], wanted[digest]) for digest in broken + new))
    return ids


def row_to_card(row: CardRow) -> Card:
    try:
        value = parse_card_value(row.type, row.text)
    except MALFORMED_DATA:
        # The row is damaged, and the caller has chosen to read it unchecked.
        value = None
    return Card(str(row.keyword), value, str(row.comment), row.image)


def _cards_by_position(rows: Sequence[CardRow]) -> dict[int, Card]:
    return {row.position: row_to_card(row) for row in rows}


def _read_checked_template(session: Session, template_id: int) -> tuple[bytes, list[CardRow]]:
    """Return a template's digest and its rows, or raise IntegrityError if they disagree."""
    rows = read_blocks(session, [template_id])[template_id]
    digest = session.value(_SELECT_DIGEST, template_id=template_id)
    if _hash_template(rows) != digest:
        raise IntegrityError("a stored header card was changed or removed")
    return digest, rows


def _cached_template_cards(session: Session, template_id: int | None) -> dict[int, Card]:
    if template_id is None:
        return {}
    cache = session.cache.setdefault("templates", {})
    if template_id not in cache:
        _, rows = _read_checked_template(session, template_id)
        if len(cache) > _MAX_CACHED_TEMPLATES:
            cache.clear()
        cache[template_id] = _cards_by_position(rows)
    return cache[template_id]


def read_headers_unchecked(
    session: Session, parts: Sequence[tuple[int, int | None]]
) -> list[list[Card]]:
    """Return the cards of parts without checking them. Each part is its id and its template's id.

    The caller must check the file's hash, which shows whether the card images are intact.
    """
    blocks = read_blocks(session, [block for pair in parts for block in pair if block is not None])
    merged = (
        _cards_by_position(blocks.get(template_id or 0, [])) | _cards_by_position(blocks[part_id])
        for part_id, template_id in parts
    )
    return [[cards[position] for position in sorted(cards)] for cards in merged]


def read_headers(
    session: Session, parts: Sequence[tuple[int, int | None, int]]
) -> list[list[Card]]:
    """Return the checked cards of parts, each given as its id, its template's id and its seal."""
    own = read_blocks(session, [part_id for part_id, _, _ in parts])
    headers = []
    for part_id, template_id, expected in parts:
        rows = own[part_id]
        if seal_of_cards(rows) != expected or not all(type(row.image) is bytes for row in rows):
            raise IntegrityError("a stored header card was changed or removed")
        cards = _cached_template_cards(session, template_id) | _cards_by_position(rows)
        headers.append([cards[position] for position in sorted(cards)])
    return headers
