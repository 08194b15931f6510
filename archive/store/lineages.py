"""Whether a file that changed still holds the same observation.

If in doubt it does not, since an extra hit costs less than hidden data.
"""

from __future__ import annotations

from itertools import pairwise

import sqlalchemy as sa

from archive.errors import IntegrityError
from archive.model.blobs import PIECE, Blob
from archive.store import contents, schema
from archive.store.schema import observations, versions
from archive.store.session import Session

_COMPLETE = sa.select(schema.contents.c.complete).filter_by(id=sa.bindparam("content_id"))
_SUBJECT = (
    sa.select(*observations.c["name_key", "mjd_start"])
    .filter_by(content_id=sa.bindparam("content_id"))
    .order_by(observations.c.id)
    .limit(1)
)


def _starts(old: Blob, new: Blob) -> bool:
    """Whether the old data are the start of the new, perhaps with zeros still to be filled in."""
    agreed = True
    for offset in range(0, old.size, PIECE):
        piece = old.read(offset, PIECE)
        other = new.read(offset, len(piece)) if agreed else b""
        if piece != other:
            if not other.startswith(piece.rstrip(b"\0")):
                return False
            agreed = False
    return True


def _subject(session: Session, content_id: int) -> tuple[str | None, float | None]:
    first = session.first(_SUBJECT, content_id=content_id)
    return (first.name_key, first.mjd_start) if first else (None, None)


def _continues(session: Session, old_id: int, new_id: int) -> bool:
    (old_name, old_start), (name, start) = (_subject(session, n) for n in (old_id, new_id))
    if not all(session.value(_COMPLETE, content_id=n) for n in (old_id, new_id)):
        return (old_name, old_start) == (name, start)  # there are no arrays to compare
    old, new = (contents.load(session, n).parts for n in (old_id, new_id))
    if not any(part.data.size for part in old):
        renamed, redated = old_name not in (None, name), old_start not in (None, start)
        filled = any(part.data.size for part in new)
        return not (renamed or redated) if filled else not (renamed and redated)
    return len(old) <= len(new) and all(
        _starts(before.data, after.data) and _starts(before.heap, after.heap)
        for before, after in zip(old, new, strict=False)
    )


def continues(session: Session, old_id: int, new_id: int) -> bool:
    """Whether the new content has all the data of the old: it was corrected, or it grew."""
    try:
        return _continues(session, old_id, new_id)
    except (IntegrityError, ValueError, TypeError, LookupError):
        return False


def _join(session: Session, file_id: int) -> None:
    own = versions.c.file_id == file_id
    history = session.all(versions.select().where(own).order_by(versions.c.version))
    lineage = {history[0].version: history[0].version}
    by_content = {history[0].content_id: history[0].version}
    for old, new in pairwise(history):
        same = old.lineage == new.lineage or continues(session, old.content_id, new.content_id)
        fresh = lineage[old.version] if same else new.version
        lineage[new.version] = by_content.setdefault(new.content_id, fresh)
    last = {number: version for version, number in lineage.items()}
    for version, number in lineage.items():
        entry = versions.update().where(own, versions.c.version == version)
        session.execute(entry.values(lineage=number, findable=last[number] == version))


def work_out(session: Session) -> None:
    """For an archive from before lineages were kept."""
    changed = sa.select(versions.c.file_id).where(versions.c.lineage > 1).distinct()
    for file_id in session.column(changed):
        _join(session, file_id)
