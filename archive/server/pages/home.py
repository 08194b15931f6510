"""These pages show what the archive holds, and how programs reach it."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from functools import partial

from fastapi import APIRouter, Request, Response

from archive.server import charts
from archive.server.api import Sky
from archive.server.templating import render_page

router = APIRouter()


@router.get("/")
def home(request: Request, sky: Sky) -> Response:
    with ThreadPoolExecutor(1) as beside:  # Each of the two reads all files or observations.
        status = beside.submit(copy_context().run, partial(sky.status, brief=True))
        coverage = sky.coverage()
    return render_page(
        request,
        "home.html",
        status=status.result(),
        sky=charts.build_sky_map(coverage.sky),
        bars=charts.build_timeline(coverage.days),
        arrivals=coverage.arrivals,
    )


@router.get("/api/docs")
def api_docs(request: Request) -> Response:
    return render_page(
        request, "api.html", paths=request.app.openapi()["paths"], base=str(request.base_url)
    )
