"""This module keeps in a backup the versions that its archive has forgotten."""

from __future__ import annotations

from collections.abc import Iterator

from archive.maintain.backup_diff import BackupDifference, EntryChange, SkippedFile
from archive.store.catalogue import portable_entries
from archive.store.catalogue.portable_entries import PortableEntry, PortableVersion
from archive.store.db.session import Session
from archive.system.paths import join_path

_MAX_STEM_BYTES = 200  # This leaves room for the suffixes within the 255 bytes of a name.
_NUMBER_REUSED = "a version that was forgotten has the number of a new one, so both cannot be kept"


def would_lose_most_files(difference: BackupDifference) -> bool:
    return 2 * difference.files_to_drop > difference.files


def _merge_forgotten_versions(new: PortableEntry, old: PortableEntry) -> PortableEntry:
    """Return the archive's entry of a file, with the versions that only the backup has."""
    present = {version.key: version for version in new.versions}
    forgotten = [version for version in old.versions if version.key not in present]
    # An upgrade may have given a lineage another number in the archive than in the backup.
    lineages = {
        other.lineage: present[other.key].lineage for other in old.versions if other.key in present
    }
    lineages |= {
        other.lineage: other.lineage for other in new.versions if other.lineage not in lineages
    }

    def kept(version: PortableVersion) -> PortableVersion:
        same_content = [other for other in new.versions if other.digest == version.digest]
        is_last = all(
            other.version <= version.version
            for other in forgotten
            if other.lineage == version.lineage
        )
        return version._replace(
            lineage=lineages.get(version.lineage, version.lineage),
            findable=is_last and version.lineage not in lineages,
            is_current=any(other.is_current for other in same_content),
            is_source=any(other.is_source for other in same_content),
        )

    merged = sorted([*new.versions, *map(kept, forgotten)], key=lambda version: version.version)
    return new._replace(versions=tuple(merged))


def _rename_forgotten_file(old: PortableEntry) -> PortableEntry:
    """Rename a forgotten file whose path a new file has taken: a.fits to a.forgotten7.fits."""
    stem, dot, suffixes = old.place[1].partition(b".")
    name = b"%s.forgotten%d%s%s" % (stem[:_MAX_STEM_BYTES], old.id, dot, suffixes)
    return old.moved_to(join_path(old.place[0], name))


def _spare_forgotten_versions(
    source: Session, backup: Session, difference: BackupDifference
) -> Iterator[EntryChange]:
    """Yield the changes, rewritten so that they drop no version. Count the versions so kept."""
    taken = {change.place for change in difference.changes}
    for change in difference.changes:
        if not change.dropped_versions:
            yield change
            continue
        difference.versions_kept += change.dropped_versions
        (old,) = portable_entries.read_entries(backup, [change.file_id])
        if change.place:
            (new,) = portable_entries.read_entries(source, [change.file_id])
            entry = _merge_forgotten_versions(new, old)
        else:
            entry = _rename_forgotten_file(old) if old.place in taken else old
        if len({version.version for version in entry.versions}) < len(entry.versions):
            difference.skipped[change.file_id] = SkippedFile(change.path, _NUMBER_REUSED, False)
        elif entry != old:
            yield change._replace(place=entry.place, dropped_versions=0, entry=entry)


def keep_forgotten_versions(source: Session, backup: Session, difference: BackupDifference) -> None:
    """Alter the changes to a backup so that they drop no version from it."""
    difference.changes = list(_spare_forgotten_versions(source, backup, difference))
