"""What observations are grouped by, or sorted into folders by: a field, or a header keyword."""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cached_property
from operator import attrgetter

import sqlalchemy as sa

from archive.errors import UsageError
from archive.model.documents import normal_keyword
from archive.model.results import Cell, plain
from archive.query.filters import header_conditions
from archive.query.names.synonyms import Synonyms
from archive.sky import bands, names
from archive.store import schema
from archive.store.content import headers
from archive.store.db.session import MEMBERS, Session

FIELDS = ("object", "band", "night", "month", "instrument", "type", "kind", "product")

_PART, _CARD = schema.parts.c, schema.cards.c
_PARTS = (
    sa.select(*_PART["content_id", "number", "id", "template_id"])
    .where(_PART.content_id.in_(MEMBERS), _PART.number >= 0)
    .order_by(_PART.content_id, _PART.number)
)
_CARDS = (
    sa.select(*_CARD["block_id", "type", "text"])
    .where(
        _CARD.block_id.in_(MEMBERS), header_conditions.UNINDEXED_KEYWORD == sa.bindparam("keyword")
    )
    .order_by(_CARD.block_id, _CARD.position.desc())
)
_MONTH = slice(len("yyyy-mm"))


def parse(word: str) -> str:
    """A field in small letters, or else a keyword in capitals."""
    return word.strip().lower() if word.strip().lower() in FIELDS else normal_keyword(word)


def check(session: Session, facets: Iterable[str]) -> None:
    """A slip of the pen would put everything into one group."""
    for keyword in (facet for facet in facets if facet not in FIELDS):
        if not session.value(sa.select(sa.exists().where(_CARD.keyword == keyword))):
            raise UsageError(
                f"no file has the keyword {keyword}. Beside keywords, there are {', '.join(FIELDS)}"
            )


class _Spellings:
    """Which spellings are of one thing, and which of those is the commonest."""

    def __init__(self, identity: Callable[[str], Hashable]) -> None:
        self._identity = identity
        self._numbers: dict[Hashable, int] = {}
        self._known: dict[str | None, int | None] = {None: None}
        self._counts = Counter[str | None]()

    def numbers(self, texts: list[str | None]) -> list[int | None]:
        self._counts.update(texts)
        for text in filter(None, set(texts) - self._known.keys()):
            self._known[text] = self._numbers.setdefault(self._identity(text), len(self._numbers))
        return list(map(self._known.get, texts))

    @cached_property
    def usual(self) -> dict[object, str]:
        """Once all were seen. Of those that are as common, the shortest."""
        ranked = sorted(filter(None, self._counts), key=lambda s: (-self._counts[s], len(s), s))
        return {self._known[text]: text for text in reversed(ranked)}

    def joined(self) -> Iterator[list[str]]:
        """The spellings of each thing that has several, beyond their case."""
        found = defaultdict[int | None, dict[str, str]](dict)
        for text in sorted(filter(None, self._counts)):
            found[self._known[text]][text.casefold()] = text
        return (list(texts.values()) for texts in found.values() if len(texts) > 1)


class Values:
    """Of rows from `search.matches`, in an order whose first term is the content's id."""

    def __init__(self, session: Session, facets: Sequence[str]) -> None:
        self._session, self._facets, self._synonyms = session, facets, Synonyms(session)
        self._spellings = {
            "object": _Spellings(lambda name: self._synonyms.identity(names.key(name))),
            "band": _Spellings(bands.key),
            "instrument": _Spellings(str.casefold),
        }

    def _of_keyword(self, rows: Sequence[sa.Row], keyword: str) -> list[Cell]:
        """From the observation's own header, or else the first that has it."""
        parts = self._session.among(_PARTS, sorted({row.by_0 for row in rows}))
        blocks = {block for part in parts for block in (part.id, part.template_id) if block}
        held = {
            card.block_id: plain(headers.value_of(card.type, card.text))
            for card in self._session.among(_CARDS, sorted(blocks), keyword=keyword)
        }
        found: dict[tuple[int, int | None], Cell] = {}
        for content_id, number, own, template in parts:
            if (value := held.get(own, held.get(template))) not in (None, ""):
                found[content_id, number] = value
                found.setdefault((content_id, None), value)
        return [found.get((row.by_0, row.part), found.get((row.by_0, None))) for row in rows]

    def _column(self, rows: Sequence[sa.Row], facet: str) -> Sequence[Cell]:
        if facet not in FIELDS:
            return self._of_keyword(rows, facet)
        if facet == "month":
            return [row.night and row.night[_MONTH] for row in rows]
        texts = list(map(attrgetter(facet), rows))
        if facet == "object":
            self._synonyms.prepare(map(names.key, filter(None, set(texts))))
        return self._spellings[facet].numbers(texts) if facet in self._spellings else texts

    def of(self, rows: Sequence[sa.Row]) -> Iterable[tuple[Cell, ...]]:
        """A group for each row. All spellings of a name give the same."""
        columns = [self._column(rows, facet) for facet in self._facets]
        return zip(*columns, strict=True) if columns else [()] * len(rows)

    def joined_bands(self) -> Iterator[list[str]]:
        return self._spellings["band"].joined()

    def shown(self, group: tuple[Cell, ...]) -> tuple[Cell, ...]:
        """With names in their commonest spelling. Call it after the last `of`."""
        return tuple(
            self._spellings[facet].usual.get(cell) if facet in self._spellings else cell
            for facet, cell in zip(self._facets, group, strict=True)
        )
