"""This module serves DataLink 1.1, which lists what can be had of each dataset in ObsCore."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from typing import IO, NamedTuple

from fastapi import APIRouter, Request, Response

from archive import Archive
from archive.errors import ArchiveError, DatabaseError, UsageError
from archive.model.vo import parse_column_notes
from archive.server import downloads
from archive.server.api import Sky
from archive.server.templating import build_link
from archive.server.vo import descriptors, tap, votable
from archive.server.vo.datasets import Dataset, find_datasets
from archive.server.vo.parameters import Parameters, RequestParameters
from archive.server.vo.queries import Site
from archive.sky import shapes
from archive.system.paths import name_of

router = APIRouter(prefix="/datalink")

_MAX_IDS = 100
_MEDIA_TYPE = f"{votable.MEDIA_TYPE};content=datalink"
_MEDIA_TYPES = {"votable": _MEDIA_TYPE, votable.MEDIA_TYPE: _MEDIA_TYPE, "text/xml": "text/xml"}
_STANDARD_INFO = votable.format_element(
    "INFO", name="standardID", value=descriptors.DATALINK_STANDARD_ID
)
_COLUMNS = parse_column_notes("""
ID | char | | meta.id;meta.main | The id of the dataset
access_url | char | | meta.ref.url | Where the link leads
service_def | char | | meta.ref | The descriptor of the service to call
error_message | char | | meta.code.error | Why there is no link
description | char | | meta.note | What the link gives
semantics | char | | meta.code | How that is related to the dataset
content_type | char | | meta.code.mime | Its media type
content_length | long | byte | phys.size;meta.file | Its size
content_qualifier | char | | | Its kind of product
""")
_CALIBRATION_TERMS = {"dark": "#dark", "flat": "#flat", "bias": "#bias"}


class _Link(NamedTuple):
    """A link is a row of the answer, without its id.

    `soda_limits` is set for a cutout, and has the XML of the range of each parameter.
    """

    semantics: str
    description: str | None = None
    access_url: str | None = None
    content_type: str | None = None
    content_length: int | None = None
    content_qualifier: str | None = None
    error_message: str | None = None
    soda_limits: dict[str, str] | None = None


def _format_limit(tag: str, *numbers: float | None) -> str:
    return votable.format_element(tag, value=" ".join(f"{number:.10g}" for number in numbers))


def _describe_ranges(dataset: Dataset) -> dict[str, str]:
    """Return the parameters of SODA that can cut a dataset, each with the XML of its range."""
    limits = {}
    if dataset.has_sky_axes:
        kind, numbers = shapes.parse_shape(str(dataset.s_region))
        outline = shapes.shapes_from_numbers([(kind, numbers)])
        ra, dec = shapes.vectors_to_positions(outline.centres[0])
        limits["POS"] = ""
        limits["CIRCLE"] = _format_limit("MAX", float(ra), float(dec), outline.reaches[0])
        limits["POLYGON"] = _format_limit("MAX", *numbers) if kind == "polygon" else ""
    # A cube is cut only if it is one of the sky.
    if dataset.has_spectral_axis and (dataset.has_sky_axes or dataset.is_spectrum):
        limits["BAND"] = _format_limit("MIN", dataset.em_min) + _format_limit("MAX", dataset.em_max)
    return limits


def _list_links(sky: Archive, site: Site, dataset: Dataset, as_votable: bool) -> Iterator[_Link]:
    file_id, version, part, row = dataset.key
    file = sky.download(file_id, version=version, decompress=True)
    product = dataset.dataproduct_type and f"#{dataset.dataproduct_type}"
    if as_votable and dataset.is_spectrum:
        url = dataset.key.link_spectrum(site.base_url)
        yield _Link("#this", "The spectrum, as a table", url, votable.MEDIA_TYPE, None, product)
    else:
        name = f"The file {file.name}"
        yield _Link("#this", name, dataset.access_url, file.media_type, file.size, product)
    if limits := _describe_ranges(dataset):
        yield _Link("#cutout", "A cutout", None, file.media_type, None, product, soda_limits=limits)
    pictures = f"{site.base_url}file/{file_id}"
    if row is None and sky.has_preview(file_id, part, version=version):
        url = build_link(f"{pictures}/picture.png", version=version, part=part)
        yield _Link("#preview", "A picture of it", url, "image/png")
    elif row is not None and dataset.is_spectrum and dataset.has_spectral_axis:
        url = build_link(f"{pictures}/picture.png", version=version, part=part, row=row)
        yield _Link("#preview", "A plot of the spectrum", url, "image/png")
    if dataset.dataproduct_type == "image" and dataset.calib_level == 1:
        # To find the frames takes a pass over all of them, so that waits until a client asks.
        url = build_link(f"{site.base_url}datalink/calibrations", ID=dataset.obs_publisher_did)
        yield _Link("#calibration", "The darks, flats and biases that fit it", url, _MEDIA_TYPE)


def _list_calibrations(sky: Archive, site: Site, dataset: Dataset) -> Iterator[_Link]:
    found = list(sky.iter_calibrations(dataset.key.file_id))
    for frame in found:
        url = f"{site.base_url}api/files/{frame.id}/download"
        yield _Link(
            _CALIBRATION_TERMS.get(frame.type, "#calibration"),
            f"The {frame.type} {name_of(frame.path)}",
            build_link(url, decompress="true", version=frame.version),
        )
    if not found:
        yield _Link("#calibration", error_message="NotFoundFault: no dark, flat or bias fits it")


def _collect_links(
    dataset: Dataset | None, list_links: Callable[[Dataset], Iterable[_Link]]
) -> Iterator[_Link]:
    """Yield the links of a dataset. A failure becomes a row, so that it stops no other dataset."""
    if dataset is None:
        yield _Link("#this", error_message="NotFoundFault: the archive has no dataset with this id")
        return
    try:
        yield from list_links(dataset)
    except DatabaseError:
        raise
    except ArchiveError as error:
        yield _Link("#this", error_message=f"FatalFault: {error.message}")


def _respond_with_links(
    sky: Archive,
    site: Site,
    parameters: RequestParameters,
    list_links: Callable[[Dataset], Iterable[_Link]],
    max_ids: int,
) -> Response:
    asked = parameters.get("RESPONSEFORMAT") or "votable"
    # An unescaped + in a URL arrives as a space.
    media_type = _MEDIA_TYPES.get(asked.partition(";")[0].strip().lower().replace(" ", "+"))
    if media_type is None:
        raise UsageError(f"the format must be votable, not {asked!r}")
    ids = list(dict.fromkeys(filter(None, parameters.get_all("ID"))))
    # pyvo's `processed` takes the first descriptor for every row. So among several datasets, each
    # descriptor reads the id from the row.
    fixed_id = ids[0] if len(ids) == 1 else ""

    def produce(pipe: IO[bytes]) -> None:
        datasets, rows, services = find_datasets(sky, site, ids[:max_ids]), [], ""
        for n, dataset_id in enumerate(ids[:max_ids], 1):
            for link in _collect_links(datasets.get(dataset_id), list_links):
                cells = {"ID": dataset_id, **link._asdict()}
                if link.soda_limits:
                    cells["service_def"] = xml_id = f"cutout-{n}"
                    services += descriptors.describe_soda(
                        site.base_url, "ID", link.soda_limits, fixed_id, xml_id
                    )
                rows.append([cells.get(name) for name in _COLUMNS])
        envelope = votable.Envelope(before=_STANDARD_INFO, after=services, id_column="ID")
        columns, is_partial = list(_COLUMNS.values()), len(ids) > max_ids
        votable.write_votable(pipe, columns, rows, 2**62, envelope, is_partial=is_partial)

    return downloads.stream_response(produce, media_type, None)


@router.api_route("", methods=["GET", "POST"])
def list_links(request: Request, sky: Sky, parameters: Parameters) -> Response:
    site, as_votable = Site.from_request(request), parameters.get("FORMAT").lower() == "votable"
    return _respond_with_links(
        sky, site, parameters, lambda dataset: _list_links(sky, site, dataset, as_votable), _MAX_IDS
    )


@router.api_route("/calibrations", methods=["GET", "POST"])
def list_calibrations(request: Request, sky: Sky, parameters: Parameters) -> Response:
    site = Site.from_request(request)
    return _respond_with_links(
        sky, site, parameters, lambda dataset: _list_calibrations(sky, site, dataset), max_ids=1
    )


@router.get("/capabilities")
def show_capabilities(request: Request) -> Response:
    base = f"{request.base_url}datalink"
    return tap.describe_simple_service(base, descriptors.DATALINK_STANDARD_ID)


router.get("/availability")(tap.show_availability)
