"""The revisions of the database format. Opening an archive does not import Alembic."""

REVISIONS: tuple[str, ...] = ("0001", "0002", "0003")  # oldest first; a test checks them
VERSION_TABLE = "store_revision"
