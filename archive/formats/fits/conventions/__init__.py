"""The ways in which fields of astronomy use FITS. Their files are all of the kind `fits`.

A convention is a module. It declares what its keywords mean as `Keywords`, of which all that fit a
header apply. If its tables need rules of their own, it also has a subclass of `Convention`; the
first of those that claims a file reads it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, lru_cache
from importlib import import_module

from archive.formats.fits.convention import Convention
from archive.formats.fits.keywords import observations
from archive.formats.fits.keywords.hdu import Hdu
from archive.formats.fits.keywords.spec import Keywords
from archive.formats.fits.keywords.vocabulary import Vocabulary
from archive.model.documents import Document, Part, Value

# Where two declare the same keyword, the earlier counts.
_KNOWN = (
    ".capture",
    ".hst",
    ".jwst",
    ".kepler",
    ".photometry",
    ".ogip",
    ".sdss",
    ".eso",
    ".spectrographs",
    ".sofia",
    ".solar",
    ".radio",
    ".oifits",
    ".sdfits",
    ".uvfits",
    "archive.formats.desi.redshifts",
)


@cache
def _declared() -> list[object]:
    modules = (import_module(name, __name__) for name in _KNOWN)
    return [value for module in modules for value in vars(module).values()]


@cache
def _keywords() -> list[Keywords]:
    return [value for value in _declared() if isinstance(value, Keywords)]


@cache
def _readers() -> list[type[Convention]]:
    classes = (value for value in _declared() if isinstance(value, type))
    return [one for one in classes if issubclass(one, Convention) and one is not Convention]


@cache
def _marks() -> list[str]:
    return sorted({keyword for convention in _keywords() for keyword in convention.marks})


@cache
def _vocabulary(own: tuple[Keywords, ...]) -> Vocabulary:
    return Vocabulary(own, [convention for convention in _keywords() if convention not in own])


@lru_cache(maxsize=1024)
def _vocabulary_for(marks: tuple[tuple[str, Value], ...]) -> Vocabulary:
    def fits(convention: Keywords) -> bool:
        return any(convention.is_marked_by(keyword, value) for keyword, value in marks)

    return _vocabulary(tuple(filter(fits, _keywords())))


def hdus(parts: Sequence[Part]) -> list[Hdu]:
    """Each with the conventions whose marks it has, or the primary header has."""

    def marks(part: Part) -> tuple[tuple[str, Value], ...]:
        return tuple((key, part.header[key]) for key in _marks() if key in part.header)

    inherited = marks(parts[0])
    return [
        Hdu(n, part, parts[0], _vocabulary_for(inherited + (marks(part) if n else ())))
        for n, part in enumerate(parts)
    ]


def headers(parts: Sequence[Part]) -> observations.Grouped:
    """What the headers alone say."""
    return observations.grouped(hdus(parts))


def of(document: Document) -> Convention:
    reader = next((known for known in _readers() if known.claims(document)), Convention)
    return reader(document, hdus(document.parts))


def kept(document: Document) -> Convention:
    """As `of`, for a document that is asked about one observation after another."""
    if "convention" not in document.cache:
        document.cache["convention"] = of(document)
    return document.cache["convention"]
