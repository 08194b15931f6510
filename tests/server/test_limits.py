"""No request can keep the server, or its memory, to itself."""

import socket
import threading
from urllib.parse import urlencode, urlsplit

import pytest

from archive import UsageError
from tests.server.serving import served  # noqa: F401

ENDLESS = "SELECT COUNT(*) FROM cards a, cards b, cards c, cards d"


def test_abandoned_queries_stop(served):  # noqa: F811
    """If they ran until their time limit, the last request would wait for minutes."""
    address, clients = urlsplit(served.url), []
    target = "/tap/sync?" + urlencode({"LANG": "ADQL", "QUERY": ENDLESS})
    for _ in range(48):
        clients.append(socket.create_connection((address.hostname, address.port)))
        clients[-1].sendall(f"GET {target} HTTP/1.1\r\nHost: localhost\r\n\r\n".encode())
    assert served.http.get("/").status_code == 200  # The home page answers even while they run.
    for client in clients:
        client.close()
    assert served.http.get("/api/files?limit=1").status_code == 200


def test_a_text_cannot_be_doubled_without_end(served):  # noqa: F811
    query = "SELECT TOP 1 path AS a FROM files"
    for n in range(4):
        query = f"SELECT LOWER({'||'.join('a' * 30)}) AS a FROM ({query}) AS t{n}"
    answer = served.http.post("/tap/sync", data={"LANG": "ADQL", "QUERY": query})
    assert (answer.status_code, "250,000 characters" in answer.text) == (400, True)


def test_any_reading_can_be_limited(sky, example_folder):
    sky.ingest(example_folder)
    with sky.limited(0.2), pytest.raises(UsageError, match="limit of 0.2 s"):
        sky.sql(ENDLESS)
    stop = threading.Event()
    with sky.limited(600, stop), pytest.raises(UsageError, match="aborted"):
        for _ in sky.iter_export(to=example_folder.parent / "out"):
            stop.set()
    assert len(sky.verify()) == 0


def test_a_request_does_not_inherit_the_end_of_the_one_before(served):  # noqa: F811
    address, request = urlsplit(served.url), b"GET /search?q=M42 HTTP/1.1\r\nHost: localhost\r\n"
    with socket.create_connection((address.hostname, address.port), 60) as peer:
        peer.sendall((request + b"\r\n") * 4 + request + b"Connection: close\r\n\r\n")
        answers = peer.makefile("rb").read()
    assert (answers.count(b"200 OK"), answers.count(b"aborted")) == (5, 0)
