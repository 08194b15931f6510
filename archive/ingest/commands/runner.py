"""This module runs the commands that are due, one at a time, in a thread beside the watcher."""

from __future__ import annotations

import logging
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress

import sqlalchemy as sa

from archive.errors import DatabaseError, InternalError, Message
from archive.ingest.commands import chains
from archive.ingest.commands.template import CommandTemplate
from archive.ingest.scan import get_file_signature
from archive.store.catalogue import command_queue
from archive.store.catalogue.command_queue import DueCommand
from archive.store.db.database import Database
from archive.system import disk, local_paths, processes
from archive.system.locks import has_writer
from archive.system.paths import join_path, path_as_text
from archive.system.programs import ProgramResult, end_program, run_program

log = logging.getLogger("archive")

_COMMANDS_PER_QUERY = 500
_RETRY_SECONDS = 1.0  # A command that must wait for its file is tried again after this long.
_PAUSE_POLL_SECONDS = 0.1
_INGEST_SECONDS = 0.4  # A file is usually stored this soon after it has settled.
# A file that has gone may only have been renamed, which the watcher needs some time to learn.
_WAIT_FOR_GONE_FILE_SECONDS = 60
_MAX_REASON_CHARACTERS = 300
_CHANGED_BEFORE_ITS_TURN = (
    "the command was not run for a stored version, since the file was changed or removed first"
)
_RUNAWAY = Message(
    f"the command was not run, to stop an endless chain. This file seems to be its own output, "
    f"{chains.MAX_GENERATIONS} times over",
    remedy="Leave its output out with --exclude, or have it written outside the watched folder",
)


def _is_as_read(path: bytes, file: sa.Row) -> bool:
    """Return whether a file on disk is closed, and is still the one that the archive has read."""
    try:
        # In this order, a writer that closes the file between the two tests is still noticed.
        is_closed = not has_writer(path)
        signature = get_file_signature(disk.read_status(path))
    except OSError:
        return False
    return is_closed and signature == (file.size, file.mtime_ns, file.ctime_ns)


def _explain_failure(result: ProgramResult, seconds: float) -> str:
    if result.status is None:
        cause = f"the command was ended at its limit of {seconds:g} s"
    elif result.status < 0:
        cause = f"the command was ended by the signal {-result.status}"
    else:
        cause = f"the command failed with the status {result.status}"
    lines = result.error_output.replace("\0", "").strip().splitlines()
    return f"{cause}: {lines[-1][:_MAX_REASON_CHARACTERS]}" if lines else cause


