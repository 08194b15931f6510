"""This module asks Windows about its drives and shares."""

import ntpath
import shutil
import sys

from archive.system.windows import handles, kernel32
from archive.system.windows.paths import to_native

assert sys.platform == "win32"

CAN_MOUNT = False


def is_on_network(path: str) -> bool:
    drive, _ = ntpath.splitdrive(path)
    if drive.startswith("//") and not drive.startswith(("//?/", "//./")):
        return True
    return kernel32.GetDriveType(drive + "\\") == kernel32.DRIVE_REMOTE


def may_write(path: str) -> bool:
    # `os.access` reads neither permissions nor those of a share. For a file, this right is writing.
    try:
        with handles.opened(path, kernel32.FILE_ADD_FILE):
            return True
    except OSError as error:
        return error.winerror in handles.LOCKED_ERRORS


def measure_space(folder: str) -> tuple[int, int]:
    # A share's name must end with a backslash.
    usage = shutil.disk_usage(ntpath.join(to_native(folder), ""))
    return usage.total, usage.free
