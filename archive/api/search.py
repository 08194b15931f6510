"""These methods search for files, observations, light curves and spectra."""

from __future__ import annotations

import logging
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Unpack

from archive import __version__
from archive.api.base import ArchiveBase, Item, check_limit
from archive.api.options import (
    CurveKeywords,
    FileKeywords,
    Filters,
    PlotKeywords,
    takes_keywords,
    with_sorting,
)
from archive.errors import UsageError
from archive.model import filters as chosen
from archive.model.arguments import Found, Path, Texts
from archive.model.columns import FILE_LAYOUT, KEYWORDS, SEARCH_LAYOUT, ResultLayout
from archive.model.curves import ReportOptions
from archive.model.results import CurvePoint, FileEntry, Hit, Match
from archive.model.sort_order import parse_sort_term
from archive.present import listing
from archive.present.listing import Field, Listing, get_result_fields
from archive.present.output import CURVE_REPORT_FORMAT, choose_format, refuse_unused_report_options
from archive.query.filters.parse import parse_keywords, split_words
from archive.store.db.session import Session

if TYPE_CHECKING:
    from astropy.table import Table

    from archive.model.spectra import SpectrumHit
    from archive.model.status import FilePage, ResultPage
    from archive.query.search.column_order import Sort

log = logging.getLogger("archive")
hints = logging.getLogger("archive.hints")


def _choose_fields(
    row_type: type, layout: ResultLayout, unused: Container[str] = ()
) -> list[Field]:
    """Return the fields of a listing, with one named `keywords` in the place of --columns."""
    return [*get_result_fields(row_type, *(name for name in layout.listed if name not in unused))]


def _choose_slice(offset: int, limit: int) -> slice:
    if offset < 0 or limit < 0:
        raise UsageError("the offset and the limit must be 0 or more")
    return slice(offset, offset + limit)


def _find_with_advice(
    session: Session, find: Callable[[Session], Iterable[Item]], filters: chosen.Filters
) -> Iterator[Item]:
    """Yield what `find` yields, and log what else the user may have meant."""
    from archive.query.names.resolve import describe_neighbours
    from archive.query.search import no_match

    # This takes longer than the search, so a program pays for it only if it listens.
    if filters.names and hints.isEnabledFor(logging.INFO):
        if hint := describe_neighbours(session, filters):
            hints.info("%s", hint)
    return no_match.advise_if_empty(session, find(session), filters)


def _choose_hit_fields(filters: chosen.Filters) -> list[Field]:
    from archive.query.search import column_order

    unused = [] if filters.targets else ["target", "target_row"]
    if not (filters.on_listed_objects if filters.targets else filters.cone):
        unused += ["separation", "approximate"]
    if not (filters.targets and filters.targets.times):
        unused.append("time_offset")
    return [
        field._replace(fold=column_order.choose_text_fold(field.name))
        for field in _choose_fields(Hit, SEARCH_LAYOUT, unused)
    ]


