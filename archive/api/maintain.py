"""These methods check, back up, upgrade and delete from the archive."""

from __future__ import annotations

import logging
import os
from contextlib import closing
from typing import TYPE_CHECKING, Unpack

from archive import formats
from archive.api.base import ArchiveBase, flatten_arguments
from archive.api.options import Filters, list_changes, takes_keywords, with_sorting
from archive.errors import DatabaseError, NotFoundError, UsageError
from archive.model.arguments import Files, Path, Texts
from archive.model.results import Forgotten, Problem
from archive.present import listing
from archive.present.listing import Listing, get_result_fields
from archive.store.db.database import Database
from archive.system import disk
from archive.system.local_paths import locate, resolve_links

if TYPE_CHECKING:
    from astropy.table import Table


log = logging.getLogger("archive")


def _upgrade_database(database: Database) -> bool:
    from archive.ingest.reindex import reindex_outdated
    from archive.store.chunks.configure import open_writable_chunk_store
    from archive.store.maintain import upgrade

    if migrated := upgrade.upgrade_database(database, formats.public_tables()):
        try:
            open_writable_chunk_store(database)  # It claims arrays that have no owner yet.
        except DatabaseError as error:
            log.warning("%s", error)
        log.info("Run `archive verify` once, so that a mount can read a part of a file alone.")
    return bool(reindex_outdated(database)) or migrated


class MaintenanceMethods(ArchiveBase):
    @takes_keywords(Filters)
    @with_sorting
    def iter_verify(
        self,
        *files: Files,
        sample: str | float | None = None,
        originals: bool = False,
        heal_from: Path | None = None,
        sort: Texts | None = None,
        **given: Unpack[Filters],
    ) -> Listing[Problem]:
        """Run `verify`, and yield each problem as it is found. The check ends with the last row."""
        from archive.maintain import verify as maintain_verify
        from archive.maintain import verify_versions

        named, folders, paths = [], [], []
        for file in flatten_arguments(files):
            path = locate(file) if isinstance(file, str | os.PathLike) else b""
            if disk.is_folder(path):
                folders.append(resolve_links(path))
            elif originals and disk.is_file(path):  # It must not be taken for an archived name.
                paths.append(path)
            else:
                named.append(file)
        filters = self._selection(named if folders or paths else files, given, archived=False)
        scope, share = (
            maintain_verify.VerifyScope(filters, folders, paths),
            verify_versions.parse_sample_share(sample),
        )
        if heal_from is not None and not os.fspath(heal_from):
            raise UsageError("needs a copy of the archive", option="--heal-from")
        copy = None if heal_from is None else Database(heal_from)
        problems = maintain_verify.verify_archive(
            self._database, scope, share, originals=originals, copy=copy
        )
        return listing.build_listing(
            get_result_fields(Problem, "path", "version", "problem", "state"), problems
        )

    @takes_keywords(Filters)
    def verify(
        self,
        *files: Files,
        sample: str | float | None = None,
        originals: bool = False,
        heal_from: Path | None = None,
        sort: Texts | None = None,
        format: str | None = None,
        output: Path | None = None,
        **given: Unpack[Filters],
    ) -> Table:
        """Regenerate every version, and list the problems. The Table is empty if there are none.

        sample: Check only a random share of the files, such as "5%".
        originals: Also check that every file on disk can be regenerated: in the folders that are
            named, or the files that are, or else in the folders that hold the selected files.
        heal_from: A copy of the archive, to mend damage from. Only what is left is returned.
        """
        return self._table(
            lambda: self.iter_verify(
                *files, sample=sample, originals=originals, heal_from=heal_from, sort=sort, **given
            ),
            format,
            output,
        )

    @takes_keywords(Filters)
    def iter_forget(
        self,
        *files: Files,
        old_versions: bool = False,
        yes: bool = False,
        sort: Texts | None = None,
        **given: Unpack[Filters],
    ) -> Listing[Forgotten]:
        """Run `forget`, and return named rows. All are deleted in one commit before it returns."""
        from archive.maintain import forget

        def delete_versions() -> list[Forgotten]:
            try:
                filters = self._narrow_selection(files, given, archived=False)
            except NotFoundError:
                if yes:
                    forget.finish_interrupted(self._database)
                raise
            filters = self._without_rejected(filters, given)
            return forget.forget_versions(self._database, filters, old_only=old_versions, yes=yes)

        return list_changes(Forgotten, delete_versions, sort)

    @takes_keywords(Filters)
    def forget(
        self,
        *files: Files,
        old_versions: bool = False,
        yes: bool = False,
        sort: Texts | None = None,
        format: str | None = None,
        output: Path | None = None,
        **given: Unpack[Filters],
    ) -> Table:
        """List versions, and with `yes` delete them. Originals are never touched.

        old_versions: Keep each file's current version.
        sort: Columns to sort the list by.
        """
        return self._table(
            lambda: self.iter_forget(
                *files, old_versions=old_versions, yes=yes, sort=sort, **given
            ),
            format,
            output,
        )

    def copy(
        self,
        target: Path,
        *,
        arrays: Path | None = None,
        keep_forgotten: bool = False,
        prune: bool = False,
    ) -> None:
        """Make a verified copy, or bring an earlier one up to date.

        What was forgotten is deleted from the copy too. If that is over half of its files, they
        are kept, and IncompleteError is raised once the rest is copied.

        target: A new SQLite file, an empty PostgreSQL database, or the earlier copy.
        arrays: An empty folder, or s3://BUCKET/PREFIX, for the arrays of a new copy.
        keep_forgotten: Never delete a file, a version or an alias from the copy.
        prune: Delete what was forgotten, even if that is over half of the copy's files.
        """
        from archive.maintain import backup
        from archive.maintain.backup_update import DeletionPolicy

        if not os.fspath(target):
            raise UsageError("the copy needs a target")
        if keep_forgotten and prune:
            raise UsageError(
                "contradicts --prune", option="--keep-forgotten", remedy="Give only one of them"
            )
        deletion = DeletionPolicy.ALWAYS if prune else DeletionPolicy.UNLESS_MOST
        if keep_forgotten:
            deletion = DeletionPolicy.NEVER
        with closing(Database(target)) as copy:
            if backup.is_backup_of_earlier_release(self._database, copy):
                log.info("Upgrading %s, which an earlier release made.", copy.name)
                _upgrade_database(copy)
            backup.copy_archive(self._database, copy, arrays, deletion)

    def reindex(self, *files: Files) -> int:
        """Read the tables again and rebuild the observations. Returns the number of distinct files.

        files: Only these files. One of the kind `other` is read as a table, if it is one.
        """
        from archive.ingest.reindex import reindex_files

        return reindex_files(self._database, self._selection(files, {}).file_ids if files else ())

    def upgrade(self) -> bool:
        """Migrate an archive of an older release, or finish that. Returns whether it had to."""
        return _upgrade_database(self._database)
