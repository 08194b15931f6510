"""What the archive holds, and how programs reach it."""

from __future__ import annotations

from fastapi import APIRouter, Request, Response

from archive.server import charts
from archive.server.api import Sky
from archive.server.rendering import page

router = APIRouter()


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


@router.get("/api/docs")
def api_docs(request: Request) -> Response:
    return page(
        request, "api.html", paths=request.app.openapi()["paths"], base=str(request.base_url)
    )
