"""This module writes new files, which name the archived files that they were made from."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from archive import formats
from archive.model.documents import Document, Part
from archive.store.catalogue.files import Version
from archive.system.paths import path_as_text


def history_lines(action: str, sources: Sequence[Version]) -> list[str]:
    """Return the lines that name the sources. Each hash has its own line, to fit a card."""
    return [
        line
        for source in sources
        for line in (
            f"Skyledger {action} from {path_as_text(source.name)}",
            f"SHA-256 {source.digest}"
            if source.complete
            else "Its hash is unknown: it was only indexed",
        )
    ]


def new_file_pieces(
    kind: str, parts: list[Part], action: str, sources: Sequence[Version], more: Sequence[str] = ()
) -> Iterator[bytes]:
    """Yield the bytes of a new file, with its history and fresh checksums."""
    writer = formats.require_format(kind)
    lines = [*history_lines(action, sources), *more]
    yield from writer.write(Document(kind, writer.finish_new_file(parts, lines)))
