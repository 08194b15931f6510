"""This module limits how large a query may grow between its text and the database's plan.

Operands are repeated in three places. Functions such as LOG test their argument before they use
it; the compiler reads a condition on shapes more than once; and both databases put a subquery's
expression wherever its column is named. Nested, each of these grows exponentially.
"""

from __future__ import annotations

import sqlalchemy as sa

from archive.errors import UsageError
from archive.store.db.time_limits import TimeLimit

# A term is one node of SQLAlchemy's tree, such as a name, a number, an operator or a bracket.
MAX_TERMS = 300_000
TERMS_PER_TABLE = 500
TERMS_PER_COLUMN = 5
_MEMBERS_PER_TERM = 20  # A member is a character of a text, or an id in a list.


class TermBudget:
    """A budget counts the terms of one query, as if every repetition were written out."""

    def __init__(self, allowance: TimeLimit | None) -> None:
        self.spent = 0
        self._allowance = allowance
        # Each element is kept beside its count, so that no other can take its id.
        self._counted: dict[int, tuple[sa.ClauseElement, int]] = {}

    def spend(self, terms: int) -> None:
        """Add to the count, and stop a query that is too large, too late or abandoned."""
        self.spent += terms
        if self.spent > MAX_TERMS:
            raise UsageError(
                f"the query is too complex: written out in full, it has over {MAX_TERMS:,} terms",
                remedy="Nest fewer functions and subqueries, or upload a long list as a table",
            )
        if self._allowance:
            self._allowance.check()

    def spend_remainder(self, element: sa.ClauseElement, spent_before: int) -> None:
        """Spend what an element has beyond the terms that were spent while it was built."""
        self.spend(max(spent_before + self.count_terms(element) - self.spent, 0))

    def record_size(self, element: sa.ClauseElement, terms: int) -> None:
        """Record the size of what an element stands for, where its own tree does not show it."""
        self._counted[id(element)] = element, terms

    def count_terms(self, element: sa.ClauseElement) -> int:
        """Count an element's terms, visiting each shared part only once."""
        if id(element) not in self._counted:
            count = 1 + sum(map(self.count_terms, element.get_children()))
            if isinstance(element, sa.BindParameter):
                if element.literal_execute or isinstance(element.value, str):
                    count += len(element.value or ()) // _MEMBERS_PER_TERM
            self.record_size(element, count)
        return self._counted[id(element)][1]
