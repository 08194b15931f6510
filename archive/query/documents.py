"""This module opens stored documents, and reads their headers, tables and arrays."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from archive import formats
from archive.errors import (
    MALFORMED_DATA,
    ArchiveError,
    DatabaseError,
    IntegrityError,
    MissingFormatError,
    NotFoundError,
    UsageError,
)
from archive.formats.labels import apply_labels, override_origins
from archive.formats.read import read_document, reread_tables, unpack_content
from archive.model.arguments import PartRef, Rows
from archive.model.blobs import Blob, Relay, open_disk_file
from archive.model.documents import Card, Document, Part
from archive.model.results import to_plain_cell
from archive.model.spans import SpanRecorder
from archive.model.status import CardEntry, OriginEntry, PartEntry, RoleEntry
from archive.model.units import to_astropy_unit
from archive.query import missing_formats
from archive.store.catalogue.files import Version
from archive.store.catalogue.labels import read_labels
from archive.store.content import documents, staging
from archive.store.db.session import Session

if TYPE_CHECKING:
    from astropy.table import Table


class _OriginalFile(Blob):
    """This is the file on disk with an indexed version's arrays. It is opened only if needed."""

    def __init__(self, version: Version, stack: ExitStack) -> None:
        self._version, self._stack = version, stack
        self.size = version.size

    @cached_property
    def _content(self) -> Blob:
        formats.require_format(
            self._version.kind
        )  # Only its format can tell whether it has changed.
        try:
            source = self._stack.enter_context(open_disk_file(self._version.path))
        except OSError as error:
            raise NotFoundError(
                f"it was only indexed, and the original cannot be opened: {error.strerror}"
            ) from None
        try:
            content, _ = unpack_content(source, self._stack, trusted=True)
            document = read_document(content)
            found = staging.hash_without_arrays(
                document, formats.format_or_fallback(document).write
            )
        except (ArchiveError, OSError):
            found = ""
        if (
            staging.indexed_fingerprint(found, source.status.st_mtime_ns) != self._version.digest
            or content.size != self.size
        ):
            raise NotFoundError(
                "it was only indexed, and the original has changed since", remedy="Ingest it again"
            )
        return content

    def read(self, offset: int, count: int) -> bytes:
        return self._content.read(offset, count)


@contextmanager
def open_document(session: Session, version: Version, *, sealed: bool = True) -> Iterator[Document]:
    """Load a version for the length of the block, and give errors in the block the file's name."""
    try:
        with ExitStack() as stack:
            original = None if version.complete else _OriginalFile(version, stack)
            yield documents.load_document(session, version.content_id, original, sealed=sealed)
    except MissingFormatError:
        needs = missing_formats.explain_missing_format(session, version.kind)
        raise MissingFormatError(needs, file=version.label) from None
    except ArchiveError as error:
        if not (error.file or isinstance(error, DatabaseError)):
            error.amend(file=version.label)
        raise


@contextmanager
def open_labelled(session: Session, version: Version) -> Iterator[Document]:
    """Load a version as searches see it, with its labels among its cards."""
    with open_document(session, version) as document:
        yield apply_labels(with_tables(document), read_labels(session, version.label_key))


def with_tables(document: Document) -> Document:
    """Return a document with its tables. Those of a superseded text are read from its bytes."""
    return reread_tables(document) if document.source and not document.parts[1:] else document


def verified_pieces(document: Document, sha256: str | None) -> Iterator[bytes]:
    """Yield the file's bytes. The last piece is held back until any known hash is confirmed."""
    digest, pending = hashlib.sha256(), b""
    with Relay(digest.update) as update:
        for piece in filter(None, formats.format_or_fallback(document).write(document)):
            update(piece)
            yield pending
            pending = piece
    if sha256 not in (None, digest.hexdigest()):
        raise IntegrityError("the stored rows give other bytes than were archived")
    yield pending


def verify_hash(document: Document, sha256: str | None, spans: SpanRecorder | None = None) -> None:
    """Raise IntegrityError unless the document gives the bytes that have this hash.

    If a recorder of `spans` is given, it sees those bytes.
    """
    for piece in verified_pieces(document, sha256):
        if spans:
            spans.add(piece)


def part_number(document: Document, wanted: PartRef) -> int:
    """Find a part by number, name, or name and EXTVER. Summaries are numbered after the parts."""
    parts = document.parts + document.summaries
    text = ",".join(map(str, wanted)) if isinstance(wanted, tuple) else str(wanted).strip()
    if text.removeprefix("-").isdecimal() and -len(document.parts) <= int(text) < len(
        document.parts
    ):
        return int(text) % len(document.parts)
    for n, part in enumerate(parts):
        name = part.name.upper()
        if text.upper() in (name, f"{name},{part.header.get('EXTVER', 1)}"):
            return n
    if text.upper() == "PRIMARY":
        return 0
    names = [f"{n} {part.name}".strip() for n, part in enumerate(document.parts[:30])]
    names += [part.name for part in document.summaries]
    raise NotFoundError(f"it has no part {text}; its parts are {', '.join(names)}")


