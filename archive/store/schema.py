"""The fixed tables. All are private; views.py gives them their public names.

There are no foreign keys: they would slow bulk inserts, and make Alembic's table rebuilds on
SQLite cascade. `verify` checks the references instead.
"""

from __future__ import annotations

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    Index,
    Integer,
    LargeBinary,
    MetaData,
    String,
    Table,
    Text,
    column,
    true,
)
from sqlalchemy.types import TypeEngine

from archive.store.revisions import VERSION_TABLE

ColumnType = TypeEngine | type[TypeEngine]

Id = BigInteger().with_variant(Integer(), "sqlite")
# Text that is compared byte by byte on both databases.
Key = Text().with_variant(Text(collation="C"), "postgresql")

metadata = MetaData()


def _key(name: str, kind: ColumnType = Id) -> Column:
    return Column(name, kind, primary_key=True, autoincrement=False)


def _required(name: str, kind: ColumnType) -> Column:
    return Column(name, kind, nullable=False)


def _sparse_index(name: str, *columns: str) -> Index:
    """An index that leaves out the rows whose last column is NULL."""
    return Index(name, *columns, sqlite_where=column(columns[-1]).is_not(None))


def _for_obscore() -> list[Column]:
    return [
        Column("facility", Text),
        Column("level", Integer),
        Column("dataset", Integer),
        Column("is_summary", Boolean),  # true or NULL
    ]


counters = Table("store_counters", metadata, _key("name", Text), _required("last_id", BigInteger))

settings = Table("store_settings", metadata, _key("name", Text), _required("value", Text))

files = Table(
    "store_files",
    metadata,
    _key("id"),
    _required("folder", LargeBinary),  # exact bytes; `path` is their readable form
    _required("name", LargeBinary),
    _required("path", Key),
    Column("moved_from", Text),
    _required("present", Boolean),
    _required("status", Text),
    Column("kind", Text),
    Column("version", Integer),
    Column("content_id", Id),  # of the current version
    Column("unedited_id", Id),  # the content last read from disk
    Column("unedited_digest", Text),  # set by an edit, in case that content is then forgotten
    Column("fault", Text),  # what is wrong with the file now on disk
    Column("reason", Text),
    Column("size", BigInteger),
    Column("mtime_ns", BigInteger),
    Column("ctime_ns", BigInteger),  # NULL makes the next crawl read the file again
    Column("healpix_nside", BigInteger),
    Column("healpix_pixnum", BigInteger),
    Column("healpix_last", BigInteger),  # the pixel's range at order 29
    Column("healpix_first", BigInteger),
    _required("updated", Double),
    Index("store_files_place", "folder", "name", unique=True),
    Index("store_files_name", "name"),
    Index("store_files_content", "content_id"),
    Index("store_files_updated", "updated"),
    _sparse_index("store_files_healpix", "healpix_first"),
    _sparse_index("store_files_fault", "fault"),
)

versions = Table(
    "store_versions",
    metadata,
    _key("file_id"),
    _key("version", Integer),
    _required("content_id", Id),
    Column("compression", Text),
    Column("mtime_ns", BigInteger),
    _required("created", Double),
    _required("change", Text),
    # The versions of one observation share a lineage, and the last of them is findable.
    Column("lineage", Integer, nullable=False, server_default="1"),
    Column("findable", Boolean, nullable=False, server_default=true()),
    Column("seal", BigInteger, nullable=False, server_default="0"),  # of what no hash covers
    Index("store_versions_content", "content_id", "findable"),
    sqlite_with_rowid=False,
)

# By these a backup tells a version that was forgotten from one that was lost.
forgotten = Table(
    "store_forgotten",
    metadata,
    _key("file_id"),
    _key("version", Integer),
    _key("created", Double),  # earlier releases used a number again
    sqlite_with_rowid=False,
)

contents = Table(
    "store_contents",
    metadata,
    _key("id"),
    _required("digest", Text),  # the SHA-256; of all but the arrays where those are left out
    _required("complete", Boolean),
    _required("kind", Text),
    _required("size", BigInteger),
    Index("store_contents_digest", "digest", unique=True),
)

