"""The pages that people read. They need no script."""

from __future__ import annotations

import os
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from itertools import islice
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

from archive import formats
from archive.errors import ArchiveError, NotFoundError, UsageError
from archive.formats import KINDS
from archive.model.results import CurvePoint
from archive.present import pictures, plots, tables
from archive.present.listing import Listing
from archive.query import documents, extras, overview
from archive.server import charts
from archive.server.api import FileId, Filters, Number, Sky, check_patterns, known
from archive.server.rendering import page
from archive.sky import positions, times

router = APIRouter()

_ROWS = 50
_MOST_COLUMNS = 80
_MOST_CARDS = 3000
_drawing = threading.Lock()  # matplotlib is not safe in threads

Page = Annotated[int, Query(alias="page", ge=1, le=10**8)]


def _dicts(listing: Listing, start: int = 0) -> list[dict[str, Any]]:
    names = [field.name for field in listing.fields]
    return [dict(zip(names, row, strict=True)) for row in islice(listing.rows, start, None)]


def _interpret(text: str) -> dict[str, str]:
    """What the one box holds: a position, a date, or else a name."""
    if re.search(r"[\s,:]", text):
        with suppress(UsageError):
            positions.parse_position(text)
            return {"near": text}
    try:
        times.parse(text)
        return {"at": text}
    except UsageError:
        if re.match(r"\d\d?([/.])\d\d?\1\d+$|\d{4}-\d\d-\d|M?JD ", text):
            raise
    check_patterns([text])
    return {"object": text}


@router.get("/")
def home(request: Request, sky: Sky) -> Response:
    with sky._database.read() as session:
        cells, days = overview.coverage(session)
        arrivals = overview.recent(session, "fault IS NULL")
    return page(
        request,
        "home.html",
        status=sky.status(),
        sky=charts.sky_map(cells),
        bars=charts.timeline(days),
        arrivals=arrivals,
    )


@router.get("/search")
def search(request: Request, sky: Sky, filters: Filters, q: str = "", number: Page = 1) -> Response:
    form = filters | {"q": q.strip()}
    rows, error, advice = [], None, None
    try:
        filters = filters | (_interpret(q.strip()) if q.strip() else {})
        if "near" not in filters:
            filters.pop("radius", None)
        rows = _dicts(sky._stream.search(limit=number * _ROWS + 1, **filters), (number - 1) * _ROWS)
        if not rows and "object" in filters and q.strip():
            with sky._database.read() as session:
                advice = extras.suggestion(session, [q.strip()])
    except UsageError as refusal:
        error = str(refusal)
    return page(
        request,
        "search.html",
        400 if error else 200,
        form=form,
        filters=filters,
        kinds=KINDS,
        rows=rows[:_ROWS],
        number=number,
        first=(number - 1) * _ROWS + 1,
        more=len(rows) > _ROWS,
        error=error,
        advice=advice,
    )


@router.get("/object")
def one_object(request: Request, sky: Sky, name: str) -> Response:
    check_patterns([name])
    rows = _dicts(sky._stream.search(object=name, limit=10_001))
    with sky._database.read() as session:
        aliases = overview.aliases_of(session, name)
        if not rows:
            raise NotFoundError(
                extras.suggestion(session, [name]) or f"The archive has nothing of {name!r}."
            )
    kinds = {
        kind: found for kind in KINDS if (found := [row for row in rows if row["kind"] == kind])
    }
    has_spectra = False
    with suppress(ArchiveError):
        has_spectra = bool(list(sky._stream.spectra(object=name, status="stored", limit=1)))
    place = next((row for row in rows if row["ra"] is not None), None)
    return page(
        request,
        "object.html",
        name=name,
        aliases=aliases,
        kinds=kinds,
        total=len(rows),
        place=place,
        has_curve=bool(_dicts(sky._stream.lightcurve(object=name, limit=1))),
        has_spectra=has_spectra,
    )


def _png(draw: Callable[[], Any]) -> Response:
    with _drawing:
        try:
            return Response(plots.render(draw()), media_type="image/png")
        except (ValueError, OverflowError, TypeError) as error:  # values that cannot be drawn
            raise UsageError(f"it cannot be drawn: {error}") from None


@router.get("/object/lightcurve.png")
def lightcurve_picture(sky: Sky, name: str) -> Response:
    check_patterns([name])
    points = [CurvePoint(*row) for row in sky._stream.lightcurve(object=name).rows]
    return _png(lambda: plots.lightcurve(points, name))


@router.get("/object/spectra.png")
def spectra_picture(sky: Sky, name: str) -> Response:
    check_patterns([name])
    return _png(lambda: plots.spectra(sky._stream.spectra(object=name, status="stored"), name))


@router.get("/file/{file_id}")
def file(
    request: Request,
    sky: Sky,
    file_id: FileId,
    part: str | None = None,
    version: Number = None,
    number: Page = 1,
) -> Response:
    shown = sky.show(known(sky, file_id))
    values: dict[str, Any] = {
        "titles": [],
        "rows": [],
        "more": False,
        "pictured": False,
        "problem": None,
    }
    if shown["version"] is not None:
        part = part or next(str(entry["part"]) for entry in shown["parts"] if entry["cards"])
        shown = sky.show(file_id, part, version=version)
        shown["cards"] = shown["cards"][:_MOST_CARDS]
        with sky._stream.document(file_id, version) as document:
            values["pictured"] = shown["status"] == "stored" and formats.of(document).has_preview(
                document
            )
            chosen = documents.find_part(document, part)
            values["more"] = chosen.rows > number * _ROWS
            try:
                if chosen.layout:
                    wanted = range(chosen.rows)[(number - 1) * _ROWS : number * _ROWS]
                    some = tables.glance(documents.table(document, chosen, wanted), _MOST_COLUMNS)
                    values |= {"titles": [f.name for f in some.fields], "rows": list(some.rows)}
            except ArchiveError as error:
                values["problem"] = str(error)
    findings = _dicts(sky._stream.validate(file_id, limit=200))
    return page(
        request,
        "file.html",
        file=shown,
        name=os.path.basename(shown["path"]),
        part=part,
        version=version,
        number=number,
        first=(number - 1) * _ROWS,
        findings=findings,
        observations=_dicts(sky._stream.search(file_id, limit=5)),
        **values,
    )


@router.get("/file/{file_id}/picture.png")
def picture(sky: Sky, file_id: FileId) -> Response:
    shown = sky.show(known(sky, file_id))
    with sky._stream.document(file_id) as document:
        preview = formats.of(document).preview(document) if shown["status"] == "stored" else None
        if preview is None:
            raise NotFoundError("there is no picture of it")
        return _png(lambda: pictures.draw(preview, os.path.basename(shown["path"])))


@router.get("/api/docs")
def api_docs(request: Request) -> Response:
    return page(
        request, "api.html", paths=request.app.openapi()["paths"], base=str(request.base_url)
    )
