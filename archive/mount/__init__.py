"""This package shows stored files as a read-only folder, through FUSE."""

from __future__ import annotations

import errno
import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from types import ModuleType

from archive.errors import UsageError
from archive.model.arguments import Path
from archive.model.mounts import MountSource
from archive.mount.tree import MountTree
from archive.system import disk, volumes
from archive.system.local_paths import make_absolute
from archive.system.paths import normalise_path

log = logging.getLogger("archive")

_INSTALL_FUSE = (
    "On Debian or Ubuntu, run `sudo apt install fuse3`; on macOS, install macFUSE. A container "
    "also needs /dev/fuse and the right to mount"
)
_MAX_REMEMBERED_MESSAGES = 10_000


def _import_fuse() -> ModuleType:
    if not volumes.CAN_MOUNT:
        raise UsageError(
            "mounting is not available on Windows",
            remedy="`archive export --layout` writes the same folders, and `archive serve` gives "
            "each file over HTTP",
        )
    try:
        import mfusepy
    except ImportError:
        raise UsageError(
            "mounting needs the mount extra", remedy="In the checkout, run pip install '.[mount]'"
        ) from None
    except OSError:
        raise UsageError(
            "mounting needs FUSE, which is not installed", remedy=_INSTALL_FUSE
        ) from None
    return mfusepy


def _require_empty_folder(folder: str) -> None:
    try:
        is_empty = not disk.list_names(folder)
    except FileNotFoundError:
        return
    except OSError as error:
        if error.errno == errno.ENOTCONN:
            raise UsageError(
                "a mount that was killed still occupies it",
                file=folder,
                remedy="Free it with `fusermount -u`, or on macOS with `umount`",
            ) from None
        raise UsageError(f"it cannot be mounted on: {error.strerror}", file=folder) from None
    if not is_empty or os.path.ismount(folder):
        raise UsageError(
            "a mount would hide what is there", file=folder, remedy="Name an empty or a new folder"
        )


@contextmanager
def _existing_folder(folder: str) -> Iterator[None]:
    """Make a folder for the length of the block, unless it exists."""
    is_new = not disk.is_folder(folder)
    try:
        os.makedirs(folder, exist_ok=True)
    except OSError as error:
        raise UsageError(f"the folder cannot be made: {error.strerror}", file=folder) from None
    try:
        yield
    finally:
        if is_new:
            with suppress(OSError):
                os.rmdir(folder)


@contextmanager
def _logging_once() -> Iterator[None]:
    """Drop repeated messages, as each listing has the same notes and the kernel retries reads."""
    seen = set[str]()

    def is_new(record: logging.LogRecord) -> bool:
        if (message := record.getMessage()) in seen:
            return False
        if len(seen) > _MAX_REMEMBERED_MESSAGES:
            seen.clear()
        seen.add(message)
        return True

    log.addFilter(is_new)
    try:
        yield
    finally:
        log.removeFilter(is_new)


@contextmanager
def _leaving_sigterm_to_fuse() -> Iterator[None]:
    """Let libfuse unmount on SIGTERM, which it does only if that signal has no other handler."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    handler = signal.signal(signal.SIGTERM, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, handler)


def run_mount(source: MountSource, folder: Path) -> None:
    """Mount the files of a source on a folder, and return once it is unmounted."""
    fuse = _import_fuse()
    from archive.mount.operations import ReadOnlyOperations

    if not os.fspath(folder):
        raise UsageError("name the folder to mount on")
    folder = normalise_path(make_absolute(folder))
    _require_empty_folder(folder)
    with _logging_once():
        tree = MountTree(source)

        def announce() -> None:
            amount = len(tree.listing.files)
            noun = "file" if amount == 1 else "files"
            log.info("Showing %s %s in %s. Ctrl-C unmounts it.", f"{amount:,}", noun, folder)

        with _existing_folder(folder), _leaving_sigterm_to_fuse():
            try:
                # Without the option `allow_other`, the kernel keeps out every other user.
                fuse.FUSE(
                    ReadOnlyOperations(source, tree, announce),
                    folder,
                    encoding=sys.getfilesystemencoding(),
                    foreground=True,
                    ro=True,
                    # With libfuse's own threads, Python sets one up for each request, and reading
                    # takes a quarter longer. Other threads fetch and decompress in any case.
                    nothreads=True,
                    fsname="skyledger",
                )
            except RuntimeError:  # libfuse has printed its reason.
                raise UsageError(
                    "FUSE cannot mount it", file=folder, remedy=_INSTALL_FUSE
                ) from None
