"""Regenerate stored versions in memory, and compare them with what was archived."""

from __future__ import annotations

import logging
import math
import os
import random
import re
from collections.abc import Iterator
from typing import Any

from archive import formats
from archive.errors import ArchiveError, DatabaseError, IntegrityError, UsageError
from archive.export import regenerate
from archive.export.targets import digest_on_disk
from archive.present.listing import fields
from archive.query import documents, search
from archive.query.filters import Filters
from archive.store import catalogue, contents, integrity, staging
from archive.store.database import Database, RejectedError
from archive.store.session import Session

log = logging.getLogger("archive")

PROBLEMS = fields("path version:integer problem")
_STALE = "its observations disagree with its rows. `archive reindex` rebuilds them"


def parse_share(given: object) -> float:
    """From "5%", or from a fraction."""
    match = re.fullmatch(r"\s*(\d*\.?\d+)\s*(%?)\s*", "1" if given is None else str(given))
    share = float(match[1]) / (100 if match[2] else 1) if match else 0
    if not 0 < share <= 1:
        raise UsageError(f"--sample takes a share such as 5%, not {given!r}")
    return share


def _examine(session: Session, version: catalogue.Version, *, index: bool) -> str | None:
    document = contents.load(session, version.content_id)
    if index and not integrity.observations_agree(
        session, version.content_id, formats.observations(document, version.label)
    ):
        problem = _STALE
    else:
        problem = None
    for summary in document.summaries:
        summary.data.read(0, summary.data.size)
    if version.complete:
        for _ in regenerate.checked(document, version):
            pass
    elif not version.digest.startswith(
        staging.outline_digest(document, formats.of(document).write)
    ):
        raise IntegrityError("the stored rows give other bytes than were indexed")
    return problem


def examine(database: Database, file_id: int, number: int, *, index: bool = True) -> str | None:
    """What is wrong with one version. Each has a snapshot of its own, as a failure may end it."""
    try:
        with database.read() as session:
            sql = (
                "SELECT 1 FROM store_versions v JOIN store_contents c ON c.id = v.content_id WHERE "
                "v.file_id = ? AND v.version = ?"
            )
            if not session.all(sql, file_id, number):
                return None  # forgotten meanwhile, or reported among the broken entries
            return _examine(session, catalogue.version(session, file_id, number), index=index)
    except (IntegrityError, RejectedError) as error:
        return f"{error}. {regenerate.HEAL}"
    except DatabaseError as error:
        if not re.search("malformed|corrupt|invalid page|missing chunk", str(error)):
            raise
        return str(error)
    except (ValueError, TypeError, LookupError, StopIteration, RuntimeError) as error:
        return f"its rows make no sense ({error!r}). {regenerate.HEAL}"


def _against_original(database: Database, file_id: int) -> str | None:
    with database.read() as session:
        version = catalogue.version(session, file_id)
        if not version.complete:
            try:
                with documents.opened(session, version) as document:
                    for part in document.parts:
                        part.data.read(0, 1)
            except ArchiveError as error:
                return str(error).removeprefix(f"{version.label}: ")
            return None
        unedited = session.value("SELECT source_digest FROM store_files WHERE id = ?", file_id)
    if digest_on_disk(version.path) not in (version.digest, unedited or version.digest):
        return "the file on disk differs from what is archived, or cannot be read"
    return None


def _chosen(ids: list[int], share: float) -> list[int]:
    return sorted(random.sample(ids, math.ceil(share * len(ids)))) if share < 1 else ids


def verify(
    database: Database,
    filters: Filters,
    share: float = 1,
    *,
    originals: bool = False,
    index: bool = True,
) -> Iterator[tuple[Any, ...]]:
    """Rows of PROBLEMS. A content that several files share is read once, and named for each."""
    with database.read() as session:
        ids = _chosen(list(search.archived_ids(session, filters)), share)
        whole = filters == Filters() and share == 1
        found: list[tuple[Any, ...]] = [
            (database.name, None, f"the database file is damaged: {page}")
            for page in (integrity.broken_pages(session) if whole else ())
        ]
        wanted = set() if whole else set(ids)
        found += [
            (path, number, "its entry in the catalogue is damaged")
            for file_id, path, number in integrity.broken_entries(session)
            if whole or file_id in wanted
        ]
        suspects = {row[0] for row in session.all("SELECT content_id FROM store_suspects")}
    yield from found
    shared: dict[int, str | None] = {}
    damaged, cleared, checked, away = set(), [], 0, 0
    try:
        for file_id in ids:
            with database.read() as session:
                versions = session.all(
                    "SELECT f.path, f.folder, f.name, v.version, v.content_id, (SELECT "
                    "COUNT(*) FROM "
                    "(SELECT 1 FROM store_versions w WHERE w.content_id = v.content_id LIMIT "
                    "2) two) "
                    "FROM store_files f JOIN store_versions v ON v.file_id = f.id WHERE f.id = ? "
                    "ORDER BY 4",
                    file_id,
                )
            for path, _, _, number, content_id, uses in versions:
                problem = (
                    shared[content_id]
                    if content_id in shared
                    else examine(database, file_id, number, index=index)
                )
                shared |= {content_id: problem} if uses > 1 else {}
                checked += 1
                if problem:
                    damaged.add(content_id)
                    yield path, number, problem
                elif content_id in suspects:
                    cleared.append(content_id)
            if originals and versions:
                path, folder, name, number, *_ = versions[-1]
                if catalogue.is_gone(os.path.join(folder, name)):
                    away += 1
                elif problem := _against_original(database, file_id):
                    yield path, number, problem
    finally:
        integrity.mark_suspect(database, damaged)
    integrity.clear_suspects(database, cleared)
    log.info("Checked %s versions of %s files.", f"{checked:,}", f"{len(ids):,}")
    if away:
        log.warning(
            "%s originals are no longer on disk, so they could not be compared.", f"{away:,}"
        )
