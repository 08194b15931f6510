"""This module implements `label`, which changes the labels of files and rejects bad ones.

Every change is worked out and checked before the first is made, so a bad label changes nothing.
"""

from __future__ import annotations

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from fnmatch import fnmatchcase
from itertools import chain
from typing import NamedTuple

import sqlalchemy as sa

from archive import formats
from archive.edit.headers import spell_value
from archive.errors import UsageError
from archive.formats.assignments import Assignments, parse_assignments
from archive.formats.label_values import parse_titles
from archive.ingest import label_index, label_workers
from archive.ingest.label_index import ReadyObservations
from archive.ingest.labels import LabelTemplate, check_labels_fit, make_label_template, merge_labels
from archive.model.arguments import Texts
from archive.model.filters import Filters
from archive.model.labels import Labels
from archive.model.results import LabelChange
from archive.query.filters.parse import parse_keywords
from archive.query.search.files import find_version_keys
from archive.store.catalogue import labels as stored
from archive.store.catalogue.labels import LabelState
from archive.store.db.database import Database
from archive.store.db.session import MEMBERS, Session
from archive.store.index import observations
from archive.store.schema import contents, files, versions
from archive.system.paths import join_path

log = logging.getLogger("archive")

_FILES_PER_COMMIT = 900
_REJECTED = "rejected"  # The list of changes shows the mark under this name, in lower case.
_VERSIONS = (
    sa.select(*files.c["path", "folder", "name"], contents.c.kind)
    .add_columns(*versions.c[("file_id", "version", "lineage", "content_id", *LabelState._fields)])
    .join_from(files, versions, versions.c.file_id == files.c.id)
    .join(contents, contents.c.id == versions.c.content_id)
    .where(files.c.id.in_(MEMBERS), versions.c.findable)
    .order_by(files.c.path, versions.c.version)
)
_KEYS_OF_CONTENTS = sa.select(*versions.c["content_id", "label_key"]).where(
    versions.c.content_id.in_(MEMBERS), versions.c.findable
)


class LabelRequest(NamedTuple):
    template: LabelTemplate
    deletes: Sequence[str]  # These may hold wildcards.
    rejected: bool | None  # None leaves the mark as it is.


class _PlannedChange(NamedTuple):
    version: sa.Row
    labels: Labels
    state: LabelState
    listed: list[LabelChange]


def parse_label_request(
    sets: Assignments, deletes: Texts | None, titles: Texts | None, *, reject: bool, accept: bool
) -> LabelRequest:
    values, removed = parse_titles(titles) | parse_assignments(sets), parse_keywords(deletes)
    if reject and accept:
        raise UsageError("give either --reject or --accept")
    if not (values or removed or reject or accept):
        raise UsageError(
            "say what to change, with --set KEY=VALUE, --delete KEY, --titles, --reject or --accept"
        )
    if both := values.keys() & set(removed):
        raise UsageError(f"{min(both)} cannot be both set and deleted")
    return LabelRequest(make_label_template(values), removed, reject if reject or accept else None)


def _list_changes(version: sa.Row, old: Labels, new: Labels, rejected: bool) -> list[LabelChange]:
    before, after = ({card.keyword: card for card in labels} for labels in (old, new))
    values = {
        keyword: [
            spell_value(side[keyword].value) if keyword in side else None
            for side in (before, after)
        ]
        for keyword in sorted(before.keys() | after.keys())
        if ascii(before.get(keyword)) != ascii(after.get(keyword))
    }
    if rejected != version.rejected:
        values[_REJECTED] = [spell_value(bool(version.rejected)), spell_value(rejected)]
    return [LabelChange(version.path, version.version, key, *pair) for key, pair in values.items()]


