"""This module has the base SELECTs for files and observations, for searches and for users' SQL.

Existing archives keep them in views. If you change a column's SQL, raise `_EDITION` in
`store/content/views.py`.
"""

from collections.abc import Mapping
from types import SimpleNamespace

import sqlalchemy as sa

from archive.model.columns import FILE_LAYOUT, SEARCH_LAYOUT
from archive.sky.times import SECONDS_PER_DAY, UNIX_EPOCH_MJD
from archive.store.db.session import Session
from archive.store.index import nights, run_keys
from archive.store.schema import (
    aliases,
    cards,
    contents,
    files,
    observations,
    runs,
    sources,
    versions,
)

# These two need `contents` in the query, so no filter can use them. SIZE is before compression.
SIZE = sa.func.coalesce(contents.c.size, files.c.size)
SHA256 = sa.case((contents.c.complete, contents.c.digest))
FILES_AND_CONTENTS = files.outerjoin(contents, contents.c.id == files.c.content_id)
_CURRENT = versions.alias("current_version")
_OF_FILE = (_CURRENT.c.file_id == files.c.id) & (_CURRENT.c.version == files.c.version)

# Searches see a file's current version, and each earlier one that holds another observation.
FINDABLE = (versions.c.file_id == files.c.id) & versions.c.findable
IS_EARLIER = versions.c.version != files.c.version  # It is NULL for a file that has no version.
IS_CURRENT = ~sa.func.coalesce(IS_EARLIER, sa.false())
_OWN = contents.alias("own")


def _choose_by_version(current: sa.ColumnElement, earlier: sa.ColumnElement) -> sa.ColumnElement:
    """Return `current` for the current version, which spares a lookup, and else `earlier`."""
    content = sa.select(earlier).where(_OWN.c.id == versions.c.content_id).correlate(versions)
    return sa.case((IS_EARLIER, content.scalar_subquery()), else_=current)


KIND = _choose_by_version(files.c.kind, _OWN.c.kind)
STATUS = _choose_by_version(files.c.status, sa.case((_OWN.c.complete, "stored"), else_="indexed"))
# For the current version, this is the size that the original has on disk.
FILE_SIZE = _choose_by_version(files.c.size, _OWN.c.size)


def _if_current(column: sa.ColumnElement) -> tuple[sa.ColumnElement, sa.ColumnElement]:
    return column, sa.case((IS_CURRENT, column))


def _to_mjd(unix_time: sa.ColumnElement) -> sa.ColumnElement:
    return unix_time / SECONDS_PER_DAY + UNIX_EPOCH_MJD


def _or_false(flag: sa.ColumnElement) -> sa.ColumnElement:
    return sa.func.coalesce(flag, sa.false())


# Each column of `files` has one expression for the current version, which sees `files` and
# `contents`, and one for any findable version, which also sees `versions`.
_FILE_EXPRESSIONS: dict[str, tuple[sa.ColumnElement, sa.ColumnElement]] = {
    "id": (files.c.id, files.c.id),
    "path": (files.c.path, files.c.path),
    "kind": (files.c.kind, KIND),
    "status": (files.c.status, STATUS),
    "present": (files.c.present, files.c.present & IS_CURRENT),
    "version": (files.c.version, sa.func.coalesce(versions.c.version, files.c.version)),
    "size": (SIZE, SIZE),
    "sha256": (SHA256, SHA256),
    "healpix_nside": _if_current(files.c.healpix_nside),
    "healpix_pixnum": _if_current(files.c.healpix_pixnum),
    "reason": _if_current(files.c.reason),
    "ingested": (_to_mjd(_CURRENT.c.created), _to_mjd(versions.c.created)),
    "rejected": (_or_false(_CURRENT.c.rejected), _or_false(versions.c.rejected)),
}
_FILE_NAMES = (*FILE_LAYOUT.positional, *FILE_LAYOUT.added)
FILES = sa.select(*(_FILE_EXPRESSIONS[name][0].label(name) for name in _FILE_NAMES)).select_from(
    FILES_AND_CONTENTS.outerjoin(_CURRENT, _OF_FILE)
)
VERSIONS = sa.select(*(_FILE_EXPRESSIONS[name][1].label(name) for name in _FILE_NAMES))


