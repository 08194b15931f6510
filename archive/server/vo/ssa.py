"""This module serves Simple Spectral Access 1.1. Each parameter is a condition on ivoa.obscore."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import IO

from astropy.table import Table
from fastapi import APIRouter, Request, Response

from archive import Archive
from archive.errors import NotFoundError, UsageError
from archive.model import units, vo
from archive.model.results import Cell
from archive.server import downloads
from archive.server.api import FileId, Number, Sky
from archive.server.templating import link, xml
from archive.server.vo import conditions, tap, votable
from archive.server.vo.parameters import Given, Parameters, numbers
from archive.server.vo.queries import Query, Site
from archive.sky import times

router = APIRouter(prefix="/ssa")

_USUAL_SIZE = 1 / 60
_AS_VOTABLE = {"votable", "compliant", "xml", votable.MEDIA_TYPE}
_AS_STORED = {"all", "native"}
_INPUTS = {
    "POS": "RA,Dec in ICRS degrees",
    "SIZE": "The diameter of the cone, in degrees",
    "BAND": "Wavelengths in metres, as in 6.5e-7/6.6e-7; or the name of a band",
    "TIME": "ISO dates, as in 2021-04-01/2021-04-30",
    "FORMAT": "native or fits for the archived file; votable for only the spectrum",
    "TARGETNAME": "A name, in any spelling",
    "SPECRP": "The least resolving power",
    "COLLECTION": "The kind of file",
    "PUBDID": "The id of a dataset",
}
_SELECTED = (
    "obs_publisher_did access_url access_format access_estsize target_name s_ra s_dec t_min t_max "
    "t_exptime em_min em_max em_res_power instrument_name obs_collection"
).split()
_IN_ID = re.compile(r"\?(?P<file>\d+)/(?P<version>\d+)/(?P<part>\d+)(?:/(?P<row>\d+))?")
_SPACE, _TIME, _WAVE = (f"Char.{axis}Axis.Coverage." for axis in ("Spatial", "Time", "Spectral"))
_PAIRS = ("position", "target_position")
_COLUMNS = [
    column._replace(
        utype=column.utype and f"ssa:{column.utype}",
        declared=("double", "2") if name in _PAIRS else None,
    )
    for name, column in vo.notes(f"""
