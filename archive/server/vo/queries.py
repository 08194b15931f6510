"""Running one ADQL query, within its limits."""

from __future__ import annotations

import shutil
import tempfile
import threading
from collections.abc import Callable
from itertools import islice
from typing import IO, NamedTuple

from fastapi import Request, Response

from archive import Archive
from archive.errors import UsageError
from archive.model.vo import Answer
from archive.present import output
from archive.present.listing import Field, Listing
from archive.server import downloads
from archive.server.vo import uploads, votable
from archive.server.vo.parameters import Given

SYNC_SECONDS = 30
ASYNC_SECONDS = 600
_CSV = "text/csv;header=present"
_TABLEDATA = f"{votable.MEDIA_TYPE};serialization=TABLEDATA"
_FORMATS = {
    **dict.fromkeys(("votable", "votable/td", votable.MEDIA_TYPE), votable.MEDIA_TYPE),
    _TABLEDATA.lower(): _TABLEDATA,
    "text/xml": "text/xml",
    **dict.fromkeys(("csv", "text/csv", _CSV), _CSV),
}


class Site(NamedTuple):
    """What a result says of the service."""

    base: str
    authority: str | None = None

    @classmethod
    def of(cls, request: Request) -> Site:
        return cls(str(request.base_url), request.app.state.authority)


class Query:
    def __init__(
        self,
        text: str,
        given: Given,
        site: Site,
        *,
        format: str = "",
        frame: votable.Frame = votable.PLAIN,
        reshape: Callable[[Answer], Answer] | None = None,
    ) -> None:
        asked = given.get("RESPONSEFORMAT") or format or "votable"
        # In a URL, an unescaped + has become a blank.
        spelled = asked.lower().replace("votable xml", "votable+xml").replace(" ", "")
        if (media_type := _FORMATS.get(spelled)) is None:
            raise UsageError(f"the formats are votable and csv, not {asked!r}")
        self.media_type, self._text, self._given, self._site = media_type, text, given, site
        self._most, self._frame, self._reshape = given.row_limit(), frame, reshape
        self._stop = threading.Event()

    @classmethod
    def of_tap(cls, given: Given, site: Site) -> Query:
        if given.get("LANG").upper() not in ("ADQL", "ADQL-2.0", "ADQL-2.1"):
            raise UsageError("LANG must be ADQL")
        if given.get("REQUEST", "doQuery").lower() != "doquery":
            raise UsageError("REQUEST must be doQuery")
        if "QUERY" not in given:
            raise UsageError("give a QUERY")
        return cls(given.get("QUERY"), given, site, format=given.get("FORMAT"))

    def stop(self) -> None:
        """From any thread."""
        self._stop.set()

    def _write_csv(self, answer: Answer, target: IO[bytes]) -> None:
        """Spooled, so that a query that fails late still gets an error document."""
        fields = [Field(column.name) for column in answer.columns]
        with tempfile.SpooledTemporaryFile(votable.IN_MEMORY) as spool:
            for piece in output.render(Listing(fields, islice(answer.rows, self._most)), "csv"):
                spool.write(piece)
                votable.check_size(spool.tell())
            spool.seek(0)
            shutil.copyfileobj(spool, target)

    def run(self, sky: Archive, target: IO[bytes], seconds: float) -> None:
        tables = uploads.tables(self._given)
        # One row more than is sent shows whether the result overflows.
        with (
            sky.limited(seconds, self._stop),
            sky.adql(
                self._text,
                limit=self._most and self._most + 1,
                base_url=self._site.base,
                authority=self._site.authority,
                uploads=tables,
            ) as found,
        ):
            answer = self._reshape(found) if self._reshape else found
            if self.media_type == _CSV:
                self._write_csv(answer, target)
            else:
                votable.write(target, *answer, self._most, self._frame)

    def respond(self, sky: Archive) -> Response:
        return downloads.streamed(
            lambda pipe: self.run(sky, pipe, SYNC_SECONDS), self.media_type, None
        )
