"""This module stores the status that each watcher last reported."""

from __future__ import annotations

import time
from typing import NamedTuple

import sqlalchemy as sa

from archive.store.db.session import Session
from archive.store.schema import watches
from archive.system import processes

HEARTBEAT_SECONDS = 20.0


class WatchStatus(NamedTuple):
    folder: bytes
    process: str
    state: str  # The state is watching, polling, missing or stopped.
    heartbeat: float
    backlog: int
    last_arrival: float | None
    last_path: str | None

    @property
    def alive(self) -> bool:
        running = processes.is_process_alive(self.process)
        # If the process is seen to run, a long silence only shows that its pid was reused.
        max_silence_seconds = 3600 if running else 4 * HEARTBEAT_SECONDS
        return (
            self.state != "stopped"
            and running is not False
            and time.time() - self.heartbeat < max_silence_seconds
        )


def save_watch_status(session: Session, watch: WatchStatus) -> None:
    """Save a watcher's status.

    If this watcher has had no file yet, the last arrival of the previous watcher is kept.
    """
    insert = session.upsert(watches).values(watch._asdict())
    changes: dict[str, sa.ColumnElement] = {
        name: insert.excluded[name] for name in ("process", "state", "heartbeat", "backlog")
    }
    for name in ("last_arrival", "last_path"):
        changes[name] = sa.func.coalesce(insert.excluded[name], watches.c[name])
    session.execute(insert.on_conflict_do_update(index_elements=["folder"], set_=changes))


def list_watch_statuses(session: Session) -> list[WatchStatus]:
    rows = session.all(watches.select().order_by(watches.c.folder))
    return [WatchStatus(**row._asdict()) for row in rows]
