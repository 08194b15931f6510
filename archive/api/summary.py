"""These methods add up exposure, and find calibration frames."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Unpack

from archive.api.base import ArchiveBase, check_limit
from archive.api.options import Filters, Limited, takes_keywords, with_sorting
from archive.model.arguments import Found, Path, Texts
from archive.model.results import Calibration, Total
from archive.present import listing
from archive.present.listing import Field, Listing, get_result_fields
from archive.query.filters.parse import split_words
from archive.store.db.session import Session

if TYPE_CHECKING:
    from astropy.table import Table

    from archive.model.overview import CalibrationPlan, Overview

_DEFAULT_GROUPS = ("object", "band")


class SummaryMethods(ArchiveBase):
    @takes_keywords(Limited)
    @with_sorting
    def iter_summary(
        self, *files: Found, by: Texts | None = None, **given: Unpack[Limited]
    ) -> Listing[Total]:
        """Yield the groups of `summary`."""
        from archive.query.reports import group_keys, summary
        from archive.query.search import no_match

        groups = list(
            dict.fromkeys(
                map(group_keys.parse_facet, split_words(_DEFAULT_GROUPS if by is None else by))
            )
        )
        filters = self._accepted_selection(files, given)

        def read(session: Session) -> Iterator[Total]:
            group_keys.check_facets(session, groups)
            return no_match.advise_if_empty(
                session, summary.compute_totals(session, filters, groups), filters
            )

        fields = [
            Field(name, "text" if name in group_keys.GROUP_FIELDS else "any") for name in groups
        ]
        fields += get_result_fields(Total, "files", "observations")
        fields += [field._replace(in_hours=True) for field in get_result_fields(Total, "exposure")]
        return Listing(
            fields,
            self._rows(read, given.get("limit")),
            lambda row: (*row.group.values(), row.files, row.observations, row.exposure),
        ).asking_for([*groups, "exposure"])

    @takes_keywords(Limited)
    def summary(
        self,
        *files: Found,
        by: Texts | None = None,
        format: str | None = None,
        output: Path | None = None,
        **given: Unpack[Limited],
    ) -> Table:
        """Add up files, observations and seconds of exposure, for each group.

        Calibration frames and stacks count only with `type`, or by type.

        files: Files, or what a search found.
        by: Any of object, band, night, month, instrument, type, kind, product and header keywords.
            Default: object and band.
        """
        return self._table(lambda: self.iter_summary(*files, by=by, **given), format, output)

    @takes_keywords(Limited)
    @with_sorting
    def iter_calibrations(self, *files: Found, **given: Unpack[Limited]) -> Listing[Calibration]:
        """Yield the files of `calibrations`."""
        from archive.query.products import calibrations

        filters = self._accepted_selection(files, given)
        found = self._rows(
            lambda session: calibrations.find_calibrations(session, filters), given.get("limit")
        )
        return listing.build_listing(
            get_result_fields(Calibration, "id", "path", "type", "lights"), found
        )

    @takes_keywords(Limited)
    def calibrations(
        self,
        *files: Found,
        format: str | None = None,
        output: Path | None = None,
        **given: Unpack[Limited],
    ) -> Table:
        """List the darks, flats and biases that fit the matching lights, and log what is lacking.

        files: Lights, or what a search found.
        """
        return self._table(lambda: self.iter_calibrations(*files, **given), format, output)

    @takes_keywords(Filters)
    def calibration_plan(self, *files: Found, **given: Unpack[Filters]) -> CalibrationPlan:
        """Return the matching lights, the sets of frames that fit them, and what they lack.

        files: Lights, or what a search found.
        """
        from archive.query.products import calibrations

        filters = self._accepted_selection(files, given)
        with self._database.read() as session:
            return calibrations.plan_calibration(session, filters)

    def overview(self, *, latest: int | None = None) -> Overview:
        """Return the objects and the nights, each with its hours and with what it lacks.

        The result is kept until the archive changes, so do not alter it.

        latest: Return only this many of the latest nights, and no objects, which is quicker.
        """
        from archive.query.reports.overview import compute_overview
        from archive.query.search import result_cache

        check_limit(latest)
        with self._database.read() as session:
            work = partial(compute_overview, session, latest)
            return result_cache.get_latest(session, ("overview", latest), work)

    def list_nights(self, *, object: str | None = None) -> list[str]:
        """Return the dates of the nights of `overview` in order, without waiting for all of that.

        object: Return only the nights of this object.
        """
        from archive.query.reports import overview

        filters = self._filters({"object": object}, narrow=False)
        with self._database.read() as session:
            if object is None:
                return overview.list_nights(session)
            return overview.list_object_nights(session, object, filters)
