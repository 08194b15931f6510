"""This module turns the results of a search into a selection of files and rows."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import sqlalchemy as sa

from archive.errors import NotFoundError, UsageError
from archive.model.filters import Picks
from archive.model.results import FileEntry, Hit
from archive.store.catalogue.files import get_file_row
from archive.store.db.session import MEMBERS, Session
from archive.store.schema import files, versions

_FINDABLE = (
    sa.select(*versions.c["file_id", "version"], files.c.version.label("current"))
    .join_from(versions, files, files.c.id == versions.c.file_id)
    .where(versions.c.findable, versions.c.file_id.in_(MEMBERS))
)


class _Pick(NamedTuple):
    file_id: int
    version: int | None  # None means the current version.
    part: int | None = None  # None means the whole file.
    row: int | None = None


def is_result(given: object) -> bool:
    return hasattr(given, "colnames") or isinstance(given, Hit | FileEntry)


def _read_table_picks(given: Any) -> Iterator[_Pick]:
    """Yield the picks in an astropy Table, or in one of its rows."""
    table = given.table[[given.index]] if hasattr(given, "table") else given
    if not (key := next((name for name in ("file_id", "id") if name in table.colnames), None)):
        raise UsageError("a table of results needs its column file_id, to say which files it means")
    names = (key, "version", "part", "row") if "row" in table.colnames else (key, "version")
    columns = (table[n].tolist() if n in table.colnames else [None] * len(table) for n in names)
    return map(_Pick, *columns)


def _read_picks(results: Iterable[object]) -> Iterator[_Pick]:
    for result in results:
        if isinstance(result, Hit):
            yield _Pick(result.file_id, result.version, result.part, result.row)
        elif isinstance(result, FileEntry):
            yield _Pick(result.id, result.version)
        elif is_result(result):
            yield from _read_table_picks(result)
        else:
            raise UsageError("give either files or what a search found, but not both")


def resolve_picks(session: Session, results: Sequence[object]) -> Picks:
    picks = set(_read_picks(results))
    stored = session.execute_for_members(_FINDABLE, sorted({pick.file_id for pick in picks}))
    current = {row.file_id: row.current for row in stored}
    findable = {(row.file_id, row.version) for row in stored}
    found, rows = set(), set()
    for file_id, version, part, row in picks:
        if version is None and file_id not in current:
            get_file_row(session, file_id)
            continue  # It was never archived, so no command would act on it.
        key = file_id, version or current[file_id]
        if key not in findable:
            path = get_file_row(session, file_id).path
            raise NotFoundError(f"{path} has changed since that search; search again")
        found.add(key)
        rows.add((*key, part or 0, row))
    whole = any(pick.part is None for pick in picks)
    return Picks(frozenset(found), None if whole else frozenset(rows))
