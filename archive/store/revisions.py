"""The revisions of the database format. Opening an archive does not import Alembic."""

REVISIONS: tuple[str, ...] = ("0001",)  # oldest first; a test compares them with the migrations
VERSION_TABLE = "store_revision"
