"""This module lists the files of a mount, with the names that `export` would give them."""

from __future__ import annotations

import logging
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import BinaryIO

from archive.export import download, regenerate, selection, unpacked_names
from archive.export.path_pattern import PathPattern
from archive.export.selection import LostVersion
from archive.model.filters import Filters
from archive.model.mounts import MountedFile, MountSource, name_mount_marker
from archive.query.search import no_match, rejected, result_cache
from archive.store.catalogue.files import Version, get_version, list_edit_times
from archive.store.db import settings
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.system.paths import (
    common_parent,
    decode_path,
    join_path,
    path_and_ancestors,
    propose_numbered_paths,
    relative_path,
    split_path,
    split_suffix,
)

log = logging.getLogger("archive")

_PREFETCH_THREADS = 2


def _name_without_compression(session: Session, version: Version) -> bytes:
    if version.current and not version.compression:
        return version.name
    written, name = regenerate.output_version_and_name(session, version, asked_for=False)
    return unpacked_names.unpacked_version(written._replace(name=name)).name


def _propose_other_paths(path: str, compression: str | None) -> Iterator[str]:
    """Yield paths for a file whose own is taken: frame.gzip.fits, or else frame-2.fits."""
    folder, name = split_path(path)
    stem, suffix = split_suffix(name)
    if compression:
        yield join_path(folder, f"{stem}.{compression}{suffix}")
    yield from propose_numbered_paths(path)


def _place_as_archived(
    session: Session, versions: Sequence[Version], parent: bytes
) -> Iterator[tuple[str, Version]]:
    """Yield each version with its path below the `parent` of them all.

    The versions come in order of path, so frame.fits keeps its name beside frame.fits.gz.
    """
    folders = {version.folder for version in versions}
    ways = {folder: decode_path(relative_path(folder, parent)) for folder in folders}
    prefixes = {folder: "" if way == "." else f"{way}/" for folder, way in ways.items()}
    taken = {
        decode_path(relative_path(above, parent))
        for folder in folders
        for above in path_and_ancestors(folder)
    }
    displaced = []
    for version in versions:
        path = prefixes[version.folder] + decode_path(_name_without_compression(session, version))
        if path in taken:
            displaced.append((path, version))
        else:
            taken.add(path)
            yield path, version
    for wanted, version in displaced:
        path = next(p for p in _propose_other_paths(wanted, version.compression) if p not in taken)
        taken.add(path)
        yield path, version


class SelectedFiles(MountSource):
    """These are the stored files that match some filters, at whatever time they are asked for."""

    def __init__(
        self,
        database: Database,
        filters: Filters,
        layout: str | None,
        *,
        with_calibrations: bool,
        with_rejected: bool,
    ) -> None:
        self._database, self._filters, self._layout = database, filters, layout
        self._with_calibrations, self._with_rejected = with_calibrations, with_rejected
        # Of two files that want one name, the one that was listed first keeps it.
        self._ranks: dict[tuple[int, int], int] = {}
        self._prefetcher = ThreadPoolExecutor(_PREFETCH_THREADS, "prefetch")
        with database.read() as session:
            self.marker_name = name_mount_marker(settings.archive_identity(session))

    def read_state(self) -> Hashable:
        with self._database.read() as session:
            return result_cache.read_state_with_paths(session)

    def _select_stored(
        self, session: Session, layout: PathPattern | None
    ) -> tuple[list[Version], bytes]:
        """Return the matching versions that have their arrays, and the parent of all matches."""
        filters = self._filters
        if not self._with_rejected:
            filters = rejected.leave_out_rejected(session, filters)
        filters = selection.prepare_selection(
            session, filters, layout, with_calibrations=self._with_calibrations
        )
        versions = []
        for version in selection.select_versions(session, filters, None):
            if isinstance(version, LostVersion):
                log.warning("%s", version.message)
            else:
                versions.append(version)
        if not versions and (reason := no_match.explain_no_match(session, self._filters)):
            log.warning("%s", reason)
        stored = [version for version in versions if version.complete]
        if len(stored) < len(versions):
            left_out = len(versions) - len(stored)
            log.warning(
                "Files that are left out, since they were only indexed: %s.", f"{left_out:,}"
            )
        return stored, common_parent(version.folder for version in versions)

    def _place_by_layout(
        self, session: Session, versions: Sequence[Version], layout: PathPattern
    ) -> Iterator[tuple[str, Version]]:
        for version in versions:
            self._ranks.setdefault(version.key, len(self._ranks))
        for version in sorted(versions, key=lambda version: self._ranks[version.key]):
            name = _name_without_compression(session, version)
            yield decode_path(layout.place(version, name)), version

    def list_files(self) -> Iterator[tuple[str, MountedFile]]:
        layout = None if self._layout is None else PathPattern(self._layout)
        with self._database.read() as session, session.lenient_text():
            versions, parent = self._select_stored(session, layout)
            if layout:
                placed = self._place_by_layout(session, versions, layout)
            else:
                placed = _place_as_archived(session, versions, parent)
            edit_times = list_edit_times(session)
            for path, version in placed:
                mtime_ns = edit_times.get(version.key, version.mtime_ns)
                yield path, MountedFile(version.file_id, version.number, version.size, mtime_ns)

    def open_file(self, file: MountedFile) -> BinaryIO:
        with self._database.read() as session:
            version = get_version(session, file.file_id, file.version)
        return download.open_version(self._database, version, self._prefetcher)
