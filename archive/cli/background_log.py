"""This module lets a command go on while nobody reads its log.

A pipe may be full, and a console of Windows takes nothing while text is selected in it.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from logging.handlers import QueueHandler, QueueListener
from queue import SimpleQueue

_MAX_WAITING_LINES = 20_000  # Further lines are dropped, so that memory stays bounded.


@contextmanager
def logging_in_background(log: logging.Logger) -> Iterator[None]:
    """Have another thread write the log during the block, and wait for it at the end."""
    lines: SimpleQueue[logging.LogRecord] = SimpleQueue()
    handlers, queueing = log.handlers, QueueHandler(lines)
    queueing.addFilter(lambda _: lines.qsize() < _MAX_WAITING_LINES)
    writer = QueueListener(lines, *handlers)
    writer.start()
    log.handlers = [queueing]
    try:
        yield
    finally:
        log.handlers = handlers
        writer.stop()
