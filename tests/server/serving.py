"""A real server process, over the examples and a hostile header."""

import re
import subprocess
from contextlib import contextmanager
from types import SimpleNamespace

import httpx
import pytest

from archive import Archive
from tests.conftest import DATABASES, _location
from tests.support import COMMAND, primary, put

MARKUP = "<script>alert(1)</script>&amp;"


@contextmanager
def server(db, *options):
    command = [*COMMAND, "serve", "--db", db, "--port", "0", *options]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield re.search(r"http://[\d.]+:\d+", process.stderr.readline())[0]
        finally:
            process.terminate()
            log = process.communicate()[1]
    assert "Traceback" not in log, log


@pytest.fixture(scope="module", params=DATABASES)
def served(request, tmp_path_factory, example_bytes):
    folder = tmp_path_factory.mktemp("served")
    for name, content in example_bytes.items():
        put(folder / "data" / name, content)
    put(folder / 'data/<b>"odd".fits', primary(OBJECT=MARKUP, FILTER="é\x07", RA=1.0, DEC=1.0))
    put(folder / "data/notes.txt", b"cloudy")
    db = _location(request, folder)
    with Archive(db) as sky:
        sky.ingest(folder / "data")
        with server(db) as url, httpx.Client(base_url=url, timeout=60, trust_env=False) as http:
            yield SimpleNamespace(url=url, http=http, sky=sky, db=db, data=folder / "data")
