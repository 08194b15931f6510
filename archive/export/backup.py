"""`copy`: a verified copy of the whole archive, or an earlier one brought up to date."""

from __future__ import annotations

import logging

from archive import formats
from archive.errors import IncompleteError, UsageError
from archive.export import refreshing
from archive.export.verify import Checker
from archive.model.arguments import Path
from archive.model.filters import Filters
from archive.store import copying, views
from archive.store.chunks import homes
from archive.store.database import UNFINISHED, Database

log = logging.getLogger("archive")


def _problems(target: Database) -> list[str]:
    # The index is copied as it is, even if today's rules would write another.
    checker = Checker(target, index=False)
    found = list(checker.select(Filters()))
    checker.conclude()
    checker.report()
    return [f"{one.path}: damaged in the copy: {one.problem}" for one in found]


def _first_copy(source: Database, target: Database, location: str | None) -> list[str]:
    with copying.receiving(target, location):
        problems = copying.copy_rows(source, target)
        views.ensure(target, formats.public_tables())
        return problems + _problems(target)


def _refresh(source: Database, target: Database, location: str | None) -> list[str]:
    with target.read() as session:
        home = homes.of_session(session)
        if location and not homes.is_at(session, location):
            raise UsageError(
                f"{target.name} already holds an archive, with its arrays in "
                f"{home.location or 'the database'}. Leave out --arrays, or copy to a new target"
            )
    if home.location and home.location == homes.of(source).location:
        raise UsageError(f"{target.name} is no backup: it uses the same arrays, {home.location}")
    home.check()
    return refreshing.refresh(source, target)


def copy(source: Database, target: Database, arrays: Path | None = None) -> None:
    """Damage in the source is reported, and does not stop the copy of the rest."""
    with source.read() as session:
        home = homes.for_reading(session)
    home.check()
    if source.url == target.url:
        raise UsageError("the target is the archive itself")
    location = None if arrays is None else homes.setting_for(target, arrays)
    is_new = target.revision() in (None, UNFINISHED)
    if home.location and not location and target.revision() is None:
        log.info("The copy will keep its arrays in its database. --arrays chooses another place.")
    problems = (_first_copy if is_new else _refresh)(source, target, location)
    target.make_self_contained()
    if problems:
        raise IncompleteError(problems)
    if is_new:
        log.info("The copy is complete and verified.")
    else:
        log.info("The copy is up to date, and all that was added to it is verified.")
