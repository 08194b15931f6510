"""What each watcher last said of itself."""

from __future__ import annotations

import time
from typing import NamedTuple

import sqlalchemy as sa

from archive.store.db.session import Session
from archive.store.schema import watches
from archive.system import processes

HEARTBEAT = 20.0  # seconds


class Watch(NamedTuple):
    folder: bytes
    process: str
    state: str  # watching, polling, missing or stopped
    heartbeat: float
    backlog: int
    last_arrival: float | None
    last_path: str | None

    @property
    def alive(self) -> bool:
        running = processes.is_alive(self.process)
        # Here the process is asked, so silence only rules out a pid that was used again.
        patience = 3600 if running else 4 * HEARTBEAT
        return (
            self.state != "stopped"
            and running is not False
            and time.time() - self.heartbeat < patience
        )


def publish(session: Session, watch: Watch) -> None:
    """A watcher that has met no file yet leaves the last arrival of the one before it."""
    insert = session.upsert(watches).values(watch._asdict())
    changes: dict[str, sa.ColumnElement] = {
        name: insert.excluded[name] for name in ("process", "state", "heartbeat", "backlog")
    }
    for name in ("last_arrival", "last_path"):
        changes[name] = sa.func.coalesce(insert.excluded[name], watches.c[name])
    session.execute(insert.on_conflict_do_update(index_elements=["folder"], set_=changes))


def every(session: Session) -> list[Watch]:
    rows = session.all(watches.select().order_by(watches.c.folder))
    return [Watch(**row._asdict()) for row in rows]
