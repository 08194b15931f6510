"""Commands that write files."""

from __future__ import annotations

from typing import Annotated, Any

import typer

from archive.api import Archive
from archive.cli.app import FILTERS, Files, Force, To, command, report_files


@command(*FILTERS)
def export(
    sky: Archive,
    to: To,
    files: Files = None,
    version: Annotated[int | None, typer.Option(metavar="N", help="An earlier version.")] = None,
    force: Force = False,
    **filters: Any,
) -> int:
    """Regenerate files from the rows; with no selection, all."""
    results = sky._stream.export(*files or (), to=to, version=version, force=force, **filters)
    return report_files(results, "Exported", to)
