"""This module serves Simple Cone Search 1.03 over the observations."""

from __future__ import annotations

from collections.abc import Iterator

from fastapi import APIRouter, Request, Response

from archive import Hit
from archive.errors import UsageError
from archive.model.vo import KNOWN, OBSCORE, OF_OBSERVATIONS, Column
from archive.present.listing import Cells, fields_of
from archive.server import downloads
from archive.server.api import Sky
from archive.server.templating import link
from archive.server.vo import votable
from archive.server.vo.parameters import Parameters
from archive.sky.numbers import number

router = APIRouter()

_FRAME = votable.Frame("1.1")
# The standard asks for the id, RA and Dec by their old UCD1 names.
_OLD_UCDS = {"ra": "POS_EQ_RA_MAIN", "dec": "POS_EQ_DEC_MAIN"}
_OBSERVED = [field for field in fields_of(Hit) if field.name != "version"]
_NOTES = KNOWN | OF_OBSERVATIONS
_COLUMNS = [
    Column("id", ucd="ID_MAIN", description="File, part, row and start"),
    *(_NOTES[f.name]._replace(ucd=_OLD_UCDS.get(f.name, _NOTES[f.name].ucd)) for f in _OBSERVED),
    Column("separation", "double", "arcsec", "pos.angDistance", "From the centre of the cone"),
    OBSCORE["access_url"],
    KNOWN["version"],
]


@router.api_route("/scs", methods=["GET", "POST"])
def cone(request: Request, sky: Sky, parameters: Parameters) -> Response:
    try:
        ra, dec, radius = (number(parameters.get(name)) for name in ("RA", "DEC", "SR"))
        if ra is None or dec is None or radius is None or radius < 0:
            raise UsageError("give RA, DEC and SR, in decimal degrees")
        max_rows = parameters.read_row_limit()
        hits = sky.iter_search(near=(ra, dec), radius=f"{abs(radius)!r}deg")
    except UsageError as error:
        return Response(votable.error(str(error), _FRAME), media_type="text/xml")

    def make_rows() -> Iterator[Cells]:
        for hit in hits if radius else ():  # A radius of 0 asks only for the columns.
            # A search also matches by footprint or alias, but here the row's own position must be
            # in the cone.
            if hit.ra is not None and (hit.separation or 0) <= radius * 3600:
                key = hit.file_id, hit.part, hit.row, hit.mjd_start
                name = "/".join("" if value is None else str(value) for value in key)
                route = f"{request.base_url}api/files/{hit.file_id}/download"
                url = link(route, decompress="true", version=hit.version)
                cells = (getattr(hit, field.name) for field in _OBSERVED)
                yield name, *cells, hit.separation, url, hit.version

    return downloads.streamed(
        lambda pipe: votable.write(pipe, _COLUMNS, make_rows(), max_rows, _FRAME), "text/xml", None
    )
