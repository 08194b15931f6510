"""This module times catalogues of two million sources, in random order over the whole sky."""

from benchmarks.harness import (
    ARCHIVE_COMMAND,
    drop_from_page_cache,
    make_module_command,
    measure_command,
    measure_in_turn,
    print_row,
    report_time_ratio,
    run_probe,
    warm_page_cache,
)

CATALOGUE_ROWS = 2_000_000


def _time_ingest(scratch, db):
    from tests.postgres import Cluster

    folder, cluster = scratch.prepare_workload("catalogue", 1), Cluster("max_wal_size=4GB")
    try:
        ours, peer, fibres = measure_in_turn(
            scratch.prepare_ingest(folder, db=db.name),
            lambda: make_module_command("peers", "q3c", folder, cluster.new_database()),
            scratch.prepare_ingest(scratch.prepare_workload("fibermap", 1)),
        )
        on_postgres = measure_command(
            [*ARCHIVE_COMMAND, "ingest", folder, "--db", cluster.new_database()]
        )
    finally:
        cluster.remove()
    report_time_ratio("Ingest and index 2 million sources", ours, "COPY, q3c and two B-trees", peer)
    size = db.stat().st_size / CATALOGUE_ROWS
    print_row("Their database", f"{size:.0f} bytes a row")
    report_time_ratio("The same as FIBERMAP rows", fibres, "the catalogue", ours)
    print_row("The catalogue, into PostgreSQL", on_postgres)
    (checked,) = measure_in_turn(lambda: [*ARCHIVE_COMMAND, "verify", "--db", db])
    report_time_ratio("`verify`", checked, "the ingest", ours)
    return ours


def _time_searches(db):
    drop_from_page_cache(db)
    from_disk = run_probe("sources", db)
    warm_page_cache(db)
    for name, (median, worst, count) in run_probe("sources", db).items():
        _, worst_from_disk, _ = from_disk[name]
        print_row(
            f"Search 20 million by {name} ({count:.0f} found)",
            f"{1e3 * median:.1f} ms; 95%: {1e3 * worst:.1f} ms",
            f"not in the page cache, 95%: {1e3 * worst_from_disk:.1f} ms",
        )


def _time_overviews(scratch, db):
    small = scratch.clear_path("examples.db")
    measure_command([*ARCHIVE_COMMAND, "examples", scratch.clear_path("demo")])
    measure_command([*ARCHIVE_COMMAND, "ingest", scratch.folder / "demo", "--db", small])
    for words in ("status", "tables", "search --limit 50"):
        large, peer = ([*ARCHIVE_COMMAND, *words.split(), "--db", path] for path in (db, small))
        ours, peer = measure_in_turn(large.copy, peer.copy, repeats=9)
        report_time_ratio(f"`{words}` among 20 million", ours, "the examples", peer)
    ours, peer = (run_probe("pages", path, 1, "/")[0][0] for path in (db, small))
    result = f"{ours / peer:.2f} times the time"
    print_row("The home page", f"{1e3 * ours:.1f} ms", f"the examples: {1e3 * peer:.1f} ms", result)


def catalogues(scratch):
    db = scratch.folder / "catalogues.db"
    first = _time_ingest(scratch, db)
    later = [
        measure_command(
            [*ARCHIVE_COMMAND, "ingest", scratch.prepare_workload("catalogue", n), "--db", db]
        )
        for n in range(2, 11)
    ]
    report_time_ratio("The tenth catalogue", later[-1], "the first", first)
    _time_searches(db)
    _time_overviews(scratch, db)
