"""`Archive`: every command as a method."""

from __future__ import annotations

import logging
import os
import threading
from collections.abc import Callable, Iterable, Mapping
from contextlib import closing
from pathlib import Path as FilePath
from typing import TYPE_CHECKING, Any, Self

from archive import formats
from archive.errors import IncompleteError, UsageError
from archive.present.listing import Listing, to_table
from archive.store import aliases
from archive.store.catalogue import FileRef
from archive.store.database import Database
from archive.streams import Path, Streams, flatten

if TYPE_CHECKING:
    import numpy as np
    from astropy.io.fits import Header
    from astropy.table import Table

    from archive.ingest.report import IngestReport, Outcome
    from archive.model.results import Written
    from archive.query.documents import PartRef

log = logging.getLogger("archive")


def _table(make: Callable[..., Listing], *arguments: Any, **options: Any) -> Table:
    """A listing as a Table; with `output` or `format`, written as the command would, too."""
    make.__self__.check_outputs(options)  # type: ignore[attr-defined]
    format, output = options.pop("format", None), options.pop("output", None)
    listing = make(*arguments, **options)
    if format or output:
        from archive.present.output import write

        listing = Listing(listing.fields, list(listing.rows))
        write(listing, format, output)
    return to_table(listing)


def _paths(results: Iterable[Written]) -> list[FilePath]:
    done, failures = [], []
    for result in results:
        for note in result.notes:
            log.warning("%s: %s", result.source, note)
        if result.error:
            failures.append(result.error)
        elif result.target:
            done.append(result.target)
    if failures:
        raise IncompleteError(failures, done)
    return done


