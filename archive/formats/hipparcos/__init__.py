"""Hipparcos FOVC and STAR files. docs/formats/hipparcos.md says what is inferred."""

from __future__ import annotations

import io
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import ClassVar

import numpy as np

from archive.errors import DamagedFileError, UsageError
from archive.formats import binary_headers
from archive.formats import cell_encoding as cell_values
from archive.formats.base import HEAD, Breach, Format, part_blobs, public_table, without_trailer
from archive.formats.file_access import Holdings, Merged
from archive.formats.hipparcos import curves, cut, framing, merge, rules, structure
from archive.formats.hipparcos.framing import Framing
from archive.formats.linked_rows import Rows
from archive.model import records, vo
from archive.model.blobs import Blob, Bytes, Joined, OpenFile, Window
from archive.model.curves import CurveRequest, Measurement
from archive.model.documents import Card, Document, Part, Value
from archive.model.filters import Filters
from archive.model.observations import Observation
from archive.model.previews import LightCurve
from archive.model.records import Cells

_FRAMING = {
    "FIRSTRUN": "[byte] records before the first block header",
    "FIRSTGAP": "[byte] the first block header, with any padding",
    "RUN": "[byte] records in each later block",
    "GAP": "[byte] each later block header, with any padding",
}
_PREVIEWED = ("idstar", "mjd", "beta1")
_PREVIEWED_CROSSINGS = 20_000
_PREVIEWED_STARS = 8

_SATELLITE = "Hipparcos"


class _BlockedRecords(Blob):
    """These are the records as they lie in the file, with the block headers between them."""

    def __init__(self, data: Blob, gaps: Blob, frames: Framing) -> None:
        self._data, self._gaps, self._frames = data, gaps, frames
        self.size = data.size + gaps.size

    def read(self, offset: int, count: int) -> bytes:
        end = min(offset + count, self.size)
        if offset >= end:
            return b""
        first, last = self._frames.capacity(offset), self._frames.capacity(end)
        data = io.BytesIO(self._data.read(first, last - first))
        gaps = io.BytesIO(self._gaps.read(offset - first, (end - offset) - (last - first)))
        pieces = []
        while True:
            position, unbroken = self._frames.locate(first + data.tell())
            if not (run := data.read(unbroken)):
                return b"".join([*pieces, gaps.read()])
            pieces += [gaps.read(position - offset), run]
            offset = position + len(run)

    def pieces(self) -> Iterator[bytes]:
        # An ingest stores the block headers as they pass through their `pieces`.
        gaps = Bytes(b"".join(self._gaps.pieces()))
        return Blob.pieces(_BlockedRecords(self._data, gaps, self._frames))

    def drop_cache(self) -> None:
        self._data.drop_cache()
        self._gaps.drop_cache()


