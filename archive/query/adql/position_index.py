"""The index of positions, as ADQL uses it: it gives the ids of the observations that may match."""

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
from archive.store.index.observations import OF_SUMMARIES, REACH_DEGREES

if TYPE_CHECKING:
    from archive.sky.intersections import Finder

MOST_LISTED = 250_000  # ids in a statement
_SEEN = schema.observations.alias("placed").c
_ANY_DATASET = sa.select(schema.runs.c.first_id).where(schema.runs.c.dataset.is_not(None)).limit(1)


def among(ids: sa.ColumnElement, listed: Sequence[int]) -> sa.ColumnElement[bool]:
    """Neither database takes a subquery into the branches of a union, but both take a list."""
    return ids.in_(sa.bindparam(None, listed, sa.BigInteger, literal_execute=True))


class Places:
    def __init__(self, session: Session, *, of_datasets: bool) -> None:
        self._session, self._of_datasets = session, of_datasets
        self.has_runs = (
            bool(session.all(_ANY_DATASET)) if of_datasets else large_tables.exist(session)
        )

    def _classes(self, *, by_footprint: bool) -> dict[int, float]:
        """How far from its position an observation of each class can be met."""
        offsets = (0, OF_SUMMARIES) if self._of_datasets else (0,)
        reaches = {n + more: reach for more in offsets for n, reach in enumerate(REACH_DEGREES)}
        return reaches if by_footprint else dict.fromkeys(reaches, 0.0)

    def _single(self, cone: Cone, *, by_footprint: bool) -> sa.Select:
        classes = self._classes(by_footprint=by_footprint)
        covers = {
            r: healpix.cover(cone.ra, cone.dec, cone.radius + r) for r in set(classes.values())
        }
        inside = (
            _SEEN.reach.in_([n for n in classes if classes[n] == reach])
            & _SEEN.pixel.between(*ends)
            for reach, cover in covers.items()
            for ends in cover
        )
        return sa.select(_SEEN.id).where(sa.or_(*inside))

    def _in_cone(self, cone: Cone, *, by_footprint: bool) -> list[int] | None:
        single = self._single(cone, by_footprint=by_footprint).limit(MOST_LISTED + 1)
        sources = (
            large_tables.in_cone(self._session, cone)
            if self.has_runs
            else large_tables.Candidates()
        )
        return None if sources.whole is None else [*sources.ids, *self._session.column(single)]

    def lookup(self, ids: sa.ColumnElement, cone: Cone) -> sa.ColumnElement[bool]:
        """A test that all whose position is in the cone pass."""
        if not self.has_runs:
            return ids.in_(self._single(cone, by_footprint=False))
        listed = self._in_cone(cone, by_footprint=False)
        return sa.true() if listed is None or len(listed) > MOST_LISTED else among(ids, listed)

    def near(self, finder: Finder, *, by_footprint: bool) -> list[int] | None:
        """Those that may meet any of some shapes. None if they are too many to list."""
        found: list[int] | None = []
        if len(finder.shapes) == 1 and finder.crowds:
            ra, dec = map(float, shapes.angles(finder.shapes.centres[0]))
            cone = Cone(ra, dec, float(finder.shapes.reaches[0]))
            found = self._in_cone(cone, by_footprint=by_footprint)
        elif finder.crowds:
            classes = self._classes(by_footprint=by_footprint)
            found = crossmatch_batch.placed_near(
                self._session, finder.crowds, classes, self.has_runs
            )
        return None if found is None or len(found) > MOST_LISTED else found
