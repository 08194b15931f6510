"""What a format must do, and what it may."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, ClassVar, Literal

import numpy as np

from archive.errors import UsageError
from archive.formats import previews
from archive.formats.file_access import Holdings, Merged, Refusal, Remark, position_of
from archive.formats.linked_rows import Link, Rows, kept_with
from archive.formats.selection import Companion, Selection, Uncut
from archive.model import records, vo
from archive.model.blobs import Blob, Bytes, Joined
from archive.model.curves import CurveRequest, Measurement
from archive.model.documents import Column, Document, Layout, Part, PublicTable, Value
from archive.model.filters import Filters
from archive.model.frame_types import Product
from archive.model.observations import Observation, Origin, Sources
from archive.model.previews import Preview
from archive.model.records import Cells
from archive.model.results import Hit
from archive.model.spectra import Spectrum

Rules = dict[str, Literal["error", "warning"]]
Breach = tuple[int | None, str, str]  # the part, the rule and the message

_PRODUCT_NAMES = {
    "timeseries": "light curve",
    "event": "event list",
    "visibility": "set of visibilities",
    "measurements": "set of measurements",
}
HEAD = 8192  # bytes that `recognises` is given
OPAQUE = "application/octet-stream"


class Typed(str):
    """A value as it was typed, whose type the keyword decides."""

    @property
    def quoted(self) -> str | None:
        return self[1:-1] if len(self) > 1 and self[0] == self[-1] and self[0] in "'\"" else None


class Format:
    kind: ClassVar[str]
    rules: ClassVar[Rules] = {}
    public_tables: ClassVar[tuple[PublicTable, ...]] = ()
    column_notes: ClassVar[Mapping[str, vo.Column]] = {}  # on those tables' columns, by name
    title: ClassVar[str] = ""  # its files, for messages
    cuts_wavelengths: ClassVar[bool] = False  # in `select` and `merge`
    merges_every_file: ClassVar[bool] = False  # so that none is also written by itself
    # Warnings that `repair` is meant to mend. Like errors, they are reported if they remain.
    repairable: ClassVar[tuple[str, ...]] = ()
    product: ClassVar[Product | None] = None
    calibration_level: ClassVar[int] = 1  # an observation's own `level` may be higher
    media_type: ClassVar[str] = OPAQUE

    @property
    def indexes_each_spectrum(self) -> bool:
        """Whether an observation without a range of wavelengths need not be asked for spectra."""
        return False

    def offers(self, method: str) -> bool:
        """Whether it has its own version of an optional method."""
        return getattr(type(self), method) is not getattr(Format, method)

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

    def file_blob(self, document: Document) -> Blob:
        """Return the whole file. Reading a range of it reads only the parts in that range.

        Its `pieces` must read each blob of the document once, in order, since an ingest stores
        the arrays as they pass. The bytes are not checked against the file's hash.
        """
        return Joined(blob for part in document.parts for blob in part_blobs(part))

    def write(self, document: Document) -> Iterator[bytes]:
        """Yield the whole file in order. A format overrides `file_blob`, and never this."""
        yield from self.file_blob(document).pieces()

    def observations(self, document: Document) -> Iterable[Observation]:
        """What searches find of the file."""
        return ()

    def index(self, document: Document) -> Iterable[Observation | Sources]:
        """`observations`, with those of tables' rows as columns. Not part of the contract."""
        return self.observations(document)

    def column_roles(self, document: Document) -> dict[int, dict[str, str]]:
        """What `index` takes from each table's columns, for people. Not part of the contract."""
        return {}

    def describe_columns(self, document: Document, number: int) -> Mapping[int, vo.Column]:
        """UCDs, words and implied units, by the column's number. Not part of the contract."""
        return {}

    def origins(self, document: Document) -> Iterable[Origin]:
        """What `index` takes from cards, for people. Not part of the contract."""
        return ()

    def conflicts(self, document: Document) -> Iterable[Breach]:
        """Warnings of cards that disagree, for `validate` alone. Not part of the contract."""
        return ()

    def check(self, document: Document, file_name: str) -> Iterable[Breach]:
        """How the document departs from its specification, by the names in `rules`."""
        return ()

    def check_unclaimed(self, document: Document) -> Iterable[Breach]:
        """Why a plain file that calls itself of this kind is not. Not part of the contract."""
        return ()

    def prepare_check(self, document: Document) -> None:
        """Let the next `write` gather what `check` would otherwise read the data again for."""

    def matched(self, document: Document, selection: Selection) -> Rows:
        """The rows of its tables that a selection means."""
        return selection.rows(document)

    def whole_records(self, document: Document, rows: Rows) -> Rows:
        """In place of rows that cannot be kept or deleted alone, the records that they are of."""
        return rows

    def links(self, document: Document, number: int) -> Iterable[Link]:
        """The parts whose rows follow those of a table."""
        return ()

    def with_rows(self, document: Document, kept: Rows, notes: list[str]) -> list[Part]:
        """All parts, some with only the given rows, and with the counts that go with them."""
        raise Uncut(f"a file of the kind {self.kind} cannot be cut")

    def cut_to(self, document: Document, chosen: Rows, notes: list[str]) -> list[Part] | None:
        """With only these rows and those that belong to them. None if that leaves out nothing."""
        kept = kept_with(self.whole_records(document, chosen), partial(self.links, document))
        fewer = {n: rows for n, rows in kept.items() if len(rows) < self.length(document.parts[n])}
        return self.with_rows(document, fewer, notes) if fewer else None

    def select(self, document: Document, selection: Selection) -> list[Part] | None:
        """The parts of a file with only the selected records; None if it matches as a whole."""
        return self.cut_to(document, self.matched(document, selection), selection.notes)

    def companions(
        self, document: Document, selection: Selection, name: str
    ) -> Iterable[Companion]:
        """What belongs beside this result of `select`, which is written under that name."""
        return ()

    def merge(
        self, holdings: Holdings, filters: Filters, wavelengths: tuple[float, float] | None
    ) -> Iterator[Merged | Refusal | Remark]:
        """The matching records of its files, regrouped into new ones."""
        return iter(())

    def repair(self, document: Document) -> tuple[list[Part], list[str]]:
        """The parts with what can be derived mended, and a line for each change."""
        return document.parts, []

    def finish(self, parts: list[Part], history: Sequence[str]) -> list[Part]:
        """The last touches to a new file. `history` names its sources."""
        return parts

    def edit(
        self, document: Document, part: Part, sets: Mapping[str, Value], deletes: Sequence[str]
    ) -> Part:
        """The part with other cards and the same data. Raises UsageError to refuse."""
        raise UsageError(f"a file of the kind {self.kind} cannot be edited")

    def with_cells(
        self, document: Document, number: int, column: int, rows: np.ndarray, value: object
    ) -> list[Part]:
        """All parts, with this value in some rows of a table. Raises UsageError to refuse.

        A part keeps its blobs only if its data stay the same, with their derived columns.
        """
        raise UsageError(f"a file of the kind {self.kind} cannot be edited")

    def after_edit(self, document: Document) -> Document:
        """Bring the cards and summaries that depend on the rest up to date."""
        return document

    def spectra(self, document: Document, part: int, row: int | None) -> Iterable[Spectrum]:
        """The spectra, one for each channel, of the observation with this part and row."""
        return ()

    def redshift(self, archive: Callable[[str], Holdings], hit: Hit) -> float | None:
        """That of a spectrum, where another file has it. `archive` gives the files of a kind."""
        return None

    def product_name(self, document: Document, part: int, row: int | None) -> str:
        """What an observation is, for a message."""
        return _PRODUCT_NAMES.get(self.product or "", self.product or f"{self.kind} record")

    def measurements(self, document: Document, part: int, row: int | None) -> Iterable[Measurement]:
        """The points of a light curve that the observation with this part and row holds."""
        return ()

    def light_curve(
        self, holdings: Holdings, filters: Filters, request: CurveRequest
    ) -> Iterator[tuple[str, Measurement]]:
        """One object's points, each with the path of its file, in any order."""
        if request.is_by_id or request.column or not self.offers("measurements"):
            return
        for file, hits in holdings.by_file(filters):
            with file.open() as document:
                for hit in {(hit.part, hit.row): hit for hit in hits}.values():
                    for found in self.measurements(document, hit.part, hit.row):
                        if filters.during(found.mjd) and request.quantity in (None, found.quantity):
                            band, source = found.band or hit.band, found.source or hit.object
                            position = found.position or position_of(holdings, hit)
                            yield (
                                file.path,
                                found._replace(band=band, source=source, position=position),
                            )

    def preview(self, document: Document) -> Preview | None:
        """What a picture of the file should show. By default, its first spectra."""
        if self.offers("spectra"):
            return previews.first_spectra(self, document, "The first spectra")
        return None

    def has_preview(self, document: Document) -> bool:
        """Whether to expect one, without reading any data."""
        return self.offers("preview") or self.offers("spectra")

    def is_table(self, part: Part) -> bool:
        return part.layout is not None

    def length(self, part: Part) -> int:
        """The number of rows that `array` and `columns` choose from."""
        return part.rows

    def axes(self, part: Part) -> Sequence[int]:
        """The size of an array along each axis, with the fastest first."""
        return ()

    def main_header(self, document: Document) -> int:
        """The part that takes a new keyword."""
        return next((n for n, part in enumerate(document.parts) if part.cards), 0)

    def part_for(self, document: Document, keyword: str) -> int:
        """The part that takes this keyword, if none has it yet."""
        return self.main_header(document)

    def plane(self, document: Document, name: str) -> np.ndarray | None:
        """An image that is packed inside another."""
        return None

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
        for n, (values, _) in stored.items():
            if part.layout.columns[n].null is not None and values.dtype.kind == "f":
                stored[n] = Cells(values, np.isnan(values))
        return [
            (column.name, stored[n] if n in stored else more[column.name], column.unit)
            for n, column in enumerate(part.layout.columns)
        ]


