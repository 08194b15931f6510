"""These methods look inside the archive, and inside its files."""

from __future__ import annotations

import logging
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from typing import TYPE_CHECKING, Unpack

from archive import formats
from archive.api.base import ArchiveBase, check_limit, flatten_arguments
from archive.api.options import Limited, takes_keywords, with_sorting
from archive.errors import UsageError
from archive.model.arguments import FileRef, Files, PartRef, Path, Rows
from archive.model.results import FileEntry, FileFinding
from archive.present import listing
from archive.present.listing import Listing, get_result_fields
from archive.store.catalogue.files import resolve_file_id

if TYPE_CHECKING:
    import numpy as np
    from astropy.io.fits import Header
    from astropy.table import Table

    from archive.model.documents import Document
    from archive.model.previews import Image, Preview
    from archive.model.status import ArchiveStatus, Coverage, FileDetails

log = logging.getLogger("archive")


class InspectMethods(ArchiveBase):
    @contextmanager
    def _document(
        self, file: FileRef, version: int | None = None, *, labelled: bool = False
    ) -> Iterator[Document]:
        from archive.query import documents

        self._warn_of_missing_packages()
        opener = documents.open_labelled if labelled else documents.open_document
        with self._database.read() as session:
            with opener(session, self._version(session, file, version)) as document:
                yield documents.with_tables(document)

    def status(self, *, brief: bool = False) -> ArchiveStatus:
        """Return what the archive holds, its watched folders and its recent failures.

        brief: Leave the counts of `lacking` at zero. They take longer than all the rest.
        """
        from archive.query.reports import status

        self._warn_of_missing_packages()
        with self._database.read() as session:
            return status.describe_archive(
                self._database, session, self._hides_private, brief=brief
            )

    def coverage(self) -> Coverage:
        """Count the observations across the sky and on each day, and list the latest files."""
        from archive.query.reports.coverage import compute_coverage

        with self._database.read() as session:
            return compute_coverage(session, self._hides_private)

    def entry(self, file_id: int) -> FileEntry:
        """Return the file with this id. Unlike elsewhere, the number is never tried as a name."""
        from archive.query.search.files import get_file_entry

        with self._database.read() as session:
            found = get_file_entry(session, int(file_id))
            self._check_shown(session, found.id)
        return found

    def show(
        self, file: FileRef, part: PartRef = None, *, version: int | None = None
    ) -> FileDetails:
        """Describe a file's versions, parts, labels and what searches use; with `part`, cards."""
        from archive.formats.labels import apply_labels
        from archive.query import documents
        from archive.query.reports import status
        from archive.store.catalogue.labels import read_labels

        with self._database.read() as session:
            shown = status.describe_file(session, resolve_file_id(session, file))
            self._check_shown(session, shown["id"])
            if shown["version"] is None and part is None:
                return shown
            chosen = self._version(session, shown["id"], version)
            labels = read_labels(session, chosen.label_key, chosen.label)
        with self._document(shown["id"], version) as document:
            shown["parts"] = documents.describe_parts(document)
            labelled = apply_labels(document, labels)
            shown["labels"] = documents.describe_cards(labels)
            shown["roles"] = documents.describe_roles(labelled)
            shown["origins"] = documents.describe_origins(labelled)
            if part is not None:
                shown["part"] = shown["parts"][documents.part_number(document, part)]
                shown["cards"] = documents.describe_cards(documents.find_part(document, part).cards)
        return shown

    def header(self, file: FileRef, part: PartRef = 0, *, version: int | None = None) -> Header:
        """Return the cards of a part, as they are stored."""
        from archive.formats import astropy_header
        from archive.query import documents

        with self._document(file, version) as document:
            return astropy_header.to_astropy_header(documents.find_part(document, part).cards)

    def table(
        self, file: FileRef, part: PartRef = None, rows: Rows = None, *, version: int | None = None
    ) -> Table:
        """Return a table in physical values, with units. The default is the file's first table.

        rows: Numbers from 0, a slice or a mask.
        """
        from archive.query import documents

        with self._document(file, version, labelled=True) as document:
            return documents.read_table(document, part, rows)

    def array(
        self, file: FileRef, part: PartRef = None, rows: Rows = None, *, version: int | None = None
    ) -> np.ndarray:
        """Return an image in physical values.

        `rows` picks along the first axis, and only those rows are read.
        """
        from archive.query import documents

        with self._document(file, version) as document:
            return documents.read_array(document, part, rows)

    def count_samples(
        self,
        file: FileRef,
        observations: Iterable[tuple[int, int | None]],
        *,
        version: int | None = None,
    ) -> list[int | None]:
        """Return how many samples each of a file's spectra has, or None where there is none.

        observations: The `part` and `row` of each hit. All its arms or orders count together.
        """
        with self._document(file, version, labelled=True) as document:
            reader = formats.format_of(document)
            return [reader.count_samples(document, *place) or None for place in observations]

    def preview(
        self,
        file: FileRef,
        part: PartRef = None,
        row: int | None = None,
        *,
        version: int | None = None,
    ) -> Preview | None:
        """Return what a file's picture should show, as one of the previews in `archive.plugin`.

        part: Show this part, or else the observation that it belongs to.
        row: Show the spectrum in this row of the part, if it holds one.
        """
        from archive.query.documents import stored_part_number

        with self._document(file, version, labelled=True) as document:
            reader, number = formats.format_of(document), stored_part_number(document, part)
            if number is None:
                return reader.preview(document)
            if row is None:
                return reader.preview_part(document, number)
            return reader.preview_row(document, number, row)

    def preview_place(
        self,
        file: FileRef,
        position: tuple[float, float],
        width: float,
        *,
        part: int = 0,
        version: int | None = None,
    ) -> Image | None:
        """Return the pixels around a position, or None unless a plate solution puts it in them.

        position, width: The centre and the side of the square, in ICRS degrees.
        part: The `part` of a hit. Any chip of that observation may hold the position.
        """
        from archive.formats.selection import Uncut
        from archive.sky.regions import Square

        with self._document(file, version) as document:
            cutter = formats.format_of(document).image_cutter
            try:
                return cutter.preview(document, Square(*position, width), part) if cutter else None
            except Uncut as reason:
                raise UsageError(str(reason)) from None

    def has_preview(
        self, file: FileRef, part: PartRef = None, *, version: int | None = None
    ) -> bool:
        """Return whether to expect a preview.

        This reads headers, and at most a sample of the data.
        """
        from archive.query.documents import stored_part_number

        with self._document(file, version, labelled=True) as document:
            known = formats.find_format_of(document)
            number = stored_part_number(document, part)
            return known is not None and known.has_preview(document, number)

    @takes_keywords(Limited)
    @with_sorting
    def iter_validate(
        self, *files: Files, version: int | None = None, **given: Unpack[Limited]
    ) -> Listing[FileFinding]:
        """Yield the ways in which files depart from their specifications.

        version: Check this version of the one file that is named, instead of the current one.
        """
        from archive.query.disk_files import sort_out_files
        from archive.query.reports import validate

        check_limit(limit := given.get("limit"))
        with self._read_if_present() as session:
            archived, on_disk, _ = sort_out_files(
                session, named := flatten_arguments(files), if_unchanged=False
            )
        if version is not None and (on_disk or len(archived) != 1):
            raise UsageError("a version can be checked only if you name one archived file")
        filters = None
        if archived or not named:
            filters = self._selection(archived or files, given, archived=False)

        def find() -> Generator[FileFinding, None, None]:
            checked = 0
            for file in on_disk:
                checked += yield from validate.validate_disk_file(file)
            if filters:
                with self._database.read() as session:
                    if version is not None:
                        self._version(session, archived[0], version)  # It may be hidden.
                    checked += yield from validate.validate_files(session, filters, version)
            if not checked:
                log.warning("No stored file matches, so nothing was checked.")
                made.is_explained = True

        def up_to_limit() -> Iterator[FileFinding]:
            with closing(find()) as findings:
                yield from islice(findings, limit)

        made = listing.build_listing(get_result_fields(FileFinding), up_to_limit())
        return made

    @takes_keywords(Limited)
    def validate(
        self,
        *files: Files,
        version: int | None = None,
        format: str | None = None,
        output: Path | None = None,
        **given: Unpack[Limited],
    ) -> Table:
        """List the ways in which files depart from their specifications.

        files: Archived files, or files and folders on disk.
        version: Check this version of the one file that is named, instead of the current one.
        """
        return self._table(
            lambda: self.iter_validate(*files, version=version, **given), format, output
        )