class Index:
    """An index is a place where observations are stored, with the joins that reach their files.

    An observation counts once for each findable version that holds it.
    """

    def __init__(
        self,
        table: sa.FromClause,
        columns: Mapping[str, sa.ColumnElement],
        *,
        of_datasets: bool = False,
        leads: bool = False,
        has_versions: bool = False,
    ) -> None:
        """Describe an index. `columns` has those of `schema.observations` that searches use.

        If `leads` is set, the database must begin its plan with this index, and not with the
        versions. `has_versions` says that `table` is joined to the versions already.
        """
        self.columns, self.c = dict(columns), SimpleNamespace(**columns)
        shown = self.c.dataset.is_not(None) if of_datasets else self.c.is_summary.is_(None)
        content_id = self.c.content_id + 0 if leads else self.c.content_id
        is_its_own = sa.and_(
            versions.c.content_id == content_id, versions.c.label_key + 0 == self.c.label_key + 0
        )
        self.in_versions = table if has_versions else table.join(versions, is_its_own & shown)
        self.source = self.in_versions.join(files, FINDABLE)
        self.evening = nights.night_expression(self.c.night, self.c.mjd_start, self.c.longitude)
        # A column of `search` is the index's own, unless another expression is given here.
        self.expressions = expressions = self.columns | {
            "file_id": files.c.id,
            "path": files.c.path,
            "kind": KIND,
            "version": versions.c.version,
            "night": self.evening,
            "rejected": versions.c.rejected,
        }
        first = [expressions[name].label(name) for name in SEARCH_LAYOUT.positional]
        added = [expressions[name].label(name) for name in SEARCH_LAYOUT.added]
        self.hits = sa.select(*first, *added, versions.c.rejected).select_from(self.source)
        object_key = self.c.name_key.label("object_key")
        self.in_sql = sa.select(*first, object_key, *added).select_from(self.source)

    def ends_after(self, mjd: sa.ColumnElement) -> sa.ColumnElement[bool]:
        """Return the test that an observation lasts beyond a time, or starts no earlier."""
        return (self.c.mjd_end > mjd) | (self.c.mjd_start >= mjd)


def _own_or_shared(name: str, *between: sa.ColumnElement) -> sa.ColumnElement:
    return sa.func.coalesce(sources.c[name], *between, runs.c[name])


_PACKED_COLUMNS = {
    **{name: sources.c[name] for name in ("id", "object", "ra", "dec", "night")},
    "row": sa.func.coalesce(sources.c.row, sources.c.id - runs.c.first_id),
    **{
        name: runs.c[name]
        for name in ("content_id", "part", "loose", "instrument", "longitude")
        + ("wavelength_min", "wavelength_max", "type", "product")
        + ("facility", "level", "dataset", "is_summary", "label_key")
    },
    **{name: _own_or_shared(name) for name in ("mjd_start", "exposure", "band")},
    "mjd_end": _own_or_shared("mjd_end", sources.c.mjd_start),
    "name_key": sa.func.coalesce(sources.c.name_key, sources.c.object),
    # The pixel is rounded down to the start of its cell.
    "pixel": sources.c.cell.bitwise_lshift(sa.literal(run_keys.CELL_SHIFT, sa.Integer)),
    "footprint": sa.cast(sa.null(), sa.LargeBinary),
    **{name: sa.cast(sa.null(), sa.Text) for name in ("setup", "region")},
    **{name: sa.cast(sa.null(), sa.Double) for name in ("resolving_power", "diameter")},
}
_OF_RUN = sources.c.content_id + 0 == runs.c.content_id

SINGLE = Index(observations, dict(observations.c.items()))
_IN_ITS_RUN = sources.join(runs, _OF_RUN & sources.c.id.between(runs.c.first_id, runs.c.last_id))
PACKED = Index(_IN_ITS_RUN, _PACKED_COLUMNS)
# These equal PACKED, but adding zero leaves the database one way in: by sources' ids, or by runs.
PACKED_BY_ID = Index(
    sources.join(runs, _OF_RUN & (sources.c.id + 0).between(runs.c.first_id, runs.c.last_id)),
    _PACKED_COLUMNS,
)
PACKED_BY_RUN = Index(
    runs.join(sources, sources.c.id.between(runs.c.first_id + 0, runs.c.last_id + 0)),
    _PACKED_COLUMNS,
    leads=True,
)
# This counts each run as one observation, with what its sources share.
RUNS = Index(runs, {name: runs.c.get(name, sa.null()) for name in _PACKED_COLUMNS}, leads=True)
# These give the rows of ObsCore.
SINGLE_DATASETS = Index(observations, SINGLE.columns, of_datasets=True)
PACKED_DATASETS = Index(_IN_ITS_RUN, _PACKED_COLUMNS, of_datasets=True)

OBSERVATIONS = sa.union_all(SINGLE.in_sql, PACKED.in_sql)

ALIASES = sa.select(
    aliases.c.name, aliases.c.name_key.label("object_key"), *aliases.c["group_id", "ra", "dec"]
)

LABELS = (
    sa.select(files.c.id.label("file_id"), cards.c.keyword, cards.c.text.label("value"))
    .add_columns(*cards.c["number", "text", "type"])
    .join_from(files, _CURRENT, _OF_FILE)
    .join(cards, cards.c.block_id == _CURRENT.c.label_key)
    .where(_CURRENT.c.labelled.is_not(None))
)

_IN_RUNS = sa.select(sa.func.coalesce(sa.func.sum(runs.c.last_id - runs.c.first_id + 1), 0))
_SINGLY = sa.select(sa.func.count()).select_from(SINGLE.in_versions).where(versions.c.findable)


def count_observations(session: Session) -> int:
    return session.value(_SINGLY) + int(session.value(_IN_RUNS.select_from(RUNS.source)))
