"""A prefix in an S3 bucket as a shelf. The AWS variables give the keys, and any other endpoint."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import timedelta
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

from archive.errors import UsageError
from archive.store.chunks.contract import LocationError
from archive.store.chunks.shelf import Shelf

if TYPE_CHECKING:
    from obstore.store import ClientConfig, RetryConfig, S3Store

Answer = TypeVar("Answer")

_URL = re.compile(r"s3://([a-z0-9][a-z0-9._-]*)((?:/[^/?#@\x00-\x1f]+)*)/*", re.IGNORECASE)
# Without one of these, obstore would ask the metadata address of a cloud machine for keys.
_KEYS = (
    "AWS_ACCESS_KEY_ID",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CONTAINER_CREDENTIALS_FULL_URI",
    "AWS_METADATA_ENDPOINT",
    "AWS_SKIP_SIGNATURE",
)
_ENDPOINTS = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
RETRY: RetryConfig = {
    "max_retries": 10,
    "backoff": {"init_backoff": timedelta(seconds=0.1), "max_backoff": timedelta(seconds=4)},
}
_TIMEOUT = timedelta(minutes=10)  # a pack must get through a slow uplink
_BROKEN_OFF, _TRIES = "response body", 5
_CHECK_KEYS = "Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and what they may do"
# obstore's own messages quote the server's answer, which may hold a key or a token.
_CAUSES = (
    ("NoSuchBucket", "there is no such bucket"),
    ("ExpiredToken", "AWS_SESSION_TOKEN has expired"),
    (r"\b40[13] [A-Z]", f"access was denied. {_CHECK_KEYS}"),
    ("[Rr]edirect|AuthorizationHeaderMalformed", "it is in another region. Set AWS_REGION"),
    (r"\b5\d\d [A-Z]", "the server keeps failing. Run the command again later"),
    ("error sending request|timed out", "the server does not answer. Check AWS_ENDPOINT_URL"),
    (_BROKEN_OFF, "the connection keeps breaking. Run the command again later"),
    ("Missing SecretAccessKey", "AWS_SECRET_ACCESS_KEY is not set"),
)


def normal(location: str) -> str:
    match = _URL.fullmatch(location)
    if not match or {".", ".."} & set(match[2].split("/")):
        # The text is not shown, since it may hold a key.
        raise UsageError(
            "the S3 location cannot be read: write s3://BUCKET/PREFIX, and put the keys in "
            "AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"
        )
    return f"s3://{match[1]}{match[2]}"


def _cause(error: BaseException) -> str:
    for sign, cause in _CAUSES:
        if re.search(sign, str(error)):
            return cause
    if code := re.search(r"<Code>(\w+)</Code>", str(error)):
        return f"the server answered {code[1]}"
    return f"the request failed ({type(error).__name__}). Check the AWS variables"


class Bucket(Shelf):
    readers = 8  # they mostly wait

    def __init__(self, location: str) -> None:
        self.location = location

    def _failure(self, cause: str) -> LocationError:
        return LocationError(f"{self.location}, the place of the arrays, cannot be used: {cause}")

    @cached_property
    def _store(self) -> S3Store:
        try:
            from obstore.store import S3Store
        except ImportError:
            raise self._failure(
                "S3 needs the s3 extra: in the checkout, pip install '.[s3]'"
            ) from None
        if not any(os.environ.get(name) for name in _KEYS):
            raise self._failure("set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY")
        endpoint = next(filter(None, map(os.environ.get, _ENDPOINTS)), "https://")
        if not re.match("https?://", endpoint):
            raise self._failure("AWS_ENDPOINT_URL must start with https:// or http://")
        options: ClientConfig = {} if "AWS_TIMEOUT" in os.environ else {"timeout": _TIMEOUT}
        if endpoint.startswith("http://"):
            options["allow_http"] = True
        bucket, _, prefix = self.location.removeprefix("s3://").partition("/")
        try:
            return S3Store(
                bucket, prefix=prefix or None, client_options=options, retry_config=RETRY
            )
        except Exception as error:
            raise self._failure(_cause(error)) from None

    def _ask(self, request: Callable[[S3Store], Answer]) -> Answer:
        """obstore repeats a request that fails, but not one whose answer breaks off."""
        store, tries = self._store, 1
        while True:
            try:
                return request(store)
            except BaseException as error:
                # Rust's panics, as over a key with a line break, are no Exception.
                if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                    raise
                if tries == _TRIES or not re.search(_BROKEN_OFF, str(error)):
                    raise self._failure(_cause(error)) from None
                tries += 1

    def write(self, name: str, pieces: Sequence[bytes]) -> None:
        # One request, so that a kill leaves no parts behind to be paid for.
        self._ask(lambda store: store.put(name, b"".join(pieces), use_multipart=False))

    def read(self, name: str, start: int, count: int) -> bytes | None:
        def request(store: S3Store) -> bytes | None:
            try:
                return bytes(store.get_range(name, start=start, length=count))
            except FileNotFoundError as error:
                if "NoSuchBucket" in str(error):
                    raise
                return None
            except Exception as error:
                if "InvalidRange" not in str(error):
                    raise
                return b""

        return self._ask(request)

    def remove(self, name: str) -> None:
        def request(store: S3Store) -> None:
            with suppress(FileNotFoundError):
                store.delete(name)

        self._ask(request)

    def is_vacant(self) -> bool:
        first = self._ask(lambda store: next(iter(store.list(chunk_size=2)), ()))
        return not any(entry["size"] for entry in first)  # consoles make folders of empty objects
