"""This script runs the migrations in one transaction, for `archive upgrade` and for `alembic`."""

from alembic import context
from sqlalchemy import Connection

from archive.store import revisions, schema
from archive.store.db.database import Database


def migrate(connection: Connection) -> None:
    context.configure(
        connection=connection,
        target_metadata=schema.metadata_for_postgresql(),
        version_table=revisions.VERSION_TABLE,
        include_name=schema.is_fixed_table,
        render_as_batch=True,
        transactional_ddl=True,
    )
    context.run_migrations()


if (given := context.config.attributes.get("connection")) is not None:
    migrate(given)
else:
    location = context.get_x_argument(as_dictionary=True).get("db")
    database = Database(location or context.config.get_main_option("sqlalchemy.url"))
    if database.revision() is None:
        database.prepare_file()
    with database.write_any_revision() as session:
        migrate(session.connection)
    database.close()
