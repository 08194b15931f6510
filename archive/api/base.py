"""This module has what all methods of `Archive` share: the database, selections and output."""

from __future__ import annotations

import copy
import logging
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any, Self, TypeVar

from archive import formats
from archive.errors import IntegrityError, NotFoundError, UsageError
from archive.model.arguments import FileRef, Found, Path
from archive.model.filters import Filters
from archive.present import output as writing
from archive.present.listing import Listing
from archive.query import missing_formats
from archive.query.filters.registry import parse_filters
from archive.store.catalogue import damaged_reads
from archive.store.catalogue.files import Version, get_version, resolve_file_id
from archive.store.db import format_packages, time_limits
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.store.maintain import integrity
from archive.system.file_sets import FileSet
from archive.system.local_paths import locate_target

if TYPE_CHECKING:
    from astropy.table import Table
    from matplotlib.figure import Figure

    from archive.model.documents import PublicTable

log = logging.getLogger("archive")

Item = TypeVar("Item")


def flatten_arguments(given: Iterable[object]) -> list[Any]:
    """Return one list of arguments that were given singly, in lists, or both. None is left out."""
    from archive.query.search import from_results

    items: list[object] = []
    for entry in given:
        if from_results.is_result(entry):
            items.append(entry)
        elif isinstance(entry, Iterable) and not isinstance(entry, str | bytes):
            items.extend(entry)  # With +=, numpy would add an array to the list.
        elif entry is not None:
            items.append(entry)
    return items


def check_limit(limit: int | None) -> None:
    if limit is not None and limit < 0:
        raise UsageError("must be 0 or more", option="--limit")


def build_server_extra_error(purpose: str, error: ImportError) -> UsageError:
    return UsageError(
        f"{purpose} needs the server extra ({error})",
        remedy="In the checkout, pip install '.[server]'",
    )


