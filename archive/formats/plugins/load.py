"""This module loads formats from the entry points of other packages. A broken one is skipped."""

from __future__ import annotations

import logging
import re
from collections.abc import Collection
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from archive.formats.base import Format

log = logging.getLogger("archive")

ENTRY_POINT_GROUP = "skyledger.formats"
_KIND = re.compile(r"[a-z][a-z0-9-]{0,39}")


def package_of(point: EntryPoint) -> str:
    return point.dist.name if point.dist else point.module


def _warn_of_refusal(point: EntryPoint, reason: str) -> None:
    log.warning(
        "The format %s of the package %s is not used: %s", point.name, package_of(point), reason
    )


@cache
def find_entry_points(taken: Collection[str]) -> dict[str, EntryPoint]:
    """Return the entry points by kind, without importing any. `taken` has the built-in kinds."""
    found: dict[str, EntryPoint] = {}
    for point in sorted(
        entry_points(group=ENTRY_POINT_GROUP), key=lambda point: (point.name, point.value)
    ):
        if not _KIND.fullmatch(point.name):
            _warn_of_refusal(point, "a kind has only small letters, digits and hyphens")
        elif point.name in taken or point.name in found:
            _warn_of_refusal(point, "there already is a kind of that name")
        else:
            found[point.name] = point
    return found


def _find_objection(point: EntryPoint, loaded: object) -> str | None:
    """Return why the object of an entry point cannot be used as a format, if it cannot."""
    from archive.formats.base import Format
    from archive.formats.fits import Fits

    if not (isinstance(loaded, type) and issubclass(loaded, Format)):
        return f"{point.value} is no subclass of archive.plugin.Format"
    if getattr(loaded, "kind", None) != point.name:
        return "its entry point must have the name of its `kind`"
    # Its files must still be exported the same way when the package is gone.
    if loaded.write is not Format.write:
        return "it may not override `write`"
    if loaded.file_blob not in (Format.file_blob, Fits.file_blob):
        return "it may not override `file_blob`"
    return None


def load_format(point: EntryPoint) -> Format | None:
    from archive.formats.plugins.guard import guard_format

    try:
        loaded = point.load()
        if (reason := _find_objection(point, loaded)) is None:
            return guard_format(loaded(), package_of(point))
    except Exception as error:  # Another package's module may raise anything.
        reason = f"it cannot be loaded: {error!r}"
    _warn_of_refusal(point, reason)
    return None
