"""This module makes an object store of a prefix in an S3 bucket.

The AWS environment variables give the keys, and the endpoint if it is not Amazon's.
"""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from datetime import timedelta
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar, cast

from archive.errors import Message, UsageError
from archive.store.chunks.backend import LocationError
from archive.store.chunks.object_store import ObjectStore

if TYPE_CHECKING:
    from obstore.store import ClientConfig, RetryConfig, S3Store

Answer = TypeVar("Answer")

_URL = re.compile(r"s3://([a-z0-9][a-z0-9._-]*)((?:/[^/?#@\x00-\x1f]+)*)/*", re.IGNORECASE)
# These are the ways to get keys, in the order in which obstore tries them. It takes the first whose
# variables all exist. If there is none, it asks the metadata address of a cloud machine.
_KEY_SOURCES = (
    ("AWS_ACCESS_KEY_ID",),
    ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",),
    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"),
    ("AWS_METADATA_ENDPOINT",),
)
_TRUE_WORDS = ("1", "true", "on", "yes", "y")
# Given any options for its client, obstore drops those of the environment, so they are passed on.
_CLIENT_OPTIONS = (
    "allow_http allow_invalid_certificates connect_timeout default_content_type http1_only "
    "http2_keep_alive_interval http2_keep_alive_timeout http2_keep_alive_while_idle http2_only "
    "pool_idle_timeout pool_max_idle_per_host proxy_ca_certificate proxy_excludes proxy_url "
    "randomize_addresses read_timeout timeout user_agent"
).split()
_ENDPOINT_VARIABLES = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")
RETRY: RetryConfig = {
    "max_retries": 10,
    "backoff": {"init_backoff": timedelta(seconds=0.1), "max_backoff": timedelta(seconds=4)},
    "retry_timeout": timedelta(minutes=14),  # A request's signature lasts for 15 minutes.
}
_TIMEOUT = timedelta(minutes=10)  # A whole pack must get through a slow uplink.
_BROKEN_RESPONSE_PATTERN, _MAX_TRIES = "response body", 5
_CHECK_KEYS = "Check AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and their permissions"
_TRY_LATER = "Run the command again later"
# Each row has a pattern in obstore's message, and the cause and remedy to show in its place.
# obstore's own messages quote the server's answer, which may hold a key or a token.
_EXPLANATIONS = (
    ("NoSuchBucket", "there is no such bucket", None),
    ("ExpiredToken", "AWS_SESSION_TOKEN has expired", None),
    (
        "InvalidObjectState",
        "a pack was moved to an archival storage class, such as Glacier",
        "Restore it, and exempt this prefix from the bucket's lifecycle rules",
    ),
    (r"\b40[13] [A-Z]", "access was denied", _CHECK_KEYS),
    ("[Rr]edirect|AuthorizationHeaderMalformed", "it is in another region", "Set AWS_REGION"),
    (r"\b5\d\d [A-Z]", "the server keeps failing", _TRY_LATER),
    ("error sending request|timed out", "the server does not answer", "Check AWS_ENDPOINT_URL"),
    (_BROKEN_RESPONSE_PATTERN, "the connection keeps breaking", _TRY_LATER),
    ("Missing SecretAccessKey", "AWS_SECRET_ACCESS_KEY is not set", None),
)


def normalise_s3_url(location: str) -> str:
    """Return an S3 location as s3://BUCKET/PREFIX, or raise UsageError if it is malformed."""
    match = _URL.fullmatch(location)
    if not match or {".", ".."} & set(match[2].split("/")):
        # The text is not shown, since it may hold a key.
        raise UsageError(
            "the S3 location cannot be read",
            remedy="Write s3://BUCKET/PREFIX, and put the keys in AWS_ACCESS_KEY_ID and "
            "AWS_SECRET_ACCESS_KEY",
        )
    return f"s3://{match[1]}{match[2]}"


