"""Running one TAP query, within its limits."""

from __future__ import annotations

import threading
from collections.abc import Mapping
from itertools import islice
from typing import IO

from archive import Archive
from archive.errors import UsageError
from archive.present import output
from archive.present.listing import Field, Listing
from archive.server.vo import votable

USUAL_ROWS = 100_000
MOST_ROWS = 2_000_000
MOST_BYTES = 1 << 30
SYNC_SECONDS = 30
ASYNC_SECONDS = 600
_FORMATS = {
    **dict.fromkeys(("votable", "votable/td", "text/xml", votable.MEDIA_TYPE), votable.MEDIA_TYPE),
    f"{votable.MEDIA_TYPE};serialization=tabledata": votable.MEDIA_TYPE,
    **dict.fromkeys(("csv", "text/csv", "text/csv;header=present"), "text/csv"),
}


def row_limit(parameters: Mapping[str, str]) -> int:
    given = parameters.get("MAXREC", str(USUAL_ROWS)).strip()
    if not (given.isascii() and given.isdigit() and len(given) < 20):
        raise UsageError(f"MAXREC must be a whole number, not {given!r}")
    return min(int(given), MOST_ROWS)


class Query:
    def __init__(self, parameters: Mapping[str, str], base: str) -> None:
        if parameters.get("LANG", "").upper() not in ("ADQL", "ADQL-2.0", "ADQL-2.1"):
            raise UsageError("LANG must be ADQL")
        if parameters.get("REQUEST", "doQuery").lower() != "doquery":
            raise UsageError("REQUEST must be doQuery")
        if "QUERY" not in parameters or "UPLOAD" in parameters:
            raise UsageError("give a QUERY; this service takes no UPLOAD")
        asked = parameters.get("RESPONSEFORMAT") or parameters.get("FORMAT") or "votable"
        if (media_type := _FORMATS.get(asked.lower().replace(" ", ""))) is None:
            raise UsageError(f"the formats are votable and csv, not {asked!r}")
        self.media_type = media_type
        self._text, self._most, self._base = parameters["QUERY"], row_limit(parameters), base
        self._stop = threading.Event()

    def stop(self) -> None:
        """From any thread."""
        self._stop.set()

    def run(self, sky: Archive, target: IO[bytes], seconds: float) -> None:
        # One row more than is sent shows whether the result overflows.
        with (
            sky.limited(seconds, self._stop),
            sky.adql(self._text, limit=self._most + 1, base_url=self._base) as (columns, rows),
        ):
            if self.media_type == "text/csv":
                fields = [Field(column.name) for column in columns]
                pieces = output.render(Listing(fields, islice(rows, self._most)), "csv")
            else:
                pieces = (text.encode() for text in votable.table(columns, rows, self._most))
            written = 0
            for piece in pieces:
                written += target.write(piece)
                if written > MOST_BYTES:
                    raise UsageError("the result passes the limit of 1 GiB")
