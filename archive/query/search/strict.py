"""`forget` and `edit` never take a file through a loose match, such as one row of a catalogue."""

from __future__ import annotations

import logging
from dataclasses import replace

from archive.model.filters import Filters
from archive.query.search.files import versions
from archive.store.db.session import Session

log = logging.getLogger("archive")

_MOST_NAMED = 5


def narrowed(session: Session, wide: Filters) -> Filters:
    """Return the filters without their loose matches, and log the files that this leaves out."""
    narrow = replace(wide, narrow=True)
    taken = {file.id for file in versions(session, narrow)}
    spared = {file.id: file.path for file in versions(session, wide) if file.id not in taken}
    if paths := list(spared.values()):
        more = f" and {len(paths) - _MOST_NAMED:,} more" if paths[_MOST_NAMED:] else ""
        log.warning(
            "Left alone, since only rows of a table, a field of events or an inferred name match: "
            "%s%s. "
            "To take such a file, name it and give no filter.",
            ", ".join(paths[:_MOST_NAMED]),
            more,
        )
    return narrow
