"""This module gathers what one DESI file gives to each HDU of a merge."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from archive.formats.desi import companions, cut, files
from archive.formats.file_access import ArchivedFile
from archive.formats.fits import hdus
from archive.formats.fits.write import merge_inputs
from archive.formats.fits.write.hdus import descriptive_cards
from archive.formats.fits.write.merge_inputs import HduPiece
from archive.model.documents import Card, Document

REDSHIFTS = "REDSHIFTS"
# The pipeline keeps these tables in other files, but desispec also reads them among the spectra.
_REDSHIFT_TABLES_BY_PREFIX = {"redrock": REDSHIFTS, "zbest": "ZBEST", "rrmodel": REDSHIFTS}


@dataclass
class MergeInput:
    """This is what one file gives to a merge, by the name of each HDU.

    Among the rows of a piece, -1 stands for one that its file lacks.
    """

    targets: np.ndarray  # This has the TARGETID of each spectrum.
    files: list[ArchivedFile]
    primary: list[Card]
    names: list[str] = field(default_factory=list)  # They are in the file's order.
    aligned: dict[str, HduPiece] = field(
        default_factory=dict
    )  # These have a row for each spectrum.
    by_target: dict[str, HduPiece] = field(default_factory=dict)  # These repeat a TARGETID.
    apart: dict[str, HduPiece] = field(default_factory=dict)  # These hold for all spectra.


def _name_hdus(document: Document) -> Iterator[tuple[int, str]]:
    """Yield each HDU's number and a distinct name, except for an empty primary HDU."""
    for number, part in enumerate(document.parts):
        if (number or part.data.size) and part.type != hdus.TRAILER_TYPE:
            is_named = number and part.name and document.index(part.name) == number
            yield number, part.name.upper() if is_named else f"HDU {number}"


def _add_own_hdus(
    share: MergeInput, file: ArchivedFile, document: Document, rows: np.ndarray
) -> None:
    spectra = files.fibermap_index(document)
    links = {link.part: link for link in cut.find_links(document, spectra, spectra)}
    for number, name in _name_hdus(document):
        share.names.append(name)
        link, ids = links.get(number), files.read_target_ids(document.parts[number])
        if number == spectra or (link and link.follow is None):
            share.aligned[name] = merge_inputs.make_piece(file.open, document, number, rows)
        elif link is None or ids is None:
            share.apart[name] = merge_inputs.make_piece(file.open, document, number)
        elif name != files.EXPOSURES_HDU and files.are_distinct(ids):
            found = companions.find_first_rows(ids, share.targets)
            share.aligned[name] = _piece_with_gaps(file, document, number, found)
        else:
            share.by_target[name] = merge_inputs.make_piece(
                file.open, document, number, link.rows(rows)
            )


def _piece_with_gaps(
    file: ArchivedFile, document: Document, number: int, rows: np.ndarray
) -> HduPiece:
    return merge_inputs.make_piece(file.open, document, number, rows[rows >= 0])._replace(rows=rows)


def _add_redshifts_and_models(share: MergeInput, file: ArchivedFile, table: str) -> None:
    """Add from a file of fitted redshifts the table and the models that the share lacks."""
    with file.open() as document:
        if (ids := files.read_target_ids(files.find_table_hdu(document, table))) is None:
            return
        rows = companions.find_first_rows(ids, share.targets)
        offered = {REDSHIFTS: document.index(table) or 0} | {
            name: number
            for number, name in _name_hdus(document)
            if name.endswith("_MODEL") and files.count_spectra(document.parts[number]) == len(ids)
        }
        wanted = [name for name in offered if name not in share.names and (rows >= 0).any()]
        for name in wanted:
            share.aligned[name] = _piece_with_gaps(file, document, offered[name], rows)
        share.names += wanted
        share.files += [file] if wanted else []


def read_merge_input(file: ArchivedFile, chosen: list[int]) -> MergeInput:
    rows = np.array(chosen)
    with file.open() as document:
        ids = files.read_target_ids(document.parts[files.fibermap_index(document)])
        targets = np.full(len(rows), -1) if ids is None else ids[rows]
        share = MergeInput(targets, [file], descriptive_cards(document.parts[0]))
        _add_own_hdus(share, file, document, rows)
    for prefix, other in companions.find_companions(file).items():
        if prefix in _REDSHIFT_TABLES_BY_PREFIX:
            _add_redshifts_and_models(share, other, _REDSHIFT_TABLES_BY_PREFIX[prefix])
    return share
