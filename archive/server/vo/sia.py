"""This module serves Simple Image Access 2.0. Each parameter is a condition on ivoa.obscore."""

from __future__ import annotations

from collections.abc import Iterator

from fastapi import APIRouter, Request, Response

from archive import Archive
from archive.errors import UsageError
from archive.model.vo import OBSCORE
from archive.server.api import Sky
from archive.server.templating import xml
from archive.server.vo import conditions, tap, votable
from archive.server.vo.parameters import Given, Parameters, numbers
from archive.server.vo.queries import Query, Site

router = APIRouter(prefix="/sia")

_STANDARD = "ivo://ivoa.net/std/SIA#query-2.0"
_PRODUCTS = ("image", "cube")  # These are searched unless DPTYPE asks for others.
_INTERVALS = {
    "BAND": ("em_min", "em_max"),
    "TIME": ("t_min", "t_max"),
    "FOV": ("s_fov", "s_fov"),
    "SPATRES": ("s_resolution", "s_resolution"),
    "SPECRP": ("em_res_power", "em_res_power"),
    "EXPTIME": ("t_exptime", "t_exptime"),
    "TIMERES": ("t_resolution", "t_resolution"),
    "CALIB": ("calib_level", "calib_level"),
}
_TEXTS = {
    "COLLECTION": "obs_collection",
    "FACILITY": "facility_name",
    "INSTRUMENT": "instrument_name",
    "DPTYPE": "dataproduct_type",
    "FORMAT": "access_format",
}


def _interval(name: str, text: str) -> str:
    ends = numbers(name, text.split())
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise UsageError(f"{name} is one number, or a lower and a higher one, not {text!r}")
    return conditions.overlapping(*_INTERVALS[name], ends[0], ends[-1])


def _conditions(sky: Archive, parameters: Given) -> Iterator[str]:
    """Yield a condition for each parameter. A row may match any of one parameter's values."""
    if positions := parameters.get_all("POS"):
        yield conditions.any_of(map(conditions.in_position, positions))
    for name in filter(parameters.get_all, _INTERVALS):
        yield conditions.any_of(_interval(name, text) for text in parameters.get_all(name))
    for name in filter(parameters.get_all, _TEXTS):
        yield conditions.among(_TEXTS[name], parameters.get_all(name))
    if "DPTYPE" not in parameters:
        yield conditions.among("dataproduct_type", _PRODUCTS)
    if ids := parameters.get_all("ID"):
        yield conditions.among("LOWER(obs_publisher_did)", map(str.lower, ids))
    if states := parameters.get_all("POL"):
        yield conditions.any_of(conditions.like("pol_states", f"%/{state}/%") for state in states)
    if names := parameters.get_all("TARGET"):
        yield conditions.of_object(sky, names)
    if "RELEASEDATE" in parameters:  # No dataset has a release date.
        yield conditions.NEVER


def _parameter(name: str, value: str = "", **attributes: str) -> str:
    described = {"datatype": "char", "arraysize": "*", **attributes}
    return votable.parameter(name, value, **described)


def _descriptor(base_url: str) -> str:
    """Return the XML of a DataLink service descriptor for this service."""
    inputs = [_parameter(name) for name in ("POS", *_TEXTS, "ID", "POL", "TARGET")]
    for name, (column, _) in _INTERVALS.items():
        interval = {"datatype": "double", "arraysize": "2", "xtype": "interval"}
        shape = {"datatype": "int", "arraysize": ""} if name == "CALIB" else interval
        inputs.append(_parameter(name, unit=OBSCORE[column].unit, **shape))
    inside = _parameter("standardID", _STANDARD) + _parameter("accessURL", f"{base_url}sia/query")
    inside += votable.element("GROUP", "".join(inputs), name="inputParams")
    return votable.element("RESOURCE", inside, type="meta", utype="adhoc:service", name="this")


@router.api_route("", methods=["GET", "POST"])
@router.api_route("/query", methods=["GET", "POST"])
def query(request: Request, sky: Sky, parameters: Parameters) -> Response:
    site, where = Site.from_request(request), " AND ".join(_conditions(sky, parameters))
    envelope = votable.Frame(after=_descriptor(site.base_url))
    adql = f"SELECT * FROM ivoa.obscore WHERE {where}"
    return Query(adql, parameters, site, envelope=envelope).respond(sky)


@router.get("/capabilities")
def capabilities(request: Request) -> Response:
    return xml("simple.xml", base=f"{request.base_url}sia", standard=_STANDARD)


router.get("/availability")(tap.availability)
