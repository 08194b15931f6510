"""This module lets code that goes through files one by one have their rows read together.

A statement costs far more than a row does. So the rows of a batch are read ahead, and the same code
then finds them in the session. Whatever was not read ahead, it gets from the database as ever.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import groupby
from operator import itemgetter

import sqlalchemy as sa

from archive.store.db.session import MEMBERS, Session

_MAX_ROWS_AHEAD = 50_000  # If a batch has more rows of one kind, none of them is read ahead.


class Lookup:
    """A lookup gives the rows of a query that have one key, in the order of further columns.

    The query must select the key. Only a transaction that writes nothing may read ahead.
    """

    def __init__(self, query: sa.Select, key: sa.ColumnElement, *order: sa.ColumnElement) -> None:
        self._query, self._key, self._order = query, key, order

    @cached_property
    def _select_one(self) -> sa.Select:
        return self._query.where(self._key == sa.bindparam("lookup_key")).order_by(*self._order)

    @cached_property
    def _select_many(self) -> sa.Select:
        return self._query.where(self._key.in_(MEMBERS)).order_by(self._key, *self._order)

    def read_ahead(self, session: Session, keys: Iterable[object]) -> Sequence[sa.Row]:
        """Read the rows of these keys, in place of those that were read ahead before."""
        session.cache.pop(self, None)
        wanted = list(dict.fromkeys(keys))
        rows = session.execute_for_members(self._select_many.limit(_MAX_ROWS_AHEAD), wanted)
        if len(rows) >= _MAX_ROWS_AHEAD:
            return ()
        position = next(n for n, one in enumerate(self._query.selected_columns) if one is self._key)
        found: dict[object, Sequence[sa.Row]] = dict.fromkeys(wanted, ())
        found.update((key, list(own)) for key, own in groupby(rows, itemgetter(position)))
        session.cache[self] = found
        return rows

    def find_ahead(self, session: Session, key: object) -> Sequence[sa.Row] | None:
        """Return a key's rows if they were read ahead, and otherwise None."""
        found = session.cache.get(self)
        return None if found is None else found.get(key)

    def read(self, session: Session, key: object) -> Sequence[sa.Row]:
        rows = self.find_ahead(session, key)
        return session.all(self._select_one, lookup_key=key) if rows is None else rows

    def stream(self, session: Session, key: object) -> Iterable[sa.Row]:
        """Give what `read` gives, for a key whose rows may be too many to hold."""
        rows = self.find_ahead(session, key)
        return session.stream(self._select_one, lookup_key=key) if rows is None else rows

    def read_several(self, session: Session, keys: Iterable[object]) -> list[sa.Row]:
        """Return the rows of several keys. Those of one key follow each other."""
        found, wanted = session.cache.get(self, {}), dict.fromkeys(keys)
        rows = [row for key in wanted for row in found.get(key, ())]
        missing = [key for key in wanted if key not in found]
        return rows + session.execute_for_members(self._select_many, missing) if missing else rows

    def read_first(self, session: Session, key: object) -> sa.Row | None:
        return next(iter(self.read(session, key)), None)


def forget_rows_ahead(session: Session) -> None:
    """Drop all that was read ahead, so that each key is looked up by itself again."""
    for lookup in [key for key in session.cache if isinstance(key, Lookup)]:
        del session.cache[lookup]
