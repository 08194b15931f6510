"""A night's page shows its observing log."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import islice

from fastapi import APIRouter, Request, Response
from fastapi.responses import RedirectResponse

from archive import Archive, Hit
from archive.errors import NotFoundError
from archive.model.frame_types import CALIBRATION_FRAME_TYPES
from archive.server import charts
from archive.server.api import Sky
from archive.server.templating import Page, build_link, render_page
from archive.sky import times

router = APIRouter()

_LINES_PER_PAGE = 100
_MAX_OBSERVATIONS = 50_000
_SEARCH_SPANS_DAYS = (
    2,
    40,
    800,
    100_000,
)  # These periods are searched for the next night, in turn.
_KEYWORDS = ("AIRMASS", "CCD-TEMP")


@dataclass
class LogLine:
    """A line is one frame, or the rows of one table, such as the fibres of an exposure."""

    hit: Hit
    rows: int = 0


def _build_lines(hits: Iterable[Hit]) -> list[LogLine]:
    """Return the lines of the log. Stars that were measured on a frame get none beside its own."""
    lines, tables, framed = [], dict[tuple[int, int], LogLine](), set()
    for hit in hits:
        key = hit.file_id, hit.version
        if hit.row is None:
            framed.add(key)
            lines.append(LogLine(hit))
            continue
        if key not in tables:
            lines.append(tables.setdefault(key, LogLine(hit)))
        tables[key].rows += 1
    return [one for one in lines if not (one.rows and (one.hit.file_id, one.hit.version) in framed)]


def _find_next_night(sky: Archive, night: str, day: int, direction: int) -> str | None:
    """Return the nearest night before or after this one in which an observation began."""
    sort = "mjd_start" if direction > 0 else "-mjd_start"
    for days in _SEARCH_SPANS_DAYS:
        first, last = sorted((day + 1, day + 1 + direction * days))
        for limit in (
            _LINES_PER_PAGE,
            _MAX_OBSERVATIONS,
        ):  # The first few may all be of this night.
            found = sky.browse(after=f"MJD {first}", before=f"MJD {last}", sort=sort, limit=limit)
            for hit in found.hits:
                if hit.night and (hit.night > night if direction > 0 else hit.night < night):
                    return hit.night
            if found.total <= limit:
                break
    return None


def _read_keywords(sky: Archive, lines: Sequence[LogLine]) -> dict[tuple[int, int], dict]:
    frames = [line.hit for line in lines if not line.rows]
    found = sky.iter_search(frames, columns=_KEYWORDS) if frames else ()
    return {(hit.file_id, hit.part): dict(hit.keywords) for hit in found}


def _count_calibrations(
    lines: Iterable[LogLine],
) -> Counter[tuple[str | None, str | None, float | None]]:
    """Count calibration frames by type, by band for flats and arcs, and by exposure for darks."""
    return Counter(
        (
            hit.type,
            hit.band if hit.type in ("flat", "arc") else None,
            hit.exposure if "dark" in str(hit.type) else None,
        )
        for hit in (line.hit for line in lines if line.hit.type in CALIBRATION_FRAME_TYPES)
    )


@router.get("/night/{date}")
@router.get("/night")
def one_night(
    request: Request, sky: Sky, date: str = "", go: int = 0, number: Page = 1
) -> Response:
    """Show a night, by default the latest. `go` is -1 or 1 for the night before or after."""
    if not date.strip():
        latest = sky.browse(sort="-mjd_start", limit=1).hits
        if not (latest and latest[0].night):
            raise NotFoundError("nothing in the archive has a date yet")
        return RedirectResponse(build_link("/night", date=latest[0].night))
    day = times.parse_night(date)
    night = times.format_mjd(day)[: len("yyyy-mm-dd")]
    if go and (other := _find_next_night(sky, night, day, 1 if go > 0 else -1)):
        return RedirectResponse(build_link("/night", date=other))
    with sky.iter_search(night=night) as found:
        hits = list(islice(found, _MAX_OBSERVATIONS))
    lines = _build_lines(hits)
    shown = lines[(number - 1) * _LINES_PER_PAGE :][:_LINES_PER_PAGE]
    frames = [line.hit for line in lines if not line.rows]
    totals = sorted(sky.iter_summary(night=night), key=lambda total: -total.exposure)
    return render_page(
        request,
        "night.html",
        night=night,
        went=go,
        lines=shown,
        count=len(lines),
        is_cut=len(hits) == _MAX_OBSERVATIONS,
        keywords=_read_keywords(sky, shown),
        totals=[total for total in totals if total.exposure],
        calibrations=_count_calibrations(lines),
        course=charts.build_night_chart(
            [hit for hit in frames if hit.night == night and hit.type != "stack"]
        ),
        number=number,
        more=len(lines) > number * _LINES_PER_PAGE,
    )
