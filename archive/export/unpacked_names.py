"""A file that came in Unix compress or in a zip is exported unpacked. This module names it."""

from __future__ import annotations

import os

from archive.formats import compression
from archive.store.catalogue.files import Version, names_taken
from archive.store.db.session import Session

_PACKED_AS = (b"", b".Z", b".z", b".zip", b".ZIP")


def unpacked(version: Version) -> Version:
    name = compression.unpacked_name(version.name, version.compression)
    return version._replace(compression=None, name=name)


def is_written_unpacked(version: Version) -> bool:
    return version.compression not in (None, *compression.WRITTEN)


def name_in_folder(session: Session, version: Version) -> bytes:
    """Return frame.fits, or frame.compress.fits if another file would be exported as the first."""
    name = unpacked(version).name
    stem, suffix = os.path.splitext(name)
    rivals = [name + packed for packed in _PACKED_AS] + [stem + b".zip"]
    if name == version.name or not names_taken(session, version, rivals):
        return name
    return b"%s.%s%s" % (stem, str(version.compression).encode(), suffix)
