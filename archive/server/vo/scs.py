"""This module serves Simple Cone Search 1.03 over the observations."""

from __future__ import annotations

from collections.abc import Iterator

from fastapi import APIRouter, Request, Response

from archive import Hit
from archive.errors import UsageError
from archive.model.vo import (
    COMMON_COLUMN_NOTES,
    OBSCORE_COLUMNS,
    OBSERVATION_COLUMN_NOTES,
    VoColumn,
)
from archive.present.listing import Cells, get_result_fields
from archive.server import downloads
from archive.server.api import Sky
from archive.server.templating import build_link
from archive.server.vo import votable
from archive.server.vo.parameters import Parameters
from archive.sky.numbers import finite_float

router = APIRouter()

_ENVELOPE = votable.Envelope("1.1")
# The standard asks for the id, RA and Dec by their old UCD1 names.
_OLD_UCDS = {"ra": "POS_EQ_RA_MAIN", "dec": "POS_EQ_DEC_MAIN"}
_HIT_FIELDS = [field for field in get_result_fields(Hit) if field.name != "version"]
_COLUMN_NOTES = COMMON_COLUMN_NOTES | OBSERVATION_COLUMN_NOTES
_COLUMNS = [
    VoColumn("id", ucd="ID_MAIN", description="File, part, row and start"),
    *(
        _COLUMN_NOTES[f.name]._replace(ucd=_OLD_UCDS.get(f.name, _COLUMN_NOTES[f.name].ucd))
        for f in _HIT_FIELDS
    ),
    VoColumn("separation", "double", "arcsec", "pos.angDistance", "From the centre of the cone"),
    OBSCORE_COLUMNS["access_url"],
    COMMON_COLUMN_NOTES["version"],
]


@router.api_route("/scs", methods=["GET", "POST"])
def search_cone(request: Request, sky: Sky, parameters: Parameters) -> Response:
    try:
        ra, dec, radius = (finite_float(parameters.get(name)) for name in ("RA", "DEC", "SR"))
        if ra is None or dec is None or radius is None or radius < 0:
            raise UsageError("give RA, DEC and SR, in decimal degrees")
        max_rows = parameters.read_row_limit()
        hits = sky.iter_search(near=(ra, dec), radius=f"{abs(radius)!r}deg")
    except UsageError as error:
        return Response(votable.format_error_document(str(error), _ENVELOPE), media_type="text/xml")

    def make_rows() -> Iterator[Cells]:
        for hit in hits if radius else ():  # A radius of 0 asks only for the columns.
            # A search also matches by footprint or alias, but here the row's own position must be
            # in the cone.
            if hit.ra is not None and (hit.separation or 0) <= radius * 3600:
                key = hit.file_id, hit.part, hit.row, hit.mjd_start
                name = "/".join("" if value is None else str(value) for value in key)
                route = f"{request.base_url}api/files/{hit.file_id}/download"
                url = build_link(route, decompress="true", version=hit.version)
                cells = (getattr(hit, field.name) for field in _HIT_FIELDS)
                yield name, *cells, hit.separation, url, hit.version

    return downloads.stream_response(
        lambda pipe: votable.write_votable(pipe, _COLUMNS, make_rows(), max_rows, _ENVELOPE),
        "text/xml",
        None,
    )
