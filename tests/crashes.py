"""Kill commands at seeded points, and check what they leave.

    python -m tests.crashes 200

A command runs in a child that sends itself SIGKILL at the n-th statement or commit, or that its
parent kills after a delay. The first reaches every step; the second, the inside of a commit.
"""

import hashlib
import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

from archive import Archive, DatabaseError, NotFoundError, examples
from archive.store import revisions, upgrading
from tests import postgres
from tests.store.test_keeping import add_migration
from tests.support import ROOT, eventually, image, put, tree

COMMANDS = ("ingest", "edit", "forget", "copy", "upgrade")
CHILD = """
import os, pathlib, signal, sys
import sqlalchemy
from archive.cli import main
from archive.store import revisions, session, upgrading
left = int(sys.argv.pop(1))
def tick(*_):
    global left
    left -= 1
    if left == 0:
        os.kill(os.getpid(), signal.SIGKILL)
run = session.Session.run
session.Session.run = lambda *given: tick() or run(*given)
for event in ("commit", "before_cursor_execute"):
    sqlalchemy.event.listen(sqlalchemy.Engine, event, tick)
if sys.argv[1] == "upgrade":
    revisions.REVISIONS += ("next",)
    upgrading.migrations_folder = lambda: pathlib.Path("migrations")
try:
    main()
finally:
    print(-left)
"""


def survivors(group):
    found = subprocess.run(["ps", "-eo", "pgid=,stat="], capture_output=True, text=True).stdout
    return [
        line for line in found.splitlines() if int(line.split()[0]) == group and "Z" not in line
    ]


class Trial:
    def __init__(self, folder, new_database):
        self.folder, self.new_database = folder, new_database
        self.data = folder / "data"
        for name, content in examples.contents().items():
            put(self.data / name, content)
        for n in range(2):  # each commits chunks ahead of its file
            put(self.data / f"big{n}.fits", image(n, (2700, 1000)))
        self.files = tree(self.data)
        self.migrations = add_migration(folder / "migrations")
        self.lengths = {}

    def _start(self, command, step):
        self.db, self.target = self.new_database(), self.new_database()
        if command != "ingest":
            with Archive(self.db) as sky:
                sky.ingest(self.data, workers=1)
        self.arguments = {
            "ingest": [str(self.data), "--workers", "2"],
            "edit": ["--kind", "fits,desi-spectra", "--set", "NOTE=x"],
            "forget": ["--path", "*.fits", "--yes"],
            "copy": [self.target],
            "upgrade": [],
        }[command]
        return self._launch(command, step)

    def _launch(self, command, step):
        return subprocess.Popen(
            [sys.executable, "-c", CHILD, str(step), command, *self.arguments, "--db", self.db],
            cwd=self.folder,
            env=os.environ | {"PYTHONPATH": str(ROOT)},
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )

    def run(self, command, seed):
        """Returns whether the command was still running when it was killed."""
        if command not in self.lengths:
            process = self._start(command, 0)
            started = time.monotonic()
            self.lengths[command] = (
                int(process.communicate()[0].split()[-1]),
                time.monotonic() - started,
            )
        (steps, seconds), chance = self.lengths[command], random.Random(seed)
        timed = seed % 3 == 2
        process = self._start(command, 0 if timed else chance.randint(1, steps * 9 // 10))
        if timed:
            time.sleep(seconds * chance.uniform(0.4, 0.9))
            process.kill()
        process.communicate()
        eventually(lambda: not survivors(process.pid))
        self._check(command, finished=False)
        again = self._launch(command, 0)
        again.communicate()
        assert again.returncode == 0
        self._check(command, finished=True)
        return process.returncode == -signal.SIGKILL

    def _check(self, command, finished):
        known, folder = revisions.REVISIONS, upgrading.migrations_folder
        try:
            with Archive(self.target if command == "copy" else self.db) as sky:
                if command == "upgrade" and (finished or not self._opens(sky)):
                    revisions.REVISIONS += ("next",)
                self._check_archive(sky, command, finished)
        except NotFoundError:
            assert command in ("ingest", "copy") and not finished
        finally:
            revisions.REVISIONS, upgrading.migrations_folder = known, folder

    def _opens(self, sky):
        try:
            return sky._database.revision()
        except DatabaseError:
            return None

    def _check_archive(self, sky, command, finished):
        assert len(sky.verify()) == 0
        listed = sky.files()
        held = {Path(path).relative_to(self.data) for path in listed["path"]}
        assert set(listed["status"]) <= {"stored"}
        if command == "forget":
            kept = {name for name in self.files if name.suffix != ".fits"}
            assert held == kept or (not finished and held == set(self.files))
        elif finished or command != "ingest":
            assert held == set(self.files)
        for row in listed:
            wanted = hashlib.sha256(
                self.files[Path(row["path"]).relative_to(self.data)]
            ).hexdigest()
            shown = sky.show(row["id"])
            assert shown["versions"][0]["sha256"] == wanted
            edited = command == "edit" and row["kind"] in ("fits", "desi-spectra")
            assert row["version"] in ((2,) if edited and finished else (1, 2) if edited else (1,))


def main(total):
    cluster, killed = postgres.Cluster(), Counter()
    try:
        with tempfile.TemporaryDirectory() as scratch:
            made = []

            def sqlite():
                made.append(Path(tempfile.mkdtemp(dir=scratch)))
                return str(made[-1] / "archive.db")

            trials = {
                "SQLite": Trial(Path(scratch, "a"), sqlite),
                "PostgreSQL": Trial(Path(scratch, "b"), cluster.new_database),
            }
            seed = 0
            while killed.total() < total:
                name, command = list(trials)[seed % 2], COMMANDS[seed % 5]
                killed[name, command] += trials[name].run(command, seed)
                seed += 1
                while made:
                    shutil.rmtree(made.pop())
                if name == "PostgreSQL":
                    for url in (trials[name].db, trials[name].target):
                        cluster.execute(f"DROP DATABASE {url.split('/')[3].split('?')[0]} (FORCE)")
    finally:
        cluster.remove()
    print(f"{killed.total()} kills in {seed} runs, and every check held:", dict(killed))


if __name__ == "__main__":
    main(int(sys.argv[1]))
