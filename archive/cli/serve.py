"""The command `serve` starts the portal, the JSON API and the Virtual Observatory services."""

from __future__ import annotations

import signal
from contextlib import suppress
from typing import Annotated

from archive import Archive
from archive.cli.app import (
    register_command,
)
from archive.cli.parameters import Option
from archive.system import console


@register_command()
def serve(
    sky: Archive,
    host: Annotated[str, Option(metavar="ADDRESS", help="The address to listen on.")] = "127.0.0.1",
    port: Annotated[
        int, Option(metavar="N", help="The port to listen on; 0 takes any free one.")
    ] = 8000,
    token: Annotated[
        str | None,
        Option(
            metavar="SECRET",
            envvar="ARCHIVE_TOKEN",
            help="A password that every visitor must give.",
        ),
    ] = None,
    public: Annotated[bool, Option(help="Let anyone read, without a token.")] = False,
    allow_host: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A host name that visitors use, as behind a reverse proxy."),
    ] = None,
    offer_others: Annotated[
        bool,
        Option(
            help="Also serve the files that --keep-others stored, and tables of bare numbers.",
        ),
    ] = False,
    title: Annotated[
        str | None, Option(metavar="TEXT", help="The archive's name, shown on every page.")
    ] = None,
    authority: Annotated[
        str | None,
        Option(
            metavar="NAME",
            envvar="ARCHIVE_AUTHORITY",
            help="The IVOA authority in each dataset's id, such as obs.example.org.",
        ),
    ] = None,
) -> None:
    """Serve web pages, a JSON API, TAP, SIA, SSA and cone search. Nothing can be changed."""
    # The server shuts down first, and then raises the signal again.
    signal.signal(console.END_SIGNAL, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        sky.serve(
            host=host,
            port=port,
            token=token,
            public=public,
            allow_host=allow_host or (),
            offer_others=offer_others,
            title=title,
            authority=authority,
        )
