"""This module names running processes, so that another process can tell when one has died."""

import os
import socket
import sys
import time

if sys.platform == "win32":
    from archive.system.windows import processes as native
else:
    from archive.system.posix import processes as native

# A process that was not seen for this long is presumed dead, even if it runs on another host.
_MAX_SILENCE_SECONDS = 2 * 86400


def count_cores() -> int:
    """Return how many cores this process may use."""
    return native.count_cores()


def new_process_token(pid: int | None = None) -> str:
    """Return a unique token for a task of a process, which `is_process_alive` can test.

    By default the process is this one. The token has its time of start, since pids are reused, and
    its pid namespace, since a pid means nothing in another container.
    """
    pid = pid or os.getpid()
    start_time = native.read_start_time(pid) or ""
    token = f"{os.urandom(6).hex()}-{native.name_pid_namespace()}-{start_time}"
    return f"{socket.gethostname()}:{pid}:{token}"


def find_running_pid(owner: str) -> int | None:
    """Return the pid behind a token, if it is certain that this very process is still running."""
    _, pid, token = owner.rsplit(":", 2)
    start_time = is_process_alive(owner) and native.read_start_time(int(pid))
    return int(pid) if start_time and token.endswith(f"-{start_time}") else None


def is_process_alive(owner: str) -> bool | None:
    """Return whether the process behind a token is running.

    The answer is None for a process on another host, or in another container.
    """
    host, pid, token = owner.rsplit(":", 2)
    _, namespace, start_time, *_ = (*token.split("-"), "", "")
    if host != socket.gethostname() or namespace not in ("", native.name_pid_namespace()):
        return None
    # This is None if no process has the pid, and empty if the system does not say when it started.
    found = native.read_start_time(int(pid))
    return found is not None and (found == start_time or not (found and start_time))


def is_process_presumed_dead(owner: str, last_seen: float) -> bool:
    """Return whether a process is dead or long silent, so that its work will never be finished."""
    return is_process_alive(owner) is False or time.time() - last_seen > _MAX_SILENCE_SECONDS
