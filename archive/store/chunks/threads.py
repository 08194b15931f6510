"""This module has the threads that hash, compress and fetch chunks. All three release the GIL."""

from __future__ import annotations

import os
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np

MAX_CHUNKS_IN_FLIGHT = 8  # The limit applies to each stream.
_MALLOC_WARM_UP_BYTES = 16 << 20


@cache
def _make_pool(pid: int, count: int) -> ThreadPoolExecutor:
    # Once glibc has seen a block of this size freed, it keeps smaller ones for reuse. Until then it
    # gives each chunk's buffers back to the system, which costs a fifth of an ingest's time.
    np.empty(_MALLOC_WARM_UP_BYTES, np.uint8)
    return ThreadPoolExecutor(count, "chunks")


def get_thread_pool(count: int | None = None) -> ThreadPoolExecutor:
    """Return a shared pool of `count` threads.

    Each process has its own, as a fork inherits none.
    """
    return _make_pool(os.getpid(), count or min(os.cpu_count() or 1, 4))
