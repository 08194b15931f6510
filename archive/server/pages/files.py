"""A file's page shows the parts, headers, rows and findings of one of its versions."""

from __future__ import annotations

from itertools import islice

from fastapi import APIRouter, Request, Response

from archive import Archive, FileDetails, Hit
from archive.model.status import PartEntry
from archive.server.api import FileId, Number, Sky
from archive.server.pages import calibrations, file_tables
from archive.server.templating import ROWS_PER_PAGE, Page, render_page
from archive.system.paths import name_of

router = APIRouter()
router.include_router(file_tables.router)

# A longer list says how it was cut, and links to the page that has all of it.
_MAX_LISTED = {"parts": 500, "cards": 3000, "findings": 200}
_LISTED_HITS = 5
# Validation may read the whole file, so a larger one is checked only on request.
_MAX_CHECKED_BYTES = 20 * 10**6


def _show_part(sky: Archive, file_id: int, part: str | None, version: int | None) -> FileDetails:
    """Describe a version with the cards of one part, which by default is the first with any."""
    shown = sky.show(file_id, part or "0", version=version)
    if part or shown["cards"]:
        return shown
    first = next((one["part"] for one in shown["parts"] if one["cards"]), None)
    return shown if first is None else sky.show(file_id, first, version=version)


def _choose_table(shown: FileDetails, part: str | None) -> PartEntry | None:
    """Return the part that was asked for if it is a table, and by default the first table."""
    return next(
        filter(file_tables.measure_table, [shown["part"]] if part else shown["parts"]), None
    )


def _find_first_hits(
    sky: Archive, shown: FileDetails, version: int
) -> tuple[list[Hit], int | None]:
    """Return a version's first observations, and the total at its path if there are others."""
    hits = list(sky.iter_search(shown["id"], limit=ROWS_PER_PAGE))
    first = [hit for hit in hits if hit.version == version][:_LISTED_HITS]
    return first, None if first == hits else sky.browse(path=shown["path"], limit=1).total


@router.get("/file/{file_id}")
def file(
    request: Request,
    sky: Sky,
    file_id: FileId,
    part: str | None = None,
    version: Number = None,
    number: Page = 1,
    row: file_tables.RowNumber | None = None,
    check: bool = False,
    whole: bool = False,
) -> Response:
    entry = sky.entry(file_id)
    name = name_of(entry.path)
    if entry.version is None:
        return render_page(request, "file.html", file=sky.show(entry.id), name=name, own=None)
    shown = _show_part(sky, entry.id, part, version)
    own = next(one for one in shown["versions"] if one["version"] == (version or entry.version))
    most = dict.fromkeys(_MAX_LISTED) if whole else _MAX_LISTED
    findings = None
    if check or own["size"] < _MAX_CHECKED_BYTES:
        with sky.iter_validate(entry.id, version=version) as found:
            findings = list(islice(found, None if whole else _MAX_LISTED["findings"] + 1))
    table = _choose_table(shown, part)
    if table and row is not None:
        part = file_tables.refer_to_part(table)
    hits, total = _find_first_hits(sky, shown, own["version"]) if own["findable"] else ([], None)
    return render_page(
        request,
        "file.html",
        file=shown,
        name=name,
        own=own,
        is_old=own["version"] != entry.version,
        view={"version": version, "part": part, "check": check or None, "whole": whole or None},
        row=row,
        most=most,
        findings=findings,
        observations=hits,
        total=total,
        calibration=calibrations.describe_file(sky, entry, version),
        pictured=bool(own["sha256"]) and sky.has_preview(entry.id, part or None, version=version),
        table=table and file_tables.read_table_page(sky, entry.id, version, table, number, row),
        measure_table=file_tables.measure_table,
        refer_to_part=file_tables.refer_to_part,
    )