class ArchiveBase:
    def __init__(self, db: Path | None = None) -> None:
        self._database = Database(db)
        self._warned = False
        self._last_plot: bytes | None = None
        self._hides_private = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"Archive({self._database.name!r})"

    def close(self) -> None:
        """Drop the connections. A later call makes new ones."""
        self._database.close()

    def ping(self) -> None:
        """Raise an ArchiveError unless the database answers."""
        self._database.open()
        self._database.revision()

    def limited(
        self, seconds: float, stop: threading.Event | None = None
    ) -> AbstractContextManager[None]:
        """Return a `with` block in which reading uses little memory, and ends in time.

        seconds: How long reading may take, from now. After that it raises UsageError.
        stop: An event that another thread may set, to end it sooner.
        """
        return time_limits.limit_query_time(seconds, stop)

    def without_others(self) -> Self:
        """Return a view of the archive without the files that may be private, for the server.

        Those are of the kind `other`, or tables that nothing shows to be astronomical and that
        have no label. They are left out of listings, ADQL and exports, and cannot be opened. `sql`
        sees them.
        """
        view = copy.copy(self)
        view._hides_private = True
        return view

    def _check_shown(self, session: Session, file_id: int, number: int | None = None) -> None:
        from archive.query.filters import private_files

        if self._hides_private and private_files.is_hidden(session, file_id, number):
            raise NotFoundError(f"the archive has no file with the id {file_id}")

    def _version(self, session: Session, file: FileRef, number: int | None) -> Version:
        found = get_version(session, resolve_file_id(session, file), number)
        self._check_shown(session, found.file_id, found.number)
        return found

    def kinds(self) -> list[str]:
        """Return every kind that `kind` can name, with those of packages since removed."""
        recorded: dict[str, str] = {}
        with suppress(NotFoundError), self._database.read() as session:
            recorded = format_packages.recorded_packages(session)
        return list(dict.fromkeys([*formats.KINDS, *formats.plugin_packages(), *recorded]))

    def _warn_of_missing_packages(self) -> None:
        """Warn of missing format packages and of an outdated index, on the first call only."""
        if not self._warned:
            with self._database.read() as session, suppress(IntegrityError):
                with damaged_reads.contain_damage(session):  # Damage here must not stop a rescue.
                    missing_formats.warn_of_missing(session)
                    integrity.warn_if_outdated(session)
            self._warned = True

    def write_rows(
        self, listing: Listing[Item], *, format: str | None = None, output: Path | None = None
    ) -> int:
        """Write a listing as the command would, and return the number of rows.

        format: table, csv, json, ecsv, votable, fits or parquet. By default, the suffix decides.
            A light curve also has aavso.
        output: A file. By default, standard output.
        """
        if not isinstance(listing, Listing):
            raise UsageError("write_rows takes what an iter_ method gives, such as iter_search()")
        self._check_output(output)
        self._spare_plot(output)
        return writing.write_listing(
            listing, format, output, self._database.is_idle_snapshot_costly
        )

    def _check_output(self, path: Path | None) -> None:
        """Refuse to write over the archive or an original."""
        if not path:
            return
        from archive.export.overwrite_guard import OverwriteGuard

        with suppress(NotFoundError):  # An archive that does not exist has nothing to lose.
            guard, target = OverwriteGuard(self._database), os.fsencode(locate_target(path))
            if guard.is_archive(target):
                raise UsageError(
                    f"{path} is part of the database or its arrays", remedy="Choose another name"
                )
            if guard.is_original(target):
                raise UsageError(f"{path} is an archived original", remedy="Choose another name")

    def _save_plot(self, figure: Figure, path: Path) -> None:
        from archive.present import figures

        figures.save_figure(figure, path)
        self._last_plot = os.fsencode(locate_target(path))

    def _spare_plot(self, output: Path | None) -> None:
        """Refuse to write rows over the plot that was just drawn."""
        if output and self._last_plot:
            if os.fsencode(locate_target(output)) in FileSet([self._last_plot]):
                raise UsageError(
                    f"{output} would replace the plot", remedy="Give --output another name"
                )

    def _table(
        self,
        make: Callable[[], Listing[Item]],
        format: str | None,
        output: Path | None,
        own_formats: Sequence[str] = (),
    ) -> Table:
        """Return a listing as a Table, and also write it if a format or an output is given."""
        # `make` may delete or edit files, so whatever can be refused is refused before it runs.
        self._check_output(output)
        if format or output:
            writing.check_writable(format, output, own_formats)
        listing = make()
        if not (format or output):
            return listing.to_table()
        rows = list(listing)
        self._spare_plot(output)
        writing.write_listing(listing.with_rows(rows), format, output)
        return listing.with_rows(rows).to_table()

    def _rows(self, read: Callable[[Session], Iterable[Item]], limit: int | None) -> Iterator[Item]:
        """Stream rows from one snapshot, which is taken when the first row is asked for."""
        check_limit(limit)

        def stream() -> Iterator[Item]:
            with self._database.read() as session:
                yield from islice(read(session), limit)

        return stream()

    @contextmanager
    def _read_if_present(self) -> Iterator[Session | None]:
        """Begin to read the archive, or give None if there is none. Files on disk need none."""
        with ExitStack() as stack:
            session = None
            with suppress(NotFoundError):
                session = stack.enter_context(self._database.read())
            yield session

    def _locate(self, name: str, *, narrow: bool) -> tuple[float, float] | None:
        from archive.query.names.resolve import locate_object

        with self._database.read() as session:
            place = locate_object(session, name, narrow=narrow)
        if place is None and narrow:
            raise UsageError(
                "takes a position, or one of your aliases that has one, when files are deleted "
                f"or changed. {name!r} is neither",
                option="--near",
            )
        if place:
            log.info("%s lies at %.5f %+.5f, by %s.", name, *place.position, place.source)
        return place and place.position

    def _filters(self, given: Mapping[str, object], *, narrow: bool) -> Filters:
        """Parse the filters. Unless they are `narrow`, add OpenNGC's synonyms of each name."""
        from archive.query.names import synonyms

        parsed = parse_filters(given, self.kinds, partial(self._locate, narrow=narrow))
        self._warn_of_missing_packages()
        parsed = replace(parsed, hides_private=self._hides_private)
        if narrow or not (parsed.names or parsed.targets):
            return parsed
        with self._database.read() as session:
            return synonyms.add_synonyms(session, parsed)

    def _advised(self, results: Iterable[Item], filters: Filters) -> Iterator[Item]:
        """Pass results on. If there are none, log why the filters may have matched nothing."""

        from archive.query.search import no_match

        def explain() -> str | None:
            with self._database.read() as session:
                return no_match.explain_no_match(session, filters)

        return no_match.warn_if_empty(results, explain)

    def _selection(
        self,
        files: Sequence[Found],
        given: Mapping[str, object],
        *,
        archived: bool = True,
        narrow: bool = False,
    ) -> Filters:
        """Parse the filters, and limit them to the files that were named.

        If `archived` is set, a named file that has no stored version is refused.
        """
        from archive.query.search import from_results

        parsed, named = self._filters(given, narrow=narrow), flatten_arguments(files)
        if any(map(from_results.is_result, named)) or any(
            isinstance(entry, Listing) for entry in files
        ):
            with self._database.read() as session:
                chosen = from_results.resolve_picks(session, named)
            ids = tuple(sorted({file_id for file_id, _ in chosen.versions}))
            return replace(parsed, file_ids=ids, picks=chosen)
        if not named:
            if any(entry is not None for entry in files):
                raise UsageError("the list of files is empty")
            return parsed
        with self._database.read() as session:
            ids = tuple(resolve_file_id(session, file) for file in dict.fromkeys(named))
            for file_id in ids if archived else ():
                get_version(session, file_id)
        return replace(parsed, file_ids=ids)

    def _without_rejected(self, filters: Filters, given: Mapping[str, object]) -> Filters:
        """Leave out the rejected files, unless they were named or asked for."""
        from archive.query.search import rejected

        if given.get("with_rejected") or filters.only_rejected:
            return filters
        with self._database.read() as session:
            return rejected.leave_out_rejected(session, filters)

    def _accepted_selection(self, files: Sequence[Found], given: Mapping[str, object]) -> Filters:
        """Return a selection without the rejected files, for a command that uses their data."""
        return self._without_rejected(self._selection(files, given), given)

    def _narrow_selection(
        self, files: Sequence[Found], given: Mapping[str, object], *, archived: bool = True
    ) -> Filters:
        """Return a selection without loose matches, for a command that deletes or edits."""
        wide = self._selection(files, given, archived=archived, narrow=True)
        if wide.picks:
            raise UsageError(
                "name the files, as in result['file_id']: a search may have found them only by a "
                "catalogue row or a footprint"
            )
        if not (wide.on_observations or wide.conditions):
            return wide
        from archive.query.search import strict

        with self._database.read() as session:
            return strict.drop_loose_matches(session, wide)

    def _public_tables(self) -> list[PublicTable]:
        """Return the SQL tables that the formats publish, once their views are up to date."""
        from archive.store.content import views

        views.update_views(self._database, formats.public_tables())
        return formats.public_tables()
