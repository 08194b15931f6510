"""This script is `make run`. It ingests, searches and exports, and compares the hashes.

It works in a temporary archive, on the given folder or else on the example files.
"""

import bz2
import gzip
import hashlib
import json
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path


def run_archive(*arguments: str, quiet: bool = False) -> bytes:
    if not quiet:
        print(f"\n$ archive {shlex.join(arguments)}", flush=True)
    command = [sys.executable, "-m", "archive", *arguments]
    done = subprocess.run(command, stdout=subprocess.PIPE if quiet else None)
    if done.returncode > 1:
        sys.exit(done.returncode)
    return done.stdout


def hash_content(path: Path) -> str:
    """Return the SHA-256 of a file, after decompressing it if it is gzip or bzip2."""
    with path.open("rb") as stream:
        opener = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open}.get(stream.read(2), open)
    with opener(path, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def demonstrate(folder: Path | None) -> int:
    os.environ["ARCHIVE_DB"] = "archive.db"
    if folder is None:
        run_archive("examples", "examples")
    run_archive("ingest", str(folder or "examples"))
    run_archive("search", *(["--limit", "20"] if folder else ["--object", "M42"]))
    run_archive("export", "--to", "out")

    source = folder or Path("examples").resolve()
    stored = json.loads(run_archive("files", "--status", "stored", "--format", "json", quiet=True))
    exported = [path for path in Path("out").rglob("*") if path.is_file()]
    parent = source
    if stored:  # Export keeps the folders below the files' common parent.
        parent = Path(os.path.commonpath([os.path.dirname(row["path"]) for row in stored]))
    same = 0
    for path in exported:
        original = parent / path.relative_to("out")
        if original.exists() and hash_content(original) == hash_content(path):
            same += 1
        else:
            print(f"DIFFERENT: {original}")
    print(f"\nSHA-256: {same} of {len(stored)} regenerated files are identical to their originals.")
    return int(same != len(stored))


if __name__ == "__main__":
    given = Path(sys.argv[1]).expanduser().resolve() if sys.argv[1:] and sys.argv[1] else None
    with tempfile.TemporaryDirectory(prefix="skyledger-") as scratch:
        os.chdir(scratch)
        sys.exit(demonstrate(given))