parts = Table(
    "store_parts",
    metadata,
    _key("id"),
    _required("content_id", Id),
    _required("number", Integer),  # negative for a summary
    _required("name", Text),
    _required("type", Text),
    Column("template_id", Id),
    _required("seal", BigInteger),  # of the part's own cards
    Column("header_end", LargeBinary),
    Column("padding", LargeBinary),
    _required("data_id", Id),  # shared with the versions that edits make
    _required("data_size", BigInteger),
    _required("heap_size", BigInteger),
    _required("item_size", Integer),
    Column("origin", BigInteger),  # where an array that was left out lies in the original
    Column("record", LargeBinary),  # the Layout, packed
    Column("layout_id", Id),
    Index("store_parts_content", "content_id", "number", unique=True),
    Index("store_parts_template", "template_id"),
    Index("store_parts_data", "data_id"),
)

templates = Table(
    "store_templates",
    metadata,
    _key("id"),
    _required("digest", LargeBinary),
    Index("store_templates_digest", "digest", unique=True),
)

cards = Table(
    "store_cards",
    metadata,
    _key("block_id"),  # a template or a part; they draw on one counter
    _key("position", Integer),
    _required("keyword", Key),
    _required("type", Text),
    Column("number", Double),
    Column("text", Text),
    Column("folded", Key),
    _required("comment", Text),
    _required("image", LargeBinary),
    Index("store_cards_value", "keyword", "number", "folded"),
    sqlite_with_rowid=False,
)

chunks = Table(
    "store_chunks", metadata, _key("digest", LargeBinary), _required("data", LargeBinary)
)

# Where the arrays lie outside the database, these two stand in for `chunks`.
packs = Table(
    "store_packs",
    metadata,
    _key("id"),
    _required("size", BigInteger),  # bytes, without the trailer
    _required("unused", BigInteger),  # bytes, when they were last counted
    Column("writer", Text),  # the process, while it is writing the pack
    _required("created", Double),
    Column("trailer", Integer, nullable=False, server_default="0"),  # bytes
    Column("kept", Text),  # why it must not be deleted or rewritten
)

places = Table(
    "store_places",
    metadata,
    _key("digest", LargeBinary),
    _required("pack_id", Id),
    _required("start", BigInteger),
    _required("length", Integer),
    Index("store_places_pack", "pack_id"),
    sqlite_with_rowid=False,
)

pieces = Table(
    "store_pieces",
    metadata,
    _key("data_id"),
    _key("stream", Integer),
    _key("sequence", Integer),
    _required("digest", LargeBinary),
    sqlite_with_rowid=False,
)

# Chunks that a running ingest has committed ahead of their file.
claims = Table(
    "store_claims",
    metadata,
    _key("owner", Text),
    _key("digest", LargeBinary),
    _required("created", Double),
    sqlite_with_rowid=False,
)

layouts = Table(
    "store_layouts",
    metadata,
    _key("id"),
    _required("digest", Text),
    _required("name", Text),  # of its view, or the public name that it appears under
    _required("public", Boolean),
    _required("columns", Text),
    Index("store_layouts_digest", "digest", unique=True),
)

batches = Table(
    "store_batches",
    metadata,
    _key("data_id"),
    _key("first_row", BigInteger),
    _required("row_count", Integer),
    _required("pad", Integer),
    _required("seal", BigInteger),
    Column("patch", LargeBinary),
    sqlite_with_rowid=False,
)

observations = Table(
    "store_observations",
    metadata,
    _key("id"),
    _required("content_id", Id),
    _required("part", Integer),
    Column("row", BigInteger),
    Column("object", Text),
    Column("name_key", Key),
    Column("ra", Double),
    Column("dec", Double),
    Column("reach", Integer),  # class of the footprint's size
    Column("pixel", BigInteger),
    Column("footprint", LargeBinary),
    Column("mjd_start", Double),
    Column("mjd_end", Double),
    Column("span", Integer),  # class of the duration
    Column("night", Integer),
    Column("longitude", Double),
    Column("exposure", Double),
    Column("band", Text),
    Column("instrument", Text),
    Column("wavelength_min", Double),
    Column("wavelength_max", Double),
    Column("resolving_power", Double),
    Column("loose", Integer),  # flags of model.observations.Loose
    Column("type", Text),
    Column("product", Text),
    Column("setup", Text),  # a model.frames.Setup, packed
    *_for_obscore(),
    Column("region", Text),
    Column("diameter", Double),
    Index("store_observations_content", "content_id", "row"),
    _sparse_index("store_observations_name", "name_key"),
    _sparse_index("store_observations_place", "reach", "pixel"),
    _sparse_index("store_observations_time", "span", "mjd_start"),
    _sparse_index("store_observations_night", "night"),
)

