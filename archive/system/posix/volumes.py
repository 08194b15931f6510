"""This module asks Linux and macOS about their mounted file systems."""

import os
import re
import sys
from collections.abc import Iterator

from archive.system.paths import is_within

assert sys.platform != "win32"

CAN_MOUNT = True
_MOUNT_TABLE = "/proc/mounts"
_NETWORK_FILE_SYSTEMS = re.compile(
    r"nfs\d?|cifs|smb\w*|afs|9p|ceph|lustre|gpfs|beegfs|virtiofs|vboxsf|davfs"
    r"|fuse\.(sshfs|glusterfs|ceph\w*|rclone|s3fs|gcsfuse|gvfsd-fuse|juicefs)"
    r"|afpfs|webdav|ftp"  # These three are macOS's.
)


def _list_mounts() -> Iterator[tuple[str, str]]:
    """Yield each mount's folder and the type of its file system."""
    if sys.platform == "linux":  # psutil reads the same table, but takes 20 ms to import.
        with open(_MOUNT_TABLE, errors="replace") as table:
            for _, folder, file_system, *_ in map(str.split, table):
                yield (
                    re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), folder),
                    file_system,
                )
    else:
        import psutil

        for mount in psutil.disk_partitions(all=True):
            yield mount.mountpoint, mount.fstype


def is_on_network(path: str) -> bool:
    try:
        # Of two mounts on one folder, the later hides the earlier.
        above = {folder: kind for folder, kind in _list_mounts() if is_within(path, folder)}
    except OSError:
        return False
    return bool(above and _NETWORK_FILE_SYSTEMS.fullmatch(above[max(above, key=len)]))


def may_write(path: str) -> bool:
    return os.access(path, os.W_OK)


def measure_space(folder: str) -> tuple[int, int]:
    status = os.statvfs(folder)
    free_blocks = status.f_bfree if os.geteuid() == 0 else status.f_bavail
    return status.f_blocks * status.f_frsize, free_blocks * status.f_frsize
