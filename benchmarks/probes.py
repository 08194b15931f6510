"""Timings inside one process, printed as JSON: python -m benchmarks.probes NAME ARGUMENT..."""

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
    """For each kind of search: the median and 95th percentile in seconds, and the usual count."""
    chance, millions = random.Random(0), int(millions)
    with Archive(db) as sky:

        def target():
            return 10**6 + chance.randrange(9900 * millions)

        def hour():
            start = chance.uniform(50001, 49999 + 460 * millions)
            return {"after": f"MJD {start}", "before": f"MJD {start + 1 / 24}"}

        def cone():
            row = sky.search(object=target(), limit=1)[0]
            return {"near": (row["ra"], row["dec"]), "radius": "30arcsec"}

        kinds = {
            "object": lambda: {"object": target()},
            "one hour": hour,
            "cone": cone,
            "keyword": lambda: {"where": f"RUN={chance.randrange(100 * millions)}"},
        }
        return {name: _timed_searches(sky, make) for name, make in kinds.items()}


def _timed_searches(sky, make):
    times, counts = [], []
    for filters in [make() for _ in range(205)]:
        started = time.perf_counter()
        counts.append(len(sky.search(**filters)))
        times.append(time.perf_counter() - started)
    times = sorted(times[5:])  # the first ones import what they need
    return times[100], times[189], statistics.median(counts)


def sources(db):
    """As `searches`, among ten catalogues. An hour and a cone hold about a hundred."""
    chance = random.Random(0)
    with Archive(db) as sky:

        def source():
            return sky.table(
                f"catalogue{chance.randint(1, 10)}.fits", rows=[chance.randrange(2_000_000)]
            )[0]

        def hour():
            start = chance.uniform(52000, 59999)
            return {"after": f"MJD {start}", "before": f"MJD {start + 1 / 24}"}

        kinds = {
            "name": lambda: {"object": int(source()["SOURCE_ID"])},
            "one hour": hour,
            "cone": lambda: {"near": tuple(source()["RA", "DEC"]), "radius": "0.256deg"},
        }
        return {name: _timed_searches(sky, make) for name, make in kinds.items()}


@contextmanager
def _served(db):
    command = [sys.executable, "-m", "archive", "serve", "--db", db, "--port", "0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as server:
        try:
            yield server, re.search(r"http://[\d.]+:\d+", server.stderr.readline())[0]
        finally:
            server.terminate()


def _fetch(url):
    return urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url)


def pages(db, repeats, *routes):
    """For each of the server's pages: the seconds of the first request, and the median of more."""

    def timed(address):
        started = time.perf_counter()
        with _fetch(address) as page:
            page.read()
        return time.perf_counter() - started

    with _served(db) as (_, url):
        for route in ("/search?q=0+0", "/file/1"):  # for the imports
            timed(url + route)
        return [
            (timed(url + route), statistics.median(timed(url + route) for _ in range(int(repeats))))
            for route in routes
        ]


def services(db, targets):
    """Seconds and rows for requests through pyvo."""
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
    with _served(db) as (_, url):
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
    """The server's peak memory in MB. The clients read at different speeds, as zips and plain."""

    def fetch(n):
        route = "/api/export" if n % 4 == 0 else "/api/files/1/download"
        with _fetch(url + route) as body:
            while body.read(1 << 20):
                time.sleep(0.02 * (n % 3))

    with _served(db) as (server, url):
        with ThreadPoolExecutor(20) as clients:
            list(clients.map(fetch, range(20)))
        with open(f"/proc/{server.pid}/status") as status:
            return int(re.search(r"VmHWM:\s*(\d+)", status.read())[1]) / 1024


def extract(db):
    """Seconds to export the file, and to extract one target."""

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
