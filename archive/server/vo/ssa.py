"""Simple Spectral Access 1.1: each parameter is a condition on ivoa.obscore."""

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

_USUAL_SIZE = 1 / 60  # degrees across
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


def _ranges(text: str, span: Callable[[str], Sequence[float]]) -> Iterator[tuple[float, float]]:
    """From a list such as 1/2,5/ in which `span` reads each end."""
    for entry in text.partition(";")[0].split(","):
        low, slash, high = (word.strip() for word in entry.partition("/"))
        high = high if slash else low
        yield span(low)[0] if low else -math.inf, span(high)[-1] if high else math.inf


def _in_band(text: str) -> str:
    if re.match(r"\s*[^\d\s./+-]", text):
        return conditions.among("band", [text.strip()])
    ranges = _ranges(text, lambda word: numbers("BAND", [word]))
    return conditions.any_of(conditions.overlapping("em_min", "em_max", *ends) for ends in ranges)


def _in_cone(given: Given) -> str:
    place, _, frame = given.get("POS").partition(";")
    centre = numbers("POS", place.split(","))
    (size,) = numbers("SIZE", [given.get("SIZE") or str(_USUAL_SIZE)])
    if len(centre) != 2 or size < 0 or frame.strip().upper() not in ("", "ICRS", "FK5", "J2000"):
        raise UsageError("POS is RA,Dec in ICRS degrees, and SIZE a diameter in degrees")
    return conditions.touching("CIRCLE", [*centre, size / 2])


def _conditions(sky: Archive, given: Given, formats: set[str]) -> Iterator[str]:
    yield "dataproduct_type = 'spectrum'"
    if given.get("POS"):
        yield _in_cone(given)
    if band := given.get("BAND"):
        yield _in_band(band)
    if when := given.get("TIME"):
        ranges = _ranges(when, lambda word: times.parse(word)[:2])
        yield conditions.any_of(conditions.overlapping("t_min", "t_max", *ends) for ends in ranges)
    if power := given.get("SPECRP"):
        (least,) = numbers("SPECRP", [power.rstrip("/")])
        yield conditions.overlapping("em_res_power", "em_res_power", least, math.inf)
    if name := given.get("TARGETNAME"):
        yield conditions.of_object(sky, [name])
    if collection := given.get("COLLECTION"):
        yield conditions.like("obs_collection", f"{collection.lower()}%")
    if dataset := given.get("PUBDID"):
        yield conditions.among("LOWER(obs_publisher_did)", [dataset.lower()])
    if formats & _AS_STORED:
        return
    if formats & _AS_VOTABLE:
        yield "em_min IS NOT NULL"
    else:
        media_types = ("application/fits" if one == "fits" else one for one in formats)
        yield conditions.among("access_format", media_types)


def _row(site: Site, publisher: str, as_votable: bool, row: Sequence[Cell]) -> list[Cell]:
    found: dict = dict(zip(_SELECTED, row, strict=True))
    title = ", ".join(filter(None, (found["target_name"], found["instrument_name"])))
    found |= {"title": title or "Spectrum", "publisher": publisher, "frame": "ICRS"}
    place = "NaN NaN" if found["s_ra"] is None else f"{found['s_ra']!r} {found['s_dec']!r}"
    found |= dict.fromkeys(_PAIRS, place) | {"data_model": "native"}
    if found["t_min"] is not None:
        found["t_mid"] = (found["t_min"] + found["t_max"]) / 2
    if None not in (ends := (found["em_min"], found["em_max"])):
        found |= {"em_mid": sum(ends) / 2, "em_width": ends[1] - ends[0]}
    if as_votable and (held := _IN_ID.search(found["obs_publisher_did"])):
        within = held.groupdict()
        url = link(f"{site.base}ssa/spectra/{within.pop('file')}", **within)
        found |= {"access_url": url, "access_format": votable.MEDIA_TYPE, "access_estsize": None}
    return [found.get(column.name) for column in _COLUMNS]


def _metadata() -> Response:
    inputs = (
        votable.parameter(f"INPUT:{name}", "", words, datatype="char", arraysize="*")
        for name, words in _INPUTS.items()
    )
    frame = votable.Frame(before=_PROTOCOL + "".join(inputs))
    return downloads.streamed(
        lambda pipe: votable.write(pipe, _COLUMNS, (), 1, frame), votable.MEDIA_TYPE, None
    )


@router.api_route("", methods=["GET", "POST"])
@router.api_route("/query", methods=["GET", "POST"])
def query(request: Request, sky: Sky, given: Parameters) -> Response:
    if given.get("REQUEST", "queryData").lower() != "querydata":
        raise UsageError("REQUEST must be queryData")
    formats = set((given.get("FORMAT") or "all").lower().replace(" ", "+").split(","))
    if "metadata" in formats:
        return _metadata()
    site, as_votable = Site.of(request), bool(formats & _AS_VOTABLE and not formats & _AS_STORED)
    row = partial(_row, site, request.app.state.title, as_votable)
    where = " AND ".join(_conditions(sky, given, formats))
    return Query(
        f"SELECT {', '.join(_SELECTED)} FROM ivoa.obscore WHERE {where}",
        given,
        site,
        frame=votable.Frame(before=_PROTOCOL),
        reshape=lambda found: vo.Answer(_COLUMNS, map(row, found.rows)),
    ).respond(sky)


@router.get("/spectra/{file_id}")
def spectrum(
    sky: Sky, file_id: FileId, version: Number = None, part: Number = 0, row: Number = None
) -> Response:
    """One spectrum of a file that may hold thousands, with its arms or orders one after another."""
    wanted = {"file_id": sky.entry(file_id).id, "version": version, "part": part, "row": row}
    channels = [hit.spectrum for hit in sky.iter_spectra(Table([wanted]))]
    if not channels:
        raise NotFoundError("there is no such spectrum")
    first = channels[0]
    if not all(units.are_same(one.flux_unit, first.flux_unit) for one in channels):
        raise UsageError("the arms of this spectrum have different units; get the file itself")
    unit = units.in_vounits(first.flux_unit)
    columns = [
        vo.Column("wavelength", "double", "nm", "em.wl", utype="spec:Data.SpectralAxis.Value"),
        vo.Column("flux", "double", unit, "phot.flux.density", utype="spec:Data.FluxAxis.Value"),
        vo.Column("error", "double", unit, "stat.error;phot.flux.density"),
        vo.Column("channel", "char", ucd="meta.id.part"),
    ]

    def produce(pipe: IO[bytes]) -> None:
        rows = (
            (*sample, one.channel)
            for one in channels
            for sample in zip(
                one.nanometres().tolist(), one.flux.tolist(), one.flux_error().tolist(), strict=True
            )
        )
        votable.write(pipe, columns, rows, 2**62)

    return downloads.streamed(produce, votable.MEDIA_TYPE, None)


@router.get("/capabilities")
def capabilities(request: Request) -> Response:
    return xml("simple.xml", base=f"{request.base_url}ssa", standard="ivo://ivoa.net/std/SSA")


router.get("/availability")(tap.availability)
