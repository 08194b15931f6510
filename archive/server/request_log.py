"""This module logs a line for each request. A token never reaches the log."""

from __future__ import annotations

import fcntl
import logging
import os
import re
import stat
import sys
import termios
import time
from datetime import UTC, datetime
from urllib.parse import quote, unquote_plus

from starlette.types import ASGIApp, Message, Receive, Scope, Send

log = logging.getLogger("archive.requests")

_MAX_ADDRESS_LENGTH = 2000
_UNQUOTED_CHARACTERS = "/?&=%+:,;*()'!@$"
_MAX_UNREAD_BYTES = 32 << 10  # This is half of a pipe's capacity.
_STDERR = 2


def _is_unread() -> bool:
    """Return whether standard error is a pipe that fills up. A full one would stop the server."""
    try:
        if not stat.S_ISFIFO(os.fstat(_STDERR).st_mode):
            return False
        waiting = fcntl.ioctl(_STDERR, termios.FIONREAD, bytes(4))
    except OSError:
        return False
    return int.from_bytes(waiting, sys.byteorder) > _MAX_UNREAD_BYTES


class RequestLog:
    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app, self._token, self._dropped = app, token, 0

    def _is_secret(self, piece: str) -> bool:
        """Return whether part of an address holds any token.

        A wrong token may be a typing slip of the right one, or another service's.
        """
        plain = unquote_plus(piece)
        return bool(re.search(r"token\s*=", plain, re.I) or self._token and self._token in plain)

    def _address(self, scope: Scope) -> str:
        pieces = scope["query_string"].decode("latin-1").split("&")
        query = "&".join(piece for piece in pieces if piece and not self._is_secret(piece))
        path = "/[hidden]" if self._is_secret(scope["path"]) else scope["path"]
        return quote(f"{path}?{query}" if query else path, _UNQUOTED_CHARACTERS)[
            :_MAX_ADDRESS_LENGTH
        ]

    def _write(self, scope: Scope, outcome: str) -> None:
        if _is_unread():
            self._dropped += 1
            return
        if self._dropped:
            log.warning("%d requests were not logged, as nothing read the log", self._dropped)
            self._dropped = 0
        now, client = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}", (scope.get("client") or ["-"])[0]
        log.info("%s %s %s %s %s", now, client, scope["method"], self._address(scope), outcome)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        started, status, sent = time.monotonic(), 500, 0

        async def send_counted(message: Message) -> None:
            nonlocal status, sent
            status, sent = message.get("status", status), sent + len(message.get("body", b""))
            await send(message)

        try:
            await self._app(scope, receive, send_counted)
        finally:
            self._write(scope, f"{status} {sent}B {time.monotonic() - started:.3f}s")
