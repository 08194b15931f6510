"""This module names the matching files that a download leaves out, or gives more of."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

from archive import Archive, DatabaseError, FileEntry, Filters, Hit, IntegrityError
from archive.system.paths import name_of

_MAX_NAMES = 20
_LONG_DAYS = 1.001
_ONLY_INDEXED = "Only indexed, so the archive has no copy"
_REJECTED = "Rejected, and left out unless the address has with_rejected=true"


def _describe(reason: str, files: list[FileEntry], total: int) -> list[str]:
    if not total:
        return []
    names = ", ".join(name_of(file.path) for file in files)
    more = f" and {total - len(files):,} more" if total > len(files) else ""
    return [f"{reason}: {names}{more}"]


def describe_left_out(sky: Archive, filters: Filters) -> list[str]:
    """Return a note for each reason why files that a search lists are not downloaded."""
    notes, reasons = [], dict[str, Filters]()
    if "status" not in filters:
        reasons[_ONLY_INDEXED] = {"status": "indexed"}
    if not (filters.get("with_rejected") or filters.get("rejected")):
        reasons[_REJECTED] = {"status": "stored", "rejected": True}
    for reason, narrowing in reasons.items():
        with suppress(DatabaseError, IntegrityError):  # A damaged catalogue must not stop a rescue.
            notes += _describe(reason, *sky.browse_files(limit=_MAX_NAMES, **(filters | narrowing)))
    return notes


def has_accepted(sky: Archive, filters: Filters, rejected: int) -> bool:
    """Return whether more files match than the given number of rejected ones."""
    return not rejected or sky.browse_files(limit=0, **filters).total > rejected


def describe_uncut(hits: Iterable[Hit], filters: Filters) -> list[str]:
    """Return a note for each file whose rows hold more than a search may have shown of them.

    `hits` must have all the observations of those rows, whether or not they pass the filters.
    """
    is_by_time = not filters.keys().isdisjoint(("night", "at", "after", "before"))
    notes, exposures = dict[str, str](), Counter[tuple]()
    for hit in hits:
        place = hit.file_id, hit.version, hit.part, hit.row
        exposures[place] += 1
        days = (hit.mjd_end or 0) - (hit.mjd_start or 0)
        if hit.product == "spectrum" and exposures[place] > 1:
            notes[hit.path] = "a spectrum that combines several exposures is given with all of them"
        elif is_by_time and days > _LONG_DAYS:
            notes[hit.path] = (
                f"its observation lasts {days:,.1f} days, so the file may hold times outside "
                "those of the search"
            )
    return [f"{path}: {note}" for path, note in notes.items()]


def describe_unstored(sky: Archive, file_ids: Iterable[int]) -> list[str]:
    """Return a note on those of some files that are only indexed."""
    files = [file for file in map(sky.entry, sorted(set(file_ids))) if file.status == "indexed"]
    return _describe(_ONLY_INDEXED, files[:_MAX_NAMES], len(files))
