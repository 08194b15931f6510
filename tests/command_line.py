"""This module runs the `archive` command. A new process costs a second, so most runs get none."""

import contextlib
import functools
import io
import json
import logging
import subprocess
import sys
import warnings
from unittest import mock

COMMAND = [sys.executable, "-m", "archive"]


@functools.cache
def _entry_point():
    """Return a function that runs any command. Earlier releases import this module too."""
    from archive.cli.run import load_commands, run

    load_commands()
    return run


def _show_warning(message, category, filename, lineno, *_):
    sys.stderr.write(warnings.formatwarning(message, category, filename, lineno))


@contextlib.contextmanager
def _like_a_new_process(arguments, stdin, stdout, stderr):
    """Give the command its own streams, log and warnings, and undo what it sets for a process."""
    log = logging.getLogger("archive")
    level = log.level
    with (
        mock.patch.multiple(sys, argv=arguments, stdin=stdin, stdout=stdout, stderr=stderr),
        mock.patch.multiple(log, handlers=[], propagate=log.propagate),
        mock.patch.multiple("gc", freeze=mock.DEFAULT, set_threshold=mock.DEFAULT),
        warnings.catch_warnings(),
    ):
        warnings.resetwarnings()
        for hidden in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", hidden)
        warnings.showwarning = _show_warning
        try:
            yield
        finally:
            log.setLevel(level)


def _stream(text="", errors="strict"):
    return io.TextIOWrapper(io.BytesIO(text.encode()), "utf-8", errors)


def _text_of(stream):
    stream.seek(0)
    return stream.read()


def _run_in_this_process(arguments, cwd=".", input=""):
    arguments = ["archive", *arguments]
    entry_point, stdout, stderr = _entry_point(), _stream(), _stream(errors="backslashreplace")
    status = 0
    with contextlib.chdir(cwd), _like_a_new_process(arguments, _stream(input), stdout, stderr):
        try:
            entry_point()
        except SystemExit as ending:
            status = ending.code
    return subprocess.CompletedProcess(arguments, status, _text_of(stdout), _text_of(stderr))


def run(*arguments, db=None, status=0, process=False, **options):
    """Run the command, check its exit status, and return what it printed.

    The options are those of `subprocess.run`. The command gets a process of its own if one of
    them needs that, or if `process` is true, as it must be in a test of locks or of start-up.
    """
    arguments = [*map(str, arguments), *(["--db", str(db)] if db else [])]
    if process or options.keys() - {"cwd", "input"}:
        command = [*COMMAND, *arguments]
        done = subprocess.run(command, capture_output=True, text=True, timeout=120, **options)
    else:
        done = _run_in_this_process(arguments, **options)
    assert "Traceback" not in done.stderr and "in its own code" not in done.stderr, done.stderr
    assert done.returncode == status, done.stderr
    return done


def listed(*arguments, **options):
    """Return the rows that a command lists, as dictionaries."""
    return json.loads(run(*arguments, "--format", "json", **options).stdout)
