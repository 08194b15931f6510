import os
import subprocess
import sys

from alembic.autogenerate import compare_metadata
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

from archive.store import revisions, schema
from tests.support import ROOT, tree


def test_the_code_knows_every_migration():
    scripts = ScriptDirectory.from_config(Config(ROOT / "alembic.ini"))
    assert [script.revision for script in scripts.walk_revisions()][::-1] == list(
        revisions.REVISIONS
    )


def test_the_migrations_make_the_schema(sky, db, example_folder, tmp_path):
    command = [sys.executable, "-m", "alembic", "upgrade", "head"]
    subprocess.run(command, cwd=ROOT, env=os.environ | {"ARCHIVE_DB": db}, check=True)
    assert len(sky.sql("SELECT * FROM desi_fibermap")) == 0
    sky.ingest(example_folder)
    with sky._database.read() as session:
        options = {"version_table": revisions.VERSION_TABLE, "include_name": schema.is_fixed_table}
        context = MigrationContext.configure(session.connection, opts=options)
        assert compare_metadata(context, schema.metadata) == []
    sky.export(to=tmp_path / "out")
    assert tree(tmp_path / "out") == tree(example_folder)