title | char | | meta.title;meta.dataset | Object and instrument | DataID.Title
access_url | char | | meta.ref.url | Where to get it | Access.Reference
access_format | char | | meta.code.mime | Its media type | Access.Format
access_estsize | long | kbyte | phys.size;meta.file | Its size | Access.Size
data_model | char | | | Of what is delivered | Dataset.DataModel
length | long | | meta.number | Not given | Dataset.Length
publisher | char | | meta.curation | This archive | Curation.Publisher
obs_publisher_did | char | | meta.ref.ivoid | Its lasting id | Curation.PublisherDID
obs_collection | char | | meta.id | The file's format | DataID.Collection
instrument_name | char | | meta.id;instr | Instrument | DataID.Instrument
target_name | char | | meta.id;src | The object's name in the file | Target.Name
target_position | char | deg | pos.eq;src | RA and Dec | Target.Pos
position | char | deg | pos.eq | RA and Dec | {_SPACE}Location.Value
s_ra | double | deg | pos.eq.ra;meta.main | Right ascension, ICRS
s_dec | double | deg | pos.eq.dec;meta.main | Declination, ICRS
frame | char | | pos.frame | Of the position | CoordSys.SpaceFrame.Name
aperture | double | deg | phys.angSize;instr.fov | Not given | {_SPACE}Bounds.Extent
t_mid | double | d | time.epoch | Middle, MJD | {_TIME}Location.Value
t_min | double | d | time.start;obs.exposure | Start, MJD | {_TIME}Bounds.Start
t_max | double | d | time.end;obs.exposure | End, MJD | {_TIME}Bounds.Stop
t_exptime | double | s | time.duration;obs.exposure | Exposure time | {_TIME}Support.Extent
em_mid | double | m | em.wl;instr.bandpass | Middle wavelength | {_WAVE}Location.Value
em_width | double | m | em.wl;instr.bandwidth | Width in wavelength | {_WAVE}Bounds.Extent
em_min | double | m | em.wl;stat.min | Shortest wavelength | {_WAVE}Bounds.Start
em_max | double | m | em.wl;stat.max | Longest wavelength | {_WAVE}Bounds.Stop
em_res_power | double | | spect.resolution | Resolving power | Char.SpectralAxis.ResPower
""").items()
]
_PROTOCOL = votable.element("INFO", "SSAP", name="SERVICE_PROTOCOL", value="1.1")


def _ranges(
    text: str, parse_end: Callable[[str], Sequence[float]]
) -> Iterator[tuple[float, float]]:
    """Yield the low and high end of each range in a list such as "1/2,5/".

    A missing end is infinite. `parse_end` gives the interval that one word covers, such as a whole
    day for a date.
    """
    for entry in text.partition(";")[0].split(","):
        low, slash, high = (word.strip() for word in entry.partition("/"))
        high = high if slash else low
        yield parse_end(low)[0] if low else -math.inf, parse_end(high)[-1] if high else math.inf


def _in_band(text: str) -> str:
    """Return the condition for BAND, which is the name of a band or ranges of wavelength."""
    if re.match(r"\s*[^\d\s./+-]", text):
        return conditions.among("band", [text.strip()])
    ranges = _ranges(text, lambda word: numbers("BAND", [word]))
    return conditions.any_of(conditions.overlapping("em_min", "em_max", *ends) for ends in ranges)


def _in_cone(parameters: Given) -> str:
    place, _, frame = parameters.get("POS").partition(";")
    centre = numbers("POS", place.split(","))
    (size,) = numbers("SIZE", [parameters.get("SIZE") or str(_USUAL_SIZE)])
    if len(centre) != 2 or size < 0 or frame.strip().upper() not in ("", "ICRS", "FK5", "J2000"):
        raise UsageError("POS is RA,Dec in ICRS degrees, and SIZE a diameter in degrees")
    return conditions.touching("CIRCLE", [*centre, size / 2])


def _conditions(sky: Archive, parameters: Given, formats: set[str]) -> Iterator[str]:
    yield "dataproduct_type = 'spectrum'"
    if parameters.get("POS"):
        yield _in_cone(parameters)
    if band := parameters.get("BAND"):
        yield _in_band(band)
    if when := parameters.get("TIME"):
        ranges = _ranges(when, lambda word: times.parse(word)[:2])
        yield conditions.any_of(conditions.overlapping("t_min", "t_max", *ends) for ends in ranges)
    if power := parameters.get("SPECRP"):
        (least,) = numbers("SPECRP", [power.rstrip("/")])
        yield conditions.overlapping("em_res_power", "em_res_power", least, math.inf)
    if name := parameters.get("TARGETNAME"):
        yield conditions.of_object(sky, [name])
    if collection := parameters.get("COLLECTION"):
        yield conditions.like("obs_collection", f"{collection.lower()}%")
    if dataset := parameters.get("PUBDID"):
        yield conditions.among("LOWER(obs_publisher_did)", [dataset.lower()])
    if formats & _AS_STORED:
        return
    if formats & _AS_VOTABLE:
        yield "em_min IS NOT NULL"
    else:
        media_types = ("application/fits" if wanted == "fits" else wanted for wanted in formats)
        yield conditions.among("access_format", media_types)


def _row(site: Site, publisher: str, as_votable: bool, row: Sequence[Cell]) -> list[Cell]:
    """Turn a row of ObsCore into a row of SSA's response.

    If `as_votable` is set, it links to the one spectrum instead of the whole file.
    """
    cells: dict = dict(zip(_SELECTED, row, strict=True))
    title = ", ".join(filter(None, (cells["target_name"], cells["instrument_name"])))
    cells |= {"title": title or "Spectrum", "publisher": publisher, "frame": "ICRS"}
    place = "NaN NaN" if cells["s_ra"] is None else f"{cells['s_ra']!r} {cells['s_dec']!r}"
    cells |= dict.fromkeys(_PAIRS, place) | {"data_model": "native"}
    if cells["t_min"] is not None:
        cells["t_mid"] = (cells["t_min"] + cells["t_max"]) / 2
    if None not in (ends := (cells["em_min"], cells["em_max"])):
        cells |= {"em_mid": sum(ends) / 2, "em_width": ends[1] - ends[0]}
    if as_votable and (id_match := _IN_ID.search(cells["obs_publisher_did"])):
        id_parts = id_match.groupdict()
        url = link(f"{site.base_url}ssa/spectra/{id_parts.pop('file')}", **id_parts)
        cells |= {"access_url": url, "access_format": votable.MEDIA_TYPE, "access_estsize": None}
    return [cells.get(column.name) for column in _COLUMNS]


def _metadata() -> Response:
    """Answer FORMAT=METADATA, with the service's parameters and columns but no rows."""
    inputs = (
        votable.parameter(f"INPUT:{name}", "", description, datatype="char", arraysize="*")
        for name, description in _INPUTS.items()
    )
    envelope = votable.Frame(before=_PROTOCOL + "".join(inputs))
    return downloads.streamed(
        lambda pipe: votable.write(pipe, _COLUMNS, (), 1, envelope), votable.MEDIA_TYPE, None
    )


