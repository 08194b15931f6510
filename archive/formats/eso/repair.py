"""An ESO spectrum with the keywords that are fixed, or that follow from the rest."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import UTC, datetime

from archive.formats.eso import keywords
from archive.formats.fits import repair as mending
from archive.formats.fits.repair import Setting
from archive.model.documents import Document, Part, Value
from archive.sky.numbers import number
from archive.sky.times import DAY


def _suppliable(document: Document) -> Iterator[Setting]:
    """What may stand for a missing keyword."""
    primary, table = (part.header for part in document.parts[:2])
    for key in ("OBJECT", "RA", "DEC"):
        yield from ((0, key, table.get(key)), (1, key, primary.get(key)))
    yield 0, "DATE", datetime.now(UTC).date().isoformat()
    yield 1, "EXTNAME", "SPECTRUM"
    if name := primary.get("OBJECT") or table.get("OBJECT"):
        yield 1, "TITLE", f"{name} spectrum"
    middle, elapsed = number(table.get("TMID")), number(table.get("TELAPSE"))
    start, end = number(primary.get("MJD-OBS")), number(primary.get("MJD-END"))
    if elapsed is not None and elapsed >= 0:
        half = elapsed / DAY / 2
        middle = start + half if start else end - half if end else middle
        if middle:
            yield from (
                (0, "MJD-OBS", round(middle - half, 8)),
                (0, "MJD-END", round(middle + half, 8)),
            )


def _stated(document: Document) -> Iterator[Setting]:
    for fixed in keywords.fixed(document):
        if not fixed.allows(document.parts[fixed.part].header.get(fixed.keyword)):
            yield fixed.part, fixed.keyword, fixed.value
    for index, key, value in _suppliable(document):
        if value is not None and key in keywords.missing(document, index):
            yield index, key, value
    for index, types in enumerate(keywords.MANDATORY):
        for key in (key for key, kind in types.items() if kind is float):
            given: Value = document.parts[index].header.get(key)
            if isinstance(given, str) and not keywords.has_its_type(index, key, given):
                yield from [] if number(given) is None else [(index, key, number(given))]


def _derived(document: Document) -> Iterator[Setting]:
    for one in keywords.derived(document):
        stated = number(document.parts[one.part].header.get(one.keyword))
        if stated is None or one.is_contradicted(document):
            yield one.part, one.keyword, one.value


def repair(document: Document, changes: list[str]) -> list[Part]:
    parts = mending.with_settings(document.parts, _stated(document), changes)
    parts = mending.with_settings(parts, _derived(Document(document.kind, parts)), changes)
    for index, part in enumerate(parts[:2]):
        if lacking := [key for key in ("CHECKSUM", "DATASUM") if key not in part.header]:
            changes.append(f"HDU {index}: added {' and '.join(lacking)}")  # as each new file has
    return parts
