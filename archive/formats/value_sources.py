"""This module words an observation's values for `show`, beside the cards that they came from."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from archive.model.observations import Observation, ValueOrigin
from archive.sky import times


def spell_observation(observation: Observation) -> dict[str, str]:
    """Return the time, the position and the exposure as text, where they are known."""
    texts = {}
    if observation.mjd_start is not None:
        start, end = (
            times.format_mjd(observation.mjd_start),
            times.format_mjd(observation.mjd_end or observation.mjd_start),
        )
        same_day = end.removeprefix(start.partition(" ")[0]).strip()
        texts["time"] = start if end == start else f"{start} to {same_day}"
    if observation.ra is not None:
        texts["position"] = f"{observation.ra:.5f} {observation.dec:+.5f}"
    if observation.exposure is not None:
        texts["exposure"] = f"{observation.exposure:.10g} s"
    return texts


def fixed_origins(observation: Observation, cards: Mapping[str, str]) -> Iterator[ValueOrigin]:
    """Return the origins for a format whose specification fixes the card for each value."""
    values = {"name": ", ".join(observation.names), **spell_observation(observation)}
    return (
        ValueOrigin(observation.part, role, value, cards[role])
        for role, value in values.items()
        if value
    )
