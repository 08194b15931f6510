"""This module words an observation's values for `show`, beside the cards that they came from."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from archive.model.observations import Observation, Origin
from archive.sky import times


def spelled(observation: Observation) -> dict[str, str]:
    """Return the time, the position and the exposure as text, where they are known."""
    texts = {}
    if observation.mjd_start is not None:
        start, end = (
            times.iso(observation.mjd_start),
            times.iso(observation.mjd_end or observation.mjd_start),
        )
        same_day = end.removeprefix(start.partition(" ")[0]).strip()
        texts["time"] = start if end == start else f"{start} to {same_day}"
    if observation.ra is not None:
        texts["position"] = f"{observation.ra:.5f} {observation.dec:+.5f}"
    if observation.exposure is not None:
        texts["exposure"] = f"{observation.exposure:.10g} s"
    return texts


def fixed(observation: Observation, cards: Mapping[str, str]) -> Iterator[Origin]:
    """Return the origins for a format whose specification fixes the card for each value."""
    values = {"name": ", ".join(observation.names), **spelled(observation)}
    return (
        Origin(observation.part, role, value, cards[role])
        for role, value in values.items()
        if value
    )
