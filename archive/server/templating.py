"""This module sets up the templates. Every value is escaped, so text from a file stays text."""

from __future__ import annotations

from typing import Annotated
from urllib.parse import urlencode

import jinja2
from fastapi import Query, Request, Response
from fastapi.responses import HTMLResponse

from archive.present import terminal
from archive.present.listing import Field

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


def _format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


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
    "thousands": "{:,}".format,
    "cell": _format_cell,
    "counted": _format_count,
    "duration": terminal.format_duration,
}


def render_page(
    request: Request, template: str, status: int = 200, /, **values: object
) -> Response:
    common = {"here": request.url.path, "site": request.app.state.title}
    return HTMLResponse(_templates.get_template(template).render(**common, **values), status)


def render_xml(template: str, /, **values: object) -> Response:
    return Response(_templates.get_template(template).render(**values), media_type="text/xml")
