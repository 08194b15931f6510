"""Contents from one archive into another. Each is regenerated there before its commit."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, closing, contextmanager, suppress

from archive.errors import IntegrityError
from archive.query.soundness import check_content
from archive.store.catalogue import damaged_reads
from archive.store.chunks import transfer
from archive.store.chunks.backend import release_claims
from archive.store.chunks.configure import of
from archive.store.chunks.writer import ChunkWriter
from archive.store.content import documents
from archive.store.db.database import Database
from archive.store.db.driver_errors import CorruptError
from archive.store.db.session import Session
from archive.store.maintain import copy_content
from archive.store.maintain.copy_content import Graft

_MOST_CHUNKS = 20_000  # under one claim
_MOST_IN_A_COMMIT = 50  # contents; PostgreSQL has only so many locks for their tables


def _chunk_digests(session: Session, content_id: int) -> Sequence[bytes]:
    with suppress(IntegrityError), damaged_reads.contained(session):
        return copy_content.chunk_digests(session, content_id)
    return ()


@contextmanager
def _undone_on_failure(session: Session) -> Iterator[None]:
    try:
        with damaged_reads.contained(session, writing=True):
            yield
    except IntegrityError:
        session.cache.clear()
        raise


class Supplier:
    def __init__(self, source: Session, target: Database) -> None:
        self._source, self._target = source, target

    def _with_chunks(
        self, digests: Iterable[bytes], *, distrust: bool
    ) -> AbstractContextManager[None]:
        with self._target.read() as session:
            return self._with_sent(transfer.lacking(session, digests, distrust=distrust))

    @contextmanager
    def _with_sent(self, wanted: Sequence[bytes]) -> Iterator[None]:
        writer = ChunkWriter(of(self._target))
        with closing(writer):
            transfer.send(self._source, writer, wanted)
        try:
            yield
        finally:
            if writer.has_claims:
                with self._target.write() as session:
                    release_claims(session, writer.owner)

    def send_again(self, digests: Sequence[bytes]) -> None:
        """Send chunks that the target lists, but has lost."""
        for start in range(0, len(digests), _MOST_CHUNKS):
            with self._with_sent(digests[start : start + _MOST_CHUNKS]):
                pass

    def _add(self, session: Session, source_id: int, *, share: bool) -> None:
        with _undone_on_failure(session), damaged_reads.contained(self._source):
            check_content(session, Graft(self._source, session, source_id, share=share).add())

    def _slabs(self, source_ids: Iterable[int]) -> Iterator[tuple[list[int], list[bytes]]]:
        """Contents with their chunks; many at once, so that the chunks make whole packs."""
        ids, digests = list[int](), list[bytes]()
        for source_id in source_ids:
            ids.append(source_id)
            digests += _chunk_digests(self._source, source_id)
            if len(digests) > _MOST_CHUNKS:
                yield ids, digests
                ids, digests = [], []
        if ids:
            yield ids, digests

    def add(self, digests: Collection[str]) -> dict[str, str]:
        """Those that the target lacks. Returns, by digest, why any could not be added."""
        with self._target.read() as session:
            held = documents.find(session, list(digests))
        wanted = [digest for digest in digests if digest not in held]
        found = {n: digest for digest, n in documents.find(self._source, wanted).items()}
        failures = dict.fromkeys(set(wanted) - set(found.values()), "its content is lost")
        again = []
        for ids, chunks in self._slabs(sorted(found)):
            with self._with_chunks(chunks, distrust=False):
                for start in range(0, len(ids), _MOST_IN_A_COMMIT):
                    with self._target.write(alone=True) as session:
                        for source_id in ids[start : start + _MOST_IN_A_COMMIT]:
                            try:
                                self._add(session, source_id, share=True)
                            except IntegrityError:
                                again.append(source_id)
        for source_id in again:  # the damage may be in what the target had before
            try:
                with (
                    self._with_chunks(_chunk_digests(self._source, source_id), distrust=True),
                    self._target.write(alone=True) as session,
                ):
                    self._add(session, source_id, share=False)
            except IntegrityError as error:
                failures[found[source_id]] = str(error)
        return failures

    def check_held(self, digests: Collection[str]) -> dict[str, str]:
        """Regenerate those that the target has, and mend them. Returns why any stays damaged."""
        damaged = {}
        with self._target.read() as session:
            held = documents.find(session, list(digests))
            for digest, content_id in held.items():
                try:
                    with damaged_reads.contained(session):
                        check_content(session, content_id)
                except IntegrityError as error:
                    damaged[digest] = f"its data are damaged in the archive and the copy: {error}"
        ids = {held[digest] for digest in damaged}
        return {digest: why for digest, why in damaged.items() if not self.mend(held[digest], ids)}

    def _is_sound_after(self, work: Callable[[Session], Iterable[int]]) -> bool:
        """`work` is undone unless all the contents that it returns can be regenerated."""
        with suppress(IntegrityError, CorruptError), self._target.write(alone=True) as session:
            with (
                damaged_reads.contained(session, writing=True),
                damaged_reads.contained(self._source),
            ):
                for content_id in work(session):
                    check_content(session, content_id)
            return True
        return False

    def mend(self, content_id: int, damaged: Collection[int]) -> bool:
        """Whether it is sound now. Of the others, only the `damaged` may be left unsound."""
        source_id, is_alike = None, True
        with self._target.read() as session:
            chunks = list(_chunk_digests(session, content_id))
            with suppress(IntegrityError), damaged_reads.contained(session), self._source.apart():
                own = copy_content.entry(session, content_id)
                if source_id := documents.find(self._source, [own.digest]).get(own.digest):
                    theirs = copy_content.entry(self._source, source_id)
                    is_alike = (own.kind, own.size) == (theirs.kind, theirs.size)
        if source_id is not None:
            chunks += _chunk_digests(self._source, source_id)

        def replacing(share: bool) -> Callable[[Session], Iterable[int]]:
            def replace(session: Session) -> Iterable[int]:
                assert source_id is not None
                touched = Graft(self._source, session, source_id, share=share).mend(content_id)
                return content_id, *(other for other in touched if other not in damaged)

            return replace

        # Even a file that came after the copy may have its damaged chunks there.
        with suppress(CorruptError), self._with_chunks(chunks, distrust=True):
            if is_alike and self._is_sound_after(lambda _: [content_id]):
                return True
            attempts = () if source_id is None else (replacing(True), replacing(False))
            return any(map(self._is_sound_after, attempts))
        return False
