"""Methods that look after the archive."""

from __future__ import annotations

import os
from contextlib import closing
from typing import TYPE_CHECKING, Unpack

from archive import formats
from archive.api.base import Base
from archive.api.keywords import Filters, takes
from archive.errors import NotFoundError, UsageError
from archive.model.arguments import Files, Path
from archive.model.results import Forgotten, Problem
from archive.present import listing
from archive.present.listing import Listing, fields_of
from archive.store.database import Database

if TYPE_CHECKING:
    from astropy.table import Table


class Keeping(Base):
    @takes(Filters)
    def iter_verify(
        self,
        *files: Files,
        sample: str | float | None = None,
        originals: bool = False,
        **given: Unpack[Filters],
    ) -> Listing[Problem]:
        """As `verify`, with each problem as it is found. Only the end shows that all is checked."""
        from archive.export import verify

        filters, share = self._selection(files, given, archived=False), verify.parse_share(sample)
        problems = verify.verify(self._database, filters, share, originals=originals)
        return listing.of(fields_of(Problem), problems)

    @takes(Filters)
    def verify(
        self,
        *files: Files,
        sample: str | float | None = None,
        originals: bool = False,
        format: str | None = None,
        output: Path | None = None,
        **given: Unpack[Filters],
    ) -> Table:
        """The problems that regenerating every version shows; an empty Table if there are none.

        sample: Check only a random share of the files, such as "5%".
        originals: Also compare with the files on disk.
        """
        return self._table(
            lambda: self.iter_verify(*files, sample=sample, originals=originals, **given),
            format,
            output,
        )

    @takes(Filters)
    def iter_forget(
        self, *files: Files, old_versions: bool = False, yes: bool = False, **given: Unpack[Filters]
    ) -> Listing[Forgotten]:
        """As `forget`, with named rows. All are deleted in one commit, before this returns."""
        from archive.export import forget

        try:
            filters = self._selection(files, given, archived=False)
        except NotFoundError:
            if yes:
                forget.finish_interrupted(self._database)
            raise
        versions = forget.forget(self._database, filters, old_only=old_versions, yes=yes)
        return listing.of(fields_of(Forgotten), versions)

    @takes(Filters)
    def forget(
        self,
        *files: Files,
        old_versions: bool = False,
        yes: bool = False,
        format: str | None = None,
        output: Path | None = None,
        **given: Unpack[Filters],
    ) -> Table:
        """List versions, and with `yes` delete them. Originals are never touched.

        old_versions: Keep each file's current version.
        """
        return self._table(
            lambda: self.iter_forget(*files, old_versions=old_versions, yes=yes, **given),
            format,
            output,
        )

    def copy(self, target: Path) -> None:
        """Make a verified copy, in a new SQLite file or an empty PostgreSQL database."""
        from archive.export import backup

        if not os.fspath(target):
            raise UsageError("the copy needs a target")
        with closing(Database(target)) as database:
            backup.copy(self._database, database)

    def reindex(self) -> int:
        """Rebuild the observations from the stored rows. Returns the number of distinct files."""
        from archive.ingest.reindex import reindex

        return reindex(self._database)

    def upgrade(self) -> bool:
        """Migrate an archive of an older release. Returns whether it needed to."""
        from archive.store import upgrading

        return upgrading.upgrade(self._database, formats.public_tables())
