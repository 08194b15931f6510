"""This module implements --layout, which names exported files as in {object}/{band}/{name}."""

from __future__ import annotations

import logging
import os
import re
from collections.abc import Iterator, Sequence
from itertools import groupby, islice

import sqlalchemy as sa

from archive.errors import UsageError
from archive.model.filters import Filters
from archive.model.frame_types import CALIBRATION_FRAME_TYPES
from archive.model.results import Cell
from archive.query.reports import group_keys
from archive.query.search.files import find_matches
from archive.query.search.observations import replace_null
from archive.store.catalogue.files import Version
from archive.store.db.session import Session
from archive.store.index.selects import Index
from archive.store.schema import files, versions
from archive.system.file_sets import fold_path
from archive.system.local_paths import use_slashes
from archive.system.paths import decode_path, is_absolute, join_path, split_suffix

log = logging.getLogger("archive")

UNKNOWN = "unknown"
_FILE_NAME_FIELDS = ("name", "stem", "suffix")
_FIELD = re.compile(r"\{([^{}]*)\}")
# A path, or Windows and its disks, would not take these as part of a name.
_UNSAFE = re.compile(r'[\x00-\x1f\x7f/\\:*?"<>|\ud800-\udfff]|^[. ]|[. ]$')
_DEVICE = re.compile(r"con|prn|aux|nul|(com|lpt)\d", re.I)
_MAX_VALUE_BYTES, _MAX_STEM_BYTES = 100, 220  # A whole name may have 255 bytes.
_BATCH_FILES = 2000


def _shorten(text: str, max_bytes: int) -> str:
    return (
        text
        if len(raw := os.fsencode(text)) <= max_bytes
        else raw[:max_bytes].decode(errors="ignore")
    )


def _safe_name(value: Cell) -> str:
    """Turn a value into a safe part of one name, so that header text can never make a path."""
    text = f"{value:.12g}" if isinstance(value, float) else "" if value is None else str(value)
    safe = _UNSAFE.sub("_", _shorten(text.strip(), _MAX_VALUE_BYTES)) or UNKNOWN
    return f"{safe}_" if _DEVICE.fullmatch(safe) else safe


def _order_by_content(index: Index) -> Sequence[sa.ColumnElement]:
    in_file = replace_null(index.c.row, -1), index.c.part, replace_null(index.c.id, 0)
    return index.c.content_id, files.c.id, versions.c.version, *in_file


class PathPattern:
    """A path pattern gives each exported file a distinct path below --to."""

    def __init__(self, pattern: str) -> None:
        pattern = use_slashes(pattern)
        pieces = [piece for piece in pattern.split("/") if piece not in ("", ".")]
        if is_absolute(pattern) or pattern.startswith("~") or ".." in pieces or not pieces:
            raise UsageError(
                "is a path below --to, such as {object}/{band}/{name}", option="--layout"
            )
        if re.search(r"[{}\0]", re.sub(r"\{\s*[^{}/\s][^{}/]*\}", "", pattern)):
            raise UsageError(
                f"needs a name in braces for each field, unlike {pattern!r}", option="--layout"
            )
        named = [word.strip().lower() in _FILE_NAME_FIELDS for word in _FIELD.findall(pieces[-1])]
        _, suffix = split_suffix(_FIELD.sub("x", pieces[-1]))
        is_a_folder = pattern.endswith("/") or not (any(named) or suffix)
        self._pieces = [*pieces, "{name}"] if is_a_folder else pieces
        words = (
            word
            for word in _FIELD.findall(pattern)
            if word.strip().lower() not in _FILE_NAME_FIELDS
        )
        self._facets = list(dict.fromkeys([*map(group_keys.parse_facet, words), "type"]))
        self._groups: dict[tuple[int, int], tuple[Cell, ...]] = {}
        self._noted: set[str] = set()
        self._files: set[str] = set()
        self._folders: set[str] = set()
        self._first_at: dict[tuple[str, int], str] = {}  # The keys are a folder and a content's id.
        self._reached: dict[tuple[str, str, bool], int] = {}  # Each name last got this number.

    def prepare(self, session: Session, choices: Sequence[Filters]) -> None:
        """Load the values of the pattern's fields, from each file's first matching observation."""
        group_keys.check_facets(session, self._facets)
        self._values = group_keys.Grouper(session, self._facets)
        rows = (row for one in choices for row, _ in find_matches(session, one, _order_by_content))
        firsts = (next(own) for _, own in groupby(rows, lambda row: (row.file_id, row.version)))
        while batch := list(islice(firsts, _BATCH_FILES)):
            keys = ((row.file_id, row.version) for row in batch)
            self._groups.update(zip(keys, self._values.assign_groups(batch), strict=True))

    def _name_value(self, facet: str, value: Cell) -> str:
        """Return a value as part of a name, and note the first change to each field's text."""
        name = _safe_name(value)
        if isinstance(value, str) and value.strip() not in ("", name) and facet not in self._noted:
            self._noted.add(facet)
            log.info(
                "In {%s}, a value such as %s is written as %s, so that any disk can take the name.",
                facet,
                value.strip(),
                name,
            )
        return name

    def _filled(self, version: Version, name: str) -> Iterator[str]:
        """Yield each folder's name and then the file's, with the fields filled in."""
        group = self._groups.get(version.key)
        values = (
            dict(zip(self._facets, self._values.spell_group(group), strict=True)) if group else {}
        )
        if values.get("type") in CALIBRATION_FRAME_TYPES and values.get("object") is None:
            values["object"] = "calibration"
        own = dict(zip(_FILE_NAME_FIELDS, (name, *split_suffix(name)), strict=True))
        texts = {facet: self._name_value(facet, value) for facet, value in values.items()}
        texts["kind"] = version.kind

        def filled(field: re.Match[str]) -> str:
            word = field[1].strip()
            return (
                own[word.lower()]
                if word.lower() in own
                else texts.get(group_keys.parse_facet(word), UNKNOWN)
            )

        for piece in self._pieces:
            stem, suffix = split_suffix(_FIELD.sub(filled, piece))
            yield (_shorten(stem, _MAX_STEM_BYTES) if stem.strip(".") or suffix else "_") + suffix

    def _free(self, folder: str, name: str, *, is_file: bool) -> str:
        """Return a path in a folder, numbered if need be. Only two folders may share a path."""
        stem, suffix = split_suffix(name)
        number = self._reached.get((folder, name, is_file), 1)
        while True:
            path = join_path(folder, f"{stem}-{number}{suffix}" if number > 1 else name)
            key = fold_path(path)
            if key not in self._files and not (is_file and key in self._folders):
                return path
            self._reached[folder, name, is_file] = number = number + 1

    def place(self, version: Version, name: bytes) -> bytes:
        """Return a path that no earlier file was given. A second frame.fits is frame-2.fits."""
        *folders, last = self._filled(version, decode_path(name))
        folder = ""
        for piece in folders:
            folder = self._free(folder, piece, is_file=False)
            self._folders.add(fold_path(folder))
        path = self._free(folder, last, is_file=True)
        self._files.add(fold_path(path))
        first = self._first_at.setdefault((folder, version.content_id), path)
        if first != path and version.key in self._groups:
            log.warning("%s is a copy of %s. Stack only one of them.", path, first)
        return os.fsencode(path)
