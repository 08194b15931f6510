"""Names that stand for one object, and where users say that it is."""

from __future__ import annotations

from archive.store.session import Session


def exist(session: Session) -> bool:
    if "aliases" not in session.cache:
        session.cache["aliases"] = bool(session.all("SELECT 1 FROM store_aliases LIMIT 1"))
    return session.cache["aliases"]


def position_of(session: Session, observation_id: int) -> tuple[float, float] | None:
    """Where the names of an observation put it."""
    rows = session.all(
        'SELECT ra, "dec" FROM store_aliases WHERE ra IS NOT NULL AND name_key IN '
        "(SELECT name_key FROM store_observations WHERE id = ? "
        "UNION ALL SELECT name_key FROM store_other_names WHERE observation_id = ?) "
        "ORDER BY name_key LIMIT 1",
        *(observation_id, observation_id),
    )
    return rows[0] if rows else None
