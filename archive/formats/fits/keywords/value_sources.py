"""This module tells which cards gave each value of an observation, for `show`."""

from __future__ import annotations

from collections.abc import Iterator

from archive.formats import value_sources
from archive.formats.fits.keywords.hdu import Fact
from archive.formats.fits.keywords.observations import Group
from archive.model.observations import Observation, Origin

_FROM_ROWS = "the rows of its data"


def _origin(source: Fact, role: str, value: str) -> Origin:
    cards = ", ".join(source.keywords)
    return Origin(source.part, role, value, f"{cards} ({source.how})" if source.how else cards)


def explain(group: Group, indexed: Observation) -> Iterator[Origin]:
    """Yield the source of an observation's names, time, position and exposure.

    `indexed` is the group's observation after its tables were read. A value that differs from the
    headers' is credited to the rows.
    """
    named = [*group.names.values(), *(f for k, f in group.inferred.items() if k not in group.names)]
    yield from (_origin(source, "name", source.value) for source in named)
    if not group.names:
        yield from (Origin(indexed.part, "name", name, _FROM_ROWS) for name in indexed.names)
    sources: dict[str, Fact | None] = {
        "time": group.interval,
        "position": group.position(),
        "exposure": group.exposure,
    }
    by_cards = value_sources.spelled(group.observation())
    for role, value in value_sources.spelled(indexed).items():
        if (source := sources[role]) and value == by_cards[role]:
            yield _origin(source, role, value)
        else:
            yield Origin(indexed.part, role, value, _FROM_ROWS)
