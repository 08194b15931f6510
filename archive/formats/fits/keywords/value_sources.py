"""This module tells which cards gave each value of an observation, for `show`."""

from __future__ import annotations

from collections.abc import Iterator

from archive.formats import value_sources
from archive.formats.fits.keywords.hdu import Fact
from archive.formats.fits.keywords.observations import Group
from archive.model.observations import Observation, Origin

_FROM_ROWS = "the rows of its data"


def _origin(fact: Fact, role: str, value: str) -> Origin:
    cards = ", ".join(fact.keywords)
    return Origin(fact.part, role, value, f"{cards} ({fact.how})" if fact.how else cards)


def explain(group: Group, indexed: Observation) -> Iterator[Origin]:
    """Yield the source of an observation's names, time, position and exposure.

    `indexed` is the group's observation after its tables were read. A value that differs from the
    headers' is credited to the rows.
    """
    named = [*group.names.values(), *(f for k, f in group.inferred.items() if k not in group.names)]
    yield from (_origin(fact, "name", fact.value) for fact in named)
    if not group.names:
        yield from (Origin(indexed.part, "name", name, _FROM_ROWS) for name in indexed.names)
    facts: dict[str, Fact | None] = {
        "time": group.interval,
        "position": group.place(),
        "exposure": group.exposure,
    }
    by_cards = value_sources.spelled(group.observation())
    for role, value in value_sources.spelled(indexed).items():
        if (fact := facts[role]) and value == by_cards[role]:
            yield _origin(fact, role, value)
        else:
            yield Origin(indexed.part, role, value, _FROM_ROWS)