class Archive:
    """An archive at a path or an SQLAlchemy URL; by default $ARCHIVE_DB, or else archive.db.

    Filters are keywords: object, after, before, at, night, near, radius, healpix, kind, where,
    path and status. Listings also take limit, format and output. A file is given by its id, its
    path or its name; a part by its number or its name.
    """

    def __init__(self, db: Path | None = None) -> None:
        self._database = Database(db)
        self._stream = Streams(self._database)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Archive({self._database.name!r})"

    def close(self) -> None:
        self._database.close()

    def ingest(
        self,
        *paths: Path | Iterable[Path],
        index_only: bool = False,
        workers: int | None = None,
        scheduler: str | None = None,
        include: Iterable[str] | str = (),
        exclude: Iterable[str] | str = (),
        reread: bool = False,
        progress: Callable[[Outcome], None] | None = None,
    ) -> IngestReport:
        """Crawl files and folders once. Check `not_archived` before you delete any original."""
        from archive.ingest.crawl import crawl
        from archive.ingest.patterns import Patterns

        return crawl(
            self._database,
            flatten(paths),
            Patterns(include, exclude),
            index_only=index_only,
            reread=reread,
            workers=workers,
            scheduler=scheduler,
            progress=progress,
        )

    def watch(
        self,
        *folders: Path | Iterable[Path],
        settle: float = 2.0,
        rescan: float | None = None,
        poll: bool = False,
        include: Iterable[str] | str = (),
        exclude: Iterable[str] | str = (),
        stop: threading.Event | None = None,
        progress: Callable[[Outcome], None] | None = None,
    ) -> None:
        """Catch up on folders, then ingest files as they arrive, until `stop` is set."""
        from archive.ingest.patterns import Patterns
        from archive.ingest.watch import Watcher

        watcher = Watcher(
            self._database,
            flatten(folders),
            Patterns(include, exclude),
            settle=settle,
            rescan=rescan,
            poll=poll,
            progress=progress,
        )
        watcher.run(stop or threading.Event())

    def files(self, **filters: Any) -> Table:
        """The matching files, in order of path. `columns` adds header keywords."""
        return _table(self._stream.files, **filters)

    def search(self, **filters: Any) -> Table:
        """The matching observations, in order of time.

        `columns` adds header keywords. `targets` is a table, a SkyCoord or a list to cross-match.
        """
        return _table(self._stream.search, **filters)

    def lightcurve(self, **options: Any) -> Table:
        """One object's brightness. Takes filters, star, aperture, comparison, quantity and plot."""
        return _table(self._stream.lightcurve, **options)

    def spectra(
        self, *, format: str | None = None, output: Path | None = None, **options: Any
    ) -> Table:
        """A row for each spectrum and channel, whose cells hold quantities.

        Takes filters and plot.
        """
        from archive.present import spectra
        from archive.present.output import write

        self._stream.check_outputs(options | {"output": output})
        found = list(self._stream.spectra(**options))
        if format or output:
            write(spectra.samples(found), format, output)
        return spectra.to_table(found)

    def names(
        self, action: str, *arguments: Any, position: Any = None, encoding: str | None = None
    ) -> Any:
        """`names("add", NAME, ALIAS...)`, `("import", TABLE)`, `("remove", NAME...)` or `("list")`.

        The last gives a Table, and the others a count.
        """
        from archive.query import targets

        if action == "list":
            return to_table(self._stream.aliases())
        if action == "import" and len(arguments) == 1:
            entries = targets.read(arguments[0], encoding, named=True)
        elif action in ("add", "remove"):
            entries = [targets.typed(flatten(arguments), position, alone=action == "remove")]
        else:
            raise UsageError("names takes add, remove or list, or import with one table")
        with self._database.write(alone=True) as session:
            if action != "remove":
                return aliases.add(session, entries)
            aliases.remove(session, entries[0].names)
            return len(entries[0].names)

    def reindex(self) -> int:
        """Rebuild the observations from the stored rows. Returns the number of distinct files."""
        from archive.ingest.reindex import reindex

        return reindex(self._database)

    def validate(self, *files: Any, **filters: Any) -> Table:
        """How files depart from FITS and from their own specification."""
        return _table(self._stream.validate, *files, **filters)

    def show(
        self, file: FileRef, part: PartRef = None, *, version: int | None = None
    ) -> dict[str, Any]:
        """A file's entry, versions and parts; with `part`, its cards too."""
        return self._stream.show(file, part, version)

    def status(self) -> dict[str, Any]:
        """What the archive holds, its watched folders and its recent failures."""
        return self._stream.status()

    def tables(self, **options: Any) -> Table:
        """The names that `sql` can query."""
        return _table(self._stream.tables, **options)

    def sql(self, query: str, **options: Any) -> Table:
        """The result of one read-only query."""
        return _table(self._stream.sql, query, **options)

    def header(self, file: FileRef, part: PartRef = 0, *, version: int | None = None) -> Header:
        from archive.formats import headers
        from archive.query import documents

        with self._stream.document(file, version) as document:
            return headers.to_astropy(documents.find_part(document, part).cards)

    def table(
        self, file: FileRef, part: PartRef = None, rows: Any = None, *, version: int | None = None
    ) -> Table:
        """A table in physical values, with units; by default the file's first."""
        from archive.query import documents

        with self._stream.document(file, version) as document:
            found = documents.find_part(document, part, "table")
            return documents.table(
                document, found, documents.row_list(rows, formats.of(document).length(found))
            )

    def array(
        self, file: FileRef, part: PartRef = None, rows: Any = None, *, version: int | None = None
    ) -> np.ndarray:
        """An image in physical values. `rows` picks along the first axis; only they are read."""
        from archive.query import documents

        with self._stream.document(file, version) as document:
            if (plane := documents.plane(document, part)) is not None:
                return plane if rows is None else plane[documents.row_list(rows, len(plane))]
            found = documents.find_part(document, part, "array")
            return documents.array(
                document, found, documents.row_list(rows, formats.of(document).length(found))
            )

    def export(
        self,
        *files: Any,
        to: Path,
        version: int | None = None,
        repair: bool = False,
        force: bool = False,
        **filters: Any,
    ) -> list[FilePath]:
        """Regenerate files; with no selection, all. Raises IncompleteError if any fails."""
        return _paths(
            self._stream.export(
                *files, to=to, version=version, repair=repair, force=force, **filters
            )
        )

    def extract(
        self,
        *files: Any,
        to: Path,
        merge: bool = False,
        wavelength: Any = None,
        force: bool = False,
        **filters: Any,
    ) -> list[FilePath]:
        """Write new files with only the matching records. Raises IncompleteError if any fails."""
        return _paths(
            self._stream.extract(
                *files, to=to, merge=merge, wavelength=wavelength, force=force, **filters
            )
        )

    def edit(
        self,
        *files: Any,
        set: Mapping[str, Any] | Iterable[str] | str | None = None,
        delete: Iterable[str] | str | None = None,
        part: PartRef = None,
        dry_run: bool = False,
        **filters: Any,
    ) -> Table:
        """Make a new version with a changed header, and list the changes."""
        return _table(
            self._stream.edit, *files, set=set, delete=delete, part=part, dry_run=dry_run, **filters
        )

    def verify(
        self,
        *files: Any,
        sample: str | float | None = None,
        originals: bool = False,
        **filters: Any,
    ) -> Table:
        """The problems that regenerating every version shows; an empty Table if there are none."""
        return _table(self._stream.verify, *files, sample=sample, originals=originals, **filters)

    def forget(
        self, *files: Any, old_versions: bool = False, yes: bool = False, **filters: Any
    ) -> Table:
        """List versions, and with `yes` delete them."""
        return _table(self._stream.forget, *files, old_versions=old_versions, yes=yes, **filters)

    def copy(self, target: Path) -> None:
        """Make a verified copy, in a new SQLite file or an empty PostgreSQL database."""
        from archive.export import backup

        if not os.fspath(target):
            raise UsageError("the copy needs a target")
        with closing(Database(target)) as database:
            backup.copy(self._database, database)

    def upgrade(self) -> bool:
        """Migrate an archive of an older release. Returns whether it needed to."""
        from archive.store import upgrading

        return upgrading.upgrade(self._database, formats.public_tables())

    def serve(
        self,
        *,
        host: str = "127.0.0.1",
        port: int = 8000,
        token: str | None = None,
        public: bool = False,
        allow_host: Iterable[str] | str = (),
    ) -> None:
        """Serve pages, a JSON API, cone search and TAP, read-only, until interrupted."""
        try:
            from archive import server
        except ImportError as error:
            raise UsageError(
                f"serving needs the server extra ({error}): in the checkout, pip install "
                "'.[server]'"
            ) from None
        with Archive(self._database.address) as own:
            server.serve(own, host, port, token, public, flatten([allow_host]))

    @staticmethod
    def examples(directory: Path) -> list[FilePath]:
        """Write a small example of every kind."""
        from archive.examples import write_all

        return write_all(FilePath(directory).expanduser())