class _Hipparcos(Format):
    data_type: ClassVar[structure.DataType]
    column_notes = vo.notes("""
        idstar | long | | meta.id;meta.main | Hipparcos number
        beta1 | double | | phot.count | Mean signal
        postyp | long | | meta.code | Which point of a multiple star is meant
    """)

    def recognises(self, head: bytes) -> bool:
        kind = self.data_type
        for header in framing.headers(kind, head):
            after = header.offset + kind.header_size
            # The last word of a STAR header, and the third of a FOVC one, is a time in the mission.
            at = header.offset + (8 if kind is structure.FOVC else 12)
            dated = (
                int.from_bytes(head[at : at + 4], "big" if header.order == ">" else "little")
                > 10**7
            )
            if dated and (
                header.offset or kind is structure.FOVC or len(head) < after + kind.width
            ):
                return True
            search = framing.Search(kind, Bytes(head), header)
            for start in (after, header.offset + kind.width):
                good = search.vouched(Framing(start), 4)
                if good.any() and (dated or good.all()):
                    return True
        return False

    def read(self, source: Blob) -> Document:
        kind = self.data_type
        (offset, order, _), frames, count, _ = framing.find(kind, source)
        cards, slack = binary_headers.read_cards(
            kind.header, source.read(offset, frames.start - offset), order
        )
        cards.append(
            Card("BYTEORDR", "big" if order == ">" else "little", "inferred from LHEADR", b"")
        )
        size = count * kind.width
        parts = [Part("LABEL", "bytes", data=Window(source, 0, offset))] if offset else []
        parts.append(Part("HEADER", "fields", cards, header_end=slack))
        parts.append(
            Part("RECORDS", "table", [], framing.Records(source, frames, size), kind.layout(order))
        )
        if frames.first_gap:
            found = [
                Card(k, n, comment, b"")
                for (k, comment), n in zip(_FRAMING.items(), frames[1:], strict=True)
            ]
            parts.append(Part("BLOCKS", "bytes", found, Bytes(b"".join(frames.gaps(source, size)))))
        if (end := frames.end(size)) < source.size:
            parts.append(Part("TRAILER", "bytes", data=Window(source, end, source.size - end)))
        return Document(self.kind, parts)

    def file_blob(self, document: Document) -> Blob:
        blocks, blobs = document.find("BLOCKS"), list[Blob]()
        for part in document.parts:
            if blocks and part.name == "RECORDS":
                frames = Framing(0, *(int(str(blocks.header[keyword])) for keyword in _FRAMING))
                blobs.append(_BlockedRecords(part.data, blocks.data, frames))
            elif part is not blocks:
                blobs += part_blobs(part)
        return Joined(blobs)

    def with_rows(self, document: Document, kept: Rows, notes: list[str]) -> list[Part]:
        (rows,) = kept.values()
        if document.find("LABEL") or document.find("BLOCKS"):
            notes.append("the new file is bare: its label and block headers cannot be kept true")
        return cut.select(self.data_type, document, rows)

    def with_cells(
        self, document: Document, number: int, column: int, rows: np.ndarray, value: object
    ) -> list[Part]:
        parts, (header, table) = document.parts.copy(), cut.header_and_records(document)
        assert table.layout is not None
        changed = table.layout.columns[column]
        parts[number] = cell_values.with_value(table, changed, rows, value)
        if changed.name.startswith("fmtime"):
            parts[number - 1] = cut.counted(self.data_type, header, parts[number])
        return parts

    def after_edit(self, document: Document) -> Document:
        """The records are found by their contents, so an edit could hide them."""
        with tempfile.TemporaryFile() as spool, suppress(DamagedFileError):
            spool.writelines(self.write(document))
            spool.flush()
            written = OpenFile(spool.fileno(), spool.tell())
            if self.recognises(written.read(0, HEAD)):
                tables = (cut.header_and_records(one)[1] for one in (document, self.read(written)))
                if len({table.rows for table in tables}) == 1:
                    return document
        raise UsageError(
            f"after that change its records could no longer be recognised as {self.data_type.tag}"
        )

    def edit(
        self, document: Document, part: Part, sets: Mapping[str, Value], deletes: Sequence[str]
    ) -> Part:
        kind, order = self.data_type, cut.byte_order(cut.header_and_records(document)[0])
        cards = binary_headers.edited(kind.header, part.cards, sets, deletes, order)
        if cards != part.cards and not framing.headers(
            kind, b"".join(card.image for card in cards)
        ):
            raise UsageError("with that value, the header could no longer be recognised")
        return replace(part, cards=cards)

    def repair(self, document: Document) -> tuple[list[Part], list[str]]:
        return without_trailer(document)

    def check(self, document: Document, file_name: str) -> Iterator[Breach]:
        return rules.check(document, self.data_type)


def _names(idstar: int) -> tuple[str, ...]:
    return (f"HIP {idstar}",) if idstar > 0 else ()


