"""This module writes the template of a header file, and reads the file that the user completed."""

from __future__ import annotations

import logging
import os
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence

from archive.errors import UsageError
from archive.formats.assignments import APPENDED_KEYWORDS
from archive.formats.base import TypedText
from archive.formats.builders.keywords import Keyword
from archive.formats.table_files.decoding import DecodedText, decode_head
from archive.model import units
from archive.model.arguments import Path
from archive.model.blobs import BytesBlob
from archive.model.documents import Header, Value, normal_keyword
from archive.system import disk
from archive.system.local_paths import make_absolute

log = logging.getLogger("archive")

_MAX_BYTES = 1 << 20
_LINE_WIDTH = 100
_TO_PLAIN_CHARACTERS = str.maketrans("‘’“”−\xa0", "''\"\"- ")  # Word processors write these.
_COMMENTARY_LINE = re.compile(rf"({'|'.join(APPENDED_KEYWORDS)})\b\s*=?(.*)", re.I)
_QUOTED_VALUE = re.compile(r"""('(?:[^']|'')*'|"[^"]*")\s*(?:[/#].*)?""")
_NUMBER_OR_LOGICAL = re.compile(r"([-+]?[\d.,]+(?:[ed][-+]?\d+)?|[TF]|)(?:(?:^|\s+)[/#].*)?", re.I)
_COMMENT_START = re.compile(r"\s#(?:\s|$)|\s/(?:\s|$)")
_NEEDS_NO_QUOTES = re.compile(r"[^\s'\"#/]+(?: [^\s'\"#/]+)*")


def _parse_value(text: str) -> TypedText:
    """Return the text after an equals sign, without a comment that starts with # or /."""
    if quoted := _QUOTED_VALUE.fullmatch(text):
        inner = quoted[1][1:-1].replace("''", "'") if text[0] == "'" else quoted[1][1:-1]
        return TypedText(f"'{inner.rstrip()}'")
    if text.startswith(("'", '"')):
        raise UsageError("its quotation marks do not match")
    if plain := _NUMBER_OR_LOGICAL.fullmatch(text):
        return TypedText(plain[1])
    starts = [found.start() for found in _COMMENT_START.finditer(text)]
    # A unit such as erg / s has slashes that start no comment.
    candidates = [text[:end].strip() for end in (*starts, len(text))]
    longest_unit = (one for one in reversed(candidates[1:]) if units.is_known_unit(one))
    return TypedText(next(longest_unit, candidates[0]))


def _parse_line(line: str) -> tuple[str, TypedText]:
    if commentary := _COMMENTARY_LINE.fullmatch(line):
        return commentary[1].upper(), TypedText(commentary[2].strip())
    keyword, equals, value = line.partition("=")
    if not (equals and keyword.strip()):
        raise UsageError(f"{line[:40]!r} is not of the form KEY = VALUE")
    return normal_keyword(keyword), _parse_value(value.strip())


def _read_lines(path: Path) -> list[str]:
    try:
        with open(disk.to_native(make_absolute(path)), "rb") as stream:
            raw = stream.read(_MAX_BYTES + 1)
    except OSError as error:
        raise UsageError(f"it cannot be read: {error.strerror}") from None
    if len(raw) > _MAX_BYTES or decode_head(raw) is None:
        raise UsageError("it is not a short text of KEY = VALUE lines")
    text = "".join(DecodedText(BytesBlob(raw)).pieces()).translate(_TO_PLAIN_CHARACTERS)
    return [line.strip() for line in re.split(r"\r\n|\r|\n", text)]


