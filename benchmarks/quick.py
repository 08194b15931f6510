"""This module times the everyday jobs, in this tree and at another commit.

Run `python -m benchmarks.quick COMMIT`.
"""

import compileall
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.harness import REPEATS, Scratch, measure_command, measure_in_turn

ROOT = Path(__file__).resolve().parent.parent
SLOWER_RATIO = 1.1  # A job that takes this many times as long is marked.
SHORT_JOB_REPEATS = 9


class Tree:
    """A tree is one state of the source. Each has its own archive, as their formats may differ.

    Each public method prepares one job and returns its command.
    """

    def __init__(self, source, scratch, make_database=None):
        """Take a source folder. `make_database` gives the URL of a new one, in place of SQLite."""
        compileall.compile_dir(source / "archive", quiet=1)
        self._program = ["env", f"PYTHONPATH={source}", sys.executable, "-P", "-m", "archive"]
        self._scratch, self._make_database = scratch, make_database

    def _new_database(self, name):
        return self._make_database() if self._make_database else self._scratch.clear_path(name)

    def _command(self, *arguments):
        return [*self._program, *arguments, "--db", self._database]

    def _arrays(self, name, packs):
        return ["--arrays", self._scratch.folder / f"{name}.arrays"] if packs else []

    def ingest(self, folders, packs):
        self._database = self._new_database("sky.db")
        if packs:
            measure_command(self._command("init", *self._arrays("sky.db", packs)))
        return self.rescan(folders, packs)

    def rescan(self, folders, packs):
        return self._command("ingest", *folders)

    def search(self, folders, packs):
        return self._command("search", "--object", "M31")

    def export(self, folders, packs):
        return self._command("export", "--to", self._scratch.clear_path("out"))

    def verify(self, folders, packs):
        return self._command("verify")

    def copy(self, folders, packs):
        target = self._new_database("backup.db")
        return self._command("copy", target, *self._arrays("backup.db", packs))


def check_out_commit(commit, folder):
    command = ["git", "archive", commit, "archive", "migrations"]
    packed = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE)
    if packed.returncode:
        sys.exit(f"{commit} is not a commit of this repository")
    subprocess.run(["tar", "-x"], cwd=folder, input=packed.stdout, check=True)
    return folder


def compare_with_commit(commit, folder):
    inputs, source, theirs, ours = (Path(tempfile.mkdtemp(dir=folder)) for _ in range(4))
    trees = Tree(check_out_commit(commit, source), Scratch(theirs)), Tree(ROOT, Scratch(ours))
    make = Scratch(inputs).prepare_workload
    workloads = {
        "2,000 small frames": ([make("frames", 2000)], False),
        "Two images and a table, in packs": ([make("images", 2), make("table", 20_000)], True),
    }
    print(f"| Workload | Job | {commit} | This tree | Times the time |\n|---|---|---|---|---|")
    for name, workload in workloads.items():
        for job in (Tree.ingest, Tree.rescan, Tree.search, Tree.export, Tree.verify, Tree.copy):
            makers = [partial(job, tree, *workload) for tree in trees]
            is_short = job in (Tree.rescan, Tree.search)
            before, now = measure_in_turn(
                *makers, repeats=SHORT_JOB_REPEATS if is_short else REPEATS
            )
            ratio = now.seconds / before.seconds
            mark = ", slower" if ratio >= SLOWER_RATIO else ""
            print(f"| {name} | {job.__name__} | {before} | {now} | {ratio:.2f}{mark} |", flush=True)


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit("Name the commit to compare with: make bench-quick BASE=COMMIT")
    with tempfile.TemporaryDirectory(prefix="skyledger-bench-") as temporary:
        compare_with_commit(sys.argv[1], temporary)
