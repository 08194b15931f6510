"""The values of an observation as `show` gives them, beside the cards that they came from."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from archive.model.observations import Observation, Origin
from archive.sky import times


def spelled(one: Observation) -> dict[str, str]:
    """Its time, position and exposure, where it has them."""
    found = {}
    if one.mjd_start is not None:
        start, end = times.iso(one.mjd_start), times.iso(one.mjd_end or one.mjd_start)
        same_day = end.removeprefix(start.partition(" ")[0]).strip()
        found["time"] = start if end == start else f"{start} to {same_day}"
    if one.ra is not None:
        found["position"] = f"{one.ra:.5f} {one.dec:+.5f}"
    if one.exposure is not None:
        found["exposure"] = f"{one.exposure:.10g} s"
    return found


def fixed(one: Observation, cards: Mapping[str, str]) -> Iterator[Origin]:
    """For a format whose specification says where each role is."""
    values = {"name": ", ".join(one.names), **spelled(one)}
    return (Origin(one.part, role, value, cards[role]) for role, value in values.items() if value)
