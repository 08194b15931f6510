"""This module runs one command, and turns its failures into messages and an exit status."""

from __future__ import annotations

import logging
import sys
from importlib import import_module

import click

import archive
from archive.cli.app import app, discard_stdout, print_message
from archive.errors import ArchiveError, IncompleteError, IntegrityError, InternalError

# --help lists the commands in the order of these modules.
_MODULES = (
    "ingest", "maintain", "inspect", "search", "summary", "sql", "export", "build", "edit",
    "mount", "serve", "names",
)  # fmt: skip
# These import the least, so they are searched first for a command that has no module of its own.
_QUICK_MODULES = ("search", "inspect")
_INTERRUPTED_STATUS = 130  # A shell gives this status to a program that Ctrl-C ended.


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print_message(self.format(record))


click.version_option(
    archive.__version__, message="Skyledger %(version)s", help="Show the release."
)(app)


def load_commands(wanted: str | None = None) -> None:
    """Register commands until the wanted one is among them, or all if there is no such command.

    Importing them all takes longer than a search does.
    """
    for module in sorted(_MODULES, key=lambda name: (name != wanted, name not in _QUICK_MODULES)):
        import_module(f"archive.cli.{module}")  # The import registers its commands.
        if wanted in app.commands:
            return
    app.commands = dict(sorted(app.commands.items(), key=lambda item: _place_in_help(*item)))


def _place_in_help(name: str, command: click.Command) -> int:
    module = command.callback.__module__.rpartition(".")[2] if command.callback else name
    return _MODULES.index(module)


def run() -> None:
    """Run the command that `sys.argv` names, and exit with its status."""
    logger = logging.getLogger("archive")
    logger.addHandler(_Messages())
    logger.setLevel(logging.INFO)
    logger.propagate = False
    if sys.stdout is None:
        print_message("archive: standard output is closed. To discard it, use > /dev/null")
        sys.exit(2)
    try:
        try:
            # Click's own `main` would exit with 1 at Ctrl-C or a closed pipe. On Windows, it would
            # also expand every wildcard, even that of a quoted --path.
            with app.make_context("archive", sys.argv[1:]) as context:
                app.invoke(context)
        finally:
            sys.stdout.flush()
    except BrokenPipeError:
        _quiet_exit()
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED_STATUS)
    except click.exceptions.Exit as ending:
        sys.exit(ending.exit_code)
    except click.ClickException as error:
        error.show()
        sys.exit(error.exit_code)
    except IncompleteError as error:
        for failure in error.failures:
            print_message(failure)
        sys.exit(1)
    except (ArchiveError, OSError, MemoryError) as error:
        first, *details = error.message.lines() if isinstance(error, ArchiveError) else [str(error)]
        for line in (f"archive: {first or 'out of memory'}", *details):
            print_message(line)
        sys.exit(1 if isinstance(error, IntegrityError) else 2)
    except Exception as error:
        print_message(f"archive: {InternalError.from_exception(error)}")
        sys.exit(2)


def _quiet_exit() -> None:
    """End without a message, because the reader of the output has gone, as with `| head`."""
    discard_stdout()
    sys.exit(0)
