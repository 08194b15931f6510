"""Commands that search."""

from __future__ import annotations

from typing import Any

from archive.api import Archive
from archive.cli.app import FILTERS, LISTING, command, list_rows


@command(*FILTERS, *LISTING)
def files(sky: Archive, **options: Any) -> None:
    """List files."""
    list_rows(sky._stream.files, **options)


@command(*FILTERS, *LISTING)
def search(sky: Archive, **options: Any) -> None:
    """List observations: what there is of an object, a time or a place."""
    list_rows(sky._stream.search, **options)
