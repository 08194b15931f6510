"""One HDU as the rules see it, and what they find in it."""

from __future__ import annotations

from typing import Generic, NamedTuple, TypeVar

from archive.formats.fits.columns import Header
from archive.formats.fits.keywords.vocabulary import GENERAL_ONLY, Vocabulary
from archive.model.documents import Part, Value

T = TypeVar("T")


class Fact(NamedTuple, Generic[T]):
    """A value, and the cards that it came from."""

    value: T
    part: int
    keywords: tuple[str, ...]
    how: str = ""  # for people, where it is not what the cards plainly say
    rank: int = 0  # lower is better


def _without(header: Header, keywords: frozenset[str]) -> Header:
    if not keywords:
        return header
    return {keyword: value for keyword, value in header.items() if keyword not in keywords}


class Hdu:
    def __init__(
        self, number: int, part: Part, primary: Part, words: Vocabulary = GENERAL_ONLY
    ) -> None:
        self.number, self.part, self.words = number, part, words
        self.header = _without(part.header, words.misleading)
        self.primary = _without(primary.header, words.misleading)

    def inherited(self, keyword: str) -> Value:
        """From its own header, or else the primary one."""
        own = self.header.get(keyword)
        return self.primary.get(keyword) if own is None else own

    def comment(self, keyword: str) -> str:
        """In lower case."""
        for card in self.part.cards:
            if card.keyword == keyword:
                return card.comment.lower()
        return ""

    def fact(self, value: T, *keywords: str, how: str = "", rank: int = 0) -> Fact[T]:
        return Fact(value, self.number, keywords, how, rank)
