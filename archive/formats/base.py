"""What a format must do, and what it may."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import ClassVar

import numpy as np

from archive import records
from archive.blobs import Blob
from archive.errors import UsageError
from archive.model import Document, Observation, Part, PublicTable
from archive.records import Cells


class Format:
    kind: ClassVar[str]
    public_tables: ClassVar[tuple[PublicTable, ...]] = ()

    def recognises(self, head: bytes) -> bool:
        """Whether a file that starts with these bytes is to be read by this format."""
        return False

    def read(self, source: Blob) -> Document:
        """Take a file apart without loading its data. Raises DamagedFileError."""
        raise NotImplementedError

    def claims(self, document: Document) -> bool:
        """For a format built on another: whether a document that the other read is its own."""
        return False

    def adopt(self, document: Document) -> None:
        """Mark the tables that have public names, add derived columns and gather summaries."""

    def write(self, document: Document) -> Iterator[bytes]:
        """The file's bytes. Each blob must be read once, in order, through `pieces`."""
        for part in document.parts:
            yield b"".join(card.image for card in part.cards) + (part.header_end or b"")
            yield from part.data.pieces()

    def observations(self, document: Document) -> Iterable[Observation]:
        raise NotImplementedError

    def derive(
        self, document: Document, part: Part, numbers: np.ndarray, cells: dict[str, Cells]
    ) -> dict[str, Cells]:
        """The derived columns of the rows with these numbers. They must not depend on cards."""
        return {}

    def healpix(self, document: Document, file_name: str) -> tuple[int, int] | None:
        """The nside and nested pixel that the whole file stands for."""
        return None

    def array(self, part: Part, rows: Sequence[int] | None) -> np.ndarray:
        if rows is not None:
            raise UsageError("it holds opaque bytes, which have no rows")
        return np.frombuffer(part.data.read(0, part.data.size), np.uint8)

    def columns(
        self, document: Document, part: Part, rows: Sequence[int] | None
    ) -> list[tuple[str, Cells, str]]:
        """The name, physical values and unit of each column of a table."""
        if part.layout is None:
            raise UsageError("it is not a table")
        numbers, raw = records.load_rows(part, rows)
        stored = {
            n: records.decode(column, raw)
            for n, column in enumerate(part.layout.columns)
            if not column.derived
        }
        named = {part.layout.columns[n].name: cells for n, cells in stored.items()}
        more = self.derive(document, part, numbers, named)
        return [
            (column.name, stored[n] if n in stored else more[column.name], column.unit)
            for n, column in enumerate(part.layout.columns)
        ]
