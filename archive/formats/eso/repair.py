"""This module sets the keywords of an ESO spectrum that are fixed or follow from the rest."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime

from archive.formats.eso import keywords
from archive.formats.eso.keywords import Derived
from archive.formats.fits.write.repair import FitsRepairer, Setting, with_settings
from archive.model.documents import Document, Part, Value
from archive.sky.numbers import number
from archive.sky.times import DAY

_OF_THE_INTERVAL = ("TMID", "TELAPSE")
# These keywords all depend on the unit of the wavelengths.
_OF_THE_UNIT = ("WAVELMIN", "WAVELMAX", "SPEC_VAL", "SPEC_BW", "SPEC_BIN")
_SAME_TIME = 5 / DAY


def _suppliable(document: Document) -> Iterator[Setting]:
    """Yield the values that may stand for a missing keyword."""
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
    """Yield the settings that follow from the specification and from other cards."""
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


def _in_doubt(document: Document, found: Mapping[str, Derived]) -> list[str]:
    """Return the contradicted keywords that agree with each other.

    They are left alone, since the value that they should follow from may be the wrong one.
    """
    header = document.parts[1].header | document.parts[0].header
    odd = {
        key: number(header[key]) or 0 for key, one in found.items() if one.is_contradicted(document)
    }
    doubtful: list[str] = []
    if odd.keys() >= set(_OF_THE_INTERVAL):
        half = odd["TELAPSE"] / DAY / 2
        ends = {"MJD-OBS": odd["TMID"] - half, "MJD-END": odd["TMID"] + half}
        if any(abs((number(header[key]) or 0) - mjd) < _SAME_TIME for key, mjd in ends.items()):
            doubtful += _OF_THE_INTERVAL
    if odd.keys() >= set(_OF_THE_UNIT[:3]):
        factor, *others = (found[key].value / (odd[key] or math.inf) for key in _OF_THE_UNIT[:3])
        is_tenfold = factor > 0 and not 0.2 < factor < 5
        if is_tenfold and all(math.isclose(factor, other, rel_tol=0.01) for other in others):
            doubtful += _OF_THE_UNIT
    return doubtful


def _derived(document: Document) -> Iterator[Setting]:
    """Yield the settings for derived keywords that are missing or contradicted."""
    found = {one.keyword: one for one in keywords.derived(document)}
    doubtful = _in_doubt(document, found)
    for one in (one for keyword, one in found.items() if keyword not in doubtful):
        stated = number(document.parts[one.part].header.get(one.keyword))
        if stated is None or one.is_contradicted(document):
            yield one.part, one.keyword, one.value


class EsoRepairer(FitsRepairer):
    mended_rules = (
        *FitsRepairer.mended_rules,
        "eso.missing-keyword",
        "eso.keyword-type",
        "eso.fixed-value",
        "eso.target",
    )

    def repair(self, document: Document) -> tuple[list[Part], list[str]]:
        parts, changes = super().repair(document)
        parts = with_settings(parts, _stated(Document(document.kind, parts)), changes)
        parts = with_settings(parts, _derived(Document(document.kind, parts)), changes)
        # `finish_new_file` adds the checksums, but only to a file that has some change.
        for index, part in enumerate(parts[:2]):
            if lacking := [key for key in ("CHECKSUM", "DATASUM") if key not in part.header]:
                changes.append(f"HDU {index}: added {' and '.join(lacking)}")
        return parts, changes
