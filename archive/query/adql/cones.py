"""A fixed cone in a query, as a lookup in the index of positions."""

from __future__ import annotations

from itertools import islice

import sqlalchemy as sa

from archive.errors import UsageError
from archive.model.filters import Cone, Filters
from archive.query import observed, packed
from archive.sky import healpix
from archive.store import schema
from archive.store.observations import REACH_DEGREES
from archive.store.session import Session

_MOST_LISTED = 100_000  # ids in a statement


def lookup(session: Session, ids: sa.ColumnElement, cone: Cone) -> sa.ColumnElement[bool] | None:
    """A test on observations' ids that all in the cone pass; None if too many would."""
    seen = schema.observations.alias().c
    reach = seen.reach.in_(range(len(REACH_DEGREES)))
    inside = (reach & seen.pixel.between(*pixels) for pixels in healpix.cover(*cone))
    single = sa.select(seen.id).where(sa.or_(*inside))
    if not packed.exist(session):
        return ids.in_(single)
    # Neither database takes a subquery into the branches of a union, but both take a list.
    sources = packed.in_cone(session, cone)
    listed = [*sources.ids, *session.column(single.limit(_MOST_LISTED + 1))]
    if sources.whole is None or len(listed) > _MOST_LISTED:
        return None
    return ids.in_(sa.bindparam(None, listed, sa.BigInteger, literal_execute=True))


def touching(session: Session, ids: sa.ColumnElement, cone: Cone) -> sa.ColumnElement[bool]:
    """The exact test that an observation's footprint, or else its position, meets the cone."""
    found = observed.matches(session, Filters(cone=cone), observed.by_file)
    listed = list(islice((row.id for row, _ in found if row.ra is not None), _MOST_LISTED + 1))
    if len(listed) > _MOST_LISTED:
        raise UsageError(f"over {_MOST_LISTED:,} regions meet this circle; use s_ra and s_dec")
    return ids.in_(sa.bindparam(None, listed, sa.BigInteger, literal_execute=True))
