"""This module sets up the templates. Every value is escaped, so text from a file stays text."""

from __future__ import annotations

from collections.abc import Iterable
from decimal import Decimal
from typing import Annotated
from urllib.parse import urlencode

import jinja2
from fastapi import Query, Request, Response
from fastapi.responses import HTMLResponse

from archive.model.counts import format_count
from archive.present import terminal
from archive.present.listing import Field
from archive.server import unknown_parameters
from archive.sky.times import format_mjd

ROWS_PER_PAGE = 50
Page = Annotated[int, Query(alias="page", ge=1, le=10**8)]


def _make_printable(value: object) -> object:
    if value is None:
        return ""
    if type(value) is str:
        return "\n".join(map(terminal.escape_unprintable, value.replace("\t", " ").splitlines()))
    return value


def _format_cell(value: object, name: str = "") -> str:
    return terminal.format_cell(Field(name, "real"), value)


def _format_seconds(seconds: float | None) -> str:
    """Write an exposure without an exponent, and with all the digits of its whole seconds."""
    if seconds is None:
        return ""
    return f"{seconds:.0f}" if seconds >= 1e5 else f"{Decimal(f'{seconds:.6g}'):f}"


def _choose_decimals(mjds: Iterable[float | None]) -> int:
    """Return 3 if some times differ only in their milliseconds, and else 0."""
    times = {mjd for mjd in mjds if mjd is not None}
    coarse, fine = ({format_mjd(mjd, decimals) for mjd in times} for decimals in (0, 3))
    return 3 if len(fine) > len(coarse) else 0


def build_link(target: str, /, **parameters: object) -> str:
    query = urlencode({k: v for k, v in parameters.items() if v not in (None, "", [])}, doseq=True)
    return f"{target}?{query}" if query else target


_templates = jinja2.Environment(
    loader=jinja2.PackageLoader("archive.server"),
    autoescape=True,
    finalize=_make_printable,
    trim_blocks=True,
    lstrip_blocks=True,
    undefined=jinja2.StrictUndefined,
)
_templates.globals["link"] = build_link
_templates.filters |= {
    "size": terminal.format_size,
    "seconds": _format_seconds,
    "moment": format_mjd,
    "decimals_to_tell_apart": _choose_decimals,
    "thousands": "{:,}".format,
    "cell": _format_cell,
    "counted": format_count,
    "duration": terminal.format_duration,
}


def render_page(
    request: Request, template: str, status: int = 200, /, **values: object
) -> Response:
    common = {"here": request.url.path, "site": request.app.state.title}
    values.setdefault("ignored", unknown_parameters.describe_unknown(request))
    return HTMLResponse(_templates.get_template(template).render(**common, **values), status)


def render_xml(template: str, /, **values: object) -> Response:
    return Response(_templates.get_template(template).render(**values), media_type="text/xml")
