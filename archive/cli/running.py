"""One run of the command, and how its failures are told."""

from __future__ import annotations

import logging
import os
import sys
from typing import Annotated

import typer

import archive
from archive.cli import adding, keeping, looking, searching, writing  # noqa: F401  (they register commands)
from archive.cli.app import app, say
from archive.errors import ArchiveError, IncompleteError, IntegrityError


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


def _version(asked: bool) -> None:
    if asked:
        print(f"Skyledger {archive.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Show the release.")
    ] = False,
) -> None:
    pass


def run() -> None:
    # Building every command would take longer than a search does.
    asked = [
        entry
        for entry in app.registered_commands
        if [entry.callback and entry.callback.__name__] == sys.argv[1:2]
    ]
    if asked:
        app.registered_commands, app.registered_groups = asked, []
    logger = logging.getLogger("archive")
    logger.addHandler(_Messages())
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        try:
            app(prog_name="archive")
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        _quiet_exit()
    except SystemExit as ending:
        if isinstance(ending.__context__, BrokenPipeError):
            _quiet_exit()
        raise
    except IncompleteError as error:
        for failure in error.failures:
            say(failure)
        sys.exit(1)
    except (ArchiveError, OSError, MemoryError) as error:
        say(f"archive: {error or 'out of memory'}")
        sys.exit(1 if isinstance(error, IntegrityError) else 2)


def _quiet_exit() -> None:
    """The reader has all that it wants, as with `| head`."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    sys.exit(0)
