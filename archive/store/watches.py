"""What each watcher last said of itself."""

from __future__ import annotations

import time
from typing import NamedTuple

from archive.store import owners
from archive.store.session import Session

HEARTBEAT = 20.0  # seconds


class Watch(NamedTuple):
    folder: bytes
    owner: str
    state: str  # watching, polling, missing or stopped
    heartbeat: float
    backlog: int
    last_arrival: float | None
    last_path: str | None

    @property
    def alive(self) -> bool:
        running = owners.is_alive(self.owner)
        # Here the process is asked, so silence only rules out a pid that was used again.
        patience = 3600 if running else 4 * HEARTBEAT
        return (
            self.state != "stopped"
            and running is not False
            and time.time() - self.heartbeat < patience
        )


def publish(session: Session, watch: Watch) -> None:
    session.run(
        f"INSERT INTO store_watches ({', '.join(Watch._fields)}) VALUES (?, ?, ?, ?, ?, ?, ?) "
        "ON CONFLICT (folder) DO UPDATE SET owner = excluded.owner, state = excluded.state, "
        "heartbeat = excluded.heartbeat, backlog = excluded.backlog, "
        "last_arrival = COALESCE(excluded.last_arrival, store_watches.last_arrival), "
        "last_path = COALESCE(excluded.last_path, store_watches.last_path)",
        *watch,
    )


def every(session: Session) -> list[Watch]:
    return [
        Watch(*row)
        for row in session.all(f"SELECT {', '.join(Watch._fields)} FROM store_watches ORDER BY 1")
    ]
