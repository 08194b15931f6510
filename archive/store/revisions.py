"""This module lists the database revisions, so that opening an archive needs no Alembic."""

# The oldest comes first. A test checks that these are the revisions in `migrations/`.
REVISIONS: tuple[str, ...] = ("0001", "0002", "0003")
VERSION_TABLE = "store_revision"
