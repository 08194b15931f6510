"""A file's page shows its parts, headers, rows, findings and versions."""

from __future__ import annotations

import os
from collections.abc import Sequence
from typing import NamedTuple

from fastapi import APIRouter, Request, Response

from archive import Archive, FileDetails, Hit
from archive.errors import ArchiveError, Message
from archive.present import tables
from archive.present.listing import Cells
from archive.server import form_labels
from archive.server.api import FileId, Number, Sky
from archive.server.templating import ROWS_PER_PAGE, Page, render_page

router = APIRouter()

_MAX_COLUMNS = 80
_MAX_CARDS = 3000
# Validation may read the whole file, so a larger one is checked only on request.
_MAX_CHECKED_BYTES = 20 * 10**6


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
    # One more row shows whether there is a next page.
    wanted = slice((number - 1) * ROWS_PER_PAGE, number * ROWS_PER_PAGE + 1)
    try:
        table = sky.table(file["id"], part, wanted, version=version)
    except ArchiveError as error:
        return _TablePage(problem=form_labels.word_for_page(Message(error.message, file=None)))
    glance = tables.preview_table(table[:ROWS_PER_PAGE], _MAX_COLUMNS)
    return _TablePage(
        [field.name for field in glance.fields], list(glance), len(table) > ROWS_PER_PAGE
    )


def _first_hits(sky: Archive, file_id: int, version: int | None) -> list[Hit]:
    """Return a version's first observations. An earlier version that is not findable has none."""
    hits = sky.iter_search(file_id, limit=ROWS_PER_PAGE)
    return [hit for hit in hits if hit.version == version][:5]


@router.get("/file/{file_id}")
def file(
    request: Request,
    sky: Sky,
    file_id: FileId,
    part: str | None = None,
    version: Number = None,
    number: Page = 1,
    check: bool = False,
) -> Response:
    entry, table, pictured = sky.entry(file_id), _TablePage(), False
    if entry.version is None:
        shown = sky.show(entry.id)
    else:
        shown = sky.show(entry.id, part or "0", version=version)
        if not (part or shown["cards"]):
            part = next((str(one["part"]) for one in shown["parts"] if one["cards"]), "0")
            shown = sky.show(entry.id, part, version=version)
        part = part or "0"
        shown["cards"] = shown["cards"][:_MAX_CARDS]
        pictured = shown["status"] == "stored" and sky.has_preview(file_id, version=version)
        table = _table_page(sky, shown, part, version, number)
    is_checked = check or (entry.size or 0) < _MAX_CHECKED_BYTES
    return render_page(
        request,
        "file.html",
        file=shown,
        name=os.path.basename(shown["path"]),
        part=part,
        version=version,
        number=number,
        first=(number - 1) * ROWS_PER_PAGE,
        findings=list(sky.iter_validate(file_id, limit=200)) if is_checked else None,
        observations=_first_hits(sky, file_id, version or shown["version"]),
        pictured=pictured,
        **table._asdict(),
    )
