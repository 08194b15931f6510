"""The pages that people read. They need no script."""

from __future__ import annotations

import os
import re
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from itertools import islice
from typing import Annotated, NamedTuple

from fastapi import APIRouter, Query, Request, Response
from matplotlib.figure import Figure

import archive
from archive import Archive, FileDetails, Hit
from archive.errors import ArchiveError, NotFoundError, UsageError
from archive.present import curve_plots, figures, pictures, spectrum_plots, tables
from archive.present.listing import Cells
from archive.server import charts
from archive.server.api import FileId, Filters, Number, Sky, check_patterns
from archive.server.rendering import page
from archive.sky import positions, times

router = APIRouter()

_ROWS = 50
_MOST_COLUMNS = 80
_MOST_CARDS = 3000
_drawing = threading.Lock()  # matplotlib is not safe in threads

Page = Annotated[int, Query(alias="page", ge=1, le=10**8)]


def _interpret(text: str) -> archive.Filters:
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
    coverage = sky.coverage()
    return page(
        request,
        "home.html",
        status=sky.status(),
        sky=charts.sky_map(coverage.sky),
        bars=charts.timeline(coverage.days),
        arrivals=coverage.arrivals,
    )


@router.get("/search")
def search(request: Request, sky: Sky, filters: Filters, q: str = "", number: Page = 1) -> Response:
    form = {**filters, "q": q.strip()}
    rows, error, advice = [], None, None
    try:
        if q.strip():
            filters.update(_interpret(q.strip()))
        if "near" not in filters:
            filters.pop("radius", None)
        hits = sky.iter_search(limit=number * _ROWS + 1, **filters)
        rows = list(islice(hits, (number - 1) * _ROWS, None))
        if not rows and "object" in filters and q.strip():
            advice = sky.suggest(q.strip())
    except UsageError as refusal:
        error = str(refusal)
    return page(
        request,
        "search.html",
        400 if error else 200,
        form=form,
        filters=filters,
        kinds=sky.kinds(),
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
    hits = list(sky.iter_search(object=name, limit=10_001))
    if not hits:
        raise NotFoundError(sky.suggest(name) or f"The archive has nothing of {name!r}.")
    by_kind = {kind: [hit for hit in hits if hit.kind == kind] for kind in sky.kinds()}
    has_spectra = has_curve = False
    with suppress(ArchiveError):
        has_curve = bool(list(sky.iter_lightcurve(object=name, limit=1)))
    with suppress(ArchiveError):
        has_spectra = bool(list(sky.iter_spectra(object=name, status="stored", limit=1)))
    return page(
        request,
        "object.html",
        name=name,
        aliases=sky.aliases(name),
        kinds={kind: found for kind, found in by_kind.items() if found},
        total=len(hits),
        place=next((hit for hit in hits if hit.ra is not None), None),
        has_curve=has_curve,
        has_spectra=has_spectra,
    )


def _png(draw: Callable[[], Figure]) -> Response:
    with _drawing:
        try:
            return Response(figures.render(draw()), media_type="image/png")
        except (ValueError, OverflowError, TypeError) as error:  # values that cannot be drawn
            raise UsageError(f"it cannot be drawn: {error}") from None


@router.get("/object/lightcurve.png")
def lightcurve_picture(sky: Sky, name: str) -> Response:
    check_patterns([name])
    return _png(lambda: curve_plots.lightcurve(sky.iter_lightcurve(object=name), name))


@router.get("/object/spectra.png")
def spectra_picture(sky: Sky, name: str) -> Response:
    check_patterns([name])
    with sky.iter_spectra(object=name, status="stored") as found:
        return _png(lambda: spectrum_plots.spectra(found, name))


class _TablePage(NamedTuple):
    titles: Sequence[str] = ()
    rows: Sequence[Cells] = ()
    more: bool = False
    problem: str | None = None


def _table_page(
    sky: Archive, file: FileDetails, part: str, version: int | None, number: int
) -> _TablePage:
    if "rows" not in file["part"]["shape"]:
        return _TablePage()
    wanted = slice((number - 1) * _ROWS, number * _ROWS + 1)  # one more shows that there is more
    try:
        table = sky.table(file["id"], part, wanted, version=version)
    except ArchiveError as error:
        return _TablePage(problem=str(error).removeprefix(f"{file['path']}: "))
    some = tables.glance(table[:_ROWS], _MOST_COLUMNS)
    return _TablePage([field.name for field in some.fields], list(some), len(table) > _ROWS)


def _first_hits(sky: Archive, file_id: int, version: int | None) -> list[Hit]:
    """An earlier version that is not findable has none."""
    with sky.iter_search(file_id) as hits:
        return list(islice((hit for hit in hits if hit.version == version), 5))


@router.get("/file/{file_id}")
def file(
    request: Request,
    sky: Sky,
    file_id: FileId,
    part: str | None = None,
    version: Number = None,
    number: Page = 1,
) -> Response:
    shown, table, pictured = sky.show(sky.entry(file_id).id), _TablePage(), False
    if shown["version"] is not None:
        part = part or next((str(entry["part"]) for entry in shown["parts"] if entry["cards"]), "0")
        shown = sky.show(file_id, part, version=version)
        shown["cards"] = shown["cards"][:_MOST_CARDS]
        pictured = shown["status"] == "stored" and sky.has_preview(file_id, version=version)
        table = _table_page(sky, shown, part, version, number)
    return page(
        request,
        "file.html",
        file=shown,
        name=os.path.basename(shown["path"]),
        part=part,
        version=version,
        number=number,
        first=(number - 1) * _ROWS,
        findings=list(sky.iter_validate(file_id, limit=200)),
        observations=_first_hits(sky, file_id, version or shown["version"]),
        pictured=pictured,
        **table._asdict(),
    )


@router.get("/file/{file_id}/picture.png")
def picture(sky: Sky, file_id: FileId, version: Number = None) -> Response:
    entry = sky.entry(file_id)
    versions = {one["version"]: one for one in sky.show(file_id)["versions"]}
    chosen = versions.get(version or entry.version or 0)

    def draw() -> Figure:
        preview = sky.preview(file_id, version=version) if chosen and chosen["sha256"] else None
        if preview is None:
            raise NotFoundError(f"{entry.path}: there is no picture of it")
        return pictures.draw(preview, os.path.basename(entry.path))

    return _png(draw)


@router.get("/api/docs")
def api_docs(request: Request) -> Response:
    return page(
        request, "api.html", paths=request.app.openapi()["paths"], base=str(request.base_url)
    )