@router.api_route("", methods=["GET", "POST"])
@router.api_route("/query", methods=["GET", "POST"])
def query(request: Request, sky: Sky, parameters: Parameters) -> Response:
    if parameters.get("REQUEST", "queryData").lower() != "querydata":
        raise UsageError("REQUEST must be queryData")
    formats = set((parameters.get("FORMAT") or "all").lower().replace(" ", "+").split(","))
    if "metadata" in formats:
        return _metadata()
    site, as_votable = (
        Site.from_request(request),
        bool(formats & _AS_VOTABLE and not formats & _AS_STORED),
    )
    convert = partial(_row, site, request.app.state.title, as_votable)
    where = " AND ".join(_conditions(sky, parameters, formats))
    return Query(
        f"SELECT {', '.join(_SELECTED)} FROM ivoa.obscore WHERE {where}",
        parameters,
        site,
        envelope=votable.Frame(before=_PROTOCOL),
        reshape=lambda answer: vo.Answer(_COLUMNS, map(convert, answer.rows)),
    ).respond(sky)


@router.get("/spectra/{file_id}")
def spectrum(
    sky: Sky, file_id: FileId, version: Number = None, part: Number = 0, row: Number = None
) -> Response:
    """Send one spectrum of a file as a VOTable, with its arms or orders one after another."""
    wanted = {"file_id": sky.entry(file_id).id, "version": version, "part": part, "row": row}
    channels = [hit.spectrum for hit in sky.iter_spectra(Table([wanted]))]
    if not channels:
        raise NotFoundError("there is no such spectrum")
    first = channels[0]
    if not all(units.are_same(channel.flux_unit, first.flux_unit) for channel in channels):
        raise UsageError(
            "the arms of this spectrum have different units; download the file instead"
        )
    unit = units.in_vounits(first.flux_unit)
    columns = [
        vo.Column("wavelength", "double", "nm", "em.wl", utype="spec:Data.SpectralAxis.Value"),
        vo.Column("flux", "double", unit, "phot.flux.density", utype="spec:Data.FluxAxis.Value"),
        vo.Column("error", "double", unit, "stat.error;phot.flux.density"),
        vo.Column("channel", "char", ucd="meta.id.part"),
    ]

    def produce(pipe: IO[bytes]) -> None:
        rows = (
            (*sample, channel.channel)
            for channel in channels
            for sample in zip(
                channel.nanometres().tolist(),
                channel.flux.tolist(),
                channel.flux_error().tolist(),
                strict=True,
            )
        )
        votable.write(pipe, columns, rows, 2**62)

    return downloads.streamed(produce, votable.MEDIA_TYPE, None)


@router.get("/capabilities")
def capabilities(request: Request) -> Response:
    return xml("simple.xml", base=f"{request.base_url}ssa", standard="ivo://ivoa.net/std/SSA")


router.get("/availability")(tap.availability)
