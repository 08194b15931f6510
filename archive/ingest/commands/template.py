"""This module reads the command that `watch --exec` is given."""

from __future__ import annotations

import math
import os
import re
import shutil
from collections.abc import Sequence
from typing import NamedTuple

from archive.errors import UsageError
from archive.system import local_paths, programs
from archive.system.local_paths import use_slashes
from archive.system.paths import name_of

_PATH_FIELD = "{}"
_SHELL_OPERATOR = re.compile(r"\|\|?|&&?|[0-9&]?[<>]{1,2}(&[0-9])?")
_SHELL = re.compile(r"(ba|da|z|k|c|tc|fi)?sh")
_SCRIPT_OPTION = re.compile(r"-[a-z]*c")
# These read all their further words as code, except that PowerShell with -File runs a file.
_WINDOWS_SHELL = re.compile(r"(cmd|powershell|pwsh)(\.exe)?", re.I)
_POWERSHELL_FILE = re.compile(r"((?!\{\}|\0[-/]c).)*\0-file\0[^\0{]+\.ps1\0", re.I | re.S)
_USE_A_SHELL = (
    """For a shell, pass the path as an argument: sh -c 'first "$1" && second "$1"' sh {}, """
    "or on Windows steps.bat {}"
)


class CommandTemplate(NamedTuple):
    """A command template has the words of a command, and the time that it may take."""

    words: tuple[str, ...]
    seconds: float

    def fill(self, path: bytes) -> list[str]:
        return [
            word.replace(_PATH_FIELD, local_paths.spell_for_programs(path)) for word in self.words
        ]


def _split_command(command: str) -> list[str]:
    try:
        words = programs.split_command(command)
    except ValueError as error:
        raise UsageError(f"cannot be split into words: {error}", option="--exec") from None
    # Here a word keeps its quotation marks, so a quoted ">" is left to be an argument.
    spelled = re.findall(r"""(?:"[^"]*"|'[^']*'|\S)+""", command)
    if operator := next(filter(_SHELL_OPERATOR.fullmatch, spelled), None):
        raise UsageError(
            f"runs no shell, so it cannot use {operator}", option="--exec", remedy=_USE_A_SHELL
        )
    return [os.path.expanduser(word) if word.startswith("~/") else word for word in words]


def _has_path_in_script(words: Sequence[str]) -> bool:
    """Return whether a shell would read the path as code, as in `sh -c 'cp {} x'`."""
    if _WINDOWS_SHELL.fullmatch(name_of(use_slashes(words[0]))):
        command = "\0".join(words)
        return _PATH_FIELD in command and not _POWERSHELL_FILE.match(command)
    return any(
        _SHELL.fullmatch(name_of(program))
        and _SCRIPT_OPTION.fullmatch(option)
        and _PATH_FIELD in script
        for program, option, script in zip(words, words[1:], words[2:], strict=False)
    )


def parse_command(
    command: str | Sequence[str | os.PathLike[str]], seconds: float
) -> CommandTemplate:
    """Return the template of a command, or raise UsageError if it could never run safely."""
    words = (
        _split_command(command)
        if isinstance(command, str)
        else [os.fspath(word) for word in command]
    )
    if not words or any("\0" in word for word in words):
        raise UsageError("needs a command, such as 'solve-field {}'", option="--exec")
    if not shutil.which(words[0]):
        raise UsageError(f"names {words[0]}, which is no program that can be run", option="--exec")
    if _has_path_in_script(words):
        raise UsageError(
            "has {} inside a shell's script, where a file's name would be run as code",
            option="--exec",
            remedy=_USE_A_SHELL,
        )
    if not 0 < seconds < math.inf:
        raise UsageError("must be more than 0 seconds", option="--exec-timeout")
    return CommandTemplate(tuple(words), seconds)
