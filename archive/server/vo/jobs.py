"""This module runs TAP's asynchronous jobs. They live in this process, and end with it."""

from __future__ import annotations

import secrets
import shutil
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Self

from archive import Archive
from archive.errors import ArchiveError, NotFoundError, UsageError
from archive.server.vo import queries, votable
from archive.server.vo.parameters import RequestParameters

RETENTION_SECONDS = 86400
ACTIVE_PHASES = ("PENDING", "QUEUED", "EXECUTING")
_MAX_JOBS = 200
_MAX_KEPT_BYTES = (
    4 * votable.MAX_RESULT_BYTES
)  # This limits the results and uploads of all jobs together.
_MAX_PARAMETERS = 100


@dataclass
class Job:
    """A job is one asynchronous query, with its state as UWS defines it.

    `duration` is its time limit in seconds, and the other times are Unix times. `size` counts the
    bytes of its uploads and its result.
    """

    site: queries.Site
    parameters: RequestParameters = field(default_factory=RequestParameters)
    id: str = field(default_factory=lambda: secrets.token_hex(12))
    phase: str = "PENDING"
    duration: int = queries.ASYNC_SECONDS
    created: float = field(default_factory=time.time)
    destruction: float = field(default_factory=lambda: time.time() + RETENTION_SECONDS)
    started: float | None = None
    ended: float | None = None
    error: str | None = None
    query: queries.AdqlRequest | None = None
    size: int = 0
    uploads: dict[str, Path] = field(default_factory=dict)


class JobQueue:
    """The queue runs two jobs at a time, and keeps their files in a temporary folder."""

    def __init__(self, sky: Archive) -> None:
        self._sky = sky
        self._jobs: dict[str, Job] = {}
        self._lock = threading.RLock()
        self._runners = ThreadPoolExecutor(2, "job")
        self._folder = tempfile.TemporaryDirectory(prefix="skyledger-jobs-")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for job in self.list_jobs():
            self.abort(job)
        self._runners.shutdown()
        self._folder.cleanup()

    def get_result_path(self, job: Job) -> Path:
        return Path(self._folder.name, job.id)

    def list_jobs(self) -> list[Job]:
        """Delete the jobs whose destruction time has passed, and return the rest, oldest first."""
        with self._lock:
            for job in [job for job in self._jobs.values() if job.destruction < time.time()]:
                self.delete(job)
            return list(self._jobs.values())

    def get(self, job_id: str) -> Job:
        for job in self.list_jobs():
            if job.id == job_id:
                return job
        raise NotFoundError("there is no such job")

    def create(self, site: queries.Site) -> Job:
        """Create a pending job. To make room, delete the oldest that are not queued or running."""
        with self._lock:
            while (
                len(jobs := self.list_jobs()) >= _MAX_JOBS
                or sum(job.size for job in jobs) > _MAX_KEPT_BYTES
            ):
                idle = [job for job in jobs if job.phase not in ("QUEUED", "EXECUTING")]
                if not idle:
                    raise UsageError("too many jobs are waiting; try again later")
                self.delete(idle[0])
            job = Job(site)
            self._jobs[job.id] = job
            return job

    def add_parameters(self, job: Job, parameters: RequestParameters) -> None:
        """Add parameters and uploaded files to a job.

        A parameter replaces earlier ones of its name, except that UPLOADs add up (TAP 1.1, 2.7.6).
        """
        kept = [
            pair
            for pair in job.parameters.pairs
            if pair[0] == "UPLOAD" or pair[0] not in parameters
        ]
        if (
            len(kept + parameters.pairs) + len(job.uploads) + len(parameters.files)
            > _MAX_PARAMETERS
        ):
            raise UsageError(f"a job may have at most {_MAX_PARAMETERS} parameters")
        job.parameters = RequestParameters(kept + parameters.pairs)
        for name, source in parameters.files.items():
            path = job.uploads.setdefault(name, Path(self._folder.name, secrets.token_hex(12)))
            with path.open("wb") as target:
                shutil.copyfileobj(source, target)
                job.size += target.tell()

    def start(self, job: Job) -> None:
        with self._lock:
            if job.phase == "PENDING":
                job.phase = "QUEUED"
                self._runners.submit(self._run, job)

    def _run(self, job: Job) -> None:
        error: str | None = "the query failed unexpectedly"
        try:
            with self._lock:
                if job.phase != "QUEUED":
                    return
                job.phase, job.started = "EXECUTING", time.time()
            with ExitStack() as stack:
                files: dict[str, IO[bytes]] = {
                    name: stack.enter_context(path.open("rb")) for name, path in job.uploads.items()
                }
                job.query = queries.AdqlRequest.from_tap(
                    RequestParameters(job.parameters.pairs, files), job.site
                )
                # The job may have been aborted before it had a query to stop.
                if job.phase == "EXECUTING":
                    target = stack.enter_context(self.get_result_path(job).open("wb"))
                    job.query.run(self._sky, target, job.duration)
                    job.size, error = job.size + target.tell(), None
        except (ArchiveError, OSError) as failure:
            error = str(failure)
        finally:
            with self._lock:
                if job.phase == "EXECUTING":
                    job.ended, job.error = time.time(), error
                    job.phase = "ERROR" if error else "COMPLETED"
                if job.phase != "COMPLETED":
                    self.get_result_path(job).unlink(missing_ok=True)

    def abort(self, job: Job) -> None:
        with self._lock:
            if job.phase in ACTIVE_PHASES:
                job.ended, job.phase = time.time(), "ABORTED"
                if job.query:
                    job.query.stop()

    def delete(self, job: Job) -> None:
        with self._lock:
            self.abort(job)
            self._jobs.pop(job.id, None)
            for path in (self.get_result_path(job), *job.uploads.values()):
                path.unlink(missing_ok=True)
