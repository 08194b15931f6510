"""A new version of a file with a changed header. It shares the data of the old one."""

from __future__ import annotations

import hashlib
import logging
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from archive import formats
from archive.errors import ArchiveError, DatabaseError, IncompleteError, UsageError
from archive.export import regenerate
from archive.formats import reading
from archive.formats.base import Typed
from archive.model.arguments import PartRef
from archive.model.documents import Card, Document, Value, normal_keyword
from archive.model.filters import Filters
from archive.model.results import Change, plain
from archive.query import documents, search
from archive.query import filters as filtering
from archive.store import catalogue, contents, headers, observations, recording, staging, views
from archive.store.catalogue import Version
from archive.store.database import Database

log = logging.getLogger("archive")


class Request(NamedTuple):
    sets: dict[str, Value]
    deletes: list[str]
    part: PartRef


def request(
    sets: Mapping[str, object] | Iterable[str] | str | None,
    deletes: Iterable[str] | str | None,
    part: PartRef,
) -> Request:
    values: dict[str, Value] = {}
    if isinstance(sets, Mapping):
        for key, value in sets.items():
            value = value.item() if hasattr(value, "item") else value
            if not isinstance(value, Value):
                raise UsageError(f"{key}: a header holds text, numbers and logicals, not {value!r}")
            values[normal_keyword(key)] = value
    else:
        for text in [sets] if isinstance(sets, str) else sets or ():
            key, equals, value = text.partition("=")
            if not equals or not key.strip():
                raise UsageError(f"--set takes KEY=VALUE, not {text!r}")
            key = normal_keyword(key)
            if key in values and key not in ("HISTORY", "COMMENT"):
                raise UsageError(f"{key} is set twice")
            values[key] = Typed(
                f"{values[key]}\n{value.strip()}" if key in values else value.strip()
            )
    removed = filtering.keywords(deletes)
    if not (values or removed):
        raise UsageError("say what to change, with --set KEY=VALUE or --delete KEY")
    if both := values.keys() & set(removed) - {"HISTORY", "COMMENT"}:
        raise UsageError(f"{min(both)} cannot be both set and deleted")
    return Request(values, removed, part)


def _shown(value: Value) -> str | None:
    return None if value is None else str(plain(value))


def _latest(cards: Sequence[Card]) -> Value:
    """The value that an edit gave a keyword, from the cards that now bear it."""
    if not cards:
        return None
    return cards[-1].value if cards[0].keyword in ("HISTORY", "COMMENT") else cards[0].value


def _apply(
    document: Document, asked: Request, label: str, new_version: int
) -> tuple[Document, list[Change]]:
    editor = formats.of(document)
    by_part: dict[int, list[str]] = {}
    for keyword in dict.fromkeys([*asked.deletes, *asked.sets]):
        holders = [n for n, part in enumerate(document.parts) if keyword in part.header]
        if keyword in ("HISTORY", "COMMENT") or asked.part is not None:
            holders = [] if asked.part is None else [documents.part_number(document, asked.part)]
        number = holders[0] if holders else editor.part_for(document, keyword)
        if number >= len(document.parts):
            raise UsageError("that part is a summary of the frames' cards; edit those")
        if holders[1:]:
            log.warning(
                "%s: %s also stands in part %s, which --part can change",
                label,
                keyword,
                holders[1],
            )
        by_part.setdefault(number, []).append(keyword)
    parts, changes = document.parts.copy(), []
    for number, keywords in by_part.items():
        sets = {key: asked.sets[key] for key in keywords if key in asked.sets}
        old = parts[number]
        parts[number] = new = editor.edit(
            document, old, sets, [k for k in keywords if k in asked.deletes]
        )
        for key in keywords:
            before, after = ([c for c in part.cards if c.keyword == key] for part in (old, new))
            if before != after:
                values = _shown(old.header.get(key)), _shown(_latest(after))
                changes.append(Change(label, new_version, number, key, *values))
    if not changes:
        return document, []
    edited = editor.after_edit(Document(document.kind, parts))
    if reading.kind_of(edited) != document.kind:
        raise UsageError(f"after that change it would no longer be of the kind {document.kind}")
    return edited, changes


def _store(
    database: Database, version: Version, edited: Document, digest: str, size: int, change: str
) -> int:
    parts = staging.describe(edited, headers.Templates())
    contents.ensure_layouts(database, [part for part in parts if part.number < 0])
    with database.write(alone=True) as session:
        content_id = contents.find(session, [digest]).get(digest)
        if content_id is None:
            content_id = contents.insert(
                session, [staging.Staged(edited, parts, digest, size, True)]
            )[digest]
            old = {row.number: row for row in contents.part_rows(session, version.content_id)}
            if not old:
                raise UsageError("it was forgotten during the edit")
            for part in parts[: len(edited.parts)]:
                part.shared = old[part.number].data_id, old[part.number].layout_id
            contents.write_parts(
                session, [(content_id, edited, part) for part in parts], reading.derive
            )
            stored = contents.load(session, content_id)
            observations.write_all(session, content_id, reading.observations(stored, version.label))
        number = recording.add_edit(session, version, content_id, change)
        if version.current:
            pixel = formats.of(edited).healpix(edited, os.fsdecode(version.name))
            recording.set_pixel(session, version.file_id, pixel)
    return number


def _edit_one(
    database: Database, key: tuple[int, int], asked: Request, dry_run: bool
) -> list[Change]:
    with database.read() as session:
        version = catalogue.version(session, *key)
        with documents.opened(session, version) as document:
            if not version.complete:
                raise UsageError("it was only indexed; ingest it in full before an edit")
            formats.of(document).prepare_check(document)
            # The new hash must not vouch for rows that were already damaged.
            documents.check(document, version.sha256)
            edited, changes = _apply(
                document, asked, version.label, recording.next_number(session, version.file_id)
            )
            if not changes:
                return []
            known = {(f.part, f.rule) for f in regenerate.errors(document, version)}
            broken = {(f.part, f.rule): f for f in regenerate.errors(edited, version)}
            for breach, finding in broken.items():
                if breach not in known:
                    log.warning(
                        "%s: the edit makes it break %s: %s",
                        version.label,
                        finding.rule,
                        finding.message,
                    )
            digest, size = hashlib.sha256(), 0
            for piece in () if dry_run else formats.of(edited).write(edited):
                digest.update(piece)
                size += len(piece)
    if not dry_run:
        told = ", ".join(
            f"deleted {c.keyword}" if c.new is None else f"{c.keyword} = {c.new}" for c in changes
        )
        try:
            number = _store(database, version, edited, digest.hexdigest(), size, f"edited: {told}")
        except UsageError as error:
            raise UsageError(f"{version.label}: {error}") from None
        changes = [replace(change, version=number) for change in changes]
    return changes


def edit(
    database: Database, filters: Filters, asked: Request, *, dry_run: bool
) -> Iterator[Change]:
    """A file that refuses is left as it was, and the rest go on."""
    if filters == Filters():
        raise UsageError("name the files to edit, or give filters; --path '*' takes all")
    with database.read() as session:
        keys = list(search.archived(session, replace(filters, current=not filters.on_content)))
    failures = []
    for key in keys:
        try:
            yield from _edit_one(database, key, asked, dry_run)
        except DatabaseError:
            raise
        except ArchiveError as error:
            if len(keys) == 1:
                raise
            failures.append(str(error))
    if keys and not dry_run:
        views.ensure(database, formats.public_tables())
    if failures:
        raise IncompleteError(failures)