other_names = Table(
    "store_other_names",
    metadata,
    _key("observation_id"),
    _key("name_key", Key),
    _required("name", Text),
    Column("inferred", Boolean),  # true or NULL
    Index("store_other_names_key", "name_key"),
    sqlite_with_rowid=False,
)

# The observations of a large table are packed: `runs.py` says how. Their ids, and those of their
# blocks, draw on the counter of observations.
runs = Table(
    "store_runs",
    metadata,
    _key("first_id"),
    _required("last_id", Id),
    _required("blocks", Integer),  # their ids follow last_id
    _required("content_id", Id),
    _required("part", Integer),
    _required("timed", Integer),  # how many of its sources have a time of their own
    _required("exposed", Integer),  # and how many an exposure
    Column("least_key", Key),
    Column("greatest_key", Key),
    Column("loose", Integer),
    # For the sources that have none of their own.
    Column("mjd_start", Double),
    Column("mjd_end", Double),
    Column("exposure", Double),
    Column("band", Text),
    Column("instrument", Text),
    Column("longitude", Double),
    Column("wavelength_min", Double),
    Column("wavelength_max", Double),
    Column("type", Text),
    Column("product", Text),
    *_for_obscore(),
    # Counts, for the pages.
    Column("bands", Text),  # in JSON, where its sources have their own
    _required("cells", LargeBinary),
    _required("days", LargeBinary),
    Index("store_runs_content", "content_id"),
)

sources = Table(
    "store_sources",
    metadata,
    _key("id"),
    _required("content_id", Id),
    Column("row", BigInteger),  # NULL where it equals the source's place in its run
    Column("object", Text),
    Column("name_key", Key),  # NULL where it equals `object`
    Column("ra", Double),
    Column("dec", Double),
    Column("cell", BigInteger),  # a pixel of the order `keys.ORDER`
    Column("mjd_start", Double),
    Column("mjd_end", Double),  # NULL where it equals `mjd_start`
    Column("exposure", Double),
    Column("night", Integer),
    Column("band", Text),
)

source_names = Table(
    "store_source_names",
    metadata,
    _key("source_id"),
    _key("name_key", Key),
    sqlite_with_rowid=False,
)

key_blocks = Table(
    "store_key_blocks",
    metadata,
    _key("id"),
    _required("first_id", Id),  # of its run
    _required("slot", BigInteger),  # its family, the class of its width, and its first key
    _required("high", BigInteger),  # the last key that it reaches
    _required("slack", BigInteger),  # how far past its key an entry may reach
    _required("entries", LargeBinary),
    Index("store_key_blocks_slot", "slot", "high"),
)

# Contents whose observations follow an earlier release's rules, until `upgrade` renews them.
outdated = Table("store_outdated", metadata, _key("content_id"))

aliases = Table(
    "store_aliases",
    metadata,
    _key("name_key", Key),
    _required("name", Text),
    _required("group_id", Id),
    Column("ra", Double),
    Column("dec", Double),
    Column("pixel", BigInteger),
    Index("store_aliases_group", "group_id"),
    _sparse_index("store_aliases_place", "pixel"),
    sqlite_with_rowid=False,
)

# By these a backup tells an alias that was removed from one that is newer than its source.
removed_aliases = Table(
    "store_removed_aliases",
    metadata,
    _key("name_key", Key),
    _key("group_id"),  # every change to an object gives it a higher one
    sqlite_with_rowid=False,
)

# Contents that failed a check, whose originals the next ingest reads again.
suspects = Table("store_suspects", metadata, _key("content_id"))

watches = Table(
    "store_watches",
    metadata,
    _key("folder", LargeBinary),
    _required("process", Text),
    _required("state", Text),
    _required("heartbeat", Double),
    _required("backlog", BigInteger),
    Column("last_arrival", Double),
    Column("last_path", Text),
)

# Alembic's own table, which no migration describes.
revision = Table(VERSION_TABLE, MetaData(), _key("version_num", String(32)))


def for_creation() -> MetaData:
    """The tables with PostgreSQL's options, whose import would slow every search on SQLite."""
    for table in metadata.tables.values():
        for index in table.indexes:
            index.dialect_options["postgresql"]["where"] = index.dialect_options["sqlite"]["where"]
    return metadata


def is_fixed(name: str | None, kind: str, _: object) -> bool:
    """For Alembic: the tables of rows come and go with the data, not with migrations."""
    return kind != "table" or not str(name).startswith("store_rows_")
