"""New files that hold only the matching records."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from archive import formats
from archive.errors import UsageError
from archive.export import regenerate
from archive.export.targets import Folder, Result
from archive.formats import KINDS
from archive.formats.base import NothingLeft, Selection
from archive.formats.eso import roles
from archive.model.documents import Document, Part
from archive.model.filters import Filters
from archive.query import documents, search
from archive.sky.numbers import number
from archive.store.catalogue import Version, readable
from archive.store.database import Database
from archive.store.session import Session

MERGED_KINDS = ("desi-spectra", "hipparcos-fovc")
_CUT_BY_ROWS = (*MERGED_KINDS, "hipparcos-star", "cmunipack")


def parse_range(given: Any) -> tuple[float, float] | None:
    """In nm, from "650nm:660nm" or from two quantities. An end may be left open."""
    if given is None:
        return None
    try:
        if not isinstance(given, str):
            low, high = (float(end.to_value("nm")) for end in given)
        else:
            text = given.replace("Å", "AA").replace("µ", "u").replace("μ", "u")
            ends = [
                re.fullmatch(r"\s*([\d.]*(?:e[+-]?\d+)?)\s*([A-Za-z]*)\s*", end)
                for end in text.split(":")
            ]
            unit = next(end[2] for end in reversed(ends) if end[2])  # type: ignore[index]
            low, high = (
                number(end[1]) * roles.nanometres(end[2] or unit) if end[1] else default  # type: ignore[index, operator]
                for end, default in zip(ends, (0, float("inf")), strict=True)
            )
        if low < high:
            return low, high
    except (TypeError, ValueError, AttributeError, StopIteration):
        pass
    raise UsageError(f"{given!r} is not a range of wavelengths: write 650nm:660nm or 6500AA:6600AA")


def history(action: str, sources: Sequence[Version]) -> list[str]:
    """Each hash has a line of its own, so that it fits one card."""
    return [
        line
        for source in sources
        for line in (
            f"Skyledger {action} from {readable(source.name)}",
            f"SHA-256 {source.digest}"
            if source.complete
            else "Its hash is unknown: it was only indexed",
        )
    ]


def new_file(
    kind: str, parts: list[Part], action: str, sources: Sequence[Version]
) -> Iterator[bytes]:
    writer = formats.of(Document(kind, parts))
    yield from writer.write(Document(kind, writer.finish(parts, history(action, sources))))


def _selection(
    session: Session, filters: Filters, version: Version, wavelengths: tuple[float, float] | None
) -> Selection:
    matched = None
    if filters.on_observations and version.kind in _CUT_BY_ROWS:
        within = replace(filters, file_ids=(version.file_id,), conditions=(), globs=())
        if version.kind == "cmunipack":
            within = replace(within, names=())  # the name is the frame's; its stars have none
        matched = [
            (row[3], row[4]) for row in search.observations(session, within, order=search.BY_FILE)
        ]
    return Selection(
        matched, bool(filters.cone or filters.pixel), filters.after, filters.before, wavelengths
    )


def extract(
    database: Database,
    filters: Filters,
    folder: Folder,
    wavelengths: tuple[float, float] | None,
    *,
    merge: bool,
) -> Iterator[Result]:
    def act(session: Session, version: Version, relative: bytes) -> Result:
        with documents.opened(session, version) as document:
            try:
                parts = formats.of(document).select(
                    document, _selection(session, filters, version, wavelengths)
                )
            except NothingLeft as reason:
                return Result(version.label, notes=(f"left out: {reason}",))
            if parts is None:
                result = regenerate.exact(folder, document, version, relative)
                wcs = document.find("WCS")
                if version.kind == "cmunipack" and filters.cone and not (wcs and wcs.cards[1:]):
                    result = result._replace(
                        notes=(*result.notes, "written whole, since it has no WCS to pick stars by")
                    )
            else:
                pieces = new_file(document.kind, parts, "extracted this", [version])
                target, written = folder.write(relative, pieces, version.compression)
                result = Result(
                    version.label, target, notes=regenerate.caveats(version), written=written
                )
        uncut = wavelengths and version.kind != "eso-spectrum"
        return (
            result._replace(notes=(*result.notes, "--wavelength cuts only ESO spectra"))
            if uncut
            else result
        )

    kinds = filters.kinds or KINDS
    if merge:
        from archive.export import merging

        for kind, merger in zip(MERGED_KINDS, (merging.desi, merging.fovc), strict=True):
            if kind in kinds:
                with database.read() as session:
                    yield from merger(session, replace(filters, kinds=(kind,)), folder)
        filters = replace(filters, kinds=tuple(kind for kind in kinds if kind not in MERGED_KINDS))
    if filters.kinds or not merge:
        yield from regenerate.each_file(database, filters, act)
