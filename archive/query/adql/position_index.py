"""This module finds in the position index the ids of the observations that may match a shape."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import sqlalchemy as sa

from archive.model.filters import Cone
from archive.query.filters import large_tables
from archive.query.search import crossmatch_batch
from archive.sky import healpix, shapes
from archive.store import schema
from archive.store.db.session import Session
from archive.store.index.observations import REACH_DEGREES, SUMMARY_REACH_OFFSET

if TYPE_CHECKING:
    from archive.sky.intersections import ShapeIndex

MAX_LISTED_IDS = 250_000  # One statement may list this many ids.
_OBSERVATION = schema.observations.alias("placed").c
_ANY_DATASET_RUN = (
    sa.select(schema.runs.c.first_id).where(schema.runs.c.dataset.is_not(None)).limit(1)
)


def build_id_test(ids: sa.ColumnElement, listed: Sequence[int]) -> sa.ColumnElement[bool]:
    """Return the test that `ids` is one of the listed ids, which are written into the statement.

    Both databases push a list down into the branches of a union, but neither does so with a
    subquery.
    """
    return ids.in_(sa.bindparam(None, listed, sa.BigInteger, literal_execute=True))


class PositionIndex:
    """This class looks up positions, both of single observations and in the runs of large tables.

    If `of_datasets` is set, it serves ivoa.obscore, and also finds the rows that summarise a table.
    """

    def __init__(self, session: Session, *, of_datasets: bool) -> None:
        self._session, self._of_datasets = session, of_datasets
        self.has_runs = (
            bool(session.all(_ANY_DATASET_RUN))
            if of_datasets
            else large_tables.has_large_tables(session)
        )

    def _list_reach_classes(self, *, by_footprint: bool) -> dict[int, float]:
        """Return how many degrees an observation of each size class may extend from its position.

        All are 0 unless `by_footprint` is set.
        """
        offsets = (0, SUMMARY_REACH_OFFSET) if self._of_datasets else (0,)
        reaches = {n + offset: reach for offset in offsets for n, reach in enumerate(REACH_DEGREES)}
        return reaches if by_footprint else dict.fromkeys(reaches, 0.0)

    def _select_single_ids(self, cone: Cone, *, by_footprint: bool) -> sa.Select:
        """Return the query for candidates among the observations that are in no run."""
        classes = self._list_reach_classes(by_footprint=by_footprint)
        covers = {
            r: healpix.cover_cone(cone.ra, cone.dec, cone.radius + r) for r in set(classes.values())
        }
        inside = (
            _OBSERVATION.reach.in_([n for n in classes if classes[n] == reach])
            & _OBSERVATION.pixel.between(*ends)
            for reach, cover in covers.items()
            for ends in cover
        )
        return sa.select(_OBSERVATION.id).where(sa.or_(*inside))

    def _find_in_cone(self, cone: Cone, *, by_footprint: bool) -> list[int] | None:
        """Return the ids of the candidates in a cone, or None if the runs hold too many."""
        single = self._select_single_ids(cone, by_footprint=by_footprint).limit(MAX_LISTED_IDS + 1)
        sources = (
            large_tables.find_in_cone(self._session, cone)
            if self.has_runs
            else large_tables.Candidates()
        )
        return None if sources.whole is None else [*sources.ids, *self._session.column(single)]

    def prefilter_cone(self, ids: sa.ColumnElement, cone: Cone) -> sa.ColumnElement[bool]:
        """Return a test on `ids` that every observation passes whose position is in the cone."""
        if not self.has_runs:
            return ids.in_(self._select_single_ids(cone, by_footprint=False))
        listed = self._find_in_cone(cone, by_footprint=False)
        return (
            sa.true()
            if listed is None or len(listed) > MAX_LISTED_IDS
            else build_id_test(ids, listed)
        )

    def find_near(self, finder: ShapeIndex, *, by_footprint: bool) -> list[int] | None:
        """Return the ids of the observations that may meet any of the finder's shapes.

        Return None if there are too many to list.
        """
        ids: list[int] | None = []
        if len(finder.shapes) == 1 and finder.position_sets:
            ra, dec = map(float, shapes.vectors_to_positions(finder.shapes.centres[0]))
            cone = Cone(ra, dec, float(finder.shapes.reaches[0]))
            ids = self._find_in_cone(cone, by_footprint=by_footprint)
        elif finder.position_sets:
            classes = self._list_reach_classes(by_footprint=by_footprint)
            ids = crossmatch_batch.find_ids_near(
                self._session, finder.position_sets, classes, self.has_runs
            )
        return None if ids is None or len(ids) > MAX_LISTED_IDS else ids
