"""This module declares the few calls of Windows that neither Python nor psutil offers.

The names are Microsoft's, so that each can be looked up. A call that fails raises OSError.
"""

import ctypes
import sys
from ctypes.wintypes import BOOL, DWORD, HANDLE, LARGE_INTEGER, LPCWSTR, LPVOID, UINT
from typing import Any

assert sys.platform == "win32"

GENERIC_READ, GENERIC_WRITE = 0x80000000, 0x40000000
FILE_READ_ATTRIBUTES, FILE_ADD_FILE = 0x80, 0x2
FILE_SHARE_READ, FILE_SHARE_WRITE, FILE_SHARE_DELETE = 0x1, 0x2, 0x4
OPEN_EXISTING, OPEN_ALWAYS = 3, 4
FILE_FLAG_BACKUP_SEMANTICS = 0x02000000  # Without this, a folder cannot be opened.
FILE_BASIC_INFO_CLASS = 0
LOCKFILE_FAIL_IMMEDIATELY, LOCKFILE_EXCLUSIVE_LOCK = 0x1, 0x2
MOVEFILE_REPLACE_EXISTING, MOVEFILE_WRITE_THROUGH = 0x1, 0x8
DRIVE_REMOTE = 4

ERROR_ACCESS_DENIED, ERROR_CRC = 5, 23
ERROR_SHARING_VIOLATION, ERROR_LOCK_VIOLATION, ERROR_IO_DEVICE = 32, 33, 1117

_INVALID_HANDLE_VALUE = HANDLE(-1).value


class FILE_BASIC_INFO(ctypes.Structure):
    _fields_ = (
        ("CreationTime", LARGE_INTEGER),
        ("LastAccessTime", LARGE_INTEGER),
        ("LastWriteTime", LARGE_INTEGER),
        ("ChangeTime", LARGE_INTEGER),
        ("FileAttributes", DWORD),
    )


class OVERLAPPED(ctypes.Structure):
    _fields_ = (
        ("Internal", LPVOID),
        ("InternalHigh", LPVOID),
        ("Offset", DWORD),
        ("OffsetHigh", DWORD),
        ("hEvent", HANDLE),
    )


_library = ctypes.WinDLL("kernel32", use_last_error=True)


def _declare(name: str, result: type, *arguments: type, failure: object = 0) -> Any:
    """Return a function of the library, which raises OSError when its result is `failure`."""

    def check(answer: Any, *_: object) -> Any:
        if answer == failure:
            raise ctypes.WinError(ctypes.get_last_error())
        return answer

    function = getattr(_library, name)
    function.restype, function.argtypes, function.errcheck = result, arguments, check
    return function


CreateFile = _declare(
    "CreateFileW", HANDLE, LPCWSTR, DWORD, DWORD, LPVOID, DWORD, DWORD, HANDLE,
    failure=_INVALID_HANDLE_VALUE,
)  # fmt: skip
FlushFileBuffers = _declare("FlushFileBuffers", BOOL, HANDLE)
GetDriveType = _declare("GetDriveTypeW", UINT, LPCWSTR, failure=None)
GetFileInformationByHandleEx = _declare(
    "GetFileInformationByHandleEx", BOOL, HANDLE, ctypes.c_int, LPVOID, DWORD
)
LockFileEx = _declare("LockFileEx", BOOL, HANDLE, DWORD, DWORD, DWORD, DWORD, LPVOID)
MoveFileEx = _declare("MoveFileExW", BOOL, LPCWSTR, LPCWSTR, DWORD)
UnlockFileEx = _declare("UnlockFileEx", BOOL, HANDLE, DWORD, DWORD, DWORD, LPVOID)
