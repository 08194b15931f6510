"""Any FITS file, and the base of the formats that are built on FITS."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import ClassVar

import numpy as np

from archive.errors import UsageError
from archive.formats.base import Breach, Format
from archive.formats.file_access import Holdings, Merged, Refusal, Remark
from archive.formats.fits import (
    checksums,
    conventions,
    decode_data,
    hdus,
    previews,
    products,
    rules,
)
from archive.formats.fits.curves import points
from archive.formats.fits.keywords import conflicts
from archive.formats.fits.spectra import arrays
from archive.formats.fits.tables import vo_columns
from archive.formats.fits.write import cells, cut, edit_header, merge, repair
from archive.formats.fits.write.hdus import each_with_rows, finish
from archive.formats.linked_rows import Link, Rows
from archive.formats.selection import Selection
from archive.model import vo
from archive.model.blobs import Blob, Joined, Rebuilt
from archive.model.curves import CurveRequest, Measurement
from archive.model.documents import Document, Part, Value
from archive.model.filters import Filters
from archive.model.observations import Observation, Origin, Sources
from archive.model.previews import Preview
from archive.model.records import Cells
from archive.model.spectra import Spectrum


def _hdu_blobs(part: Part) -> list[Blob]:
    if part.type == hdus.TRAILER:
        return [part.data]
    padding = Rebuilt(lambda: hdus.standard_padding(part) if part.padding is None else part.padding)
    return [Rebuilt(partial(hdus.header_bytes, part)), part.data, part.heap, padding]


class Fits(Format):
    kind = "fits"
    rules = rules.RULES
    repairable: ClassVar[tuple[str, ...]] = ("fits.date", "fits.keyword-type")
    media_type = "application/fits"
    structural: ClassVar[str] = ""  # more keywords that no edit may touch, as a regular expression

    def recognises(self, head: bytes) -> bool:
        return type(self) is Fits and hdus.starts_file(head)

    def read(self, source: Blob) -> Document:
        return Document(self.kind, hdus.read_parts(source))

    def file_blob(self, document: Document) -> Blob:
        return Joined(blob for part in document.parts for blob in _hdu_blobs(part))

    def observations(self, document: Document) -> Iterable[Observation]:
        return conventions.headers(document.parts).found

    @property
    def _reads_tables(self) -> bool:
        """A format that has its own observations knows best what its tables hold."""
        return type(self).observations is Fits.observations

    def index(self, document: Document) -> Iterable[Observation | Sources]:
        if self._reads_tables and any(
            part.rows or part.type == "groups" or arrays.may_hold(part) for part in document.parts
        ):
            return conventions.of(document).index()
        return self.observations(document)

    def column_roles(self, document: Document) -> dict[int, dict[str, str]]:
        convention = conventions.kept(document)
        tables = convention.tables if self._reads_tables else ()
        return {table.number: found for table in tables if (found := convention.described(table))}

    def describe_columns(self, document: Document, number: int) -> Mapping[int, vo.Column]:
        convention = conventions.kept(document)
        table = next((table for table in convention.tables if table.number == number), None)
        return vo_columns.columns(table, convention.roles(table)) if table else {}

    def origins(self, document: Document) -> Iterable[Origin]:
        return conventions.kept(document).origins() if self._reads_tables else ()

    def conflicts(self, document: Document) -> Iterable[Breach]:
        return conflicts.find(conventions.hdus(document.parts)) if self._reads_tables else ()

    def _has_own(self, method: str) -> bool:
        return getattr(type(self), method) is not getattr(Fits, method)

    def offers(self, method: str) -> bool:
        """A format that has its own observations does not get the spectra of ordinary files."""
        if method == "spectra":
            return self._has_own(method) or self._reads_tables
        return self._has_own(method) if method == "light_curve" else super().offers(method)

    @property
    def indexes_each_spectrum(self) -> bool:
        return not self._has_own("spectra")

    def spectra(self, document: Document, part: int, row: int | None) -> Iterable[Spectrum]:
        return conventions.kept(document).spectra(part, row) if self._reads_tables else ()

    def light_curve(
        self, holdings: Holdings, filters: Filters, request: CurveRequest
    ) -> Iterator[tuple[str, Measurement]]:
        if self._reads_tables and not self.offers("measurements"):
            return points.points(holdings, filters, request)
        return super().light_curve(holdings, filters, request)

    def product_name(self, document: Document, part: int, row: int | None) -> str:
        if self._reads_tables and not self.product:
            return products.name(conventions.kept(document), part, row)
        return super().product_name(document, part, row)

    def healpix(self, document: Document, file_name: str) -> tuple[int, int] | None:
        return conventions.of(document).healpix(file_name) if document.parts[1:] else None

    def links(self, document: Document, number: int) -> Iterable[Link]:
        return conventions.kept(document).links(number)

    def with_rows(self, document: Document, kept: Rows, notes: list[str]) -> list[Part]:
        parts = each_with_rows(document.parts, kept)
        return conventions.kept(document).after_cut(parts, kept, notes)

    def select(self, document: Document, selection: Selection) -> list[Part] | None:
        chosen = conventions.kept(document).leading(cut.chosen(document, selection))
        return self.cut_to(document, chosen, selection.notes)

    def merge(
        self, holdings: Holdings, filters: Filters, wavelengths: tuple[float, float] | None
    ) -> Iterator[Merged | Refusal | Remark]:
        return merge.by_columns(holdings, filters) if self._reads_tables else iter(())

    def check(self, document: Document, file_name: str) -> Iterator[Breach]:
        return rules.check(document)

    def prepare_check(self, document: Document) -> None:
        for part in filter(checksums.has_sums, document.parts):
            part.data, part.heap = checksums.Summed(part.data), checksums.Summed(part.heap)

    def repair(self, document: Document) -> tuple[list[Part], list[str]]:
        return repair.repair(document.parts)

    def finish(self, parts: list[Part], history: Sequence[str]) -> list[Part]:
        return finish(parts, history)

    def edit(
        self, document: Document, part: Part, sets: Mapping[str, Value], deletes: Sequence[str]
    ) -> Part:
        for keyword in (*sets, *deletes):
            if self.structural and re.fullmatch(self.structural, keyword):
                raise UsageError(f"{keyword} is structural in a file of the kind {self.kind}")
        edited = hdus.with_cards(part, edit_header.edited_cards(part, sets, deletes))
        if "EXTNAME" in (*sets, *deletes):
            edited.name = str(
                edited.header.get("EXTNAME") or ("PRIMARY" if part is document.parts[0] else "")
            )
        if part.layout:
            columns = [
                column._replace(unit=str(edited.header.get(key) or ""))
                if (key := f"TUNIT{n}") in (*sets, *deletes)
                else column
                for n, column in enumerate(part.layout.columns, 1)
            ]
            edited.layout = part.layout._replace(columns=tuple(columns))
        return edited

    def with_cells(
        self, document: Document, number: int, column: int, rows: np.ndarray, value: object
    ) -> list[Part]:
        parts = document.parts.copy()
        parts[number] = cells.with_value(parts[number], column, rows, value)
        return parts

    def after_edit(self, document: Document) -> Document:
        parts = [
            checksums.signed(part, [key for key in ("CHECKSUM", "DATASUM") if key in part.header])
            if checksums.has_sums(part) and any(rules.sums(part))
            else replace(part)
            for part in document.parts
        ]
        edited = Document(document.kind, parts)
        self.adopt(edited)
        return edited

    def preview(self, document: Document) -> Preview | None:
        if self._has_own("spectra"):
            return super().preview(document)
        draw = previews.chosen(document, ordinary=self._reads_tables)
        return draw() if draw else None

    def has_preview(self, document: Document) -> bool:
        if self._has_own("preview") or self._has_own("spectra"):
            return True
        return previews.chosen(document, ordinary=self._reads_tables) is not None

    def is_table(self, part: Part) -> bool:
        return part.layout is not None or part.type == "groups"

    def length(self, part: Part) -> int:
        if part.type == "groups":
            return int(str(part.header.get("GCOUNT") or 1))
        return part.rows if part.layout else (hdus.image_axes(part) or [0])[-1]

    def axes(self, part: Part) -> Sequence[int]:
        return hdus.image_axes(part) if part.type in ("image", "compressed-image", "groups") else ()

    def main_header(self, document: Document) -> int:
        """The first, unless it is only the stub before a tile-compressed image."""
        first, *others = document.parts
        stub = not first.data.size and [part.type for part in others] == ["compressed-image"]
        return 1 if stub else 0

    def part_for(self, document: Document, keyword: str) -> int:
        """A column's keyword goes to the first table."""
        tables = [n for n, part in enumerate(document.parts) if part.layout]
        return (
            tables[0]
            if tables and edit_header.OF_COLUMNS.fullmatch(keyword)
            else self.main_header(document)
        )

    def array(self, part: Part, rows: Sequence[int] | None) -> np.ndarray:
        return decode_data.image(part, rows)

    def columns(
        self, document: Document, part: Part, rows: Sequence[int] | None
    ) -> list[tuple[str, Cells, str]]:
        if part.type == "groups":
            return [
                (name, Cells(v), "") for name, v in decode_data.group_columns(part, rows).items()
            ]
        found = super().columns(document, part, rows)
        assert part.layout is not None
        for n, column in enumerate(part.layout.columns):
            if column.kind == "heap" and column.width:
                name, descriptors, unit = found[n]
                found[n] = name, Cells(decode_data.heap_cells(part, n, descriptors.values)), unit
        return found
