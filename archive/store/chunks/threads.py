"""The threads that hash, compress and fetch chunks. All three let go of Python's lock."""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache

IN_FLIGHT = 8  # chunks of one stream


@cache
def _pool(pid: int, count: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(count, "chunks")


def pool(count: int | None = None) -> ThreadPoolExecutor:
    """Of this process, since a fork inherits no threads."""
    return _pool(os.getpid(), count or min(os.cpu_count() or 1, 4))
