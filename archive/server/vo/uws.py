"""This module serves TAP's asynchronous jobs as UWS 1.1 resources."""

from __future__ import annotations

import asyncio
import time
from collections.abc import Sequence
from datetime import UTC, datetime

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import FileResponse, PlainTextResponse, RedirectResponse

from archive.errors import NotFoundError, UsageError
from archive.server.templating import xml
from archive.server.vo import queries
from archive.server.vo.jobs import ACTIVE, RETENTION, Job, Jobs
from archive.server.vo.parameters import Given, Parameters
from archive.server.vo.tap import error_response
from archive.sky import times
from archive.sky.numbers import number

router = APIRouter(prefix="/tap/async")

_LONGEST_WAIT = 30.0
_CONTROLS = ("PHASE", "ACTION", "EXECUTIONDURATION", "DESTRUCTION")


def _jobs(request: Request) -> Jobs:
    return request.app.state.jobs


def _stamp(seconds: float) -> str:
    return (
        datetime.fromtimestamp(seconds, UTC)
        .isoformat(timespec="milliseconds")
        .replace("+00:00", "Z")
    )


def _seconds(text: str) -> float:
    """Return a date as a Unix time."""
    return round((times.parse(text).start - times.UNIX_EPOCH) * times.DAY, 3)


def _document(request: Request, show: str, **values: object) -> Response:
    return xml("uws.xml", show=show, base=f"{request.base_url}tap/async", stamp=_stamp, **values)


def _require(job: Job, phases: Sequence[str], action: str) -> None:
    if job.phase not in phases:
        raise HTTPException(403, f"a job that is {job.phase} cannot {action}")


def _apply(request: Request, job: Job, parameters: Given) -> Response:
    """Apply posted parameters to a job, start or abort it if asked, and redirect to it."""
    phase = parameters.get("PHASE").upper()
    if phase not in ("", "RUN", "ABORT"):
        raise UsageError("PHASE must be RUN or ABORT")
    for_query = Given(
        (pair for pair in parameters.pairs if pair[0] not in _CONTROLS), parameters.files
    )
    if for_query.pairs or for_query.files or "EXECUTIONDURATION" in parameters:
        _require(job, ["PENDING"], "be changed")
        _jobs(request).add_parameters(job, for_query)
    if duration := number(parameters.get("EXECUTIONDURATION")):
        job.duration = int(min(max(duration, 1), queries.ASYNC_SECONDS))
    if "DESTRUCTION" in parameters:
        job.destruction = max(
            min(_seconds(parameters.get("DESTRUCTION")), job.created + RETENTION), 0
        )
    if phase == "RUN":
        _require(job, ["PENDING"], "be started")
        _jobs(request).start(job)
    if phase == "ABORT":
        _require(job, ACTIVE, "be aborted")
        _jobs(request).abort(job)
    return RedirectResponse(f"{request.base_url}tap/async/{job.id}", 303)


@router.post("")
def create(request: Request, parameters: Parameters) -> Response:
    return _apply(request, _jobs(request).create(queries.Site.from_request(request)), parameters)


@router.get("")
def listed(request: Request, parameters: Parameters) -> Response:
    phases = parameters.get_all("PHASE")
    after = _seconds(parameters.get("AFTER")) if "AFTER" in parameters else 0
    matching = [
        job
        for job in _jobs(request).list_jobs()[::-1]
        if job.phase in (phases or [job.phase]) and job.created > after
    ]
    last = number(parameters.get("LAST"))
    return _document(request, "jobs", jobs=matching[: int(last)] if last else matching)


@router.get("/{job_id}")
async def show(request: Request, job_id: str, parameters: Parameters) -> Response:
    """Describe a job. If WAIT is given, first wait for it to leave its active phase."""
    job, wait = _jobs(request).get(job_id), number(parameters.get("WAIT")) or 0
    phase = parameters.get("PHASE", job.phase)
    deadline = time.monotonic() + (_LONGEST_WAIT if wait < 0 else min(wait, _LONGEST_WAIT))
    while job.phase == phase and phase in ACTIVE and time.monotonic() < deadline:
        await asyncio.sleep(0.05)
    return _document(request, "job", job=job)


@router.delete("/{job_id}")
def delete(request: Request, job_id: str) -> Response:
    _jobs(request).delete(_jobs(request).get(job_id))
    return RedirectResponse(f"{request.base_url}tap/async", 303)


@router.post("/{job_id}")
def control(request: Request, job_id: str, parameters: Parameters) -> Response:
    if parameters.get("ACTION").upper() == "DELETE":
        return delete(request, job_id)
    job = _jobs(request).get(job_id)
    if parameters.files or any(name not in _CONTROLS for name, _ in parameters.pairs):
        raise UsageError("post a job's parameters to its /parameters")
    return _apply(request, job, parameters)


@router.post("/{job_id}/{resource}")
def change(request: Request, job_id: str, resource: str, parameters: Parameters) -> Response:
    if resource not in ("parameters", "phase", "executionduration", "destruction"):
        raise NotFoundError(f"the job has no {resource} that can be changed")
    return _apply(request, _jobs(request).get(job_id), parameters)


@router.get("/{job_id}/results/result")
def result(request: Request, job_id: str) -> Response:
    job = _jobs(request).get(job_id)
    if job.phase != "COMPLETED" or job.query is None:
        raise NotFoundError(f"the job has no result; it is {job.phase}")
    return FileResponse(_jobs(request).get_result_path(job), media_type=job.query.media_type)


@router.get("/{job_id}/{resource}")
def part(request: Request, job_id: str, resource: str) -> Response:
    job = _jobs(request).get(job_id)
    texts = {
        "phase": job.phase,
        "executionduration": str(job.duration),
        "destruction": _stamp(job.destruction),
        "quote": "",
        "owner": "",
    }
    if resource in texts:
        return PlainTextResponse(texts[resource])
    if resource in ("parameters", "results"):
        return _document(request, resource, job=job)
    if resource == "error" and job.error:
        return error_response(job.error, 200)
    raise NotFoundError(f"the job has no {resource}")
