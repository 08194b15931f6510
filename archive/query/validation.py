"""Stored files against their specifications."""

from __future__ import annotations

import os
from collections.abc import Iterator
from typing import Any

from archive.errors import IntegrityError
from archive.formats import reading
from archive.model.filters import Filters
from archive.present.listing import fields
from archive.query import documents, search
from archive.store import catalogue
from archive.store.session import Session

FINDINGS = fields("path part:integer severity rule message")


def findings(session: Session, filters: Filters) -> Iterator[tuple[Any, ...]]:
    for file_id, path, _, status, _, number, *_, reason in search.files(session, filters):
        if status == "damaged" or (number is None and filters.file_ids):
            yield path, None, "error", f"file.{status}", reason
        if number is None:
            continue
        version = catalogue.version(session, file_id)
        try:
            with documents.opened(session, version) as document:
                for finding in reading.findings(document, os.fsdecode(version.name)):
                    yield path, *finding
        except IntegrityError as error:
            yield path, None, "error", "file.store", str(error).removeprefix(f"{path}: ")
