"""A file's page: its parts, headers, rows, findings and versions."""

from __future__ import annotations

import os
from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

from fastapi import APIRouter, Request, Response

from archive import Archive, FileDetails, Hit
from archive.errors import ArchiveError
from archive.present import tables
from archive.present.listing import Cells
from archive.server import wording
from archive.server.api import FileId, Number, Sky
from archive.server.rendering import ROWS, Page, page

router = APIRouter()

_MOST_COLUMNS = 80
_MOST_CARDS = 3000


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
    wanted = slice((number - 1) * ROWS, number * ROWS + 1)  # one more shows that there is more
    try:
        table = sky.table(file["id"], part, wanted, version=version)
    except ArchiveError as error:
        return _TablePage(problem=wording.for_page(str(error).removeprefix(f"{file['path']}: ")))
    some = tables.glance(table[:ROWS], _MOST_COLUMNS)
    return _TablePage([field.name for field in some.fields], list(some), len(table) > ROWS)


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
        first=(number - 1) * ROWS,
        findings=list(sky.iter_validate(file_id, limit=200)),
        observations=_first_hits(sky, file_id, version or shown["version"]),
        pictured=pictured,
        **table._asdict(),
    )
