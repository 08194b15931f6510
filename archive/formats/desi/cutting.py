"""A new DESI file that has some rows of another."""

from __future__ import annotations

from collections.abc import Sequence

from archive.errors import UsageError
from archive.formats.desi import files, targets
from archive.formats.fits import building, hdus
from archive.model.documents import Document, Part


def _ids(part: Part | None) -> list[object]:
    return [row.get("TARGETID") for row in targets.rows(part, ("TARGETID",))] if part else []


def _rows_of(part: Part, wanted: set[object]) -> list[int]:
    return [n for n, target in enumerate(_ids(part)) if target in wanted]


def check_aligned(document: Document, count: int) -> None:
    for channel in files.channels(document):
        for part in filter(
            None, (document.find(f"{channel}_{suffix}") for suffix in files.ARRAYS[1:])
        ):
            if part.layout or hdus.image_axes(part)[1:][-1:] != [count]:
                raise UsageError(
                    f"{part.name} does not have FIBERMAP's {count} rows, so it cannot be cut"
                )
    if (scores := files.table(document, "SCORES")) and scores.rows != count:
        raise UsageError(f"SCORES does not have FIBERMAP's {count} rows, so it cannot be cut")


def select(document: Document, rows: Sequence[int]) -> list[Part]:
    fibermap = document.parts[document.index("FIBERMAP") or 0]
    check_aligned(document, fibermap.rows)
    parts = []
    wanted: set[object] | None = None
    for part in document.parts:
        axes = [] if part.layout else hdus.image_axes(part)
        if part.layout and part.rows == fibermap.rows and part.name.upper() != "EXP_FIBERMAP":
            part = building.table_rows(part, rows)
        elif part.layout and part.layout.find("TARGETID"):
            wanted = wanted or set(_ids(building.table_rows(fibermap, rows)))
            part = building.table_rows(part, _rows_of(part, wanted))
        elif (
            len(axes) > 1
            and axes[-1] == fibermap.rows
            and part.type in ("image", "compressed-image")
        ):
            part = building.image_rows(part, rows)
        parts.append(part)
    return parts