def part_blobs(part: Part) -> list[Blob]:
    """Return the bytes of a part in their usual order: header, data, heap and padding."""
    header = b"".join(card.image for card in part.cards) + (part.header_end or b"")
    return [Bytes(header), part.data, part.heap, Bytes(part.padding or b"")]


def without_trailer(document: Document) -> tuple[list[Part], list[str]]:
    """A repair for formats that keep stray bytes at the end in a part named TRAILER."""
    kept = [part for part in document.parts if part.name != "TRAILER"]
    trailer = document.find("TRAILER")
    return kept, [f"dropped {trailer.data.size} bytes after the last record"] if trailer else []


def some(words: Iterable[str]) -> str:
    """A list for a message, cut short if it is long."""
    words = list(words)
    return ", ".join(words[:8]) + (f" and {len(words) - 8} more" if len(words) > 8 else "")


def public_table(name: str, description: str, columns: Sequence[Column]) -> PublicTable:
    types = tuple((column.name, records.sql_type(column)) for column in columns)
    return PublicTable(name, description, types, tuple((c.name, c.unit) for c in columns if c.unit))


def summary(
    name: str, public: str, columns: Sequence[Column], rows: Sequence[Sequence[Any]]
) -> Part:
    """A table made of values from cards."""
    arrays = []
    for n, column in enumerate(columns):
        if column.dtype == "O":
            arrays.append(np.array([row[n].encode()[:1000] for row in rows], "S"))
        else:
            arrays.append(np.array([row[n] for row in rows], f"<{column.dtype}"))
    stored = (
        records.scalar(c.name, a.dtype.str, unit=c.unit)
        for c, a in zip(columns, arrays, strict=True)
    )
    table = np.rec.fromarrays(arrays)
    layout = Layout(table.itemsize, records.packed(*stored), public)
    return Part(name, "summary", [], Bytes(table.tobytes()), layout)
