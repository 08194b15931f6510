"""This module caches what a header rule returns, since the frames of a night share most cards.

A rule is a function of an HDU. While it runs, each value and comment that it reads is recorded.
Another header gets the same result only if it has the same keywords and agrees on all of those.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, TypeVar, cast

from archive.formats.keywords.hdu import Hdu
from archive.model.documents import Header, Value

T = TypeVar("T")
# A reading is where a rule looked (in the header, the primary header or the comments), and for
# which keyword.
_Reading = tuple[int, str]
_IN_HEADER, _IN_PRIMARY, _IN_COMMENTS = range(3)

_MAX_CACHED_FORMS = 128
_MAX_CACHED_RESULTS = 4096
# A header with more keywords, or a result that depends on more text, is not cached.
_MAX_KEYWORDS = 1000
_MAX_KEY_CHARACTERS = 1000

# Each key is a rule's identity on one form of header, and the text of what the rule read.
_results: dict[tuple[object, str], Any] = {}


class _RecordingHeader(Mapping[str, Value]):
    """This header records each value that is read from it."""

    def __init__(self, header: Header, place: int, readings: set[_Reading]) -> None:
        self._header, self._place, self._readings = header, place, readings

    def __getitem__(self, keyword: str) -> Value:
        value = self._header[keyword]
        self._readings.add((self._place, keyword))
        return value

    def __contains__(self, keyword: object) -> bool:
        return keyword in self._header

    def __iter__(self) -> Iterator[str]:
        return iter(self._header)

    def __len__(self) -> int:
        return len(self._header)


class _RecordingHdu(Hdu):
    """This HDU records what a rule reads. Its part lacks the cards and data, so none is missed."""

    def __init__(self, hdu: Hdu, readings: set[_Reading]) -> None:
        self._hdu, self._readings = hdu, readings
        self.number, self.vocabulary = hdu.number, hdu.vocabulary
        self.header = _RecordingHeader(hdu.header, _IN_HEADER, readings)
        self.primary = _RecordingHeader(hdu.primary, _IN_PRIMARY, readings)
        whole_header = _RecordingHeader(hdu.part.header, _IN_HEADER, readings)
        self.part = cast(Any, SimpleNamespace(type=hdu.part.type, layout=None, header=whole_header))

    def comment(self, keyword: str) -> str:
        self._readings.add((_IN_COMMENTS, keyword))
        return self._hdu.comment(keyword)


class _Form:
    """A form stands for the headers that differ only in their values and comments."""

    def __init__(self) -> None:
        self.was_seen = False
        # Each rule has all the readings that it has made so far, and an identity for that list.
        self.readings: dict[Callable[..., object], tuple[tuple[_Reading, ...], object]] = {}


@lru_cache(maxsize=_MAX_CACHED_FORMS)
def _get_form(*description: object) -> _Form:
    return _Form()


class RuleCache:
    """A rule cache applies rules to one HDU. The caller must not change their results."""

    def __init__(self, hdu: Hdu) -> None:
        self._hdu, part = hdu, hdu.part
        self._readers = part.header.get, hdu.primary.get, hdu.comment
        self._form: _Form | None = None
        if part.layout is None and len(part.header) + len(hdu.primary) <= _MAX_KEYWORDS:
            inherited = None if hdu.primary is part.header else tuple(hdu.primary)
            form = _get_form(tuple(part.header), inherited, hdu.number, part.type, hdu.vocabulary)
            # Recording costs time, so it begins only when a form comes again.
            self._form = form if form.was_seen else None
            form.was_seen = True

    def _spell(self, readings: tuple[_Reading, ...]) -> str:
        """Return what these readings give here. As text, 1 differs from 1.0 and from True."""
        readers = self._readers
        return repr([readers[place](keyword) for place, keyword in readings])

    def apply(self, rule: Callable[[Hdu], T]) -> T:
        if self._form is None:
            return rule(self._hdu)
        readings, identity = self._form.readings.get(rule, ((), None))
        try:
            return _results[identity, self._spell(readings)]
        except KeyError:
            recorded = set(readings)
        result = rule(_RecordingHdu(self._hdu, recorded))
        if identity is None or len(recorded) > len(readings):
            readings, identity = self._form.readings[rule] = tuple(recorded), object()
        if len(_results) >= _MAX_CACHED_RESULTS:
            _results.clear()
        if len(key := self._spell(readings)) <= _MAX_KEY_CHARACTERS:
            _results[identity, key] = result
        return result
