"""Cards as rows.

Headers with the same keywords share a template, which holds the cards that they agree on. A part
has rows of its own only for the cards that vary.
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
from archive.sky.numbers import number
from archive.store import schema
from archive.store.db import bulk
from archive.store.db.session import MEMBERS, Session

FOLDED_LENGTH = 200  # PostgreSQL cannot index long text
_MOST_TEMPLATES = 500
_RELEARN_AFTER = 4096  # headers; a card that varied once may be steady again
_PARSERS: dict[str, Callable[[str], Value]] = {
    "text": str, "integer": int, "real": float, "complex": complex,
    "logical": lambda text: text == "T", "undefined": lambda _: None,
}  # fmt: skip


class Row(NamedTuple):
    """A card as it is stored, without the template or the part that it belongs to."""

    position: int
    keyword: str
    type: str
    number: float | None
    text: str | None
    folded: str | None
    comment: str
    image: bytes


_CARD = schema.cards.c
_OF_BLOCKS = (
    sa.select(_CARD.block_id, *_CARD[Row._fields])
    .where(_CARD.block_id.in_(MEMBERS))
    .order_by(_CARD.block_id, _CARD.position)
)
_TEMPLATE = schema.templates.c
_TEMPLATES = schema.templates.select().where(_TEMPLATE.digest.in_(MEMBERS))
_DIGEST = sa.select(_TEMPLATE.digest).where(_TEMPLATE.id == sa.bindparam("template_id"))


def _row(position: int, card: Card) -> Row:
    keyword, value, comment, image = card
    if type(value) is float:
        return Row(position, keyword, "real", value + 0.0, repr(value), None, comment, image)
    if isinstance(value, str):
        real = number(value)
        real = None if real is None else real + 0.0  # SQLite drops the sign of zero
        folded = value.strip().casefold()[:FOLDED_LENGTH]
        return Row(position, keyword, "text", real, value, folded, comment, image)
    if isinstance(value, bool):
        return Row(position, keyword, "logical", None, "FT"[value], "ft"[value], comment, image)
    if isinstance(value, int):
        return Row(position, keyword, "integer", float(value), str(value), None, comment, image)
    if value is None:
        return Row(position, keyword, "undefined", None, None, None, comment, image)
    return Row(position, keyword, "complex", None, repr(value), repr(value), comment, image)


def value_of(kind: str, text: str | None) -> Value:
    return _PARSERS[kind](text or "")


def seal(rows: Sequence[Row]) -> int:
    """A check on what searches see. The file's hash covers only the images."""
    return zlib.crc32(ascii([row[:-1] for row in rows]).encode())


def _digest(rows: Sequence[Row]) -> bytes:
    return hashlib.sha256(ascii([tuple(row) for row in rows]).encode()).digest()


class Template:
    def __init__(self, cards: list[Card | None], uses: int = 0) -> None:
        self.cards = cards  # None where a card varies
        self.uses = uses

    @cached_property
    def rows(self) -> list[Row]:
        return [_row(position, card) for position, card in enumerate(self.cards) if card]

    @cached_property
    def digest(self) -> bytes:
        return _digest(self.rows)


class Templates:
    """Learns, from the headers that pass, which cards of each sequence of keywords vary."""

    def __init__(self) -> None:
        self._known: dict[tuple[str, ...], Template] = {}

    def split(self, cards: list[Card]) -> tuple[Template | None, list[Row]]:
        if not cards:
            return None, []
        shape = tuple([card.keyword for card in cards])
        template = self._known.get(shape)
        if template is None or template.uses > _RELEARN_AFTER:
            if len(self._known) > _MOST_TEMPLATES:
                self._known.clear()
            template = self._known[shape] = Template(list(cards))
        shared = template.cards
        own = [i for i, card in enumerate(cards) if card is not shared[i] and card != shared[i]]
        if len(own) != shared.count(None):
            shared = shared.copy()
            for position in own:
                shared[position] = None
            template = self._known[shape] = Template(shared, template.uses)
        template.uses += 1
        return template if len(own) < len(cards) else None, [_row(i, cards[i]) for i in own]


