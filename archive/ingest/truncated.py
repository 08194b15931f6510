"""This module detects a file that is only the start of what was at its path before.

Such a file may well look complete.
"""

from __future__ import annotations

import hashlib

from archive import formats
from archive.errors import MALFORMED_DATA, IntegrityError
from archive.model.documents import Document
from archive.store.content import documents
from archive.store.content.staging import StagedDocument
from archive.store.db.session import Session


def _digest_of_start(document: Document, size: int) -> str:
    digest = hashlib.sha256()
    for piece in formats.format_or_fallback(document).write(document):
        digest.update(piece[:size])
        if (size := size - len(piece)) <= 0:
            break
    return digest.hexdigest()


def _headers(document: Document) -> list[bytes]:
    return [b"".join(card.image for card in part.cards) for part in document.parts]


def is_start_of(
    session: Session, staged: StagedDocument, content_id: int, *, complete: bool
) -> bool:
    """Return whether a new file is the start of a stored content.

    If either lacks its arrays, only the headers are compared.
    """
    try:
        whole = documents.load_document(session, content_id)
        if complete and staged.complete:
            return _digest_of_start(whole, staged.size) == staged.digest
    except (IntegrityError, *MALFORMED_DATA):
        return False
    own, theirs = _headers(staged.document), _headers(whole)
    return len(own) < len(theirs) and own == theirs[: len(own)]
