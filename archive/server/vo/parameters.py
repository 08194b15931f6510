"""The parameters of a request, by DALI 1.1: from the URL and the form, with names of any case."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import IO, Annotated

from fastapi import Depends, Request

from archive.errors import UsageError

USUAL_ROWS = 100_000
MOST_ROWS = 2_000_000
_MOST_FILES = 20


class Given:
    def __init__(
        self, pairs: Iterable[tuple[str, str]] = (), files: Mapping[str, IO[bytes]] | None = None
    ) -> None:
        self.pairs = [(name.upper(), value) for name, value in pairs]
        self.files = dict(files or {})

    def __contains__(self, name: str) -> bool:
        return bool(self.every(name))

    def every(self, name: str) -> list[str]:
        return [value for own, value in self.pairs if own == name]

    def get(self, name: str, default: str = "") -> str:
        first, *others = self.every(name) or [default]
        if others:
            raise UsageError(f"{name} may be given only once")
        return first

    def row_limit(self) -> int:
        given = self.get("MAXREC", str(USUAL_ROWS)).strip()
        if not (given.isascii() and given.isdigit() and len(given) < 20):
            raise UsageError(f"MAXREC must be a whole number, not {given!r}")
        return min(int(given), MOST_ROWS)


def numbers(name: str, words: Iterable[str]) -> list[float]:
    """Infinities count."""
    try:
        found = [float(word) for word in words]
    except ValueError as error:
        raise UsageError(f"{name} takes numbers: {error}") from None
    if any(map(math.isnan, found)):
        raise UsageError(f"{name} cannot be NaN")
    return found


async def _given(request: Request) -> Given:
    """The form stays open, since a streamed answer reads its files later."""
    items: list = [pair for pair in request.query_params.multi_items() if pair[0] != "token"]
    items += (await request.form(max_files=_MOST_FILES)).multi_items()
    return Given(
        ((name, value) for name, value in items if isinstance(value, str)),
        {name: value.file for name, value in items if not isinstance(value, str)},
    )


Parameters = Annotated[Given, Depends(_given)]
