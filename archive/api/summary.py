"""These methods add up exposure, and find calibration frames."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Unpack

from archive.api.base import Base
from archive.api.options import Limited, sortable, takes
from archive.model.arguments import Found, Path, Texts
from archive.model.results import Calibration, Total
from archive.present import listing
from archive.present.listing import Field, Listing, fields_of
from archive.query.filters.parse import words
from archive.query.search import no_match
from archive.store.db.session import Session

if TYPE_CHECKING:
    from astropy.table import Table

_USUAL_GROUPS = ("object", "band")


class Reckoning(Base):
    @takes(Limited)
    @sortable
    def iter_summary(
        self, *files: Found, by: Texts | None = None, **given: Unpack[Limited]
    ) -> Listing[Total]:
        """Yield the groups of `summary`."""
        from archive.query.reports import group_keys, summary

        groups = list(
            dict.fromkeys(map(group_keys.parse, words(_USUAL_GROUPS if by is None else by)))
        )
        filters = self._selection(files, given)

        def read(session: Session) -> Iterator[Total]:
            group_keys.check(session, groups)
            return no_match.advised(session, summary.totals(session, filters, groups), filters)

        fields = [Field(name, "text" if name in group_keys.FIELDS else "any") for name in groups]
        fields += fields_of(Total, "files", "observations")
        fields += [field._replace(in_hours=True) for field in fields_of(Total, "exposure")]
        return Listing(
            fields,
            self._rows(read, given.get("limit")),
            lambda row: (*row.group.values(), row.files, row.observations, row.exposure),
        ).asking_for([*groups, "exposure"])

    @takes(Limited)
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

    @takes(Limited)
    @sortable
    def iter_calibrations(self, *files: Found, **given: Unpack[Limited]) -> Listing[Calibration]:
        """Yield the files of `calibrations`."""
        from archive.query.products import calibrations

        filters = self._selection(files, given)
        found = self._rows(lambda session: calibrations.find(session, filters), given.get("limit"))
        return listing.of(fields_of(Calibration, "id", "path", "type", "lights"), found)

    @takes(Limited)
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