class SearchMethods(ArchiveBase):
    def _matches(
        self,
        fields: Sequence[Field],
        find: Callable[[Session], Iterable[Match]],
        filters: chosen.Filters,
        keywords: Sequence[str],
        limit: int | None,
    ) -> Listing[Match]:
        """List what `find` yields, with some header keywords."""

        def read(session: Session) -> Iterator[Match]:
            found = _find_with_advice(session, find, filters)
            if not keywords:
                return found
            from archive.query.search import extra_columns

            return extra_columns.add_keywords(session, found, keywords)

        return listing.build_keyword_listing(fields, keywords, self._rows(read, limit))

    def _list_hits(
        self, filters: chosen.Filters, keywords: Sequence[str], sort: Sort, limit: int | None
    ) -> Listing[Hit]:
        """List the matching observations, in an order that SQL can sort by."""
        from archive.query.search.files import find_hits
        from archive.query.search.hit_batches import find_hit_batches

        fields = _choose_hit_fields(filters)
        columns = [field.name for field in fields if field.name != KEYWORDS.name]
        if filters.targets:
            from archive.query.search.crossmatch import cross_match

            find_batches = partial(
                cross_match, filters=filters, asked=filters.targets, columns=columns, limit=limit
            )
        elif filters.cone or filters.picks:
            find = partial(find_hits, filters=filters, limit=limit, sort=sort, by_chip=True)
            return self._matches(fields, find, filters, keywords, limit)
        else:
            find_batches = partial(
                find_hit_batches, filters=filters, columns=columns, sort=sort, limit=limit
            )
        build_hits = partial(SEARCH_LAYOUT.build_results, columns)

        def find_in_batches(session: Session) -> Iterator[Hit]:
            return chain.from_iterable(map(build_hits, find_batches(session)))

        hits = self._matches(fields, find_in_batches, filters, keywords, limit)
        if keywords:
            return hits
        # No batch is empty, so there are no more of them than the limit.
        read = partial(_find_with_advice, find=find_batches, filters=filters)
        return hits.with_batches(self._rows(read, limit), build_hits)

    @takes_keywords(FileKeywords)
    @with_sorting
    def iter_files(self, **given: Unpack[FileKeywords]) -> Listing[FileEntry]:
        """Yield the matching files, in order of path."""
        from archive.query.search.files import find_files

        filters = self._selection((), given)
        keywords, limit = parse_keywords(given.get("columns")), given.get("limit")
        find = partial(find_files, filters=filters, limit=limit)
        return self._matches(_choose_fields(FileEntry, FILE_LAYOUT), find, filters, keywords, limit)

    @takes_keywords(FileKeywords)
    def files(
        self,
        *,
        format: str | None = None,
        output: Path | None = None,
        **given: Unpack[FileKeywords],
    ) -> Table:
        """List the matching files, in order of path."""
        return self._table(lambda: self.iter_files(**given), format, output)

    @takes_keywords(FileKeywords)
    def iter_search(self, *files: Found, **given: Unpack[FileKeywords]) -> Listing[Hit]:
        """Yield the matching observations, in order of time."""
        from archive.query.search import column_order

        filters = self._selection(files, given, archived=False)
        keywords, words = parse_keywords(given.get("columns")), split_words(given.get("sort"))
        check_limit(limit := given.get("limit"))
        if not words:
            return self._list_hits(filters, keywords, (), limit)
        unsorted = self._list_hits(filters, keywords, (), None)
        names = [field.name for field in unsorted.fields]
        sort = tuple(parse_sort_term(word, names) for word in words)
        if column_order.can_sort_in_sql(sort, filters):
            hits = self._list_hits(filters, keywords, sort, limit)
            return hits.asking_for(term.column for term in sort)
        from archive.present.sort import sort_listing

        return sort_listing(unsorted, words, limit)

    @takes_keywords(FileKeywords)
    def search(
        self,
        *files: Found,
        format: str | None = None,
        output: Path | None = None,
        **given: Unpack[FileKeywords],
    ) -> Table:
        """List the matching observations, in order of time."""
        return self._table(lambda: self.iter_search(*files, **given), format, output)

    @takes_keywords(Filters)
    def browse(
        self,
        *,
        sort: Texts | None = None,
        offset: int = 0,
        limit: int = 50,
        **given: Unpack[Filters],
    ) -> ResultPage:
        """Return one page of the matching observations, with their total and their counts.

        sort: Columns to sort by, in the same way as `search`. Without `near`, it is quickest for
            one of mjd_start, object, path, exposure, band, instrument, type, product, ra and dec.
        offset, limit: How many observations to skip, and how many to return.
        """
        from archive.query.search import page_order, pages

        wanted, filters = _choose_slice(offset, limit), self._selection((), given)
        order = page_order.parse_sort(split_words(sort), filters)
        with self._database.read() as session:
            return pages.find_page(session, filters, order, wanted)

    @takes_keywords(Filters)
    def browse_files(
        self, *, offset: int = 0, limit: int = 50, **given: Unpack[Filters]
    ) -> FilePage:
        """Return one page of the matching files, in order of path, with their total.

        offset, limit: How many files to skip, and how many to return.
        """
        from archive.query.search.files import find_file_page

        wanted, filters = _choose_slice(offset, limit), self._selection((), given)
        with self._database.read() as session:
            return find_file_page(session, filters, wanted)

    def _explaining(
        self,
        shape: Listing[Item],
        find: Callable[[Session], Iterable[Item]],
        filters: chosen.Filters,
        wanted: str,
        limit: int | None = None,
    ) -> Listing[Item]:
        """List what `find` yields. If that is nothing, log what the matching observations are."""

        from archive.query.search import no_match

        def read(session: Session) -> Iterator[Item]:
            rows = iter(find(session))
            if (first := next(rows, None)) is not None:
                yield from chain([first], rows)
            elif reason := no_match.explain_missing_product(session, filters, wanted):
                log.warning("%s", reason)
                made.is_explained = True
            else:
                yield from no_match.advise_if_empty(session, (), filters)

        made = shape.with_rows(self._rows(read, limit))
        return made

    @takes_keywords(CurveKeywords)
    @with_sorting
    def iter_lightcurve(self, *files: Found, **given: Unpack[CurveKeywords]) -> Listing[CurvePoint]:
        """Yield one object's brightness, in order of time. All points are held, to sort them."""
        from archive.present import aavso_report, curves
        from archive.query.products import curve_requests, lightcurves

        self._check_output(plot := given.get("plot"))
        filters = self._accepted_selection(files, given)
        with self._database.read() as session:
            asked = curve_requests.parse_curve_request(session, given)
            points = lightcurves.find_curve_points(session, filters, asked)
        if plot is not None:
            from archive.present import curve_plots

            self._save_plot(
                curve_plots.plot_light_curve(
                    points, filters.title() or curves.choose_curve_title(points)
                ),
                plot,
            )
        shape = listing.build_listing(curves.choose_curve_fields(points, asked), points[:0])
        options = ReportOptions._make(map(given.get, ReportOptions._fields))
        report = aavso_report.AavsoReport(
            options, asked, filters.typed_names, f"Skyledger {__version__}"
        )
        shape.own_formats[CURVE_REPORT_FORMAT] = report.render
        return self._explaining(shape, lambda _: points, filters, "light curve", given.get("limit"))

    @takes_keywords(CurveKeywords)
    def lightcurve(
        self,
        *files: Found,
        format: str | None = None,
        output: Path | None = None,
        **given: Unpack[CurveKeywords],
    ) -> Table:
        """List one object's brightness, in order of time.

        files: Files, or what a search found.
        format: As for any listing, or 'aavso' for an AAVSO Extended report, which needs `observer`.
        """
        refuse_unused_report_options(format, given)
        make = partial(self.iter_lightcurve, *files, **given)
        return self._table(make, format, output, [CURVE_REPORT_FORMAT])

    @takes_keywords(PlotKeywords)
    @with_sorting
    def iter_spectra(self, *files: Found, **given: Unpack[PlotKeywords]) -> Listing[SpectrumHit]:
        """Yield each channel of each matching spectrum, in order of path.

        The limit counts all the arms or orders of a target as one.
        """
        from archive.present.spectra import list_spectra
        from archive.query.products import spectra

        self._check_output(plot := given.get("plot"))
        filters, limit = self._accepted_selection(files, given), given.get("limit")
        check_limit(limit)
        find = partial(spectra.find_spectra, filters=filters, limit=limit)
        if plot is not None:
            from archive.present import spectrum_plots

            with list_spectra(self._rows(partial(find, quiet=True), None)) as drawn:
                figure = spectrum_plots.plot_spectra(drawn, filters.title())
            self._save_plot(figure, plot)
        return self._explaining(
            list_spectra(()), find, filters, "spectrum", 0 if limit == 0 else None
        )

    @takes_keywords(PlotKeywords)
    def spectra(
        self,
        *files: Found,
        format: str | None = None,
        output: Path | None = None,
        **given: Unpack[PlotKeywords],
    ) -> Table:
        """Return a Table with a row for each spectrum and channel, whose cells hold quantities.

        files: Files, or what a search found.

        What `format` and `output` write has a row for each wavelength, except in Parquet.
        """
        from archive.present import spectra

        self._check_output(output)
        format = choose_format(format, output) if format or output else None
        found = list(self.iter_spectra(*files, **given))
        if format:
            self.write_rows(spectra.list_samples(found, format), format=format, output=output)
        return spectra.make_spectra_table(found)
