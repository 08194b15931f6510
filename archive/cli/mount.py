"""The command `mount` shows the archive as a folder."""

from __future__ import annotations

from typing import Annotated, Unpack

from archive import Archive, Filters
from archive.cli.app import FILTERS, Layout, WithCalibrations, register_command
from archive.cli.parameters import Argument


@register_command(*FILTERS)
def mount(
    sky: Archive,
    folder: Annotated[str, Argument(metavar="DIR", help="An empty or a new folder.")],
    layout: Layout = None,
    with_calibrations: WithCalibrations = False,
    **filters: Unpack[Filters],
) -> None:
    """Show the stored files as a read-only folder, until Ctrl-C."""
    sky.mount(folder, layout=layout, with_calibrations=with_calibrations, **filters)
