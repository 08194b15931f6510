"""This module times catalogues of two million sources, in random order over the whole sky."""

from benchmarks.harness import ARCHIVE, cache, module, once, probe, race, report, uncache, within

ROWS = 2_000_000


def _ingest(scratch, db):
    from tests.postgres import Cluster

    folder, cluster = scratch.prepare_workload("catalogue", 1), Cluster("max_wal_size=4GB")
    try:
        ours, peer, fibres = race(
            scratch.prepare_ingest(folder, db=db.name),
            lambda: module("peers", "q3c", folder, cluster.new_database()),
            scratch.prepare_ingest(scratch.prepare_workload("fibermap", 1)),
        )
        on_postgres = once([*ARCHIVE, "ingest", folder, "--db", cluster.new_database()])
    finally:
        cluster.remove()
    within("Ingest and index 2 million sources", ours, "COPY, q3c and two B-trees", peer)
    size = db.stat().st_size / ROWS
    report("Their database", f"{size:.0f} bytes a row")
    within("The same as FIBERMAP rows", fibres, "the catalogue", ours)
    report("The catalogue, into PostgreSQL", on_postgres)
    (checked,) = race(lambda: [*ARCHIVE, "verify", "--db", db])
    within("`verify`", checked, "the ingest", ours)
    return ours


def _cross_match(scratch, db):
    targets, output = (
        scratch.prepare_workload("targets", 100_000) / "targets.csv",
        scratch.folder / "out.csv",
    )
    command = [
        *ARCHIVE,
        "search",
        "--targets",
        targets,
        "--radius",
        "1arcsec",
        "--output",
        output,
        "--db",
        db,
    ]
    ours, peer = race(
        lambda: command,
        lambda: module(
            "peers", "search_around_sky", scratch.prepare_workload("catalogue", 1), targets, output
        ),
    )
    within("Cross-match 100,000 positions at 1″", ours, "astropy", peer)
    once([*ARCHIVE, "ingest", scratch.prepare_workload("allsky", 720), "--db", db])
    (mapped,) = race(lambda: command)
    within("The same, with an all-sky image", mapped, "astropy", peer)
    once([*ARCHIVE, "forget", "allsky.fits", "--yes", "--db", db])


def _searches(db):
    uncache(db)
    from_disk = probe("sources", db)
    cache(db)
    for name, (median, worst, count) in probe("sources", db).items():
        _, worst_from_disk, _ = from_disk[name]
        report(
            f"Search 20 million by {name} ({count:.0f} found)",
            f"{1e3 * median:.1f} ms; 95%: {1e3 * worst:.1f} ms",
            f"not in the page cache, 95%: {1e3 * worst_from_disk:.1f} ms",
        )


def _overviews(scratch, db):
    small = scratch.clear_path("examples.db")
    once([*ARCHIVE, "examples", scratch.clear_path("demo")])
    once([*ARCHIVE, "ingest", scratch.folder / "demo", "--db", small])
    for words in ("status", "tables", "search --limit 50"):
        large, peer = ([*ARCHIVE, *words.split(), "--db", path] for path in (db, small))
        ours, peer = race(large.copy, peer.copy, repeats=9)
        within(f"`{words}` among 20 million", ours, "the examples", peer)
    ours, peer = (probe("pages", path, 1, "/")[0][0] for path in (db, small))
    result = f"{ours / peer:.2f} times the time"
    report("The home page", f"{1e3 * ours:.1f} ms", f"the examples: {1e3 * peer:.1f} ms", result)


def catalogues(scratch):
    db = scratch.folder / "catalogues.db"
    first = _ingest(scratch, db)
    _cross_match(scratch, db)
    later = [
        once([*ARCHIVE, "ingest", scratch.prepare_workload("catalogue", n), "--db", db])
        for n in range(2, 11)
    ]
    within("The tenth catalogue", later[-1], "the first", first)
    _searches(db)
    _overviews(scratch, db)
