"""Packs that other databases may need, seals on versions, and a record of removed aliases"""

import zlib

import sqlalchemy as sa
from alembic import op

revision = "0003"
down_revision = "0002"

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")
VERSIONS_AT_ONCE = 10_000


def _lock_out_earlier_releases() -> None:
    """Rename a column that each of their writes needs.

    Those releases check the revision only when they open an archive. One that is still running
    now fails before it can change a file's entry, take an id, delete a pack or say that it watches.
    """
    op.execute("ALTER TABLE store_files RENAME COLUMN source_id TO unedited_id")
    op.execute("ALTER TABLE store_files RENAME COLUMN source_digest TO unedited_digest")
    op.execute("ALTER TABLE store_counters RENAME COLUMN value TO last_id")
    op.execute("ALTER TABLE store_packs RENAME COLUMN owner TO writer")
    op.execute("ALTER TABLE store_watches RENAME COLUMN owner TO process")


def _seal_versions() -> None:
    op.add_column(
        "store_versions", sa.Column("seal", sa.BigInteger(), nullable=False, server_default="0")
    )
    names = ("file_id", "version", "compression", "mtime_ns", "created", "change", "seal")
    versions = sa.table("store_versions", *map(sa.column, names))
    key = versions.c.file_id, versions.c.version
    first = versions.select().order_by(*key).limit(VERSIONS_AT_ONCE)
    update = versions.update().filter_by(file_id=sa.bindparam("id"), version=sa.bindparam("number"))
    connection, following = op.get_bind(), first
    while rows := connection.execute(following).all():
        sealed = [{"id": row.file_id, "number": row.version, "seal": _seal(row)} for row in rows]
        connection.execute(update, sealed)
        following = first.where(sa.tuple_(*key) > (rows[-1].file_id, rows[-1].version))


def _seal(version: sa.Row) -> int:
    return zlib.crc32(ascii((version.compression, version.mtime_ns, version.change)).encode())


def upgrade() -> None:
    _lock_out_earlier_releases()
    _seal_versions()
    op.add_column(
        "store_packs", sa.Column("trailer", sa.Integer(), nullable=False, server_default="0")
    )
    op.add_column("store_packs", sa.Column("kept", sa.Text()))
    op.create_table(
        "store_removed_aliases",
        sa.Column("name_key", KEY, primary_key=True, autoincrement=False),
        sa.Column("group_id", ID, primary_key=True, autoincrement=False),
        sqlite_with_rowid=False,
    )
