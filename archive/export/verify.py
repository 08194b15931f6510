"""Regenerate stored versions in memory, and compare them with what was archived."""

from __future__ import annotations

import logging
import math
import os
import random
import re
from collections.abc import Iterator

import sqlalchemy as sa

from archive import formats
from archive.errors import ArchiveError, DatabaseError, IntegrityError, UsageError
from archive.export import regenerate
from archive.export.destinations import digest_on_disk
from archive.formats import reading
from archive.model.filters import Filters
from archive.model.results import Problem
from archive.query import documents, search
from archive.store import catalogue, contents, integrity, staging
from archive.store.database import Database, RejectedError
from archive.store.schema import files, versions
from archive.store.session import Session

log = logging.getLogger("archive")

_STALE = "its observations disagree with its rows. `archive reindex` rebuilds them"
_OTHER = versions.alias()
_SHARED = sa.exists().where(
    _OTHER.c.content_id == versions.c.content_id,
    (_OTHER.c.file_id != versions.c.file_id) | (_OTHER.c.version != versions.c.version),
)
_HISTORY = (
    sa.select(*files.c["path", "folder", "name"], *versions.c["version", "content_id"])
    .add_columns(_SHARED.label("shared"))
    .join_from(files, versions, versions.c.file_id == files.c.id)
    .where(files.c.id == sa.bindparam("file_id"))
    .order_by(versions.c.version)
)


def parse_share(given: object) -> float:
    """From "5%", or from a fraction."""
    match = re.fullmatch(r"\s*(\d*\.?\d+)\s*(%?)\s*", "1" if given is None else str(given))
    share = float(match[1]) / (100 if match[2] else 1) if match else 0
    if not 0 < share <= 1:
        raise UsageError(f"--sample takes a share such as 5%, not {given!r}")
    return share


def _examine(session: Session, version: catalogue.Version, *, index: bool) -> str | None:
    document = contents.load(session, version.content_id)
    index = index and formats.find(document.kind) is not None
    if index and not integrity.observations_agree(
        session, version.content_id, reading.observations(document, version.label)
    ):
        problem = _STALE
    else:
        problem = None
    for summary in document.summaries:
        summary.data.read(0, summary.data.size)
    if version.complete:
        documents.check(document, version.sha256)
    elif not version.digest.startswith(
        staging.outline_digest(document, formats.or_plain(document).write)
    ):
        raise IntegrityError("the stored rows give other bytes than were indexed")
    return problem


def examine(database: Database, file_id: int, number: int, *, index: bool = True) -> str | None:
    """What is wrong with one version. Each has a snapshot of its own, as a failure may end it."""
    try:
        with database.read() as session:
            version = catalogue.find_version(session, file_id, number)
            if version is None:
                return None  # forgotten meanwhile, or reported among the broken entries
            return _examine(session, version, index=index)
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
        unedited = catalogue.entry(session, file_id).source_digest
    if digest_on_disk(version.path, 2**62) not in (version.digest, unedited or version.digest):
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
) -> Iterator[Problem]:
    """A content that several files share is read once, and named for each."""
    with database.read() as session:
        ids = _chosen([file.id for file in search.entries(session, filters) if file.version], share)
        whole = filters == Filters() and share == 1
        found = [
            Problem(database.name, None, f"the database file is damaged: {page}")
            for page in (integrity.broken_pages(session) if whole else ())
        ]
        wanted = set() if whole else set(ids)
        found += [
            Problem(entry.path, entry.version, "its entry in the catalogue is damaged")
            for entry in integrity.broken_entries(session)
            if whole or entry.id in wanted
        ]
        suspects = integrity.suspects(session)
    yield from found
    shared: dict[int, str | None] = {}
    damaged, cleared, checked, away = set(), [], 0, 0
    try:
        for file_id in ids:
            with database.read() as session:
                history = session.all(_HISTORY, file_id=file_id)
            for row in history:
                if row.content_id in shared:
                    problem = shared[row.content_id]
                else:
                    problem = examine(database, file_id, row.version, index=index)
                if row.shared:
                    shared[row.content_id] = problem
                checked += 1
                if problem:
                    damaged.add(row.content_id)
                    yield Problem(row.path, row.version, problem)
                elif row.content_id in suspects:
                    cleared.append(row.content_id)
            if originals and history:
                latest = history[-1]
                if catalogue.is_gone(os.path.join(latest.folder, latest.name)):
                    away += 1
                elif problem := _against_original(database, file_id):
                    yield Problem(latest.path, latest.version, problem)
    finally:
        integrity.mark_suspect(database, damaged)
    integrity.clear_suspects(database, cleared)
    log.info("Checked %s versions of %s files.", f"{checked:,}", f"{len(ids):,}")
    if away:
        log.warning(
            "%s originals are no longer on disk, so they could not be compared.", f"{away:,}"
        )