def _blocks(session: Session, ids: Sequence[int]) -> dict[int, list[Row]]:
    found: dict[int, list[Row]] = {block: [] for block in ids}
    for block_id, *card in session.among(_OF_BLOCKS, list(found)):
        found[block_id].append(Row._make(card))
    return found


def write_cards(session: Session, blocks: Iterable[tuple[int, Sequence[Row]]]) -> None:
    """Each block is the id of a template or a part, and its rows."""
    rows = [(block_id, *row) for block_id, own in blocks for row in own]
    bulk.insert(session, schema.cards.name, ("block_id", *Row._fields), rows)


def delete_cards(session: Session, block_ids: Sequence[int]) -> None:
    session.among(schema.cards.delete().where(_CARD.block_id.in_(MEMBERS)), block_ids)


def write_templates(session: Session, templates: Iterable[Template]) -> dict[bytes, int]:
    """Ids by digest. A template that is already stored is checked, and mended if need be."""
    return _write_templates(session, {template.digest: template.rows for template in templates})


def copy_templates(source: Session, target: Session, ids: Iterable[int]) -> dict[int, int]:
    """As `write_templates`. Returns the target's ids, by the source's."""
    found = {template_id: _sound_rows(source, template_id) for template_id in ids}
    written = _write_templates(target, dict(found.values()))
    return {template_id: written[digest] for template_id, (digest, _) in found.items()}


def _write_templates(session: Session, wanted: Mapping[bytes, list[Row]]) -> dict[bytes, int]:
    digests = sorted(wanted)
    ids = {row.digest: row.id for row in session.among(_TEMPLATES, digests)}
    stored = _blocks(session, list(ids.values()))
    broken = [digest for digest, block in ids.items() if stored[block] != wanted[digest]]
    delete_cards(session, [ids[digest] for digest in broken])
    new = [digest for digest in digests if digest not in ids]
    first = session.allocate("item", len(new))
    ids |= {digest: first + n for n, digest in enumerate(new)}
    session.each(schema.templates.insert(), [{"id": ids[key], "digest": key} for key in new])
    write_cards(session, ((ids[digest], wanted[digest]) for digest in broken + new))
    return ids


def _card(row: Row) -> Card:
    try:
        value = value_of(row.type, row.text)
    except MALFORMED_DATA:  # damaged, which only a lenient reader gets past
        value = None
    return Card(str(row.keyword), value, str(row.comment), row.image)


def _cards(rows: Sequence[Row]) -> dict[int, Card]:
    return {row.position: _card(row) for row in rows}


def _sound_rows(session: Session, template_id: int) -> tuple[bytes, list[Row]]:
    """A template's digest, and its rows."""
    rows = _blocks(session, [template_id])[template_id]
    digest = session.value(_DIGEST, template_id=template_id)
    if _digest(rows) != digest:
        raise IntegrityError("a stored header card was changed or removed")
    return digest, rows


def _template(session: Session, template_id: int | None) -> dict[int, Card]:
    if template_id is None:
        return {}
    cache = session.cache.setdefault("templates", {})
    if template_id not in cache:
        _, rows = _sound_rows(session, template_id)
        if len(cache) > _MOST_TEMPLATES:
            cache.clear()
        cache[template_id] = _cards(rows)
    return cache[template_id]


def read_unchecked(session: Session, parts: Sequence[tuple[int, int | None]]) -> list[list[Card]]:
    """As `read_headers`, for a file whose hash will show whether its images are intact."""
    blocks = _blocks(session, [block for pair in parts for block in pair if block is not None])
    merged = (
        _cards(blocks.get(template_id or 0, [])) | _cards(blocks[own]) for own, template_id in parts
    )
    return [[cards[position] for position in sorted(cards)] for cards in merged]


def read_headers(
    session: Session, parts: Sequence[tuple[int, int | None, int]]
) -> list[list[Card]]:
    """The cards of parts, each given as its id, its template and its seal."""
    own = _blocks(session, [part_id for part_id, _, _ in parts])
    headers = []
    for part_id, template_id, expected in parts:
        if seal(own[part_id]) != expected or not all(
            type(row.image) is bytes for row in own[part_id]
        ):
            raise IntegrityError("a stored header card was changed or removed")
        cards = _template(session, template_id) | _cards(own[part_id])
        headers.append([cards[position] for position in sorted(cards)])
    return headers
