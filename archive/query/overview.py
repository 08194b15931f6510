"""What the archive holds: in all, in one file, and in SQL."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from typing import Any

from archive.model.documents import PublicTable
from archive.model.filters import Filters
from archive.present.listing import fields
from archive.query import search
from archive.sky import healpix, names, times
from archive.store import catalogue, layouts, locations, watches
from archive.store.database import Database
from archive.store.session import Session

TABLES = fields("name rows:integer description columns")
FIXED = {
    "files": "Every file that was met, with its current version",
    "observations": "Each mention of an object, an interval or a position",
    "cards": "Every header card",
}


def moment(seconds: float | None) -> str | None:
    """A Unix time, as a UTC date."""
    return None if seconds is None else times.iso(times.UNIX_EPOCH + seconds / times.DAY)


def status(database: Database, session: Session) -> dict[str, Any]:
    holdings = session.all(
        "SELECT f.kind, f.status, COUNT(*), SUM(COALESCE(c.size, f.size, 0)), "
        "SUM(CASE WHEN f.present THEN 0 ELSE 1 END) FROM store_files f "
        "LEFT JOIN store_contents c ON c.id = f.content_id GROUP BY 1, 2 ORDER BY 1 NULLS LAST, 2"
    )
    if session.postgres:
        size = session.value("SELECT pg_database_size(current_database())")
    else:
        size = sum(
            os.path.getsize(p) for p in locations.own_files(database.url)[:1] if os.path.exists(p)
        )
    counts = ("kind", "status", "files", "bytes", "absent")
    return {
        "database": database.name,
        "database_bytes": size,
        "files": sum(row[2] for row in holdings),
        "versions": session.value("SELECT COUNT(*) FROM store_versions"),
        "observations": session.value(
            "SELECT COUNT(*) FROM store_observations o JOIN store_files f ON f.content_id = "
            "o.content_id"
        ),
        "holdings": [
            dict(zip(counts, (*row[:2], *map(int, row[2:])), strict=True)) for row in holdings
        ],
        "watches": [_watch(session, watch) for watch in watches.every(session)],
        "failures": recent(session, "fault IS NOT NULL AND present"),
    }


def _watch(session: Session, watch: watches.Watch) -> dict[str, Any]:
    condition = "(folder = ? OR (folder >= ? AND folder < ?))"
    bounds = watch.folder, *catalogue.inner_bounds(watch.folder)
    alive = watch.alive
    return {
        "folder": catalogue.readable(watch.folder),
        "alive": alive,
        "state": watch.state if alive or watch.state == "stopped" else "dead",
        "backlog": watch.backlog,
        "last_arrival": moment(watch.last_arrival),
        "last_file": watch.last_path,
        "failures": recent(session, f"fault IS NOT NULL AND present AND {condition}", *bounds),
    }


def recent(session: Session, condition: str, *values: object) -> list[dict[str, Any]]:
    rows = session.all(
        "SELECT id, path, updated, COALESCE(fault, status), reason FROM store_files WHERE "
        f"{condition} "
        "ORDER BY updated DESC LIMIT 10",
        *values,
    )
    return [
        {"id": r[0], "path": r[1], "time": moment(r[2]), "status": r[3], "reason": r[4]}
        for r in rows
    ]


def file(session: Session, file_id: int) -> dict[str, Any]:
    row = next(search.files(session, Filters(file_ids=(file_id,))))
    history = session.all(
        "SELECT v.version, v.created, v.change, c.size, CASE WHEN c.complete THEN c.digest END, "
        "v.compression FROM store_versions v JOIN store_contents c ON c.id = v.content_id "
        "WHERE v.file_id = ? ORDER BY v.version",
        file_id,
    )
    titles = ("version", "created", "change", "size", "sha256", "compression")
    return dict(zip((field.name for field in search.FILES), row, strict=True)) | {
        "moved_from": session.value("SELECT moved_from FROM store_files WHERE id = ?", file_id),
        "versions": [dict(zip(titles, (v[0], moment(v[1]), *v[2:]), strict=True)) for v in history],
    }


def tables(session: Session, public: Sequence[PublicTable]) -> Iterator[tuple[Any, ...]]:
    def described(name: str, description: str) -> tuple[Any, ...]:
        columns = [
            column[0]
            for column in session.run(f'SELECT * FROM "{name}" LIMIT 0').cursor.description
        ]
        return (
            name,
            session.value(f'SELECT COUNT(*) FROM "{name}"'),
            description,
            ", ".join(columns),
        )

    for name, description in (*FIXED.items(), *(table[:2] for table in public)):
        yield described(name, description)
    examples = {
        row[0]: row[1:]
        for row in session.all(
            "SELECT p.layout_id, MIN(p.name), COUNT(DISTINCT f.id), MIN(f.path) FROM store_parts p "
            "JOIN store_files f ON f.content_id = p.content_id WHERE p.layout_id IS NOT NULL "
            "GROUP BY 1"
        )
    }
    for layout in sorted(layouts.every(session), key=lambda layout: layout.name):
        if not layout.public and layout.id in examples:
            part, count, path = examples[layout.id]
            more = f" and {count - 1} more" if count > 1 else ""
            for view in (section.view for section in layout.sections()):
                yield described(view, f"{part or 'Table'} in {os.path.basename(path)}{more}")


def coverage(session: Session) -> tuple[list[Any], list[Any]]:
    """Counts of observations: with a position in each pixel of nside 16, and on each day."""
    current = "FROM store_observations o JOIN store_files f ON f.content_id = o.content_id"
    cells = session.all(
        f'SELECT MIN(o.ra), AVG(o."dec"), COUNT(*) {current} WHERE o.pixel IS NOT NULL '
        f"GROUP BY o.pixel >> {healpix.shift(16)}"
    )
    day = "FLOOR(o.mjd_start)" if session.postgres else "CAST(o.mjd_start AS INTEGER)"
    return cells, session.all(
        f"SELECT {day}, COUNT(*) {current} WHERE o.mjd_start IS NOT NULL GROUP BY 1"
    )


def aliases_of(session: Session, name: str) -> list[str]:
    key = names.key(name)
    sql = "SELECT b.name FROM store_aliases a JOIN store_aliases b ON b.group_id = a.group_id"
    return [
        row[0]
        for row in session.all(
            f"{sql} WHERE a.name_key = ? AND b.name_key <> ? ORDER BY 1", key, key
        )
    ]
