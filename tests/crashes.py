"""Kill commands at seeded points, and check what they leave.

    python -m tests.crashes KILLS [FIRST_SEED]

A command runs in a child that sends itself SIGKILL at its n-th step, or that its parent kills after
a delay. A step is a statement, a commit, a request to S3, or a sync, rename or removal of a file.
The first way reaches every step; the second, the inside of a commit or of a write.
"""

import hashlib
import itertools
import multiprocessing
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import sqlalchemy

from archive import Archive, DatabaseError, NotFoundError, examples
from archive.store import revisions
from archive.store.chunks import compact, in_database, pack_format, packs
from archive.store.chunks.configure import open_chunk_store
from archive.store.chunks.s3 import S3ObjectStore
from archive.store.db import session
from archive.store.maintain import upgrade
from archive.store.maintain.delete import purge_unused
from tests import postgres, s3
from tests.maintain.test_maintain import add_migration
from tests.support import eventually, execute, image, put, tree

COMMANDS = ("ingest", "edit", "forget", "copy", "refresh", "heal", "upgrade")
CHUNK_STORES = ("database", "folder", "s3")
FORKS = multiprocessing.get_context("forkserver")  # Imports take longer than most commands.
FORKS.set_forkserver_preload(
    [
        "tests.crashes",
        "archive.cli.run",
        "archive.ingest.batch",
        "archive.maintain.backup",
        "astropy.wcs",
        "healpy",
    ]
)


def _child(arguments, folder, environment, fatal_step, steps):
    os.setsid()
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    for descriptor in (1, 2):
        os.dup2(os.open("said", os.O_WRONLY | os.O_CREAT | os.O_APPEND), descriptor)

    def tick(*_):
        steps.value += 1
        if steps.value == fatal_step:
            os.kill(os.getpid(), signal.SIGKILL)

    for owner, name in (
        (session.Session, "run"), (S3ObjectStore, "_ask"), (os, "fsync"), (os, "replace"),
        (os, "unlink"),
    ):  # fmt: skip
        step = getattr(owner, name)
        setattr(owner, name, lambda *given, step=step: tick() or step(*given))
    for event in ("commit", "before_cursor_execute"):
        sqlalchemy.event.listen(sqlalchemy.Engine, event, tick)
    # Small files then take the same way through the code as large ones.
    for chunk_store in in_database.DatabaseChunkStore, packs.PackChunkStore:
        chunk_store.put_bytes = chunk_store.batch_bytes = 1 << 20
    compact._MAX_SMALL_PACKS = 3
    if arguments[0] == "upgrade":
        revisions.REVISIONS += ("next",)
        upgrade.migrations_folder = lambda: Path("migrations")
    from archive.cli import main

    sys.argv[1:] = arguments
    main()


def survivors(group):
    found = subprocess.run(["ps", "-eo", "pgid=,stat="], capture_output=True, text=True).stdout
    return [
        line for line in found.splitlines() if int(line.split()[0]) == group and "Z" not in line
    ]


def strays(sky):
    """Return the packs that the database does not know, once unused ones are purged."""
    purge_unused(sky._database)
    chunk_store = open_chunk_store(sky._database)
    if chunk_store.folder:
        found = {
            str(path.relative_to(chunk_store.folder))
            for path in Path(chunk_store.folder).glob("*/*")
        }
    elif chunk_store.location:
        found = {entry["path"] for entry in chunk_store._object_store._store.list().collect()}
    else:
        return set()
    used = {pack_format.pack_name(n) for (n,) in execute(sky, "SELECT pack_id FROM store_places")}
    return found - used - {"skyledger-arrays.txt"}


