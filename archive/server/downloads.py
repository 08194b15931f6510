"""This module streams files and zips to a client as they are regenerated."""

from __future__ import annotations

import asyncio
import contextvars
import threading
import time
import zipfile
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import IO, cast
from urllib.parse import quote

from fastapi import Response
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from archive.model.results import Written

_MAX_QUEUED_PIECES = 2
_STALLED_SECONDS = 120  # A client that reads nothing for this long loses its snapshot.


class _Abandoned(Exception):
    """The download cannot go on. This is no ArchiveError, so that no command carries on past it."""


class _Pipe:
    """A pipe lets a thread that writes feed a response that reads."""

    def __init__(self) -> None:
        self._loop, self._room = asyncio.get_running_loop(), threading.Semaphore(_MAX_QUEUED_PIECES)
        self._queue = asyncio.Queue[bytes | Exception | None]()
        self.closed = False
        self._held = bytearray()

    def put(self, item: bytes | Exception | None) -> None:
        """Queue a piece, an error or the end. This is called from the thread that writes."""
        deadline = time.monotonic() + _STALLED_SECONDS
        while not self.closed and not self._room.acquire(timeout=0.2):
            if time.monotonic() > deadline:
                self.closed, item = True, _Abandoned()
        with suppress(RuntimeError):  # The server has shut down.
            self._loop.call_soon_threadsafe(self._queue.put_nowait, item)
        if self.closed:
            raise _Abandoned

    async def take(self) -> bytes | None:
        item = await self._queue.get()
        self._room.release()
        if isinstance(item, Exception):
            raise item
        return item

    def write(self, data: bytes) -> int:
        self._held += data
        if len(self._held) > 1 << 18:
            self.finish()
        return len(data)

    def flush(self) -> None:
        pass

    def finish(self) -> None:
        self.put(bytes(self._held))
        self._held.clear()


def make_response_slots() -> dict[str, asyncio.Semaphore]:
    """Return how many responses of each sort are made at once.

    The others wait, without a thread.
    """
    return {
        "download": asyncio.Semaphore(24),
        "query": asyncio.Semaphore(8),
        "held": asyncio.Semaphore(1),
    }


class _StreamedResponse(Response):
    def __init__(
        self,
        produce: Callable[[IO[bytes]], object],
        media_type: str,
        headers: dict[str, str],
        sort: str,
    ) -> None:
        super().__init__(media_type=media_type)
        self._produce, self._headers_given, self._sort = produce, headers, sort

    def _run(self, pipe: _Pipe) -> None:
        with suppress(_Abandoned):
            try:
                self._produce(cast(IO[bytes], pipe))
                pipe.finish()
                pipe.put(None)
            except Exception as error:
                pipe.put(error)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def body(piece: bytes | None) -> AsyncIterator[bytes]:
            while piece is not None:
                yield piece
                piece = await pipe.take()

        async with scope["app"].state.places[self._sort]:
            pipe = _Pipe()
            # The copied context carries the request's time limit.
            run = partial(contextvars.copy_context().run, self._run, pipe)
            threading.Thread(target=run, daemon=True).start()
            try:
                pieces = body(await pipe.take())
                await StreamingResponse(pieces, 200, self._headers_given, self.media_type)(
                    scope, receive, send
                )
            finally:
                pipe.closed = True  # This also runs when the client has gone.


def stream_response(
    produce: Callable[[IO[bytes]], object],
    media_type: str,
    name: str | None,
    size: int | None = None,
    *,
    sort: str = "query",
) -> Response:
    """Return a response that streams what `produce` writes.

    An early failure becomes an error response. A later one breaks the connection.
    """
    headers = {} if size is None else {"Content-Length": str(size)}
    if name:
        headers["Content-Disposition"] = f"attachment; filename*=UTF-8''{quote(name, safe='')}"
    return _StreamedResponse(produce, media_type, headers, sort)


def stream_zip(write: Callable[[zipfile.ZipFile], Iterable[Written]], name: str) -> Response:
    def produce(pipe: IO[bytes]) -> None:
        archive, notes = zipfile.ZipFile(pipe, "w"), []
        try:
            for result in write(archive):
                notes += (
                    [result.error]
                    if result.error
                    else [f"{result.source}: {note}" for note in result.notes]
                )
            if notes:
                archive.writestr("skyledger-notes.txt", "\n".join(notes) + "\n")
            archive.close()
        finally:
            archive.fp = None  # Otherwise it would try to finish a broken zip when it is collected.

    return stream_response(produce, "application/zip", name, sort="download")
