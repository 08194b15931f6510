"""The listings and downloads, under /api. A file is named only by its id."""

from __future__ import annotations

import re
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Depends, Path, Query, Request, Response

from archive import formats
from archive.api import Archive
from archive.errors import NotFoundError, UsageError
from archive.formats import compression
from archive.formats.base import OPAQUE
from archive.present import output
from archive.present.listing import Listing
from archive.query import documents
from archive.server import downloads
from archive.store import catalogue

router = APIRouter(prefix="/api")

_MEDIA = {
    "json": "application/json", "csv": "text/csv", "ecsv": "text/plain",
    "votable": "application/x-votable+xml", "fits": "application/fits",
}  # fmt: skip
_MOST_WILDCARDS = 4  # each may multiply the time that a match takes
_MOST_REPEATS = 50


def _archive(request: Request) -> Archive:
    return request.app.state.sky


def _one(description: str) -> Any:
    return Query(description=description, max_length=500)


def _filters(
    object: Annotated[
        list[str] | None, Query(description="A name or alias; * is a wildcard")
    ] = None,
    after: Annotated[str | None, _one("An ISO time, or 'MJD 59311.3'")] = None,
    before: Annotated[str | None, _one("An ISO time, or 'MJD 59311.3'")] = None,
    at: Annotated[str | None, _one("An instant, a date, a month or a year")] = None,
    night: Annotated[str | None, _one("The date of the evening")] = None,
    near: Annotated[str | None, _one("RA and Dec, in degrees or sexagesimal")] = None,
    radius: Annotated[str | None, _one("With a unit, such as 30arcsec")] = None,
    healpix: Annotated[str | None, _one("NSIDE/PIXNUM, nested")] = None,
    kind: Annotated[list[str] | None, Query(description="Such as fits or desi-spectra")] = None,
    where: Annotated[list[str] | None, Query(description="Such as EXPTIME>60")] = None,
    path: Annotated[list[str] | None, Query(description="A glob on the stored path")] = None,
    status: Annotated[list[str] | None, Query(description="Such as stored or damaged")] = None,
) -> dict[str, Any]:
    given = dict(locals())
    lists = {
        name: [v for v in value if v.strip()]
        for name, value in given.items()
        if isinstance(value, list)
    }
    for values in lists.values():
        check_patterns(values)
    return {name: value for name, value in (given | lists).items() if value}  # a form sends blanks


def check_patterns(values: list[str]) -> None:
    if len(values) > _MOST_REPEATS or any(
        v.count("*") > _MOST_WILDCARDS or len(v) > 500 for v in values
    ):
        raise UsageError(
            f"a filter may have {_MOST_REPEATS} values, each with {_MOST_WILDCARDS} wildcards"
        )


Sky = Annotated[Archive, Depends(_archive)]
Filters = Annotated[dict[str, Any], Depends(_filters)]
FileId = Annotated[int, Path(ge=1, lt=10**18)]
Number = Annotated[int | None, Query(ge=0, lt=2**31)]
Format = Literal["json", "csv", "ecsv", "votable", "fits"]


def _respond(listing: Listing, format: str, name: str) -> Response:
    attachment = None if format == "json" else f"{name}.{'xml' if format == 'votable' else format}"
    return downloads.streamed(
        lambda pipe: output.write_to(listing, format, pipe), _MEDIA[format], attachment
    )


@router.get("/status")
def status(sky: Sky) -> dict[str, Any]:
    """Holdings, watched folders and recent failures."""
    return sky.status()


@router.get("/search")
def search(
    sky: Sky,
    filters: Filters,
    columns: str | None = None,
    limit: Number = None,
    format: Format = "json",
) -> Response:
    """The matching observations, in order of time."""
    return _respond(sky._stream.search(columns=columns, limit=limit, **filters), format, "search")


@router.get("/files")
def files(
    sky: Sky,
    filters: Filters,
    columns: str | None = None,
    limit: Number = None,
    format: Format = "json",
) -> Response:
    """The matching files."""
    return _respond(sky._stream.files(columns=columns, limit=limit, **filters), format, "files")


