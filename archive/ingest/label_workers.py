"""This module has other processes apply the header rules while many files are being labelled."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from contextlib import closing, suppress
from itertools import islice

from archive.errors import ArchiveError
from archive.ingest import label_index
from archive.ingest.label_index import ReadyObservations
from archive.model.labels import Labels
from archive.model.observations import Observation
from archive.store.catalogue.labels import compute_label_key
from archive.store.content import documents
from archive.store.db.database import Database
from archive.store.workers.batches import count_useful_workers, run_batches

Request = Sequence[tuple[int, Labels, str]]  # Each is a content's id, its labels and a path.

_DOCUMENTS_AT_ONCE = 100
_MAX_OBSERVATIONS = 16  # A file with more is left to the caller, so that memory stays bounded.


class ObservationReader:
    """This may run in a worker, and only reads the archive. It stops at a file that fails."""

    def __init__(self, database: Database) -> None:
        self._database = database

    def run(self, request: Request) -> ReadyObservations:
        found = {}
        with suppress(ArchiveError), self._database.read() as session:
            for start in range(0, len(request), _DOCUMENTS_AT_ONCE):
                some = request[start : start + _DOCUMENTS_AT_ONCE]
                loaded = documents.load_documents(session, sorted({one for one, _, _ in some}))
                for content_id, labels, path in (one for one in some if one[0] in loaded):
                    each = label_index.read_labelled_observations(loaded[content_id], labels, path)
                    first = list(islice(each, _MAX_OBSERVATIONS + 1))
                    plain = [one for one in first if isinstance(one, Observation)]
                    if len(plain) == len(first) <= _MAX_OBSERVATIONS:
                        found[content_id, compute_label_key(labels)] = plain
        return found


def read_ahead(
    database: Database, requests: Sequence[Request]
) -> Generator[ReadyObservations, None, None]:
    """Yield the observations of each request in turn. The caller finds those that are left out."""
    sizes = (0 for request in requests for _ in request)  # Every file is small without its arrays.
    workers = count_useful_workers(database, sizes)
    if not workers:
        yield from ({} for _ in requests)
        return
    here, task = ObservationReader(database).run, f"{__name__}:ObservationReader"
    with closing(run_batches(database, requests, here, workers, task)) as answers:
        yield from (found for _, found in answers)
