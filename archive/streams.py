"""Each command as a stream of rows or results. `Archive` collects them; the command line prints."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, replace
from itertools import islice
from typing import TYPE_CHECKING, Any

from archive.errors import NotFoundError, UsageError
from archive.model.filters import Filters
from archive.model.results import plain
from archive.present import listing
from archive.present.listing import Field, Listing
from archive.query import extras, search
from archive.query import filters as filtering
from archive.sky.positions import parse_radius
from archive.sky.wavelengths import parse_range
from archive.store import aliases, catalogue
from archive.store.catalogue import FileRef
from archive.store.database import Database
from archive.store.session import Session

if TYPE_CHECKING:
    from archive.export.destinations import Destination
    from archive.model.documents import Document
    from archive.model.results import Written
    from archive.model.spectra import SpectrumHit

log = logging.getLogger("archive")

Path = str | os.PathLike[str]


def flatten(given: Iterable[Any]) -> list[Any]:
    """Several arguments, or one list of them."""
    return [
        item
        for entry in given
        if entry is not None
        for item in (
            entry if isinstance(entry, Iterable) and not isinstance(entry, str | bytes) else [entry]
        )
    ]


def _check_limit(limit: int | None) -> None:
    if limit is not None and limit < 0:
        raise UsageError("--limit must be 0 or more")


class Streams:
    def __init__(self, database: Database) -> None:
        self.database = database

    def _listing(
        self, fields: Sequence[Field], rows: Callable[[Session], Iterable[Any]], limit: int | None
    ) -> Listing:
        _check_limit(limit)

        def stream() -> Iterator[Any]:
            with self.database.read() as session:
                yield from islice(rows(session), limit)

        return Listing(fields, stream())

    def check_outputs(self, options: dict[str, Any]) -> None:
        for path in filter(None, (options.get("output"), options.get("plot"))):
            if os.path.isfile(path):
                with self.database.read() as session:
                    if catalogue.is_original(session, os.fsencode(os.path.realpath(path))):
                        raise UsageError(f"{path} is an archived original; choose another name")

    def selection(
        self, files: Sequence[Any], filters: dict[str, Any], *, archived: bool = True
    ) -> Filters:
        """Filters, narrowed to the files that were named."""
        parsed, named = filtering.parse(**filters), flatten(files)
        if not named:
            if any(entry is not None for entry in files):
                raise UsageError("the list of files is empty")
            return parsed
        with self.database.read() as session:
            ids = tuple(catalogue.resolve(session, file) for file in named)
            for file_id in ids if archived else ():
                catalogue.version(session, file_id)
        return replace(parsed, file_ids=ids)

    def _matches(
        self,
        fields: Sequence[Field],
        rows: Callable[[Session], Iterable[Any]],
        filters: Filters,
        limit: int | None,
        columns: Any = None,
    ) -> Listing:
        """A listing with more columns from the headers, and advice if a name finds nothing."""
        keywords = filtering.keywords(columns)
        names = [field.name for field in fields]

        def stream(session: Session) -> Iterator[Any]:
            found, row = rows(session), None
            if keywords:
                file, part = ("file_id", names.index("part")) if "part" in names else ("id", None)
                found = extras.with_keywords(session, found, keywords, names.index(file), part)
            for row in found:  # noqa: UP028  (it notes whether there was one)
                yield row
            if row is None and (advice := extras.advice(session, filters)):
                log.warning("%s", advice)

        return self._listing(
            [*fields, *(Field(keyword, "any") for keyword in keywords)], stream, limit
        )

    def files(self, *, limit: int | None = None, columns: Any = None, **filters: Any) -> Listing:
        parsed = filtering.parse(**filters)
        return self._matches(
            search.FILES, lambda s: search.files(s, parsed, limit), parsed, limit, columns
        )

    def search(
        self,
        *files: Any,
        limit: int | None = None,
        columns: Any = None,
        targets: Any = None,
        encoding: str | None = None,
        **filters: Any,
    ) -> Listing:
        if targets is None:
            parsed = self.selection(files, filters, archived=False)
            fields = search.SEARCH + (search.SEPARATION if parsed.cone else ())
            return self._matches(
                fields, lambda s: search.observations(s, parsed, limit), parsed, limit, columns
            )
        from archive.query.targets import read

        radius = parse_radius(filters.pop("radius", None))
        parsed = filtering.parse(**filters)
        if parsed.names or parsed.cone:
            raise UsageError("--targets takes the place of --object and --near")
        entries, fields = read(targets, encoding), extras.TARGET + search.SEARCH + search.SEPARATION
        return self._matches(
            fields, lambda s: extras.cross_match(s, parsed, entries, radius), parsed, limit, columns
        )

    def lightcurve(
        self,
        *,
        star: int | None = None,
        aperture: int | None = None,
        comparison: int | None = None,
        quantity: str | None = None,
        plot: Path | None = None,
        limit: int | None = None,
        **filters: Any,
    ) -> Listing:
        from archive.query import lightcurves

        parsed = filtering.parse(**filters)
        self.public_names()
        with self.database.read() as session:
            asked = lightcurves.request(star, aperture, comparison, quantity)
            points = lightcurves.points(session, parsed, asked)
        rows = [astuple(point)[:-1] for point in points]
        if plot is not None:
            from archive.present import plots

            plots.save(plots.lightcurve(points, parsed.title() or f"Star {star}"), plot)
        units = {row[3] for row in rows}
        fields = [
            f._replace(unit=min(units)) if f.name in ("value", "error") and len(units) == 1 else f
            for f in listing.fields("mjd:real:d value:real error:real unit band path source")
        ]
        return self._matches(fields, lambda _: rows, parsed, limit)

    def spectra(
        self, *files: Any, plot: Path | None = None, limit: int | None = None, **filters: Any
    ) -> Iterator[SpectrumHit]:
        from archive.query import spectra

        parsed = self.selection(files, filters)
        if plot is not None:
            from archive.present import plots

            with self.database.read() as session:
                figure = plots.spectra(
                    islice(spectra.find(session, parsed), limit), parsed.title() or "Spectra"
                )
            plots.save(figure, plot)
        return iter(self._matches((), lambda s: spectra.find(s, parsed), parsed, limit).rows)  # type: ignore[arg-type]

    def spectra_listing(self, *, brief: bool, **options: Any) -> Listing:
        from archive.present import spectra

        return (spectra.summary if brief else spectra.samples)(self.spectra(**options))

    def aliases(self, *, limit: int | None = None) -> Listing:
        return self._listing(
            listing.fields("aliases ra:real:deg dec:real:deg"),
            lambda s: (
                (" | ".join(e.names), *(e.position or (None, None))) for e in aliases.every(s)
            ),
            limit,
        )

    def validate(self, *files: Any, limit: int | None = None, **filters: Any) -> Listing:
        from archive.query import validation

        selection = self.selection(files, filters, archived=False)
        return self._listing(
            validation.FINDINGS, lambda s: validation.findings(s, selection), limit
        )

    def public_names(self) -> Any:
        from archive import formats
        from archive.store import views

        views.ensure(self.database, formats.public_tables())
        return formats.public_tables()

    def tables(self, *, limit: int | None = None) -> Listing:
        from archive.query import overview

        public = self.public_names()
        return self._listing(overview.TABLES, lambda s: overview.tables(s, public), limit)

    def sql(self, query: str, *, limit: int | None = None) -> Listing:
        from archive.store import readonly

        _check_limit(limit)
        self.public_names()

        def stream() -> Iterator[Any]:
            with readonly.run(self.database, query) as (names, rows):
                yield names
                yield from ([plain(value) for value in row] for row in islice(rows, limit))

        rows, distinct = stream(), list[str]()
        for name in next(rows):
            while name in distinct:
                name += "_"
            distinct.append(name)
        return Listing([Field(name, "any") for name in distinct], rows)

    def status(self) -> dict[str, Any]:
        from archive.query import overview

        with self.database.read() as session:
            return overview.status(self.database, session)

    @contextmanager
    def document(self, file: FileRef, version: int | None = None) -> Iterator[Document]:
        from archive.query import documents

        with self.database.read() as session:
            found = catalogue.version(session, catalogue.resolve(session, file), version)
            with documents.opened(session, found) as document:
                yield document

    def show(self, file: FileRef, part: Any = None, version: int | None = None) -> dict[str, Any]:
        from archive.query import documents, overview

        with self.database.read() as session:
            shown: dict[str, Any] = overview.file(session, catalogue.resolve(session, file)) | {
                "parts": []
            }
        if shown["version"] is None and part is None:
            return shown
        with self.document(shown["id"], version) as document:
            shown["parts"] = [
                documents.describe(document, *pair) for pair in enumerate(document.parts)
            ]
            shown["parts"] += [
                documents.describe(document, None, summary) for summary in document.summaries
            ]
            if part is not None:
                cards = documents.find_part(document, part).cards
                shown["part"] = shown["parts"][documents.part_number(document, part)]
                shown["cards"] = [
                    {"keyword": c.keyword, "value": plain(c.value), "comment": c.comment}
                    for c in cards
                ]
        return shown

    def _folder(self, to: Path | Destination, force: bool, *, exact: bool) -> Destination:
        from archive.export.destinations import Destination, Folder

        return (
            to
            if isinstance(to, Destination)
            else Folder(self.database, to, force=force, exact=exact)
        )

    def export(
        self,
        *files: Any,
        to: Path | Destination,
        version: int | None = None,
        repair: bool = False,
        force: bool = False,
        **filters: Any,
    ) -> Iterator[Written]:
        from archive.export import regenerate
        from archive.export import repair as mending

        selection, folder = (
            self.selection(files, filters),
            self._folder(to, force, exact=not repair),
        )
        return (mending if repair else regenerate).export(self.database, selection, folder, version)

    def extract(
        self,
        *files: Any,
        to: Path | Destination,
        merge: bool = False,
        wavelength: Any = None,
        force: bool = False,
        **filters: Any,
    ) -> Iterator[Written]:
        from archive.export import extract

        wavelengths = parse_range(wavelength)
        selection, folder = self.selection(files, filters), self._folder(to, force, exact=False)
        return extract.extract(self.database, selection, folder, wavelengths, merge=merge)

    def verify(
        self, *files: Any, sample: Any = None, originals: bool = False, **filters: Any
    ) -> Listing:
        from archive.export import verify

        selection, share = (
            self.selection(files, filters, archived=False),
            verify.parse_share(sample),
        )
        return Listing(
            verify.PROBLEMS, verify.verify(self.database, selection, share, originals=originals)
        )

    def forget(
        self, *files: Any, old_versions: bool = False, yes: bool = False, **filters: Any
    ) -> Listing:
        from archive.store import forgetting

        freed = 0
        try:
            selection = self.selection(files, filters, archived=False)
            if selection == Filters() and not old_versions:
                raise UsageError("name the files to forget, or give filters; --path '*' takes all")
            with self.database.write(alone=True) if yes else self.database.read() as session:
                ids = [row[0] for row in search.files(session, selection)]
                versions = forgetting.doomed(session, ids, old_only=old_versions)
                freed = forgetting.delete(session, versions, old_only=old_versions) if yes else 0
        except NotFoundError:
            if yes and self.database.revision():  # perhaps an interrupted run got this far
                forgetting.reclaim(self.database, 0)
            raise
        if yes:
            forgetting.reclaim(self.database, freed)
        return Listing(
            listing.fields("id:integer path version:integer size:integer:byte on_disk:boolean"),
            [astuple(version) for version in versions],
        )

    def edit(
        self,
        *files: Any,
        set: Any = None,
        delete: Any = None,
        part: Any = None,
        dry_run: bool = False,
        **filters: Any,
    ) -> Listing:
        from archive.export import edit

        asked = edit.request(set, delete, part)
        return Listing(
            edit.CHANGES,
            edit.edit(self.database, self.selection(files, filters), asked, dry_run=dry_run),
        )
