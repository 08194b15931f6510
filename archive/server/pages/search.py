"""These routes are the search page, and the download of its ticked rows."""

from __future__ import annotations

import re
from contextlib import suppress
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request, Response

import archive
from archive.errors import UsageError
from archive.model.frame_types import FRAME_TYPES, PRODUCT_TYPES
from archive.server import downloads, form_labels
from archive.server.api import Filters, Sky, check_patterns
from archive.server.pages import row_reference
from archive.server.templating import ROWS_PER_PAGE, Page, render_page
from archive.sky import positions, times

router = APIRouter()

_TWO_NUMBERS = re.compile(r"[-+]?[\d.]+[\s,]+[-+]?[\d.]+")
_MAX_TICKED = 1000
_LAST_PAGE = 2000  # All rows before a page are held in memory.


def _interpret_query(text: str) -> archive.Filters:
    """Return the filter that the first field means: a position, a date, or else a name."""
    if _TWO_NUMBERS.fullmatch(text):
        positions.parse_position(text)  # Its error says what is out of range.
    if re.search(r"[\s,:]", text):
        with suppress(UsageError):
            positions.parse_position(text)
            return {"near": text}
    try:
        times.parse_time(text)
        return {"at": text}
    except UsageError:
        if re.match(r"\d\d?([/.])\d\d?\1\d+$|\d{4}-\d\d-\d|M?JD ", text):
            raise
    check_patterns([text])
    return {"object": [text]}


def _combine_filters(typed: archive.Filters, text: str) -> archive.Filters:
    """Combine the first field with the others. A name with a radius is the centre of a cone."""
    filters: Any = typed | (_interpret_query(text) if text else {})
    if "radius" in filters and "near" not in filters:
        if len(filters.get("object", ())) == 1:
            (filters["near"],) = filters.pop("object")
        else:
            del filters["radius"]
    return filters


@router.get("/search")
def search(
    request: Request, sky: Sky, typed: Filters, q: str = "", sort: str = "", number: Page = 1
) -> Response:
    as_text = {name: "true" if value is True else value for name, value in typed.items()}
    form = {"q": q.strip(), **as_text, "sort": sort}
    filters, found, problem = typed, None, None
    try:
        filters = _combine_filters(typed, q.strip())
        if number > _LAST_PAGE:
            raise UsageError(f"only {_LAST_PAGE:,} pages are shown; narrow the search, or sort it")
        found = sky.browse(
            sort=sort or None, offset=(number - 1) * ROWS_PER_PAGE, limit=ROWS_PER_PAGE, **filters
        )
    except UsageError as refusal:
        problem = form_labels.word_for_page(refusal.message)
    return render_page(
        request,
        "search.html",
        400 if problem else 200,
        form=form,
        filters=filters,
        labels=form_labels.LABELS,
        declared=form_labels.FORM_FILTERS,
        choices={"type": FRAME_TYPES, "product": PRODUCT_TYPES, "kind": sky.kinds()},
        found=found,
        number=number,
        first=(number - 1) * ROWS_PER_PAGE + 1,
        problem=problem,
        advice=form_labels.word_for_page(found.advice) if found else "",
    )


@router.get("/download")
def download(
    sky: Sky,
    pick: Annotated[list[str] | None, Query(max_length=_MAX_TICKED)] = None,
    cut: bool = False,
) -> Response:
    """Send the files of the ticked rows, or with `cut` new files that hold only those rows."""
    ticked = row_reference.parse_references(sky, pick or ())
    if cut:
        return downloads.stream_zip(lambda to: sky.iter_extract(ticked, to=to), "extracts.zip")
    return downloads.stream_zip(lambda to: sky.iter_export(ticked, to=to), "files.zip")
