"""The tables that users' own SQL can name."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence

import sqlalchemy as sa

from archive.model.documents import PublicTable
from archive.model.results import SqlName
from archive.store import layouts
from archive.store.schema import files, parts
from archive.store.session import Session

FIXED = {
    "files": "Every file that was met, with its current version",
    "observations": "Each mention of an object, an interval or a position",
    "cards": "Every header card",
}
_EXAMPLES = (
    sa.select(
        parts.c.layout_id,
        sa.func.min(parts.c.name).label("part"),
        sa.func.min(files.c.path).label("path"),
        sa.func.count(files.c.id.distinct()).label("files"),
    )
    .join_from(parts, files, files.c.content_id == parts.c.content_id)
    .where(parts.c.layout_id.is_not(None))
    .group_by(parts.c.layout_id)
)


def _described(session: Session, name: str, description: str) -> SqlName:
    view = sa.table(sa.quoted_name(name, quote=True))
    with session.apart():  # or the locks of thousands of tables would add up
        with session.execute(sa.select(sa.literal_column("*")).select_from(view).limit(0)) as none:
            columns = ", ".join(none.keys())
        return SqlName(name, session.count(view), description, columns)


def every(session: Session, public: Sequence[PublicTable]) -> Iterator[SqlName]:
    session.hold_tables()
    for name, description in FIXED.items():
        yield _described(session, name, description)
    for table in public:
        yield _described(session, table.name, table.description)
    examples = {row.layout_id: row for row in session.all(_EXAMPLES)}
    for layout in sorted(layouts.every(session), key=lambda layout: layout.name):
        if not layout.public and (found := examples.get(layout.id)):
            description = f"{found.part or 'Table'} in {os.path.basename(found.path)}"
            if found.files > 1:
                description += f" and {found.files - 1} more"
            for section in layout.sections():
                yield _described(session, section.view, description)
