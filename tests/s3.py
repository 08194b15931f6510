"""This module runs moto's S3 server on loopback, and can make it drop requests."""

import logging
import random
import socket
import threading
import urllib.request
from contextlib import contextmanager
from itertools import count

KEY, SECRET, TOKEN = "AKIAEXAMPLEKEYID", "an-example-s3cret", "an-example-t0ken"
MISHAPS = ("unheard", "unanswered", "cut short", "slow down")


class Server:
    def __init__(self):
        from moto.server import create_backend_app
        from werkzeug.serving import make_server

        logging.getLogger("werkzeug").setLevel(logging.CRITICAL)
        self._moto = create_backend_app("s3")
        self._server = make_server("127.0.0.1", 0, self._answer, threaded=True)
        threading.Thread(target=self._server.serve_forever, daemon=True).start()
        self._url, self._numbers = f"http://127.0.0.1:{self._server.port}", count()
        self.variables = {
            "AWS_ENDPOINT_URL": self._url,
            "AWS_ACCESS_KEY_ID": KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET,
            "AWS_SESSION_TOKEN": TOKEN,
        }
        self._calm()

    def _calm(self):
        self.mishap = lambda: None  # what becomes of the next request
        self.requests = []  # the method, the path, the bytes sent back and the mishap
        self.agents = set()

    def drop(self, share, seed=0):
        chance = random.Random(seed)
        self.mishap = lambda: chance.choice(MISHAPS) if chance.random() < share else None

    def _answer(self, environ, start):
        from werkzeug.wrappers import Response

        mishap = self.mishap()
        self.agents.add(environ.get("HTTP_USER_AGENT"))
        if mishap == "slow down":
            answer = Response("<Error><Code>SlowDown</Code></Error>", 503)
        elif mishap == "denied":  # as S3 does, it quotes the request
            sent = [value for name, value in environ.items() if name.startswith("HTTP_")]
            answer = Response(f"<Error><Code>SignatureDoesNotMatch</Code>{sent}</Error>", 403)
        elif mishap == "unheard":
            answer = Response()
        else:
            answer = Response.from_app(self._moto, environ, buffered=True)
        body = answer.get_data()
        self.requests.append((environ["REQUEST_METHOD"], environ["PATH_INFO"], len(body), mishap))
        start(answer.status, answer.headers.to_wsgi_list())
        if mishap == "cut short":
            yield body[: len(body) // 2]
        if mishap in ("unheard", "unanswered", "cut short"):
            environ["werkzeug.socket"].shutdown(socket.SHUT_RDWR)
        else:
            yield body

    def _request(self, method, path, body=None):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        headers = {"Content-Type": "application/octet-stream"}
        request = urllib.request.Request(f"{self._url}/{path}", body, headers, method=method)
        direct.open(request).close()
        self.agents.clear()

    def put(self, url, key, body):
        self._request("PUT", f"{url.removeprefix('s3://')}/{key}", body)

    def objects(self, url):
        """Return moto's own record of a bucket's objects, by key."""
        from moto.core import DEFAULT_ACCOUNT_ID
        from moto.s3.models import s3_backends

        return s3_backends[DEFAULT_ACCOUNT_ID]["aws"].get_bucket(url.split("/")[2]).keys

    @contextmanager
    def bucket(self):
        name = f"bucket{next(self._numbers)}"
        self._request("PUT", name)
        try:
            yield f"s3://{name}"
        finally:
            self._calm()
            self.objects(f"s3://{name}").clear()

    def stop(self):
        self._server.shutdown()