@router.get("/validate")
def validate(sky: Sky, filters: Filters, limit: Number = None, format: Format = "json") -> Response:
    """How the matching files depart from their specifications."""
    return _respond(sky._stream.validate(limit=limit, **filters), format, "findings")


@router.get("/lightcurve")
def lightcurve(
    sky: Sky,
    filters: Filters,
    star: Number = None,
    aperture: Number = None,
    comparison: Number = None,
    quantity: str | None = None,
    limit: Number = None,
    format: Format = "json",
) -> Response:
    """One object's brightness."""
    found = sky._stream.lightcurve(
        star=star,
        aperture=aperture,
        comparison=comparison,
        quantity=quantity,
        limit=limit,
        **filters,
    )
    return _respond(found, format, "lightcurve")


@router.get("/spectra")
def spectra(sky: Sky, filters: Filters, limit: Number = None, format: Format = "json") -> Response:
    """DESI and ESO spectra, with a row for each wavelength. The limit counts spectra."""
    return _respond(
        sky._stream.spectra_listing(brief=False, limit=limit, **filters), format, "spectra"
    )


@router.get("/tables")
def tables(sky: Sky, format: Format = "json") -> Response:
    """The SQL names."""
    return _respond(sky._stream.tables(), format, "tables")


@router.get("/files/{file_id}")
def show(
    sky: Sky, file_id: FileId, part: str | None = None, version: Number = None
) -> dict[str, Any]:
    """A file's entry, versions and parts; with a part, its cards."""
    return sky.show(known(sky, file_id), part, version=version)


def known(sky: Archive, file_id: int) -> int:
    """So that a number that is no id is not then tried as a file's name."""
    with sky._database.read() as session:
        if not session.all("SELECT 1 FROM store_files WHERE id = ?", file_id):
            raise NotFoundError(f"the archive has no file with the id {file_id}")
    return file_id


@router.get("/files/{file_id}/download")
def download(
    sky: Sky, file_id: FileId, version: Number = None, decompress: bool = False
) -> Response:
    """The regenerated file. If its hash fails, the response is an error or breaks off."""
    with sky._database.read() as session:
        found = catalogue.version(session, file_id, version)
    found = (
        found._replace(compression=None, name=re.sub(rb"\.(gz|bz2)$", b"", found.name))
        if decompress
        else found
    )
    if not found.complete:
        raise NotFoundError(
            f"{found.label} was only indexed, so the archive does not hold its arrays"
        )

    def produce(pipe: Any) -> None:
        with sky._database.read() as session, documents.opened(session, found) as document:
            with compression.compressing(pipe, found.compression) as sink:
                for piece in documents.checked(document, found.sha256):
                    sink.write(piece)

    media_type = OPAQUE if found.compression else formats.named(found.kind).media_type
    return downloads.streamed(
        produce,
        media_type,
        catalogue.readable(found.name),
        None if found.compression else found.size,
    )


def _stored(filters: dict[str, Any]) -> dict[str, Any]:
    if filters.get("status", ["stored"]) != ["stored"]:
        raise UsageError("only stored files can be downloaded")
    return filters | {"status": "stored"}


@router.get("/export")
def export(sky: Sky, filters: Filters, repair: bool = False) -> Response:
    """The matching stored files, as a zip."""
    stored = _stored(filters)
    return downloads.zipped(
        lambda to: sky._stream.export(to=to, repair=repair, **stored), "files.zip"
    )


@router.get("/extract")
def extract(
    sky: Sky, filters: Filters, merge: bool = False, wavelength: str | None = None
) -> Response:
    """New files with only the matching records, as a zip."""
    stored = _stored(filters)
    return downloads.zipped(
        lambda to: sky._stream.extract(to=to, merge=merge, wavelength=wavelength or None, **stored),
        "extracts.zip",
    )
