"""Versions that hold different observations, an index for the rows of tables, and packs"""

import secrets

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


# SQLite makes a lone INTEGER key the rowid.
ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def _key(name: str, kind: sa.types.TypeEngine = ID) -> sa.Column:
    return sa.Column(name, kind, primary_key=True, autoincrement=False)


def _required(kind: sa.types.TypeEngine, *names: str) -> list[sa.Column]:
    return [sa.Column(name, kind, nullable=False) for name in names]


def _optional(kind: sa.types.TypeEngine, *names: str) -> list[sa.Column]:
    return [sa.Column(name, kind) for name in names]


def _for_obscore() -> list[sa.Column]:
    return [
        *_optional(sa.Text(), "facility"),
        *_optional(sa.Integer(), "level", "dataset"),
        *_optional(sa.Boolean(), "is_summary"),
    ]


def _add_runs() -> None:
    op.create_table(
        "store_runs",
        _key("first_id"),
        *_required(ID, "last_id"),
        *_required(sa.Integer(), "blocks"),
        *_required(ID, "content_id"),
        *_required(sa.Integer(), "part", "timed", "exposed"),
        *_optional(KEY, "least_key", "greatest_key"),
        *_optional(sa.Integer(), "loose"),
        *_optional(sa.Double(), "mjd_start", "mjd_end", "exposure"),
        *_optional(sa.Text(), "band", "instrument"),
        *_optional(sa.Double(), "longitude", "wavelength_min", "wavelength_max"),
        *_optional(sa.Text(), "type", "product"),
        *_for_obscore(),
        *_optional(sa.Text(), "bands"),
        *_required(sa.LargeBinary(), "cells", "days"),
    )
    op.create_index("store_runs_content", "store_runs", ["content_id"])
    op.create_table(
        "store_sources",
        _key("id"),
        *_required(ID, "content_id"),
        *_optional(sa.BigInteger(), "row"),
        *_optional(sa.Text(), "object"),
        *_optional(KEY, "name_key"),
        *_optional(sa.Double(), "ra", "dec"),
        *_optional(sa.BigInteger(), "cell"),
        *_optional(sa.Double(), "mjd_start", "mjd_end", "exposure"),
        *_optional(sa.Integer(), "night"),
        *_optional(sa.Text(), "band"),
    )
    op.create_table(
        "store_source_names", _key("source_id"), _key("name_key", KEY), sqlite_with_rowid=False
    )
    op.create_table(
        "store_key_blocks",
        _key("id"),
        *_required(ID, "first_id"),
        *_required(sa.BigInteger(), "slot", "high", "slack"),
        *_required(sa.LargeBinary(), "entries"),
    )
    op.create_index("store_key_blocks_slot", "store_key_blocks", ["slot", "high"])


def _add_packs() -> None:
    op.create_table(
        "store_packs",
        _key("id"),
        *_required(sa.BigInteger(), "size", "unused"),
        *_optional(sa.Text(), "owner"),
        *_required(sa.Double(), "created"),
    )
    op.create_table(
        "store_places",
        _key("digest", sa.LargeBinary()),
        *_required(ID, "pack_id"),
        *_required(sa.BigInteger(), "start"),
        *_required(sa.Integer(), "length"),
        sqlite_with_rowid=False,
    )
    op.create_index("store_places_pack", "store_places", ["pack_id"])


def _prepare_for_backups() -> None:
    op.create_table(
        "store_forgotten",
        _key("file_id"),
        _key("version", sa.Integer()),
        _key("created", sa.Double()),
        sqlite_with_rowid=False,
    )
    settings = sa.table("store_settings", sa.column("name"), sa.column("value"))
    op.execute(settings.insert().values(name="identity", value=secrets.token_hex(16)))


def _mark_outdated() -> None:
    """`archive upgrade` then indexes these anew, in commits of its own."""
    op.create_table("store_outdated", _key("content_id"))
    op.execute("INSERT INTO store_outdated (content_id) SELECT id FROM store_contents")


def _retry_refused() -> None:
    """XISF, xz, zip and Unix compress are now read. Without a ctime, a crawl tries them again."""
    op.execute("UPDATE store_files SET ctime_ns = NULL WHERE fault IS NOT NULL")


def upgrade() -> None:
    _add_lineages()
    for column in (
        *_optional(sa.Integer(), "loose"),
        *_optional(sa.Text(), "type", "product", "setup"),
        *_for_obscore(),
        *_optional(sa.Text(), "region"),
        *_optional(sa.Double(), "diameter"),
    ):
        op.add_column("store_observations", column)
    op.add_column("store_other_names", sa.Column("inferred", sa.Boolean()))
    _add_runs()
    _add_packs()
    _prepare_for_backups()
    _mark_outdated()
    _retry_refused()


def _add_lineages() -> None:
    """Each ingested version starts a lineage. `archive upgrade` then joins those that are one."""
    op.add_column(
        "store_versions", sa.Column("lineage", sa.Integer(), nullable=False, server_default="1")
    )
    op.add_column(
        "store_versions",
        sa.Column("findable", sa.Boolean(), nullable=False, server_default=sa.true()),
    )
    op.drop_index("store_versions_content", "store_versions")
    op.create_index("store_versions_content", "store_versions", ["content_id", "findable"])
    op.execute("""
        UPDATE store_versions SET lineage = COALESCE((
            SELECT MAX(o.version) FROM store_versions o
            WHERE o.file_id = store_versions.file_id AND o.version <= store_versions.version
            AND o.change = 'ingested'
        ), 1) WHERE version > 1
    """)
    op.execute("""
        UPDATE store_versions SET findable = (1 = 0) WHERE EXISTS (
            SELECT 1 FROM store_versions o
            WHERE o.file_id = store_versions.file_id AND o.version > store_versions.version
            AND o.lineage = store_versions.lineage
        )
    """)
