"""The threads that hash, compress and fetch chunks. All three let go of Python's lock."""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

IN_FLIGHT = 8  # chunks of one stream
_KEPT_BYTES = 16 << 20


@cache
def _pool(pid: int, count: int) -> ThreadPoolExecutor:
    # Once glibc has seen a block of this size freed, it keeps smaller ones for reuse. Before, it
    # gives each chunk's buffers back to the system, which took a fifth of an ingest.
    np.empty(_KEPT_BYTES, np.uint8)
    return ThreadPoolExecutor(count, "chunks")


def pool(count: int | None = None) -> ThreadPoolExecutor:
    """Of this process, since a fork inherits no threads."""
    return _pool(os.getpid(), count or min(os.cpu_count() or 1, 4))
