"""This module chooses the rows of a merge whose sources repeat an exposure or a coadded target."""

from __future__ import annotations

import hashlib
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

from archive.formats.base import abridge_list
from archive.formats.desi import files, targets
from archive.formats.file_access import ArchivedFile
from archive.formats.fits import decode_data
from archive.formats.fits.write import hdus
from archive.model.documents import Document

RowsByFile = Sequence[tuple[ArchivedFile, list[int]]]

_IDENTIFYING_COLUMNS = ("TARGETID", "EXPID", "MJD", "FIBER")


class _Row(NamedTuple):
    source: int
    row: int
    target: object
    exposures: frozenset[object]  # This is empty if they are unknown.


class RowChoice(NamedTuple):
    rows: RowsByFile
    notes: list[str]
    refusals: list[str]


def _exposure(row: targets.Row) -> object:
    return row.get("EXPID", row.get("MJD"))


def _identify_rows(
    file: ArchivedFile, source: int, rows: list[int], *, coadd: bool
) -> Iterator[tuple[Hashable, _Row]]:
    """Yield each row with its identity. A merged file may have each identity only once."""
    with file.open() as document:
        fibermap = hdus.cut_table_rows(document.parts[files.fibermap_index(document)], rows)
        exposures = defaultdict(set)
        if listed := files.find_table_hdu(document, files.EXPOSURES_HDU):
            for cells in targets.read_scalar_rows(listed, _IDENTIFYING_COLUMNS):
                exposures[cells.get("TARGETID")].add(_exposure(cells))
        for row, cells in zip(
            rows, targets.read_scalar_rows(fibermap, _IDENTIFYING_COLUMNS), strict=True
        ):
            target = cells.get("TARGETID")
            own = frozenset(exposures[target] if coadd else [_exposure(cells)]) - {None}
            if target is None or not (coadd or own):
                identity: Hashable = file.digest, row
            elif coadd:
                identity = target
            else:  # Early files give -1 to each fibre without a target.
                identity = target, own, cells.get("FIBER") if target == -1 else None
            yield identity, _Row(source, row, target, own)


def _hash_spectra(document: Document, rows: Sequence[int]) -> list[bytes]:
    """Return a hash of the fluxes and the inverse variances of each row."""
    digests = [hashlib.sha256() for _ in rows]
    names = (
        f"{c}_{end}" for c in sorted(files.list_channels(document)) for end in ("FLUX", "IVAR")
    )
    for part in filter(None, map(document.find, names)):
        for digest, row in zip(digests, rows, strict=True):
            digest.update(decode_data.read_image(part, [row]).astype("<f4").tobytes())
    return [digest.digest() for digest in digests]


def _spectrum_identities(
    found: RowsByFile, pairs: Sequence[tuple[_Row, _Row]]
) -> dict[_Row, object]:
    """Return a value for each row that is equal where the spectra are equal.

    Copies of one file are compared without reading their spectra.
    """

    def place(one: _Row) -> tuple[str, int]:
        return found[one.source][0].digest, one.row

    wanted = defaultdict(set)
    for pair in pairs:
        if place(pair[0]) != place(pair[1]) and pair[0].exposures == pair[1].exposures:
            for one in pair:
                wanted[one.source].add(one.row)
    known: dict[tuple[str, int], bytes] = {}
    for source, rows in wanted.items():
        file, _ = found[source]
        with file.open() as document:
            prints = _hash_spectra(document, sorted(rows))
        known |= {(file.digest, row): one for row, one in zip(sorted(rows), prints, strict=True)}
    return {one: known.get(place(one), place(one)) for pair in pairs for one in pair}


def _explain_omission(lost: _Row, kept: _Row, *, same_data: bool) -> tuple[bool, str]:
    """Return whether exposures are lost, and a message in which {other} is the file taken."""
    if same_data and lost.exposures == kept.exposures:
        return False, "{other} has the same spectra"
    if lost.exposures and lost.exposures < kept.exposures:
        return False, "the coadd in {other} includes these exposures"
    if lost.exposures and lost.exposures == kept.exposures:
        return False, (
            "one exposure has two sets of data, as in two releases, and those of {other} were "
            "taken. Choose with --path"
        )
    return True, (
        "a coadd can have a TARGETID only once, and that of {other} was taken. To use all "
        "exposures, merge the spectra files and coadd the result"
    )


def choose_distinct_rows(found: RowsByFile, *, coadd: bool) -> RowChoice:
    """Choose among repeats the row with the most exposures, or else the first by path."""
    alike: dict[Hashable, list[_Row]] = defaultdict(list)
    for source, (file, rows) in enumerate(found):
        for identity, one in _identify_rows(file, source, rows, coadd=coadd):
            alike[identity].append(one)
    taken, pairs = defaultdict(list), []
    for repeats in alike.values():
        kept = max(repeats, key=lambda one: len(one.exposures))
        taken[kept.source].append(kept.row)
        pairs += [(lost, kept) for lost in repeats if lost is not kept]
    data, left_out = _spectrum_identities(found, pairs), defaultdict(list)
    for lost, kept in pairs:
        reason = _explain_omission(lost, kept, same_data=data[lost] == data[kept])
        left_out[lost.source, kept.source, reason].append(str(lost.target))
    choice = RowChoice([(found[n][0], sorted(taken[n])) for n in sorted(taken)], [], [])
    for (source, other, (is_loss, words)), ids in left_out.items():
        path, listed = found[source][0].path, abridge_list(dict.fromkeys(ids))
        why = words.format(other=found[other][0].path)
        if is_loss:
            choice.refusals.append(f"{path}: TARGETID {listed} not merged: {why}")
        else:
            choice.notes.append(f"TARGETID {listed} not taken from {path}: {why}")
    return choice
