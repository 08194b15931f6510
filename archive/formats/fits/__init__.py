"""Any FITS file, and the base of the formats that are built on FITS."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from archive.blobs import Blob
from archive.formats.base import Breach, Format
from archive.formats.fits import checksums, hdus, observations, rules, values
from archive.model import Document, Observation, Part
from archive.records import Cells


class Fits(Format):
    kind = "fits"
    rules = rules.RULES

    def recognises(self, head: bytes) -> bool:
        return type(self) is Fits and hdus.starts_file(head)

    def read(self, source: Blob) -> Document:
        return Document(self.kind, hdus.read_parts(source))

    def write(self, document: Document) -> Iterator[bytes]:
        return hdus.write_parts(document.parts)

    def observations(self, document: Document) -> Iterable[Observation]:
        return observations.observations(document.parts)

    def check(self, document: Document, file_name: str) -> Iterator[Breach]:
        return rules.check(document)

    def prepare_check(self, document: Document) -> None:
        for part in filter(checksums.has_sums, document.parts):
            part.data, part.heap = checksums.Summed(part.data), checksums.Summed(part.heap)

    def array(self, part: Part, rows: Sequence[int] | None) -> np.ndarray:
        return values.image(part, rows)

    def columns(
        self, document: Document, part: Part, rows: Sequence[int] | None
    ) -> list[tuple[str, Cells, str]]:
        if part.type == "groups":
            return [(name, Cells(v), "") for name, v in values.group_columns(part, rows).items()]
        found = super().columns(document, part, rows)
        assert part.layout is not None
        for n, column in enumerate(part.layout.columns):
            if column.kind == "heap" and column.width:
                name, descriptors, unit = found[n]
                found[n] = name, Cells(values.heap_cells(part, n, descriptors.values)), unit
        return found
