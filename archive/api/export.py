"""These methods write files out of the archive."""

from __future__ import annotations

import logging
import pathlib
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Unpack

from archive.api.base import ArchiveBase
from archive.api.options import Filters, takes_keywords
from archive.errors import IncompleteError, UsageError
from archive.model import filters as chosen
from archive.model.arguments import Angle, FileRef, Found, PartRef, Path, Wavelengths
from archive.model.results import Download, Written
from archive.query.filters.parse import blame_option

if TYPE_CHECKING:
    from zipfile import ZipFile

    from archive.sky.shapes import Shapes


log = logging.getLogger("archive")


def collect_paths(results: Iterable[Written]) -> list[pathlib.Path]:
    """Return the paths that were written, and log the notes.

    Raise IncompleteError if any failed.
    """
    done, failures = [], []
    for result in results:
        for note in result.notes:
            log.warning("%s: %s", result.source, note)
        if result.error:
            failures.append(result.error)
        if result.target:
            done.append(result.target)
    if failures:
        raise IncompleteError(failures, done)
    return done


class ExportMethods(ArchiveBase):
    def _export_selection(self, files: Sequence[Found], given: Filters) -> chosen.Filters:
        """Return the files to write. An export of everything includes the rejected ones."""
        filters = self._selection(files, given)
        return self._without_rejected(filters, given) if filters.is_selective else filters

    @takes_keywords(Filters)
    def iter_export(
        self,
        *files: Found,
        to: Path | ZipFile,
        version: int | None = None,
        repair: bool = False,
        layout: str | None = None,
        with_calibrations: bool = False,
        force: bool = False,
        **given: Unpack[Filters],
    ) -> Iterator[Written]:
        """Run `export` as the results are asked for. Small files are written a batch ahead."""
        from archive.export import destinations, regenerate, selection
        from archive.export import repair as repairing
        from archive.export.path_pattern import PathPattern

        if with_calibrations and version is not None:
            raise UsageError("give either --version or --with-calibrations")
        filters = self._export_selection(files, given)
        folders = None if layout is None else PathPattern(layout)
        destination = destinations.choose_destination(
            self._database, to, force=force, exact=not repair and not folders
        )
        if with_calibrations or folders:
            with self._database.read() as session:
                filters = selection.prepare_selection(
                    session, filters, folders, with_calibrations=with_calibrations
                )
        export = repairing.export_repaired if repair else regenerate.export_files
        results = export(self._database, filters, destination, version, folders)
        return self._advised(destinations.stop_at_spoilt_zip(results), filters)

    @takes_keywords(Filters)
    def export(
        self,
        *files: Found,
        to: Path | ZipFile,
        version: int | None = None,
        repair: bool = False,
        layout: str | None = None,
        with_calibrations: bool = False,
        force: bool = False,
        **given: Unpack[Filters],
    ) -> list[pathlib.Path]:
        """Regenerate files; with no selection, all. Raises IncompleteError if any fails.

        files: Files, or what a search found.
        to: A folder, or a zip that is open for writing.
        version: An earlier version.
        repair: Mend what can be derived.
        layout: Folders and names, such as "{object}/{band}/{name}"; any header keyword too.
        with_calibrations: Also the darks, flats and biases that fit the lights.
        force: Replace files that exist and differ.
        """
        return collect_paths(
            self.iter_export(
                *files,
                to=to,
                version=version,
                repair=repair,
                layout=layout,
                with_calibrations=with_calibrations,
                force=force,
                **given,
            )
        )

    @takes_keywords(Filters)
    def iter_extract(
        self,
        *files: Found,
        to: Path | ZipFile,
        merge: bool = False,
        cutout: Angle | None = None,
        force: bool = False,
        **given: Unpack[Filters],
    ) -> Iterator[Written]:
        """Run `extract`, but write each file only when its result is asked for."""
        from archive.export import destinations, stamps
        from archive.export.extract import extract_files
        from archive.sky.wavelengths import parse_wavelength_range

        with blame_option("--wavelength"):  # Here the range trims spectra, and selects nothing.
            wavelengths = parse_wavelength_range(given.pop("wavelength", None))
        filters = self._export_selection(files, given)
        destination = destinations.choose_destination(self._database, to, force=force, exact=False)
        if cutout is None:
            results = extract_files(self._database, filters, destination, wavelengths, merge=merge)
        elif merge:
            raise UsageError("give either --cutout or --merge")
        else:
            writer = stamps.StampWriter(
                destination,
                stamps.read_places(filters, given.get("near")),
                stamps.parse_width(cutout),
                wavelengths,
                may_miss_centre=given.get("radius") is not None,
            )
            results = writer.write_all(self._database, filters)
        return self._advised(destinations.stop_at_spoilt_zip(results), filters)

    @takes_keywords(Filters)
    def extract(
        self,
        *files: Found,
        to: Path | ZipFile,
        merge: bool = False,
        cutout: Angle | None = None,
        force: bool = False,
        **given: Unpack[Filters],
    ) -> list[pathlib.Path]:
        """Write new files with only the matching records. Raises IncompleteError if any fails.

        files, to, force: As for `export`.
        merge: Regroup the records of many files, where their format has a way.
        cutout: Write a square of this width, such as "2arcmin", from each image that covers `near`
            or one of `targets`.
        """
        return collect_paths(
            self.iter_extract(*files, to=to, merge=merge, cutout=cutout, force=force, **given)
        )

    def download(
        self, file: FileRef, *, version: int | None = None, decompress: bool = False
    ) -> Download:
        """Return one stored file, ready to be written to a stream.

        decompress: Leave out the compression that the original had.
        """
        from archive.export import download

        with self._database.read() as session:
            found = self._version(session, file, version)
        return download.prepare_download(self._database, found, decompress=decompress)

    def cut_out(
        self,
        file: FileRef,
        *,
        version: int | None = None,
        part: PartRef = None,
        observation: tuple[int, int | None] | None = None,
        region: str | Shapes | None = None,
        wavelength: Wavelengths | None = None,
    ) -> Download:
        """Return a piece of one file, ready to be written to a stream.

        Raises NoOverlapError if the file has nothing there, and UsageError if it cannot be cut.

        part: Cut only this image, with its errors and masks. By default, each chip in the region.
        observation: The `part` and `row` of a hit. Cut only its chips, or its one spectrum.
        region: "CIRCLE ra dec radius", "POLYGON ra dec ..." or "RANGE ra1 ra2 dec1 dec2", in ICRS
            degrees. The result is the smallest box of pixels that covers it.
        wavelength: The range to keep of a spectrum or a cube, such as "650nm:660nm".
        """
        from archive.export.cutouts import prepare_cutout
        from archive.sky.regions import parse_region
        from archive.sky.wavelengths import parse_wavelength_range

        if region is None and wavelength is None and observation is None:
            return self.download(file, version=version)
        with blame_option("--wavelength"):
            wavelengths = parse_wavelength_range(wavelength)
        parsed = None if region is None else parse_region(region)
        with self._database.read() as session:
            found = self._version(session, file, version)
            return prepare_cutout(session, found, part, parsed, wavelengths, observation)
