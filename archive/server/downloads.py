"""Files and zips, streamed as they are regenerated."""

from __future__ import annotations

import queue
import threading
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import IO, cast
from urllib.parse import quote

from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from archive.model.results import Written

_STALLED = 120  # seconds after which a client that reads nothing loses its snapshot


class _Abandoned(Exception):
    """The download cannot go on. Not an ArchiveError, so that no command carries on past it."""


class _Pipe:
    """Lets code that writes feed a response that reads."""

    def __init__(self) -> None:
        self.queue: queue.Queue[bytes | Exception | None] = queue.Queue(4)
        self.closed = False
        self._held = bytearray()

    def put(self, item: bytes | Exception | None) -> None:
        for _ in range(_STALLED * 5):
            if self.closed:
                break
            with suppress(queue.Full):
                return self.queue.put(item, timeout=0.2)
        self.closed = True
        raise _Abandoned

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


def streamed(
    produce: Callable[[IO[bytes]], object],
    media_type: str,
    name: str | None,
    size: int | None = None,
) -> StreamingResponse:
    """An early failure becomes an error response. A later one breaks the connection."""
    pipe = _Pipe()

    def run() -> None:
        with suppress(_Abandoned):
            try:
                produce(cast(IO[bytes], pipe))
                pipe.finish()
                pipe.put(None)
            except Exception as error:
                pipe.put(error)

    def take() -> bytes | None:
        while True:
            try:
                item = pipe.queue.get(timeout=1)
                break
            except queue.Empty:
                if pipe.closed:
                    raise _Abandoned from None
        if isinstance(item, Exception):
            raise item
        return item

    def body(piece: bytes | None) -> Iterator[bytes]:
        while piece is not None:
            yield piece
            piece = take()

    class Download(StreamingResponse):
        async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
            try:
                await super().__call__(scope, receive, send)
            finally:
                pipe.closed = True  # also when the client has gone

    threading.Thread(target=run, daemon=True).start()
    headers = (
        {"Content-Disposition": f"attachment; filename*=UTF-8''{quote(name, safe='')}"}
        if name
        else {}
    )
    if size is not None:
        headers["Content-Length"] = str(size)
    return Download(body(take()), media_type=media_type, headers=headers)


def zipped(write: Callable[[zipfile.ZipFile], Iterable[Written]], name: str) -> StreamingResponse:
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
            archive.fp = None  # or it would try to finish a broken zip when it is collected

    return streamed(produce, "application/zip", name)
