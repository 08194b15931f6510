"""These routes draw the pictures on the pages."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Annotated, Literal, NamedTuple

from fastapi import APIRouter, Query, Response
from matplotlib.figure import Figure

from archive import Archive
from archive.errors import MALFORMED_DATA, DamagedFileError, NotFoundError, StoppedError, UsageError
from archive.model.previews import Preview
from archive.present import curve_plots, figures, pictures, spectrum_plots, thumbnails
from archive.server.api import FileId, Number, Sky, check_patterns
from archive.server.pages import stamps
from archive.system.paths import name_of

router = APIRouter()

_CACHED_THUMBNAILS = 2000  # A thumbnail takes about 10 kB.
_CACHED_STAMPS = 500  # A stamp takes about 60 kB.
_STAMP_SIDE_PIXELS = 220
_KEPT_FOR_AN_HOUR = {"Cache-Control": "private, max-age=3600"}
_drawing = threading.Lock()  # matplotlib is not safe in threads.
_reading = threading.Semaphore(4)  # Each reader may hold a large image.


class _Size(NamedTuple):
    inches: float
    dpi: int


# The small and the medium size have two pixels for each of the page's, and so are sharp anywhere.
_SIZES = {"small": _Size(4.4, 160), "medium": _Size(6.8, 160), "large": _Size(13, 130)}
SizeName = Literal["small", "medium", "large"]


def _render_figure(draw: Callable[[], Figure], dpi: int = figures.DPI) -> bytes:
    with _drawing:
        try:
            return figures.render_figure(draw(), dpi=dpi)
        except MALFORMED_DATA as error:  # Some values cannot be drawn.
            if isinstance(error, UsageError):
                raise
            raise UsageError(f"it cannot be drawn: {error}") from None


def _respond_with_png(draw: Callable[[float], Figure], size: SizeName) -> Response:
    """Respond with a figure. `draw` takes its width in inches."""
    inches, dpi = _SIZES[size]
    return Response(_render_figure(partial(draw, inches), dpi), media_type="image/png")


@router.get("/object/lightcurve.png")
def lightcurve(sky: Sky, name: str, size: SizeName = "medium") -> Response:
    check_patterns([name])
    points = sky.iter_lightcurve(object=name, with_limits=True)
    return _respond_with_png(partial(curve_plots.plot_light_curve, points, name), size)


@router.get("/object/spectra.png")
def spectra(sky: Sky, name: str, size: SizeName = "medium") -> Response:
    check_patterns([name])
    with sky.iter_spectra(object=name, status="stored") as found:
        return _respond_with_png(partial(spectrum_plots.plot_spectra, found, name), size)


def _get_digest(sky: Archive, file_id: int, version: int | None) -> str | None:
    """Return a version's hash, or None if it is only indexed: no visitor may read an original."""
    entry = sky.entry(file_id)
    if version in (None, entry.version):
        return entry.sha256
    versions = sky.show(file_id)["versions"]
    return next((one["sha256"] for one in versions if one["version"] == version), None)


@router.get("/file/{file_id}/picture.png")
def picture(
    sky: Sky,
    file_id: FileId,
    version: Number = None,
    part: Number = None,
    row: Number = None,
    size: SizeName = "medium",
) -> Response:
    """Draw a file, one of its parts, or the spectrum in one row."""
    path = sky.entry(file_id).path
    with _reading:
        is_stored = _get_digest(sky, file_id, version)
        preview = sky.preview(file_id, part, row, version=version) if is_stored else None
        if preview is None:
            raise NotFoundError("there is no picture of it", file=path)
        return _respond_with_png(partial(pictures.draw_preview, preview, name_of(path)), size)


@lru_cache(maxsize=_CACHED_THUMBNAILS)
def _draw_thumbnail(
    sky: Archive,
    file_id: int,
    version: int | None,
    part: int | None,
    row: int | None,
    digest: str | None,
    hour: int,
) -> bytes:
    """Draw a thumbnail, which is blank if there is nothing to draw.

    `digest` and `hour` key the cache. A label may change the picture of the same bytes.
    """
    with _reading:
        try:
            preview = sky.preview(file_id, part, row, version=version) if digest else None
            return _render_figure(lambda: thumbnails.draw_thumbnail(preview))
        except StoppedError:
            raise
        except (UsageError, NotFoundError, DamagedFileError):
            return _render_figure(lambda: thumbnails.draw_thumbnail(None))


@router.get("/file/{file_id}/thumbnail.png")
def thumbnail(
    sky: Sky, file_id: FileId, version: Number = None, part: Number = None, row: Number = None
) -> Response:
    """Draw the thumbnail of a file, of one of its parts, or of the spectrum in one row."""
    digest, hour = _get_digest(sky, file_id, version), int(time.time() // 3600)
    content = _draw_thumbnail(sky, file_id, version, part, row, digest, hour)
    return Response(content, media_type="image/png", headers=_KEPT_FOR_AN_HOUR)


@lru_cache(maxsize=_CACHED_STAMPS)
def _draw_stamp(
    sky: Archive,
    file_id: int,
    version: int | None,
    part: int,
    position: tuple[float, float],
    arcmin: int,
    digest: str | None,
) -> bytes:
    """Draw the square around a position, or the whole frame if that cannot be found in it.

    The picture is blank if there is nothing to draw. `digest` keys the cache.
    """
    with _reading:
        preview: Preview | None = None
        try:
            if digest:
                preview = sky.preview_place(
                    file_id, position, arcmin / 60, part=part, version=version
                ) or sky.preview(file_id, part, version=version)
        except StoppedError:
            raise
        except (UsageError, NotFoundError, DamagedFileError):
            pass
        return _render_figure(lambda: thumbnails.draw_thumbnail(preview, _STAMP_SIDE_PIXELS))


@router.get("/file/{file_id}/stamp.png")
def stamp(
    sky: Sky,
    file_id: FileId,
    ra: Annotated[float, Query(ge=0, le=360)],
    dec: Annotated[float, Query(ge=-90, le=90)],
    width: stamps.Width = stamps.DEFAULT_WIDTH_ARCMIN,
    version: Number = None,
    part: Number = 0,
) -> Response:
    digest = _get_digest(sky, file_id, version)
    content = _draw_stamp(sky, file_id, version, part or 0, (ra, dec), width, digest)
    return Response(content, media_type="image/png", headers=_KEPT_FOR_AN_HOUR)