class CommandRunner:
    """A command runner works through the queue of some watched folders, until it is closed."""

    def __init__(
        self, database: Database, command: CommandTemplate, folders: Sequence[bytes], settle: float
    ) -> None:
        self._database, self._command = database, command
        self._folders, self._settle = folders, settle
        self._process = processes.new_process_token()
        self._history = chains.RunHistory()
        self._last_run_end_ns = self._last_pause_end_ns = 0
        self._gone_since: dict[int, float] = {}  # The keys are the ids of contents.
        self._wake, self._stop = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._work, name="commands", daemon=True)
        self._thread.start()

    def wake(self) -> None:
        self._wake.set()

    def close(self) -> None:
        """Stop. A command that does not end within moments is ended, and stays due."""
        self._stop.set()
        self._wake.set()
        self._thread.join()
        with suppress(DatabaseError), self._database.write() as session:
            command_queue.release_commands(session, self._process)

    def _list_due(self) -> Iterator[DueCommand]:
        last_id = 0
        while True:
            with self._database.read() as session:
                page = command_queue.list_due_commands(
                    session, self._folders, last_id, _COMMANDS_PER_QUERY
                )
            if not page:
                return
            yield from page
            last_id = page[-1].content_id

    def _work(self) -> None:
        while not self._stop.is_set():
            self._wake.clear()
            try:
                for due in self._list_due():
                    if self._stop.is_set():
                        return
                    if not self._is_taken(due):
                        self._try_command(due)
            except DatabaseError:
                pass  # The watcher reports it, and what was due stays so.
            except Exception as error:
                log.warning("Commands are held up: %s", InternalError.from_exception(error))
                self._stop.wait(_WAIT_FOR_GONE_FILE_SECONDS)
            self._wake.wait(_RETRY_SECONDS)

    def _is_taken(self, due: DueCommand) -> bool:
        """Return whether another watcher, which is seen to be alive, is running the command."""
        if due.process is None or due.process == self._process:
            return False
        return bool(processes.is_process_alive(due.process))

    def _find_original(self, due: DueCommand) -> sa.Row | None:
        """Return the file that has a content. If none has for some time, give the command up."""
        with self._database.read() as session:
            file = command_queue.find_original(session, due)
            former = None if file else command_queue.find_former_file(session, due.content_id)
        if file or not disk.is_folder(due.folder):
            self._gone_since.pop(due.content_id, None)
            return file
        since = self._gone_since.setdefault(due.content_id, time.monotonic())
        has_waited = time.monotonic() - since > _WAIT_FOR_GONE_FILE_SECONDS + self._settle
        if has_waited or not former or former.is_overwritten:
            if former:
                log.warning("%s: %s", former.path, _CHANGED_BEFORE_ITS_TURN)
            self._finish(due, None, None)
            del self._gone_since[due.content_id]
        return None

    def _do_files_arrive_in_pause(self, delay_ns: int) -> bool:
        """Run no command for a while, and return whether a file is written all the same."""
        quiet_from_ns = self._last_run_end_ns + chains.CLOCK_SLACK_NS
        # If a camera wrote the chain's last two files, it did so about this far apart.
        cadence = self._settle + _INGEST_SECONDS + delay_ns / 1e9
        deadline = time.monotonic() + 2 * cadence + self._settle
        has_arrival = False
        while not (has_arrival or time.monotonic() > deadline):
            if self._stop.wait(_PAUSE_POLL_SECONDS):
                break
            with self._database.read() as session:
                has_arrival = command_queue.has_due_file_written_after(
                    session, self._folders, quiet_from_ns
                )
        self._last_pause_end_ns = time.time_ns()
        return has_arrival

    def _trace(self, due: DueCommand, name: bytes) -> chains.Ancestry:
        ancestry = self._history.trace(name, due.written_ns)
        is_untested = due.written_ns + chains.CLOCK_SLACK_NS > self._last_pause_end_ns
        if (
            ancestry.is_in_doubt
            and is_untested
            and self._do_files_arrive_in_pause(ancestry.delay_ns)
        ):
            self._history.clear_suspicions()
            return chains.Ancestry(ancestry.by_name)
        return ancestry

    def _try_command(self, due: DueCommand) -> None:
        """Run a command if its file is ready. Otherwise it stays due."""
        if due.program:
            end_program(due.program)  # It may have outlived a watcher that was killed.
        if (file := self._find_original(due)) is None:
            return
        path = join_path(file.folder, file.name)
        if not _is_as_read(path, file):
            return
        ancestry = self._trace(due, file.name)
        with self._database.write() as session:
            is_ours = command_queue.claim_command(session, due, self._process)
            is_ours = is_ours and command_queue.find_original(session, due) == file
        if ancestry.is_runaway:
            self._finish(due, file, _RUNAWAY)
        # The pause and the commit took time, so the file is tested again at the last moment.
        elif is_ours and not self._stop.is_set() and _is_as_read(path, file):
            started_ns = time.time_ns()
            try:
                self._run(due, file, path)
            finally:
                span_ns = started_ns, self._last_run_end_ns
                self._history.add(file.name, ancestry, span_ns)

    def _run(self, due: DueCommand, file: sa.Row, path: bytes) -> None:
        variables = {
            "ARCHIVE_DB": self._database.address,
            "ARCHIVE_FILE_ID": str(file.id),
            "ARCHIVE_FILE_VERSION": str(file.version),
            "ARCHIVE_FILE_KIND": file.kind,
            "ARCHIVE_FILE_SHA256": file.digest,
            "ARCHIVE_FILE_PATH": local_paths.spell_for_programs(path),
        }
        arguments, seconds = self._command.fill(path), self._command.seconds

        def note_slow(program: str) -> None:
            with suppress(DatabaseError), self._database.write() as session:
                command_queue.note_program(session, due.content_id, program)

        try:
            result = run_program(arguments, variables, seconds, self._stop, note_slow)
        except OSError as error:
            self._finish(due, file, f"the command cannot be started: {error.strerror}")
            return
        finally:
            self._last_run_end_ns = time.time_ns()
        for line in result.error_output.splitlines():
            log.info("  %s", line)
        if result.status == 0:
            log.info("%s: the command succeeded", path_as_text(path))
            self._finish(due, file, None)
        elif not self._stop.is_set():
            self._finish(due, file, _explain_failure(result, seconds))

    def _finish(self, due: DueCommand, file: sa.Row | None, failure: str | None) -> None:
        """Take a command off the queue. This waits for the database, lest it be run twice."""
        if file and failure:
            log.warning("%s: %s", path_as_text(join_path(file.folder, file.name)), failure)
        while True:
            with suppress(DatabaseError):
                with self._database.write() as session:
                    if file and failure:
                        command_queue.record_failure(session, due.content_id, file.id, failure)
                    else:
                        command_queue.remove_command(session, due.content_id)
                return
            if self._stop.wait(_RETRY_SECONDS):
                return
