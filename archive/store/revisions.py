"""The revisions of the database format. Opening an archive does not import Alembic."""

REVISIONS: tuple[str, ...] = ("0001", "0002")  # oldest first; a test checks the migrations
VERSION_TABLE = "store_revision"
