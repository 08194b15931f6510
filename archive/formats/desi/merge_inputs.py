"""This module gathers what one DESI file gives to each HDU of a merge."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from archive.formats.desi import companions, cut, files
from archive.formats.file_access import HeldFile
from archive.formats.fits import hdus
from archive.formats.fits.write import merge_inputs
from archive.formats.fits.write.hdus import described
from archive.formats.fits.write.merge_inputs import Piece
from archive.model.documents import Card, Document

REDSHIFTS = "REDSHIFTS"
# The pipeline keeps these tables in other files, but desispec also reads them among the spectra.
_ELSEWHERE = {"redrock": REDSHIFTS, "zbest": "ZBEST", "rrmodel": REDSHIFTS}


@dataclass
class Share:
    """This is what one file gives to a merge, by the name of each HDU.

    Among the rows of a piece, -1 stands for one that its file lacks.
    """

    targets: np.ndarray  # This has the TARGETID of each spectrum.
    files: list[HeldFile]
    primary: list[Card]
    names: list[str] = field(default_factory=list)  # They are in the file's order.
    aligned: dict[str, Piece] = field(default_factory=dict)  # These have a row for each spectrum.
    by_target: dict[str, Piece] = field(default_factory=dict)  # These repeat a TARGETID.
    apart: dict[str, Piece] = field(default_factory=dict)  # These hold for all spectra.


def _names(document: Document) -> Iterator[tuple[int, str]]:
    """Yield each HDU's number and a distinct name, except for an empty primary HDU."""
    for number, part in enumerate(document.parts):
        if (number or part.data.size) and part.type != hdus.TRAILER:
            is_named = number and part.name and document.index(part.name) == number
            yield number, part.name.upper() if is_named else f"HDU {number}"


def _add_own(share: Share, file: HeldFile, document: Document, rows: np.ndarray) -> None:
    spectra = files.fibermap(document)
    links = {link.part: link for link in cut.links(document, spectra, spectra)}
    for number, name in _names(document):
        share.names.append(name)
        link, ids = links.get(number), files.target_ids(document.parts[number])
        if number == spectra or (link and link.follow is None):
            share.aligned[name] = merge_inputs.of(file.open, document, number, rows)
        elif link is None or ids is None:
            share.apart[name] = merge_inputs.of(file.open, document, number)
        elif name != files.EXPOSURES and files.are_distinct(ids):
            found = companions.places(ids, share.targets)
            share.aligned[name] = _with_gaps(file, document, number, found)
        else:
            share.by_target[name] = merge_inputs.of(file.open, document, number, link.rows(rows))


def _with_gaps(file: HeldFile, document: Document, number: int, rows: np.ndarray) -> Piece:
    return merge_inputs.of(file.open, document, number, rows[rows >= 0])._replace(rows=rows)


def _add_fits(share: Share, file: HeldFile, table: str) -> None:
    """Add from a file of fitted redshifts the table and the models that the share lacks."""
    with file.open() as document:
        if (ids := files.target_ids(files.table(document, table))) is None:
            return
        rows = companions.places(ids, share.targets)
        offered = {REDSHIFTS: document.index(table) or 0} | {
            name: number
            for number, name in _names(document)
            if name.endswith("_MODEL") and files.lines(document.parts[number]) == len(ids)
        }
        wanted = [name for name in offered if name not in share.names and (rows >= 0).any()]
        for name in wanted:
            share.aligned[name] = _with_gaps(file, document, offered[name], rows)
        share.names += wanted
        share.files += [file] if wanted else []


def of(file: HeldFile, chosen: list[int]) -> Share:
    rows = np.array(chosen)
    with file.open() as document:
        ids = files.target_ids(document.parts[files.fibermap(document)])
        targets = np.full(len(rows), -1) if ids is None else ids[rows]
        share = Share(targets, [file], described(document.parts[0]))
        _add_own(share, file, document, rows)
    for prefix, other in companions.beside(file).items():
        if prefix in _ELSEWHERE:
            _add_fits(share, other, _ELSEWHERE[prefix])
    return share
