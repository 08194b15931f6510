"""Initial schema"""

import sqlalchemy as sa
from alembic import op

revision = "0001"
down_revision = None

ID = sa.BigInteger().with_variant(sa.Integer(), "sqlite")
KEY = sa.Text().with_variant(sa.Text(collation="C"), "postgresql")


def upgrade() -> None:
    op.create_table(
        "store_aliases",
        sa.Column("name_key", KEY, autoincrement=False, nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("group_id", ID, nullable=False),
        sa.Column("ra", sa.Double(), nullable=True),
        sa.Column("dec", sa.Double(), nullable=True),
        sa.Column("pixel", sa.BigInteger(), nullable=True),
        sa.PrimaryKeyConstraint("name_key"),
        sqlite_with_rowid=False,
    )
    op.create_index("store_aliases_group", "store_aliases", ["group_id"])
    op.create_index(
        "store_aliases_place",
        "store_aliases",
        ["pixel"],
        sqlite_where=sa.text("pixel IS NOT NULL"),
        postgresql_where=sa.text("pixel IS NOT NULL"),
    )
    op.create_table(
        "store_batches",
        sa.Column("data_id", ID, autoincrement=False, nullable=False),
        sa.Column("first_row", sa.BigInteger(), autoincrement=False, nullable=False),
        sa.Column("row_count", sa.Integer(), nullable=False),
        sa.Column("pad", sa.Integer(), nullable=False),
        sa.Column("seal", sa.BigInteger(), nullable=False),
        sa.Column("patch", sa.LargeBinary(), nullable=True),
        sa.PrimaryKeyConstraint("data_id", "first_row"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "store_cards",
        sa.Column("block_id", ID, autoincrement=False, nullable=False),
        sa.Column("position", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("keyword", KEY, nullable=False),
        sa.Column("type", sa.Text(), nullable=False),
        sa.Column("number", sa.Double(), nullable=True),
        sa.Column("text", sa.Text(), nullable=True),
        sa.Column("folded", KEY, nullable=True),
        sa.Column("comment", sa.Text(), nullable=False),
        sa.Column("image", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("block_id", "position"),
        sqlite_with_rowid=False,
    )
    op.create_index("store_cards_value", "store_cards", ["keyword", "number", "folded"])
    op.create_table(
        "store_chunks",
        sa.Column("digest", sa.LargeBinary(), autoincrement=False, nullable=False),
        sa.Column("data", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("digest"),
    )
    op.create_table(
        "store_claims",
        sa.Column("owner", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("digest", sa.LargeBinary(), autoincrement=False, nullable=False),
        sa.Column("created", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("owner", "digest"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "store_contents",
        sa.Column("id", ID, autoincrement=False, nullable=False),
        sa.Column("digest", sa.Text(), nullable=False),
        sa.Column("complete", sa.Boolean(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=False),
        sa.Column("size", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("store_contents_digest", "store_contents", ["digest"], unique=True)
    op.create_table(
        "store_counters",
        sa.Column("name", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("value", sa.BigInteger(), nullable=False),
        sa.PrimaryKeyConstraint("name"),
    )
    op.create_table(
        "store_files",
        sa.Column("id", ID, autoincrement=False, nullable=False),
        sa.Column("folder", sa.LargeBinary(), nullable=False),
        sa.Column("name", sa.LargeBinary(), nullable=False),
        sa.Column("path", KEY, nullable=False),
        sa.Column("moved_from", sa.Text(), nullable=True),
        sa.Column("present", sa.Boolean(), nullable=False),
        sa.Column("status", sa.Text(), nullable=False),
        sa.Column("kind", sa.Text(), nullable=True),
        sa.Column("version", sa.Integer(), nullable=True),
        sa.Column("content_id", ID, nullable=True),
        sa.Column("source_id", ID, nullable=True),
        sa.Column("source_digest", sa.Text(), nullable=True),
        sa.Column("fault", sa.Text(), nullable=True),
        sa.Column("reason", sa.Text(), nullable=True),
        sa.Column("size", sa.BigInteger(), nullable=True),
        sa.Column("mtime_ns", sa.BigInteger(), nullable=True),
        sa.Column("ctime_ns", sa.BigInteger(), nullable=True),
        sa.Column("healpix_nside", sa.BigInteger(), nullable=True),
        sa.Column("healpix_pixnum", sa.BigInteger(), nullable=True),
        sa.Column("healpix_last", sa.BigInteger(), nullable=True),
        sa.Column("healpix_first", sa.BigInteger(), nullable=True),
        sa.Column("updated", sa.Double(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("store_files_content", "store_files", ["content_id"])
    op.create_index(
        "store_files_fault",
        "store_files",
        ["fault"],
        sqlite_where=sa.text("fault IS NOT NULL"),
        postgresql_where=sa.text("fault IS NOT NULL"),
    )
    op.create_index(
        "store_files_healpix",
        "store_files",
        ["healpix_first"],
        sqlite_where=sa.text("healpix_first IS NOT NULL"),
        postgresql_where=sa.text("healpix_first IS NOT NULL"),
    )
    op.create_index("store_files_name", "store_files", ["name"])
    op.create_index("store_files_place", "store_files", ["folder", "name"], unique=True)
    op.create_index("store_files_updated", "store_files", ["updated"])
    op.create_table(
        "store_layouts",
        sa.Column("id", ID, autoincrement=False, nullable=False),
        sa.Column("digest", sa.Text(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("public", sa.Boolean(), nullable=False),
        sa.Column("columns", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("store_layouts_digest", "store_layouts", ["digest"], unique=True)
    op.create_table(
        "store_observations",
        sa.Column("id", ID, autoincrement=False, nullable=False),
        sa.Column("content_id", ID, nullable=False),
        sa.Column("part", sa.Integer(), nullable=False),
        sa.Column("row", sa.BigInteger(), nullable=True),
        sa.Column("object", sa.Text(), nullable=True),
        sa.Column("name_key", KEY, nullable=True),
        sa.Column("ra", sa.Double(), nullable=True),
        sa.Column("dec", sa.Double(), nullable=True),
        sa.Column("reach", sa.Integer(), nullable=True),
        sa.Column("pixel", sa.BigInteger(), nullable=True),
        sa.Column("footprint", sa.LargeBinary(), nullable=True),
        sa.Column("mjd_start", sa.Double(), nullable=True),
        sa.Column("mjd_end", sa.Double(), nullable=True),
        sa.Column("span", sa.Integer(), nullable=True),
        sa.Column("night", sa.Integer(), nullable=True),
        sa.Column("longitude", sa.Double(), nullable=True),
        sa.Column("exposure", sa.Double(), nullable=True),
        sa.Column("band", sa.Text(), nullable=True),
        sa.Column("instrument", sa.Text(), nullable=True),
        sa.Column("wavelength_min", sa.Double(), nullable=True),
        sa.Column("wavelength_max", sa.Double(), nullable=True),
        sa.Column("resolving_power", sa.Double(), nullable=True),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("store_observations_content", "store_observations", ["content_id", "row"])
    op.create_index(
        "store_observations_name",
        "store_observations",
        ["name_key"],
        sqlite_where=sa.text("name_key IS NOT NULL"),
        postgresql_where=sa.text("name_key IS NOT NULL"),
    )
    op.create_index(
        "store_observations_night",
        "store_observations",
        ["night"],
        sqlite_where=sa.text("night IS NOT NULL"),
        postgresql_where=sa.text("night IS NOT NULL"),
    )
    op.create_index(
        "store_observations_place",
        "store_observations",
        ["reach", "pixel"],
        sqlite_where=sa.text("pixel IS NOT NULL"),
        postgresql_where=sa.text("pixel IS NOT NULL"),
    )
    op.create_index(
        "store_observations_time",
        "store_observations",
        ["span", "mjd_start"],
        sqlite_where=sa.text("mjd_start IS NOT NULL"),
        postgresql_where=sa.text("mjd_start IS NOT NULL"),
    )
    op.create_table(
        "store_other_names",
        sa.Column("observation_id", ID, autoincrement=False, nullable=False),
        sa.Column("name_key", KEY, autoincrement=False, nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("observation_id", "name_key"),
        sqlite_with_rowid=False,
    )
    op.create_index("store_other_names_key", "store_other_names", ["name_key"])
    op.create_table(
        "store_parts",
        sa.Column("id", ID, autoincrement=False, nullable=False),
        sa.Column("content_id", ID, nullable=False),
        sa.Column("number", sa.Integer(), nullable=False),
        sa.Column("name", sa.Text(), nullable=False),
        sa.Column("type", sa.Text(), nullable=False),
        sa.Column("template_id", ID, nullable=True),
        sa.Column("seal", sa.BigInteger(), nullable=False),
        sa.Column("header_end", sa.LargeBinary(), nullable=True),
        sa.Column("padding", sa.LargeBinary(), nullable=True),
        sa.Column("data_id", ID, nullable=False),
        sa.Column("data_size", sa.BigInteger(), nullable=False),
        sa.Column("heap_size", sa.BigInteger(), nullable=False),
        sa.Column("item_size", sa.Integer(), nullable=False),
        sa.Column("origin", sa.BigInteger(), nullable=True),
        sa.Column("record", sa.LargeBinary(), nullable=True),
        sa.Column("layout_id", ID, nullable=True),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("store_parts_content", "store_parts", ["content_id", "number"], unique=True)
    op.create_index("store_parts_data", "store_parts", ["data_id"])
    op.create_index("store_parts_template", "store_parts", ["template_id"])
    op.create_table(
        "store_pieces",
        sa.Column("data_id", ID, autoincrement=False, nullable=False),
        sa.Column("stream", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("sequence", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("digest", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("data_id", "stream", "sequence"),
        sqlite_with_rowid=False,
    )
    op.create_table(
        "store_settings",
        sa.Column("name", sa.Text(), autoincrement=False, nullable=False),
        sa.Column("value", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("name"),
    )
    op.create_table(
        "store_suspects",
        sa.Column("content_id", ID, autoincrement=False, nullable=False),
        sa.PrimaryKeyConstraint("content_id"),
    )
    op.create_table(
        "store_templates",
        sa.Column("id", ID, autoincrement=False, nullable=False),
        sa.Column("digest", sa.LargeBinary(), nullable=False),
        sa.PrimaryKeyConstraint("id"),
    )
    op.create_index("store_templates_digest", "store_templates", ["digest"], unique=True)
    op.create_table(
        "store_versions",
        sa.Column("file_id", ID, autoincrement=False, nullable=False),
        sa.Column("version", sa.Integer(), autoincrement=False, nullable=False),
        sa.Column("content_id", ID, nullable=False),
        sa.Column("compression", sa.Text(), nullable=True),
        sa.Column("mtime_ns", sa.BigInteger(), nullable=True),
        sa.Column("created", sa.Double(), nullable=False),
        sa.Column("change", sa.Text(), nullable=False),
        sa.PrimaryKeyConstraint("file_id", "version"),
        sqlite_with_rowid=False,
    )
    op.create_index("store_versions_content", "store_versions", ["content_id"])
    op.create_table(
        "store_watches",
        sa.Column("folder", sa.LargeBinary(), autoincrement=False, nullable=False),
        sa.Column("owner", sa.Text(), nullable=False),
        sa.Column("state", sa.Text(), nullable=False),
        sa.Column("heartbeat", sa.Double(), nullable=False),
        sa.Column("backlog", sa.BigInteger(), nullable=False),
        sa.Column("last_arrival", sa.Double(), nullable=True),
        sa.Column("last_path", sa.Text(), nullable=True),
        sa.PrimaryKeyConstraint("folder"),
    )
    op.execute("INSERT INTO store_counters VALUES ('file', 0), ('item', 0), ('observation', 0)")
    if op.get_bind().dialect.name == "postgresql":  # chunks are compressed already
        op.execute("ALTER TABLE store_chunks ALTER COLUMN data SET STORAGE EXTERNAL")
