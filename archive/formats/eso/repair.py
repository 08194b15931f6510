"""This module sets the keywords of an ESO spectrum that are fixed or follow from the rest."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from datetime import UTC, datetime

from archive.formats.eso import keywords
from archive.formats.eso.keywords import DerivedKeyword
from archive.formats.fits.write.repair import FitsRepairer, Setting, apply_settings
from archive.model.documents import Document, Part, Value
from archive.sky.numbers import finite_float
from archive.sky.times import SECONDS_PER_DAY

_INTERVAL_KEYWORDS = ("TMID", "TELAPSE")
# These keywords all depend on the unit of the wavelengths.
_WAVELENGTH_KEYWORDS = ("WAVELMIN", "WAVELMAX", "SPEC_VAL", "SPEC_BW", "SPEC_BIN")
_SAME_TIME_DAYS = 5 / SECONDS_PER_DAY


def _substitute_settings(document: Document) -> Iterator[Setting]:
    """Yield the values that may stand for a missing keyword."""
    primary, table = (part.header for part in document.parts[:2])
    for key in ("OBJECT", "RA", "DEC"):
        yield from ((0, key, table.get(key)), (1, key, primary.get(key)))
    yield 0, "DATE", datetime.now(UTC).date().isoformat()
    yield 1, "EXTNAME", "SPECTRUM"
    if name := primary.get("OBJECT") or table.get("OBJECT"):
        yield 1, "TITLE", f"{name} spectrum"
    middle, elapsed = finite_float(table.get("TMID")), finite_float(table.get("TELAPSE"))
    start, end = finite_float(primary.get("MJD-OBS")), finite_float(primary.get("MJD-END"))
    if elapsed is not None and elapsed >= 0:
        half = elapsed / SECONDS_PER_DAY / 2
        middle = start + half if start else end - half if end else middle
        if middle:
            yield from (
                (0, "MJD-OBS", round(middle - half, 8)),
                (0, "MJD-END", round(middle + half, 8)),
            )


def _stated_settings(document: Document) -> Iterator[Setting]:
    """Yield the settings that follow from the specification and from other cards."""
    for fixed in keywords.list_fixed_keywords(document):
        if not fixed.allows(document.parts[fixed.part].header.get(fixed.keyword)):
            yield fixed.part, fixed.keyword, fixed.value
    for index, key, value in _substitute_settings(document):
        if value is not None and key in keywords.find_missing_keywords(document, index):
            yield index, key, value
    for index, types in enumerate(keywords.MANDATORY_KEYWORDS):
        for key in (key for key, kind in types.items() if kind is float):
            given: Value = document.parts[index].header.get(key)
            if isinstance(given, str) and not keywords.has_prescribed_type(index, key, given):
                yield from (
                    [] if finite_float(given) is None else [(index, key, finite_float(given))]
                )


def _doubtful_keywords(document: Document, found: Mapping[str, DerivedKeyword]) -> list[str]:
    """Return the contradicted keywords that agree with each other.

    They are left alone, since the value that they should follow from may be the wrong one.
    """
    header = document.parts[1].header | document.parts[0].header
    odd = {
        key: finite_float(header[key]) or 0
        for key, one in found.items()
        if one.is_contradicted(document)
    }
    doubtful: list[str] = []
    if odd.keys() >= set(_INTERVAL_KEYWORDS):
        half = odd["TELAPSE"] / SECONDS_PER_DAY / 2
        ends = {"MJD-OBS": odd["TMID"] - half, "MJD-END": odd["TMID"] + half}
        if any(
            abs((finite_float(header[key]) or 0) - mjd) < _SAME_TIME_DAYS
            for key, mjd in ends.items()
        ):
            doubtful += _INTERVAL_KEYWORDS
    if odd.keys() >= set(_WAVELENGTH_KEYWORDS[:3]):
        factor, *others = (
            found[key].value / (odd[key] or math.inf) for key in _WAVELENGTH_KEYWORDS[:3]
        )
        is_tenfold = factor > 0 and not 0.2 < factor < 5
        if is_tenfold and all(math.isclose(factor, other, rel_tol=0.01) for other in others):
            doubtful += _WAVELENGTH_KEYWORDS
    return doubtful


def _derived_settings(document: Document) -> Iterator[Setting]:
    """Yield the settings for derived keywords that are missing or contradicted."""
    found = {one.keyword: one for one in keywords.derive_keywords(document)}
    doubtful = _doubtful_keywords(document, found)
    for one in (one for keyword, one in found.items() if keyword not in doubtful):
        stated = finite_float(document.parts[one.part].header.get(one.keyword))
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
        parts = apply_settings(parts, _stated_settings(Document(document.kind, parts)), changes)
        parts = apply_settings(parts, _derived_settings(Document(document.kind, parts)), changes)
        # `finish_new_file` adds the checksums, but only to a file that has some change.
        for index, part in enumerate(parts[:2]):
            if lacking := [key for key in ("CHECKSUM", "DATASUM") if key not in part.header]:
                changes.append(f"HDU {index}: added {' and '.join(lacking)}")
        return parts, changes