def _plan_change(
    session: Session, version: sa.Row, sets: Mapping[int, Labels], asked: LabelRequest
) -> _PlannedChange | None:
    state = LabelState.of_version(version)
    found = state.find_labels(sets)
    old, is_damaged = found or (), found is None
    if is_damaged and "*" not in asked.deletes:
        raise stored.make_damage_error(version.path)
    kept = (
        card for card in old if not any(fnmatchcase(card.keyword, key) for key in asked.deletes)
    )
    new = merge_labels(kept, asked.template.fill(join_path(version.folder, version.name)))
    rejected = bool(state.rejected) if asked.rejected is None else asked.rejected
    listed = _list_changes(version, old, new, rejected)
    if is_damaged:
        listed.insert(0, LabelChange(version.path, version.version, "*", "(damaged)", None))
    if not listed:
        return None
    if new != old:
        check_labels_fit(session, version.content_id, new, version.path)
    changed = state.changed_to(stored.compute_label_key(new), rejected=rejected)
    return _PlannedChange(version, new, changed, listed)


def _read_versions(session: Session, keys: Sequence[tuple[int, int]]) -> list[sa.Row]:
    wanted = set(keys)
    rows = session.execute_for_members(_VERSIONS, sorted({file_id for file_id, _ in keys}))
    return [row for row in rows if (row.file_id, row.version) in wanted]


def _read_last_versions(session: Session, earlier: Sequence[sa.Row]) -> list[sa.Row]:
    """Return these versions as they are now. One that has grown since is replaced by the new."""
    wanted = {(row.file_id, row.lineage) for row in earlier}
    rows = session.execute_for_members(_VERSIONS, sorted({row.file_id for row in earlier}))
    return [row for row in rows if (row.file_id, row.lineage) in wanted]


def _plan_changes(
    session: Session, chosen: Sequence[sa.Row], asked: LabelRequest
) -> list[_PlannedChange]:
    for kind in {row.kind for row in chosen}:
        formats.require_format(kind)
    sets = stored.read_label_sets(session, (row.label_key for row in chosen))
    return [change for row in chosen if (change := _plan_change(session, row, sets, asked))]


def _commit_changes(
    session: Session, planned: Sequence[_PlannedChange], ready: ReadyObservations
) -> None:
    sets = {change.state.label_key: change.labels for change in planned}
    stored.write_labels(session, sets.values())
    states = {(change.version.file_id, change.version.version): change.state for change in planned}
    stored.set_label_states(session, states)
    former = {(change.version.content_id, change.version.label_key) for change in planned}
    content_ids = sorted({content_id for content_id, _ in former})
    in_use = set(map(tuple, session.execute_for_members(_KEYS_OF_CONTENTS, content_ids)))
    observations.delete_labelled(session, former - in_use)
    label_index.index_labelled_versions(session, content_ids, ready=ready)


def _list_new_labels(planned: Sequence[_PlannedChange]) -> label_workers.Request:
    changed = (one for one in planned if one.state.label_key not in (0, one.version.label_key))
    return [(one.version.content_id, one.labels, one.version.path) for one in changed]


def label_files(
    database: Database, filters: Filters, asked: LabelRequest, *, dry_run: bool
) -> Iterator[LabelChange]:
    """Change the labels of each matching file, and yield the changes once they are committed."""
    if not filters.is_selective:
        raise UsageError("name the files to label, or give filters; --path '*' takes all")
    with database.read() as session:
        keys = list(find_version_keys(session, replace(filters, current=not filters.on_content)))
        batches = [keys[n : n + _FILES_PER_COMMIT] for n in range(0, len(keys), _FILES_PER_COMMIT)]
        as_read = [_read_versions(session, batch) for batch in batches]
        plans = [_plan_changes(session, chosen, asked) for chosen in as_read]
    if any(one.labels and one.version.kind == formats.OTHER_KIND for one in chain(*plans)):
        log.warning("A file of the kind other has no observations: only --where finds its labels.")
    if dry_run:
        yield from (listed for change in chain(*plans) for listed in change.listed)
        return
    with closing(label_workers.read_ahead(database, list(map(_list_new_labels, plans)))) as found:
        for chosen, planned, ready in zip(as_read, plans, found, strict=True):
            if planned:
                with database.write(alone=True) as session:
                    if (now := _read_last_versions(session, chosen)) != chosen:  # One has changed.
                        planned = _plan_changes(session, now, asked)
                    _commit_changes(session, planned, ready)
            yield from (listed for change in planned for listed in change.listed)
    if any(plans):
        with database.write(alone=True) as session:
            stored.delete_unused_labels(session)