def explain_missing_keys(variables: Mapping[str, str]) -> str | None:
    """Return what to set, if obstore would ask for keys at an address that nobody named."""
    if variables.get("AWS_SKIP_SIGNATURE", "").lower() in _TRUE_WORDS:
        return None
    for names in _KEY_SOURCES:
        if all(name in variables for name in names):
            empty = [name for name in names if not variables[name]]
            return f"{empty[0]} is set, but empty" if empty else None
    for names in _KEY_SOURCES:
        if any(name in variables for name in names):
            return f"set both {' and '.join(names)}"
    return "set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY"


def _read_client_options(endpoint: str) -> ClientConfig:
    options: dict[str, object] = {"timeout": _TIMEOUT}
    for name in _CLIENT_OPTIONS:
        if value := os.environ.get(f"AWS_{name.upper()}"):
            options[name] = value
    if endpoint.startswith("http://"):
        options["allow_http"] = True
    return cast("ClientConfig", options)


def _explain_error(error: BaseException) -> Message:
    for pattern, cause, remedy in _EXPLANATIONS:
        if re.search(pattern, str(error)):
            return Message(cause, remedy=remedy)
    if code := re.search(r"<Code>(\w+)</Code>", str(error)):
        return Message(f"the server answered {code[1]}")
    return Message(f"the request failed ({type(error).__name__})", remedy="Check the AWS variables")


class S3ObjectStore(ObjectStore):
    readers = 8  # These threads mostly wait for the network, so there may be more than cores.

    def __init__(self, location: str) -> None:
        self.location = location

    def _failure(self, problem: str) -> LocationError:
        message = Message(problem)
        cause = f"{self.location}, the place of the arrays, cannot be used: {message.cause}"
        return LocationError(message.reworded(cause))

    @cached_property
    def _store(self) -> S3Store:
        try:
            from obstore.store import S3Store
        except ImportError:
            raise self._failure(
                Message("S3 needs the s3 extra", remedy="In the checkout, run pip install '.[s3]'")
            ) from None
        if missing := explain_missing_keys(os.environ):
            raise self._failure(missing)
        endpoint = next(filter(None, map(os.environ.get, _ENDPOINT_VARIABLES)), "https://")
        if not re.match("https?://", endpoint):
            raise self._failure("AWS_ENDPOINT_URL must start with https:// or http://")
        bucket, _, prefix = self.location.removeprefix("s3://").partition("/")
        try:
            return S3Store(
                bucket,
                prefix=prefix or None,
                client_options=_read_client_options(endpoint),
                retry_config=RETRY,
                # Not every server has bulk deletion, and packs are deleted one at a time.
                disable_bulk_delete=True,
            )
        except Exception as error:
            raise self._failure(_explain_error(error)) from None

    def _ask(self, request: Callable[[S3Store], Answer]) -> Answer:
        """Run a request, and raise its failure as LocationError.

        obstore repeats a request that fails, but not one whose answer breaks off, so that is done
        here.
        """
        store, tries = self._store, 1
        while True:
            try:
                return request(store)
            except BaseException as error:
                # A Rust panic, such as over a key with a line break, is not an Exception.
                if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
                    raise
                if tries == _MAX_TRIES or not re.search(_BROKEN_RESPONSE_PATTERN, str(error)):
                    raise self._failure(_explain_error(error)) from None
                tries += 1

    def write(self, name: str, pieces: Sequence[bytes]) -> None:
        # A single request is used, so that a kill leaves no uploaded parts to be paid for.
        self._ask(lambda store: store.put(name, b"".join(pieces), use_multipart=False))

    def create(self, name: str, content: bytes) -> None:
        from obstore.exceptions import AlreadyExistsError

        def request(store: S3Store) -> None:
            try:
                store.put(name, content, mode="create")
            except AlreadyExistsError:
                pass
            except Exception as error:
                if not re.search("NotImplemented|Not Implemented", str(error)):
                    raise
                store.put(name, content)  # This server has no put that only creates.

        self._ask(request)

    def list_files(self) -> Iterator[tuple[str, int]]:
        def request(store: S3Store) -> list[tuple[str, int]]:
            return [(entry["path"], entry["size"]) for page in store.list() for entry in page]

        return iter(self._ask(request))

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
        def request(store: S3Store) -> bool:
            # Web consoles represent folders by empty objects.
            return not any(entry["size"] for page in store.list() for entry in page)

        return self._ask(request)