def read_header_file(path: Path, keywords: Sequence[Keyword]) -> dict[str, Value]:
    """Return the values of a file of KEY = VALUE lines. A line without a value gives none."""
    values: dict[str, Value] = {}
    declared, name = {keyword.name: keyword for keyword in keywords}, os.fspath(path)
    try:
        lines = _read_lines(path)
    except UsageError as error:
        raise error.amend(file=name) from None
    for number, line in enumerate(lines, 1):
        if not line or line.startswith("#") or line == "END":
            continue
        try:
            key, typed = _parse_line(line)
            value = declared[key].require(typed) if typed and key in declared else typed
        except UsageError as error:
            cause = error.message.reworded(f"line {number}: {error.cause}")
            raise UsageError(cause, file=name) from None
        if not typed:
            continue
        if key in values and key in APPENDED_KEYWORDS:
            value = TypedText(f"{values[key]}\n{value}")
        elif values.get(key, value) != value:
            log.warning("%s: line %d replaces the earlier value of %s", name, number, key)
        values[key] = value
    return values


def spell_value(value: Value) -> str:
    """Return a value as a header file spells it."""
    if isinstance(value, bool):
        return "T" if value else "F"
    if not isinstance(value, str) or _NEEDS_NO_QUOTES.fullmatch(value):
        return str(value)
    return "'{}'".format(" ".join(value.splitlines()).replace("'", "''"))


class _Tally:
    """A tally notes which values the files of a delivery have for one keyword."""

    def __init__(self) -> None:
        self.first: Value = None
        self.known = 0
        self.differs = False

    def add(self, value: Value) -> None:
        if value is not None:
            self.first = value if self.first is None else self.first
            self.differs |= value != self.first
            self.known += 1


def _comment_lines(text: str) -> list[str]:
    return textwrap.wrap(text, _LINE_WIDTH, initial_indent="# ", subsequent_indent="# ")


def _keyword_lines(keyword: Keyword, tally: _Tally, files: int, *, is_asked: bool) -> Iterator[str]:
    optional = "" if keyword.is_mandatory else " It is optional."
    yield from _comment_lines(f"{keyword.describe()}.{optional}")
    if tally.known == files and tally.differs:
        yield f"# Each file has its own {keyword.name}."
    elif tally.known == files:
        yield f"{keyword.name} = {spell_value(tally.first)}"
    else:
        if tally.known:
            users = "the others" if keyword.is_per_file else "all"
            yield from _comment_lines(
                f"It is known for {tally.known:,} of the {files:,} files, as in "
                f"{spell_value(tally.first)}. A value here is for {users}."
            )
        yield f"{keyword.name} =" if is_asked else f"# {keyword.name} ="


def write_template(
    kind: str, keywords: Sequence[Keyword], known: Iterable[Header], others: Header
) -> str:
    """Return a header file with the values that all the files to be built have in common.

    `others` are further keywords that the user has given.
    """
    tallies, files = {keyword.name: _Tally() for keyword in keywords}, 0
    for values in known:
        files += 1
        for name, tally in tallies.items():
            tally.add(values.get(name))
    lines = _comment_lines(f"Fill in the empty values, for `archive build {kind} --header FILE`.")
    # Where some values are mandatory, only their lines are left empty. The others are comments.
    has_mandatory = any(keyword.is_mandatory for keyword in keywords)
    headings = {
        False: "These values are written into every file.",
        True: "These values are used only where the records or their labels state none.",
    }
    for is_per_file, heading in headings.items():
        if group := [keyword for keyword in keywords if keyword.is_per_file == is_per_file]:
            lines += ["", f"### {heading}"]
        for keyword in group:
            is_asked, tally = keyword.is_mandatory or not has_mandatory, tallies[keyword.name]
            lines += ["", *_keyword_lines(keyword, tally, max(files, 1), is_asked=is_asked)]
    lines += ["", "### These further keywords are written into every file.", ""] if others else []
    for name, value in others.items():
        if isinstance(value, TypedText):  # It is kept as it was typed, so that 5 stays a number.
            lines += (f"{name} = {line}" for line in value.split("\n"))
        else:
            lines.append(f"{name} = {spell_value(value)}")
    return "\n".join([*lines, ""])
