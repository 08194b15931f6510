"""`python -m tests.flips TRIALS [FIRST_SEED]` does seeded damage to an SQLite archive.

Each trial flips one bit or zeroes one sector, and then exports, verifies and copies.
"""

import logging
import random
import sqlite3
import sys
import tempfile
from collections import Counter
from contextlib import closing, suppress
from pathlib import Path

from archive import Archive, ArchiveError, IncompleteError, examples
from archive.store.revisions import REVISIONS
from tests.support import content, frame, put

SECTOR, PAGE = 4096, 16384


def build(folder):
    """Return the database's bytes, and each file's content by its name."""
    files = {f"frame{n:02}.fits": frame(f"NGC {n}", n, TELESCOP="Newton") for n in range(40)}
    for name, raw in examples.build_example_files().items():
        if "coadd" not in name and not name.endswith(tuple(f"{n}.pht" for n in range(2, 8))):
            files[Path(name).name] = raw
    for name, raw in files.items():
        put(folder / "data" / name, raw)
    with Archive(folder / "sound.db") as sky:
        sky.ingest(folder / "data", workers=1)
    return (folder / "sound.db").read_bytes(), files


def damaged(sound, seed):
    """Damage bytes that are in use. Arrays are most of them, so a page is chosen first."""
    chance, raw = random.Random(seed), bytearray(sound)
    used = []
    while not used:
        start = chance.randrange(0, len(raw), PAGE)
        used = [at for at in range(start, start + PAGE) if raw[at]]
    at = chance.choice(used)
    if seed % 3 == 0:
        raw[at - at % SECTOR : at - at % SECTOR + SECTOR] = bytes(SECTOR)
    else:
        raw[at] ^= 1 << chance.randrange(8)
    return bytes(raw)


def opens(path):
    """Return whether SQLite can read the schema, and finds the archive's revision."""
    with suppress(sqlite3.Error, UnicodeError), closing(sqlite3.connect(path)) as connection:
        return connection.execute("SELECT * FROM store_revision").fetchall() == [REVISIONS[-1:]]
    return False


def export(db, files, to):
    """Export all files, and return those that came out, the errors, and any that none names."""
    with Archive(db) as sky:
        results = list(sky.iter_export(to=to))
    written = {result.target.name: content(result.target) for result in results if result.target}
    assert all(files.get(name) == raw for name, raw in written.items()), "a file is wrong"
    errors = [result.error for result in results if result.error]
    unnamed = [name for name in files.keys() - written if name not in " ".join(errors)]
    return written.keys(), errors, unnamed


def answers(sky):
    return list(sky.iter_search()), list(sky.iter_files())


def trial(sound, files, sound_answers, seed, folder):
    db = put(folder / "damaged.db", damaged(sound, seed))
    if not opens(db):
        with suppress(ArchiveError):
            export(db, files, folder / "out")
        return "it does not open"
    out, errors, unnamed = export(db, files, folder / "out")
    assert len(unnamed) <= sum("with the id" in error for error in errors), f"unnamed: {unnamed}"
    with Archive(db) as sky:
        problems = list(sky.iter_verify())
        assert problems or not errors, "verify passed"
        assert problems or answers(sky) == sound_answers, "verify passed, but searches changed"
        complaints = []
        try:
            sky.copy(folder / "copy.db")
        except IncompleteError as error:
            complaints = error.failures
    rescued, _, _ = export(folder / "copy.db", files, folder / "rescued")
    assert complaints or rescued == files.keys(), "the copy lacks files, and did not say so"
    if not rescued >= out:
        return "the copy names a file as lost that export got out"
    if unnamed:
        return "some are named only by id"
    return "some are named as lost" if len(out) < len(files) else "all came out"


def run(seeds):
    outcomes = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        sound, files = build(Path(scratch))
        with Archive(Path(scratch, "sound.db")) as sky:
            sound_answers = answers(sky)
        for seed in seeds:
            with tempfile.TemporaryDirectory(dir=scratch) as folder:
                try:
                    outcomes[trial(sound, files, sound_answers, seed, Path(folder))] += 1
                except Exception as error:
                    outcomes[f"FAILED with seed {seed}: {error!r:.300}"] += 1
    return outcomes


if __name__ == "__main__":
    logging.disable()
    count, first = int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 0
    found = run(range(first, first + count))
    print(*(f"{number:5} {outcome}" for outcome, number in found.most_common()), sep="\n")
    sys.exit(any(outcome.startswith("FAILED") for outcome in found))
