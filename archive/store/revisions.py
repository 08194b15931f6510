"""The revisions of the database format. Opening an archive needs neither Alembic nor the schema."""

REVISIONS: tuple[str, ...] = ("0001",)  # oldest first; a test compares them with the migrations
VERSION_TABLE = "store_revision"
