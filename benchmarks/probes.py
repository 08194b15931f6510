"""This module takes timings inside one process, and prints them as JSON.

Run `python -m benchmarks.probes NAME ARGUMENT...`, where NAME is one of the functions.
"""

import json
import random
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

from archive import Archive


def searches(db, millions):
    """Time searches of the survey workload, by object, time, cone and keyword."""
    generator, millions = random.Random(0), int(millions)
    with Archive(db) as sky:

        def target():
            return 10**6 + generator.randrange(9900 * millions)

        def hour():
            start = generator.uniform(50001, 49999 + 460 * millions)
            return {"after": f"MJD {start}", "before": f"MJD {start + 1 / 24}"}

        def cone():
            row = sky.search(object=target(), limit=1)[0]
            return {"near": (row["ra"], row["dec"]), "radius": "30arcsec"}

        kinds = {
            "object": lambda: {"object": target()},
            "one hour": hour,
            "cone": cone,
            "keyword": lambda: {"where": f"RUN={generator.randrange(100 * millions)}"},
        }
        return {name: _time_searches(sky, make) for name, make in kinds.items()}


def _time_searches(sky, make_filters):
    """Return the median and 95th percentile of the seconds, and the median number of results."""
    times, counts = [], []
    for filters in [make_filters() for _ in range(205)]:
        started = time.perf_counter()
        counts.append(len(sky.search(**filters)))
        times.append(time.perf_counter() - started)
    times = sorted(times[5:])  # The first searches are left out, since they pay for imports.
    return times[100], times[189], statistics.median(counts)


def sources(db):
    """Time searches among ten catalogues. An hour or a cone holds about a hundred sources."""
    generator = random.Random(0)
    with Archive(db) as sky:

        def source():
            return sky.table(
                f"catalogue{generator.randint(1, 10)}.fits", rows=[generator.randrange(2_000_000)]
            )[0]

        def hour():
            start = generator.uniform(52000, 59999)
            return {"after": f"MJD {start}", "before": f"MJD {start + 1 / 24}"}

        kinds = {
            "name": lambda: {"object": int(source()["SOURCE_ID"])},
            "one hour": hour,
            "cone": lambda: {"near": tuple(source()["RA", "DEC"]), "radius": "0.256deg"},
        }
        return {name: _time_searches(sky, make) for name, make in kinds.items()}


@contextmanager
def _run_server(db):
    command = [sys.executable, "-m", "archive", "serve", "--db", db, "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            yield server, re.search(r"http://[\d.]+:\d+", server.stderr.readline())[0]
        finally:
            server.terminate()


def _fetch(url):
    return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url)


def pages(db, repeats, *routes):
    """Return for each route the seconds of the first request, and the median of later ones."""

    def timed(address):
        started = time.perf_counter()
        with _fetch(address) as page:
            page.read()
        return time.perf_counter() - started

    with _run_server(db) as (_, url):
        for route in ("/search?q=0+0", "/file/1"):  # These requests pay for the imports.
            timed(url + route)
        return [
            (timed(url + route), statistics.median(timed(url + route) for _ in range(int(repeats))))
            for route in routes
        ]


def services(db, targets):
    """Return the rows and the median seconds of some TAP and SIA requests through pyvo."""
    import pyvo
    from astropy.table import Table

    def timed(ask):
        started = time.perf_counter()
        return len(ask()), time.perf_counter() - started

    uploads = {"mine": Table.read(targets)}
    joined, point = "TAP_UPLOAD.mine AS m JOIN", "POINT(m.ra, m.dec)"
    queries = {
        "A point in `s_region`": "ivoa.obscore WHERE 1 = CONTAINS(POINT(37, -49), s_region)",
        "10,000 uploaded positions in `s_region`": (
            f"{joined} ivoa.obscore ON 1 = CONTAINS({point}, s_region)"
        ),
        "The same, within 1″ of `observations`": (
            f"{joined} observations AS o ON DISTANCE({point}, POINT(o.ra, o.dec)) < 1. / 3600"
        ),
    }
    with _run_server(db) as (_, url):
        tap, sia = pyvo.dal.TAPService(f"{url}/tap"), pyvo.dal.SIA2Service(f"{url}/sia")
        asked = {
            label: partial(
                tap.run_sync, f"SELECT * FROM {rest}", uploads=uploads if "mine" in rest else None
            )
            for label, rest in queries.items()
        }
        asked["SIA, a circle of 1°"] = partial(sia.search, (37, -49, 1))
        return {label: sorted(timed(ask) for _ in range(3))[1] for label, ask in asked.items()}


def stream(db):
    with Archive(db) as sky:
        return sum(1 for _ in sky.iter_search())


def downloads(db):
    """Return the server's peak memory in MB during 20 simultaneous downloads.

    The clients read at different speeds, and some ask for a zip.
    """

    def fetch(n):
        route = "/api/export" if n % 4 == 0 else "/api/files/1/download"
        with _fetch(url + route) as body:
            while body.read(1 << 20):
                time.sleep(0.02 * (n % 3))

    with _run_server(db) as (server, url):
        with ThreadPoolExecutor(20) as clients:
            list(clients.map(fetch, range(20)))
        with open(f"/proc/{server.pid}/status") as status:
            return int(re.search(r"VmHWM:\s*(\d+)", status.read())[1]) / 1024


def extract(db):
    """Return the median seconds to export the whole file, and to extract one target."""

    def timed(method, **filters):
        folder, started = tempfile.mkdtemp(), time.perf_counter()
        assert len(method(to=folder, **filters)) == 1
        seconds = time.perf_counter() - started
        shutil.rmtree(folder)
        return seconds

    with Archive(db) as sky:
        targets = sky.search()["object"][100::600]
        whole = [timed(sky.export) for _ in range(3)]
        return statistics.median(whole), statistics.median(
            timed(sky.extract, object=t) for t in targets
        )


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