class Fovc(_Hipparcos):
    kind = "hipparcos-fovc"
    product = "timeseries"
    calibration_level = 2
    merges_every_file = True
    data_type = structure.FOVC
    rules = rules.FOVC_RULES
    public_tables = (
        public_table(
            "fovc_crossings", "Hipparcos: field-of-view crossings", structure.fovc_columns("<")
        ),
    )

    def derive(
        self, document: Document, part: Part, numbers: np.ndarray, cells: dict[str, Cells]
    ) -> dict[str, Cells]:
        return structure.fovc_derived(cells)

    def columns(
        self, document: Document, part: Part, rows: Sequence[int] | None
    ) -> list[tuple[str, Cells, str]]:
        """The columns of SQL, and then the frames as vectors and the matrix whole."""
        found = super().columns(document, part, rows)
        v = {name: cells.values for name, cells, _ in found}
        for name, unit in (("weight", ""), ("beta3", "rad"), ("beta3p", "rad")):
            found.append(
                (name, Cells(np.stack([v[f"{name}_{k}"] for k in structure.FRAMES], axis=1)), unit)
            )
        matrix = [[v[name] for name in names] for names in curves.MATRIX]
        return [*found, ("finf", Cells(np.moveaxis(np.array(matrix), 2, 0)), "")]

    def light_curve(
        self, holdings: Holdings, filters: Filters, request: CurveRequest
    ) -> Iterator[tuple[str, Measurement]]:
        return curves.points(holdings, filters, request)

    def merge(
        self, holdings: Holdings, filters: Filters, wavelengths: tuple[float, float] | None
    ) -> Iterator[Merged]:
        return merge.by_star(holdings, filters)

    def preview(self, document: Document) -> LightCurve:
        _, part = cut.header_and_records(document)
        first = self.columns(document, part, range(min(part.rows, _PREVIEWED_CROSSINGS)))
        v = {name: cells.values.tolist() for name, cells, _ in first if name in _PREVIEWED}
        stars = list(dict.fromkeys(v["idstar"]))[:_PREVIEWED_STARS]
        points = [
            curves.signal(mjd, beta1, None, None, f"HIP {star}")
            for star, mjd, beta1 in zip(*(v[name] for name in _PREVIEWED), strict=True)
            if star in stars
        ]
        return LightCurve("Crossings of the first stars", points)

    def repair(self, document: Document) -> tuple[list[Part], list[str]]:
        parts, changes = super().repair(document)
        header, crossings = cut.header_and_records(document)
        broken = {rule for _, rule, _ in self.check(document, "")}
        wanted = {
            key: value
            for key, value in cut.counts(crossings).items()
            if ("fovc.record-count" if key == "NRECBL" else "fovc.time-range") in broken
        }
        changes += [
            f"set {key} to {value}; it was {header.header[key]}" for key, value in wanted.items()
        ]
        cards = binary_headers.with_values(
            structure.FOVC_HEADER, header.cards, wanted, cut.byte_order(header)
        )
        return [replace(part, cards=cards) if part is header else part for part in parts], changes

    def observations(self, document: Document) -> Iterable[Observation]:
        index = document.index("RECORDS") or 0
        part = document.parts[index]
        assert part.layout is not None
        for first, rows in records.batches(part):
            v = {
                c.name: records.decode(c, rows).values
                for c in part.layout.columns
                if c.name.startswith(("id", "fmtime_", "weight"))
            }
            start = v["fmtime_s"] + v["fmtime_us"] / 1e6 - structure.FRAME / 2
            observed = sum(v[f"weight_{k}"] > 0 for k in structure.FRAMES) * structure.FRAME
            columns = (
                v["idstar"],
                structure.utc(start),
                structure.utc(start + 10 * structure.FRAME),
                np.asarray(observed),
            )
            for row, (star, begin, end, exposure) in enumerate(
                zip(*(c.tolist() for c in columns), strict=True), first
            ):
                yield Observation(
                    index,
                    row,
                    _names(star),
                    mjd_start=begin,
                    mjd_end=end,
                    exposure=exposure,
                    band="Hp",
                    instrument=_SATELLITE,
                    facility=_SATELLITE,
                )


class Star(_Hipparcos):
    kind = "hipparcos-star"
    product = "measurements"
    calibration_level = 2
    data_type = structure.STAR
    rules = rules.STAR_RULES
    public_tables = (
        public_table(
            "hipparcos_stars", "Hipparcos: the working star catalogue", structure.star_columns("<")
        ),
    )

    def observations(self, document: Document) -> Iterable[Observation]:
        index = document.index("RECORDS") or 0
        stars = records.read_columns(document.parts[index], ["idstar"])["idstar"].values
        for row, star in enumerate(stars):
            yield Observation(
                index, row, _names(int(star)), instrument=_SATELLITE, facility=_SATELLITE
            )
