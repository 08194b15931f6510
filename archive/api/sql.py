"""These methods run users' own SQL and ADQL."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cache, partial
from itertools import islice
from typing import TYPE_CHECKING, Any, get_args

from archive import formats
from archive.api.base import ArchiveBase, build_server_extra_error, check_limit
from archive.api.options import with_sorting
from archive.model import vo
from archive.model.arguments import Path, Texts
from archive.model.batches import Batch, batch_rows
from archive.model.results import Cell, FileEntry, Hit, SqlName, to_plain_cell
from archive.present import listing
from archive.present.listing import Field, Listing, NumbersAsText, get_result_fields

if TYPE_CHECKING:
    from astropy.table import Table

    from archive.model.documents import Column

_FIXED_TABLE_ROWS = {"files": FileEntry, "observations": Hit}
_DTYPES = {"integer": "i8", "real": "f8", "text": "O"}
_PLAIN_TYPES = frozenset(get_args(Cell))


def _make_distinct(names: Sequence[str]) -> list[str]:
    """Return the names of columns, with underscores added to any that repeats an earlier one."""
    found: list[str] = []
    for name in names:
        while name in found:
            name += "_"
        found.append(name)
    return found


def _convert_cell(value: object) -> Cell:
    if not isinstance(value, list):
        return to_plain_cell(value)
    text = NumbersAsText(value)
    text.numbers = list(map(to_plain_cell, value))
    return text


def _convert_column(values: Sequence[Any]) -> Sequence[Cell]:
    is_plain = _PLAIN_TYPES.issuperset(map(type, values))
    return values if is_plain else list(map(_convert_cell, values))


def _describe_fixed_table(row_type: type) -> dict[str, set[Column]]:
    from archive.model.records import derived_column

    described = {}
    for field in get_result_fields(row_type, *row_type.__annotations__):
        column = derived_column(field.name, _DTYPES.get(field.type, "?"), field.unit)
        described[field.name] = {
            column._replace(kind="logical") if field.type == "boolean" else column
        }
    return described


class SqlMethods(ArchiveBase):
    def _find_stored_columns(self, query: str) -> dict[int, Collection[Column]]:
        """Return, by position, the stored columns that a query's result columns are copies of."""
        from archive.query.reports.column_origins import find_table_columns
        from archive.store.db import user_sql

        origins = user_sql.trace_result_columns(self._database, query)
        with self._database.read() as session:
            tables = {
                table: _describe_fixed_table(_FIXED_TABLE_ROWS[table])
                if table in _FIXED_TABLE_ROWS
                else find_table_columns(session, table, formats.public_tables())
                for table in {table for table, _ in origins.values()}
            }
        return {n: tables[table].get(name, ()) for n, (table, name) in origins.items()}

    @with_sorting
    def iter_tables(
        self, *, limit: int | None = None, sort: Texts | None = None
    ) -> Listing[SqlName]:
        """Yield the tables that `sql` can query."""
        from archive.query.reports import sql_tables

        find = partial(sql_tables.list_sql_tables, public=self._public_tables())
        return listing.build_listing(get_result_fields(SqlName), self._rows(find, limit))

    def tables(
        self,
        *,
        limit: int | None = None,
        sort: Texts | None = None,
        format: str | None = None,
        output: Path | None = None,
    ) -> Table:
        """List the tables that `sql` can query."""
        return self._table(lambda: self.iter_tables(limit=limit, sort=sort), format, output)

    @with_sorting
    def iter_sql(
        self, query: str, *, limit: int | None = None, sort: Texts | None = None
    ) -> Listing[dict[str, Cell]]:
        """Start one read-only query at once, and yield its rows."""
        from archive.store.db import user_sql

        check_limit(limit)
        self._public_tables()
        names: list[str] = []

        def stream() -> Iterator[Batch]:
            with user_sql.run_user_query(self._database, query) as (given, rows):
                names.extend(_make_distinct(given))
                # This first step runs the query, so that the names are known.
                yield Batch(0, [])
                for batch in batch_rows(islice(rows, limit)):
                    yield Batch(batch.size, list(map(_convert_column, batch.columns)))

        def build_rows(batch: Batch) -> list[dict[str, Cell]]:
            return [dict(zip(names, row, strict=True)) for row in batch.rows()]

        batches = stream()
        next(batches)
        find_all = cache(partial(self._find_stored_columns, query))

        def find_stored(position: int) -> Collection[Column]:
            return find_all().get(position, ())

        fields = [
            Field(name, "any", find_stored_columns=partial(find_stored, n))
            for n, name in enumerate(names)
        ]
        shape = Listing[dict[str, Cell]](fields, (), lambda row: [*row.values()])
        return shape.with_batches(batches, build_rows)

    def sql(
        self,
        query: str,
        *,
        limit: int | None = None,
        sort: Texts | None = None,
        format: str | None = None,
        output: Path | None = None,
    ) -> Table:
        """Run one read-only query, and return its rows."""
        return self._table(lambda: self.iter_sql(query, limit=limit, sort=sort), format, output)

    def adql_tables(self) -> list[vo.TapTable]:
        """Return the tables that `adql` can query, with the type, unit and UCD of each column."""
        from archive.query.adql import tables

        with self._database.read() as session:
            return tables.PublishedTables(session, tables.ServiceSettings()).tables

    def adql(
        self,
        query: str,
        *,
        limit: int | None = None,
        base_url: str = "/",
        authority: str | None = None,
        uploads: Mapping[str, vo.ResultTable] | None = None,
    ) -> AbstractContextManager[vo.ResultTable]:
        """Run one ADQL query as TAP does: `with sky.adql(query) as (columns, rows): ...`

        limit: At most this many rows.
        base_url: The server that ObsCore's `access_url` points to.
        authority: The IVOA authority in ObsCore's `obs_publisher_did`.
        uploads: Tables for TAP_UPLOAD, by name. Each is columns and rows, as this method gives.
        """
        try:
            from archive.query.adql import tables
            from archive.query.adql.execute import run_adql
        except ImportError as error:
            raise build_server_extra_error("ADQL", error) from None
        check_limit(limit)
        if not self._database.read_only:
            self._public_tables()
        service = tables.ServiceSettings(
            base_url, vo.ivoa_resource_id(authority), self._hides_private
        )
        return run_adql(self._database, query, service, uploads, limit)
