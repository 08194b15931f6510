"""Records from many files in one. Each format says how its own are regrouped."""

from __future__ import annotations

import os
from collections.abc import Iterator

from archive.errors import ArchiveError, DatabaseError
from archive.export import provenance
from archive.export.destinations import Destination
from archive.formats.holdings import Merged, Refusal
from archive.model.filters import Filters
from archive.model.results import Written
from archive.query import holdings
from archive.store import catalogue
from archive.store.session import Session


def _write(session: Session, kind: str, merged: Merged, to: Destination) -> Written:
    try:
        new = merged.build()
        sources = [catalogue.version(session, *file.key) for file in new.sources]
        pieces = provenance.new_file(kind, new.parts, "merged rows", sources)
        target, written = to.write(os.fsencode(merged.name), pieces, None)
    except DatabaseError:
        raise
    except ArchiveError as error:
        named = merged.name in str(error)
        return Written(merged.name, error=str(error) if named else f"{merged.name}: {error}")
    return Written(merged.name, target, None, new.notes, written)


def merge(session: Session, filters: Filters, to: Destination) -> Iterator[Written]:
    for entry, held in holdings.of_each(session, filters):
        for found in entry.merge(held, filters) if entry.offers("merge") else ():
            if isinstance(found, Refusal):
                yield Written(found.path, error=found.message)
            else:
                yield _write(session, entry.kind, found, to)
