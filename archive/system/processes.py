"""Names for running processes, by which another process can tell that one has died."""

import os
import socket
import time

_LIFE = 2 * 86400  # seconds after which a process on another host is taken for dead


def _status(pid: int | str) -> list[str]:
    """The fields of /proc/PID/stat that follow the program's name."""
    with open(f"/proc/{pid}/stat") as status:
        return status.read().rpartition(")")[2].split()


def _birth(pid: int | str) -> str:
    """When a process started, since its number may be used again, as in every container."""
    try:
        return _status(pid)[19]
    except OSError:
        return ""


def _numbering() -> str:
    """Processes in different containers number each other differently."""
    try:
        return str(os.stat("/proc/self/ns/pid").st_ino)
    except OSError:
        return ""


def new_owner() -> str:
    token = f"{os.urandom(6).hex()}-{_numbering()}-{_birth('self')}"
    return f"{socket.gethostname()}:{os.getpid()}:{token}"


def is_alive(owner: str) -> bool | None:
    """None for a process on another host, or in another container."""
    host, pid, token = owner.rsplit(":", 2)
    _, numbering, birth, *_ = (*token.split("-"), "", "")
    if host != socket.gethostname() or numbering not in ("", _numbering()):
        return None
    try:
        os.kill(int(pid), 0)
        return _status(pid)[0] != "Z" and birth in ("", _birth(pid))
    except ProcessLookupError:
        return False
    except OSError:  # another user's process, or a system without /proc
        return True


def is_given_up(owner: str, last_seen: float) -> bool:
    """Whether what it began will never be finished."""
    return is_alive(owner) is False or time.time() - last_seen > _LIFE
