"""TAP 1.1: synchronous queries, and what the service says of itself (VOSI)."""

from __future__ import annotations

import shutil
import tempfile
from typing import IO, Annotated

from fastapi import APIRouter, Depends, Request, Response
from fastapi.responses import RedirectResponse

from archive.errors import ArchiveError, NotFoundError
from archive.model.vo import SCHEMAS
from archive.server import downloads
from archive.server.api import Sky
from archive.server.rendering import xml
from archive.server.vo import jobs, queries, votable

router = APIRouter(prefix="/tap")


async def _parameters(request: Request) -> dict[str, str]:
    """From the URL and the form. Their names ignore case."""
    form = await request.form() if request.method == "POST" else {}
    given = {**request.query_params, **form}
    return {
        name.upper(): value
        for name, value in given.items()
        if isinstance(value, str) and name != "token"
    }


Parameters = Annotated[dict[str, str], Depends(_parameters)]


def error_response(message: str, status: int) -> Response:
    return Response(votable.error(message), status, media_type=votable.MEDIA_TYPE)


@router.get("")
def root() -> Response:
    return RedirectResponse("/api/docs")


@router.api_route("/sync", methods=["GET", "POST"])
def sync(request: Request, sky: Sky, parameters: Parameters) -> Response:
    if parameters.get("REQUEST", "").lower() == "getcapabilities":
        return capabilities(request)
    query = queries.Query(parameters, str(request.base_url))

    def produce(pipe: IO[bytes]) -> None:
        # Spooled, so that a query that fails late still gets an error document.
        with tempfile.SpooledTemporaryFile(8 << 20) as spool:
            query.run(sky, spool, queries.SYNC_SECONDS)
            spool.seek(0)
            shutil.copyfileobj(spool, pipe)

    return downloads.streamed(produce, query.media_type, None)


@router.get("/capabilities")
def capabilities(request: Request) -> Response:
    return xml(
        "capabilities.xml",
        base=f"{request.base_url}tap",
        retention=jobs.RETENTION,
        duration=queries.ASYNC_SECONDS,
        usual_rows=queries.USUAL_ROWS,
        most_rows=queries.MOST_ROWS,
    )


@router.get("/availability")
def availability(sky: Sky) -> Response:
    try:
        sky.ping()
    except ArchiveError as error:
        return xml("availability.xml", problem=str(error))
    return xml("availability.xml", problem=None)


@router.get("/tables")
@router.get("/tables/{name}")
def described(sky: Sky, name: str | None = None) -> Response:
    published = sky.adql_tables()
    one = next((table for table in published if name and table.name.lower() == name.lower()), None)
    if name and one is None:
        raise NotFoundError(f"there is no table {name}")
    return xml("tables.xml", schemas=SCHEMAS, tables=published, one=one)