class Trial:
    """`new_database` and `new_arrays` each give an unused location."""

    def __init__(self, folder, new_database, new_arrays=lambda: None):
        self.folder, self.new_database, self.new_arrays = folder, new_database, new_arrays
        self.data = folder / "data"
        for name, content in examples.build_example_files().items():
            put(self.data / name, content)
        for n in range(2):
            put(self.data / f"big{n}.fits", image(n, (500, 1000)))
        self.files = tree(self.data)
        self.migrations = add_migration(folder / "migrations")
        self.lengths = {}

    def _prepare(self, command):
        self.db, self.target, arrays = self.new_database(), self.new_database(), self.new_arrays()
        with Archive(self.db) as sky:
            if command != "ingest" or arrays:
                sky.init(arrays=self.new_arrays())
            if command == "refresh":
                sky.ingest(self.data / "images", self.data / "big0.fits", workers=1)
                sky.ingest(gone := put(self.folder / "gone.fits", image(9)))
                sky.copy(self.target, arrays=arrays)
                self.before = list(sky.files()["path"])
                sky.forget(gone, yes=True)
            if command != "ingest":
                sky.ingest(self.data, workers=1)
            if command == "heal":
                sky.copy(self.target, arrays=arrays)
                self._damage(sky)
        self.arguments = {
            "ingest": ["ingest", str(self.data), "--workers", "2"],
            "edit": ["edit", "--kind", "fits,desi-spectra", "--set", "NOTE=x"],
            "forget": ["forget", "--path", "*.fits", "--yes"],
            "copy": ["copy", self.target, *(["--arrays", str(arrays)] if arrays else [])],
            "refresh": ["copy", self.target],
            "heal": ["verify", "--heal-from", self.target],
            "upgrade": ["upgrade"],
        }[command] + ["--db", self.db]

    def _damage(self, sky):
        table = open_chunk_store(sky._database).index.name
        later = "SELECT digest FROM store_pieces WHERE sequence > 0"
        execute(sky, f"DELETE FROM {table} WHERE digest IN ({later})")
        execute(sky, "UPDATE store_cards SET comment = '?' WHERE keyword = 'TTYPE1'")
        self.before = set(sky.verify()["path"])
        assert len(self.before) > 4

    def _launch(self, fatal_step=0):
        self.steps = FORKS.RawValue("q")
        given = self.arguments, self.folder, dict(os.environ), fatal_step, self.steps
        process = FORKS.Process(target=_child, args=given)
        process.start()
        return process

    def _finish(self):
        process = self._launch()
        started = time.monotonic()
        process.join()
        assert process.exitcode == 0, (self.folder / "said").read_text()[-2000:]
        return self.steps.value, time.monotonic() - started

    def run(self, command, seed):
        """Return whether the command was still running when it was killed."""
        if command not in self.lengths:
            self._prepare(command)
            self.lengths[command] = self._finish()
        (steps, seconds), chance = self.lengths[command], random.Random(seed)
        timed = chance.random() < 1 / 3
        self._prepare(command)
        process = self._launch(0 if timed else chance.randint(1, steps))
        if timed:
            time.sleep(seconds * chance.uniform(0.1, 0.95))
            process.kill()
        process.join()
        eventually(lambda: not survivors(process.pid))
        self._check(command, finished=False)
        self._finish()
        self._check(command, finished=True)
        return process.exitcode == -signal.SIGKILL

    def _check(self, command, finished):
        known, folder = revisions.REVISIONS, upgrade.migrations_folder
        try:
            with Archive(self.target if command in ("copy", "refresh") else self.db) as sky:
                if command == "upgrade" and (finished or not self._opens(sky)):
                    revisions.REVISIONS += ("next",)
                self._check_archive(sky, command, finished)
        except NotFoundError:
            assert command in ("ingest", "copy") and not finished
        finally:
            revisions.REVISIONS, upgrade.migrations_folder = known, folder

    def _opens(self, sky):
        try:
            return sky._database.revision()
        except DatabaseError:
            return None

    def _check_archive(self, sky, command, finished):
        unhealed = self.before if command == "heal" and not finished else set()
        assert set(sky.verify()["path"]) <= unhealed
        listed = sky.files()
        if unhealed or (
            command == "refresh" and not finished and list(listed["path"]) == self.before
        ):
            return
        held = {Path(path).relative_to(self.data) for path in listed["path"]}
        assert set(listed["status"]) <= {"stored"}
        if command == "forget":
            kept = {name for name in self.files if name.suffix != ".fits"}
            assert held == kept or (not finished and held == set(self.files))
        elif finished or command != "ingest":
            assert held == set(self.files)
        first = "SELECT v.file_id, c.digest FROM store_versions v, store_contents c"
        digests = dict(execute(sky, f"{first} WHERE c.id = v.content_id AND v.version = 1"))
        for row in listed:
            original = self.files[Path(row["path"]).relative_to(self.data)]
            assert digests[row["id"]] == hashlib.sha256(original).hexdigest()
            edited = command == "edit" and row["kind"] in ("fits", "desi-spectra")
            assert row["version"] in ((2,) if edited and finished else (1, 2) if edited else (1,))
        if finished:
            assert strays(sky) == set()


def main(total, first_seed=0):
    with ExitStack() as stack:
        cluster, server = postgres.Cluster(), s3.Server()
        stack.callback(cluster.remove)
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            del os.environ[name]
        os.environ.update(server.variables)
        used = ExitStack()  # by one run

        def folder():
            used.callback(shutil.rmtree, made := tempfile.mkdtemp(dir=scratch))
            return made

        def on_server():
            used.callback(cluster.drop, url := cluster.new_database())
            return url

        databases = {"SQLite": lambda: f"{folder()}/archive.db", "PostgreSQL": on_server}
        arrays = (lambda: None, folder, lambda: used.enter_context(server.bucket()))
        trials = {
            (name, chunk_store): Trial(
                scratch / f"{name}-{chunk_store}", databases[name], new_arrays
            )
            for name in databases
            for chunk_store, new_arrays in zip(CHUNK_STORES, arrays, strict=True)
        }
        cases, killed = list(itertools.product(COMMANDS, trials)), Counter()
        for seed in itertools.count(first_seed):
            command, setting = cases[seed % len(cases)]
            print(seed, command, *setting, file=sys.stderr)
            with used:
                killed.update((command, *setting) * trials[setting].run(command, seed))
            if sum(killed[command] for command in COMMANDS) == total:
                break
    print(f"{total} kills in {seed + 1 - first_seed} runs, and every check held:", dict(killed))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