def stored_part_number(document: Document, wanted: PartRef) -> int | None:
    """Return a part's number, or None for no part or a summary, which stands for the whole file."""
    number = None if wanted is None else part_number(document, wanted)
    return number if number is not None and number < len(document.parts) else None


def find_part(document: Document, wanted: PartRef, holding: str | None = None) -> Part:
    """Return the wanted part, or by default the first that is `holding` a "table" or an "array"."""
    if wanted is not None or holding is None:
        return (document.parts + document.summaries)[part_number(document, wanted or 0)]
    for part in document.parts:
        if holding == "table" and formats.format_or_fallback(document).is_table(part):
            return part
        if holding == "array" and part.layout is None and part.data.size:
            return part
    raise NotFoundError(f"it holds no {holding}")


def _describe_part(document: Document, number: int | None, part: Part) -> PartEntry:
    if part.layout:
        shape = f"{part.rows} rows × {len(part.layout.columns)} columns"
    else:
        shape = " × ".join(map(str, formats.format_or_fallback(document).axes(part)))
    size = part.data.size + part.heap.size
    return PartEntry(
        part=number, name=part.name, type=part.type, cards=len(part.cards), shape=shape, size=size
    )


def describe_parts(document: Document) -> list[PartEntry]:
    parts = [_describe_part(document, n, part) for n, part in enumerate(document.parts)]
    return parts + [_describe_part(document, None, summary) for summary in document.summaries]


def describe_roles(document: Document) -> list[RoleEntry]:
    """Return the roles of columns, or none if they cannot be read, so as to hide nothing else."""
    with suppress(ArchiveError, *MALFORMED_DATA):
        return [
            RoleEntry(part=number, role=role, columns=columns)
            for number, roles in formats.format_of(document).column_roles(document).items()
            for role, columns in roles.items()
        ]
    return []


def describe_origins(document: Document) -> list[OriginEntry]:
    with suppress(ArchiveError, *MALFORMED_DATA):
        found = formats.format_of(document).origins(document)
        return [
            OriginEntry(part=one.part, role=one.role, value=one.value, cards=one.cards)
            for one in (override_origins(found, document.labels) if document.labels else found)
        ]
    return []


def describe_cards(cards: Sequence[Card]) -> list[CardEntry]:
    return [
        CardEntry(keyword=card.keyword, value=to_plain_cell(card.value), comment=card.comment)
        for card in cards
    ]


def read_table(document: Document, wanted: PartRef, rows: Rows) -> Table:
    from astropy.table import Column, MaskedColumn, Table

    reader, part = formats.format_or_fallback(document), find_part(document, wanted, "table")
    built: dict[str, Column] = {}
    columns = reader.columns(document, part, _row_list(rows, reader.length(part)))
    names = {name for name, _, _ in columns}
    for name, (values, missing), unit_text in columns:
        if values.dtype == object and all(isinstance(value, str) for value in values.flat):
            values = values.astype(str)
        count, stem = 1, name
        while name in built or (count > 1 and name in names):
            count += 1
            name = f"{stem}_{count}"
        if missing is not None and missing.any():
            built[name] = MaskedColumn(values, name, mask=missing, unit=to_astropy_unit(unit_text))
        else:
            built[name] = Column(values, name, unit=to_astropy_unit(unit_text))
    return Table(list(built.values()), copy=False)


def read_array(document: Document, wanted: PartRef, rows: Rows) -> np.ndarray:
    reader = formats.format_or_fallback(document)
    if isinstance(wanted, str) and document.index(wanted) is None:
        unpack = reader.packed_images.get(wanted.upper())
        if unpack and (plane := unpack(document)) is not None:
            return plane if rows is None else plane[_row_list(rows, len(plane))]
    part = find_part(document, wanted, "array")
    if part.layout:
        raise UsageError(f"part {part.name or part.type} is a table; use `table`")
    return reader.array(part, _row_list(rows, reader.length(part)))


def _row_list(rows: Rows, count: int) -> Sequence[int] | None:
    if isinstance(rows, slice):
        return range(count)[rows]
    if rows is None:
        return None
    picked = np.atleast_1d(rows)
    if picked.size and picked.dtype.kind not in "iub" or picked.ndim > 1:
        raise UsageError("rows must be whole numbers, a slice or a mask")
    return (np.flatnonzero(picked) if picked.dtype == bool else picked).tolist()
