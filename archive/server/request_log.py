"""This module logs a line for each request. A token never reaches the log."""

from __future__ import annotations

import logging
import re
import time
from datetime import UTC, datetime
from urllib.parse import quote, unquote_plus

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from archive.system import console

log = logging.getLogger("archive.requests")

_MAX_ADDRESS_LENGTH = 2000
_UNQUOTED_CHARACTERS = "/?&=%+:,;*()'!@$"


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
        now, client = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}", (scope.get("client") or ["-"])[0]
        dropped = self._dropped

        def write() -> None:
            if dropped:
                log.warning("%d requests were not logged, as nothing read the log", dropped)
            log.info("%s %s %s %s %s", now, client, scope["method"], self._address(scope), outcome)

        # A full pipe would stop the server.
        self._dropped = 0 if console.log_unless_stuck(write) else dropped + 1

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
