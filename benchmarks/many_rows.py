"""This module times sorts, listings, cuts and cross-matches on catalogues of two million rows.

Each job runs on one catalogue, and then once on ten. Set LARGE=0 to leave out the ten.
"""

import shlex

from benchmarks.harness import (
    ARCHIVE_COMMAND,
    REPEATS,
    WITH_LARGE,
    make_module_command,
    measure_command,
    measure_in_turn,
    report_speedup,
    report_time_ratio,
)


class _Jobs:
    """These are the jobs on a new archive of some catalogues."""

    def __init__(self, scratch, system, db, count):
        self._scratch, self._system, self._db, self._count = scratch, system, db, count
        self._title, self._csv = f"{system}, {2 * count} million rows", scratch.folder / "out.csv"
        self._folders = [scratch.prepare_workload("catalogue", n + 1) for n in range(count)]
        measure_command(self._command("ingest", *self._folders))

    def _command(self, *words):
        return [*ARCHIVE_COMMAND, *map(str, words), "--db", str(self._db)]

    def _measure(self, *commands):
        """Run commands in turn. Each starts without the output of the one before."""

        def prepare(command):
            self._scratch.clear_path("out")
            return command

        makers = [lambda command=command: prepare(command) for command in commands]
        found = measure_in_turn(*makers, repeats=REPEATS if self._count == 1 else 1)
        self._scratch.clear_path("out")
        return found

    def time_sort_and_cut(self):
        out = self._scratch.folder / "out"
        export, top, cut = self._measure(
            self._command("export", "--to", out),
            self._command("search", "--sort", "-dec", "--limit", 5),
            self._command("extract", "--rows", "MAG<15", "--to", out),
        )
        report_speedup(f"{self._title}: `search --sort -dec --limit 5`", top, "export", export)
        report_speedup(f"{self._title}: `extract --rows` of half", cut, "export", export)

    def time_csv(self):
        """Compare the CSV with that of pandas, and return its measurement."""
        listing = shlex.join(self._command("search", "--format", "csv"))
        ours, piped, peer = self._measure(
            self._command("search", "--output", self._csv),
            ["bash", "-o", "pipefail", "-c", f"{listing} | cat"],
            make_module_command("peers", "to_csv", self._db, self._csv),
        )
        report_speedup(f"{self._title}: all as CSV", ours, "`read_sql`, `to_csv`", peer)
        report_speedup(f"{self._title}: the same to a pipe", piped, "`read_sql`, `to_csv`", peer)
        return ours

    def time_large_csv(self, of_one):
        """Compare the CSV with that of one catalogue, since pandas would run out of memory."""
        (ours,) = self._measure(self._command("search", "--output", self._csv))
        report_time_ratio(f"{self._title}: all as CSV", ours, "2 million", of_one)

    def _write_targets(self):
        """Write the list of 100,000 positions once for each catalogue, and return its path."""
        given = self._scratch.prepare_workload("targets", 100_000) / "targets.csv"
        titles, _, lines = given.read_text().partition("\n")
        with open(path := self._scratch.folder / "positions.csv", "w") as file:
            file.writelines([f"{titles}\n", *[lines] * self._count])
        return path

    def _match(self, targets, *options):
        return self._command("search", "--targets", targets, *options, "--output", self._csv)

    def time_cross_match(self):
        """Compare the cross-match with that of astropy, and return both measurements."""
        targets = self._write_targets()
        ours, peer = self._measure(
            self._match(targets, "--radius", "1arcsec"),
            make_module_command("peers", "search_around_sky", targets, self._csv, *self._folders),
        )
        title = f"{self._title}: cross-match {100_000 * self._count:,} positions at 1″"
        report_speedup(title, ours, "astropy", peer)
        return ours, peer

    def time_other_matches(self, by_position, peer):
        """Time a match by times, and one by positions after adding an image of the whole sky."""
        alerts = self._scratch.prepare_workload("alerts", 100_000) / "alerts.csv"
        (ours,) = self._measure(self._match(alerts, "--within", "1s"))
        title = f"{self._title}: cross-match 100,000 times at 1 s"
        report_time_ratio(title, ours, "the positions", by_position)
        measure_command(self._command("ingest", self._scratch.prepare_workload("allsky", 720)))
        (ours,) = self._measure(self._match(self._write_targets(), "--radius", "1arcsec"))
        title = f"{self._title}: the positions, with an all-sky image"
        report_speedup(title, ours, "astropy", peer)


def _time_jobs(scratch, system, make_database):
    jobs = _Jobs(scratch, system, make_database(), 1)
    jobs.time_sort_and_cut()
    listed = jobs.time_csv()
    jobs.time_other_matches(*jobs.time_cross_match())
    if WITH_LARGE:
        jobs = _Jobs(scratch, system, make_database(), 10)
        jobs.time_sort_and_cut()
        jobs.time_large_csv(listed)
        jobs.time_cross_match()


def rows(scratch):
    from tests.postgres import Cluster

    _time_jobs(scratch, "SQLite", lambda: scratch.clear_path("rows.db"))
    scratch.clear_path("rows.db")
    cluster = Cluster("max_wal_size=4GB")
    try:
        _time_jobs(scratch, "PostgreSQL", cluster.new_database)
    finally:
        cluster.remove()
