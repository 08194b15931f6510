"""This module gives versions their labels, for `label` and for `ingest --label`."""

from __future__ import annotations

import logging
import re
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import sqlalchemy as sa

from archive.errors import IntegrityError, UsageError
from archive.formats.base import TypedText
from archive.formats.label_values import (
    check_label_keyword,
    explain_misfit,
    make_label,
    read_labels_in_name,
)
from archive.model.documents import Card, Value
from archive.model.labels import Labels, describes_column
from archive.store.catalogue import labels as stored
from archive.store.catalogue.labels import LabelState
from archive.store.content import documents, row_tables
from archive.store.db.session import MEMBERS, Session
from archive.store.schema import files, observations, versions
from archive.system.paths import (
    decode_path,
    join_path,
    name_of,
    path_as_text,
    split_path,
    split_suffix,
)

log = logging.getLogger("archive")

_PATH_FIELD = re.compile(r"\{(\w*)\}")
_CURRENT_VERSIONS = (
    sa.select(*files.c["folder", "name"], *versions.c["file_id", "version"])
    .add_columns(*versions.c[LabelState._fields])
    .join_from(files, versions, versions.c.file_id == files.c.id)
    .where(versions.c.version == files.c.version, versions.c.content_id.in_(MEMBERS))
)
_UNTIMED = sa.select(observations.c.id).filter_by(
    content_id=sa.bindparam("content_id"), label_key=0, mjd_start=None
)


def _read_path_fields(path: bytes) -> dict[str, str]:
    folder, name = split_path(path)
    stem, _ = split_suffix(path_as_text(name))
    return {"folder": path_as_text(name_of(folder)), "stem": stem}


class LabelTemplate(NamedTuple):
    """A template holds the labels to give to files. Some take their value from each file's path."""

    fixed: Labels = ()
    from_path: tuple[tuple[str, str], ...] = ()  # Each is a keyword, and a text with fields.

    def fill(self, path: bytes) -> Labels:
        """Return the labels for one file, or raise UsageError if its path gives a bad value."""
        fields, filled = _read_path_fields(path) if self.from_path else {}, []
        for keyword, text in self.from_path:
            value = TypedText(_PATH_FIELD.sub(lambda field: fields[field[1]], text))
            try:
                filled.append(make_label(keyword, value, is_from_path=True))
            except UsageError as error:
                raise UsageError(error.message, file=path_as_text(path)) from None
        return (*self.fixed, *filled)


def make_label_template(values: Mapping[str, Value]) -> LabelTemplate:
    """Check the labels that the user gave. In quotation marks, braces are mere text."""
    fixed, from_path = [], []
    for keyword, value in values.items():
        is_quoted = isinstance(value, TypedText) and value.quoted is not None
        fields = _PATH_FIELD.findall(value) if isinstance(value, str) and not is_quoted else []
        if unknown := set(fields) - _read_path_fields(b"").keys():
            raise UsageError(
                f"the label {keyword} has the unknown field {{{min(unknown)}}}",
                remedy="The fields are {folder} and {stem}",
            )
        if fields:
            check_label_keyword(keyword)
            from_path.append((keyword, str(value)))
        else:
            fixed.append(make_label(keyword, value))
    return LabelTemplate(tuple(fixed), tuple(from_path))


def merge_labels(*sets: Iterable[Card]) -> Labels:
    """Return all the labels in order. Of those with the same keyword, the last is kept."""
    by_keyword = {card.keyword: card for labels in sets for card in labels}
    return tuple(by_keyword[keyword] for keyword in sorted(by_keyword))


def check_labels_fit(session: Session, content_id: int, labels: Labels, path: str) -> None:
    """Refuse labels that make no sense together, or that describe columns which a file lacks."""
    layout = None
    if any(describes_column(card.keyword) for card in labels):
        parts = documents.read_part_rows(session, content_id)
        record = next((part.record for part in parts if part.record and part.number >= 0), None)
        layout = row_tables.unpack_layout(record) if record else None
    if fault := explain_misfit(labels, layout):
        raise UsageError(fault, file=path)


def label_new_versions(
    session: Session, fill: Callable[[bytes], Labels], content_ids_by_path: Mapping[bytes, int]
) -> None:
    """Label the versions that an ingest has just stored. Labels that they inherited are kept."""
    states, sets = {}, {}
    content_ids = sorted(set(content_ids_by_path.values()))
    rows = session.execute_for_members(_CURRENT_VERSIONS, content_ids)
    known = stored.read_label_sets(session, (row.label_key for row in rows))
    for row in rows:
        if (path := join_path(row.folder, row.name)) not in content_ids_by_path:
            continue
        state = LabelState.of_version(row)
        try:
            if (inherited := state.find_labels(known)) is None:
                raise stored.make_damage_error(path_as_text(path))
            labels = merge_labels(fill(path), inherited)
            check_labels_fit(session, content_ids_by_path[path], labels, path_as_text(path))
        except (UsageError, IntegrityError) as error:
            log.warning("Stored without the new labels: %s", error)
            continue
        if (key := stored.compute_label_key(labels)) != state.label_key:
            states[row.file_id, row.version] = state.changed_to(key, rejected=state.rejected)
            sets[key] = labels
    stored.write_labels(session, sets.values())
    stored.set_label_states(session, states)


def label_dates_in_names(session: Session, content_ids_by_path: Mapping[bytes, int]) -> None:
    """Give DATE-OBS to each of these files whose start is in its name, but not in its cards.

    The index of a content cannot depend on a name, which may change. A label stays with the file.
    """
    dates = {
        path: labels
        for path, content_id in content_ids_by_path.items()
        if (labels := read_labels_in_name(decode_path(name_of(path))))
        and session.first(_UNTIMED, content_id=content_id)
    }
    if dates:
        dated = {path: content_ids_by_path[path] for path in dates}
        label_new_versions(session, dates.__getitem__, dated)
