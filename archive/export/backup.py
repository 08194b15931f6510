"""`copy`: a verified copy of the whole archive."""

from __future__ import annotations

import logging

from archive import formats
from archive.errors import IncompleteError, UsageError
from archive.export.verify import Checker
from archive.model.filters import Filters
from archive.store import copying, views
from archive.store.database import UNFINISHED, Database

log = logging.getLogger("archive")


def _problems(target: Database) -> list[str]:
    # The index is copied as it is, even if today's rules would write another.
    checker = Checker(target, index=False)
    found = list(checker.select(Filters()))
    checker.conclude()
    checker.report()
    return [f"{one.path}: damaged in the copy: {one.problem}" for one in found]


def copy(source: Database, target: Database) -> None:
    """Damage in the source is reported, and does not stop the copy of the rest."""
    source.open()
    if source.url == target.url:
        raise UsageError("the target is the archive itself")
    if target.revision() in (None, UNFINISHED):
        with copying.receiving(target):
            problems = copying.copy_rows(source, target)
            views.ensure(target, formats.public_tables())
            problems += _problems(target)
    elif copying.same_holdings(source, target):
        log.info("%s already holds the same files.", target.name)
        problems = _problems(target)
    else:
        raise UsageError(
            f"{target.name} already holds an archive; copy to a new file or an empty database"
        )
    target.make_self_contained()
    if problems:
        raise IncompleteError(problems)
