"""This format keeps a file of no known kind as it is."""

from __future__ import annotations

from archive import formats
from archive.formats.base import Format
from archive.model.blobs import Blob, Window
from archive.model.documents import Document, Part


class Other(Format):
    """This format recognises nothing. `ingest --keep-others` gives it what the others refuse."""

    kind = formats.OTHER_KIND

    def read(self, source: Blob) -> Document:
        return Document(self.kind, [Part("BYTES", "bytes", data=Window(source, 0, source.size))])
