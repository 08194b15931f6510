"""This module cuts the files of redshifts and models that lie beside a DESI file of spectra."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from archive.formats.base import abridge_list
from archive.formats.desi import files
from archive.formats.desi.cut import cut_to_wavelengths, find_links
from archive.formats.file_access import ArchivedFile
from archive.formats.fits.write import hdus
from archive.formats.selection import Companion, NothingLeft, Selection
from archive.model.documents import Document, Part
from archive.system.paths import name_of

PREFIXES = ("redrock", "zbest", "rrmodel", "emline", "qso_mgii", "qso_qn", "zmtl")
_SPECTRA_FILE_NAME = re.compile(r"(?:spectra|coadd)(?P<group>-.+?)\.fits(?:\.\w+)?")


def find_companions(file: ArchivedFile) -> dict[str, ArchivedFile]:
    """Return the pipeline's other files for the same spectra, by the prefix of their names.

    For coadd-sv3-dark-1.fits.gz, "redrock" gives redrock-sv3-dark-1.fits.
    """
    if not (match := _SPECTRA_FILE_NAME.fullmatch(name_of(file.path))):
        return {}
    names = [f"{prefix}{match['group']}.fits{end}" for prefix in PREFIXES for end in ("", ".gz")]
    found: dict[str, ArchivedFile] = {}
    for other in file.beside(names):
        found.setdefault(name_of(other.path).partition("-")[0], other)
    return found


def find_first_rows(own: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the first row of `own` that has each of the wanted ids, or else -1."""
    distinct, firsts = np.unique(own, return_index=True)
    if not len(distinct):
        return np.full(len(wanted), -1)
    found = np.searchsorted(distinct, wanted).clip(max=len(distinct) - 1)
    return np.where(distinct[found] == wanted, firsts[found], -1)


def _rows_of_targets(part: Part, own: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the rows of a table that belong to these targets.

    desispec needs a table with one row for each target to be in the order of the spectra.
    """
    if part.name.upper() == files.EXPOSURES_HDU or not files.are_distinct(own):
        return np.flatnonzero(np.isin(own, targets))
    found = find_first_rows(own, targets)
    return found[found >= 0]


def _cut_to_targets(document: Document, targets: np.ndarray, notes: list[str]) -> list[Part] | None:
    """Return the parts cut to these targets, or None if that changes nothing."""
    listed = ((n, files.read_target_ids(part)) for n, part in enumerate(document.parts))
    ids = {number: own for number, own in listed if own is not None}
    kept = {n: _rows_of_targets(document.parts[n], own, targets) for n, own in ids.items()}
    if not any(map(len, kept.values())):
        raise NothingLeft("it has none of these targets")
    first = min(ids)
    if lacking := np.setdiff1d(targets, ids[first]).tolist():
        notes.append(f"it has no row for {abridge_list(map(str, lacking))}")
    if all(np.array_equal(rows, np.arange(len(ids[n]))) for n, rows in kept.items()):
        return None
    kept = {link.part: kept[first] for link in find_links(document, first, first)} | kept
    return hdus.cut_hdus(document.parts, kept)


def _as_redrock(parts: list[Part]) -> list[Part]:
    return [
        hdus.change_hdu(part, {"EXTNAME": "REDSHIFTS"}) if part.name.upper() == "ZBEST" else part
        for part in parts
    ]


def cut_companions(result: Document, selection: Selection, name: str) -> Iterator[Companion]:
    """Yield each companion cut to the result's targets, under the name that desispec expects."""
    ids = files.read_target_ids(result.parts[files.fibermap_index(result)])
    if ids is None or not (neighbours := find_companions(selection.file)):
        return
    targets, ending = ids[np.sort(np.unique(ids, return_index=True)[1])], name.partition("-")[2]
    is_coadd = name.startswith("coadd")
    for prefix, file in neighbours.items():
        own_name, notes = name_of(file.path), list[str]()
        with file.open() as document:
            try:
                parts = _cut_to_targets(document, targets, notes)
            except NothingLeft as reason:
                yield Companion(file, None, None, (f"left out: {reason}",))
                continue
            if selection.wavelengths:
                with suppress(NothingLeft):
                    cut = Document(document.kind, parts or document.parts)
                    parts = cut_to_wavelengths(cut, *selection.wavelengths, []) or parts
            new_name = f"{prefix}-{ending}" if is_coadd else own_name
            yield Companion(file, new_name, parts, tuple(notes))
            if prefix == "zbest" and is_coadd and "redrock" not in neighbours:
                yield Companion(file, f"redrock-{ending}", _as_redrock(parts or document.parts))
