"""Comparison stars, alone or as an ensemble."""

from __future__ import annotations

import math
from collections.abc import Sequence

from archive.formats.cmunipack import find_star
from archive.formats.cmunipack.frames import PIXELS, Frame, Point, Skipped, Star
from archive.formats.file_access import Holdings, Key
from archive.model.curves import Comparison

Magnitude = tuple[float, float | None]  # with its error


def _offset(frame: Frame, star: Star, other: Star) -> Point:
    (x, y), (x2, y2) = frame.in_reference(star), frame.in_reference(other)
    return x2 - x, y2 - y


class Comparer:
    """Finds one comparison star in each of the frames that show the variable.

    An id is that of the first matched frame, if possible one with a WCS. From there the star is
    followed by its place on the sky; or else by its id, if it keeps its offset from the variable.
    """

    def __init__(
        self, holdings: Holdings, asked: Comparison, found: Sequence[tuple[Frame, Star]]
    ) -> None:
        self.label, self._id = asked.label, asked.star
        self._baseline: Point | None = None
        position = asked.position
        ranked = sorted(found, key=lambda one: (not one[0].matched, not one[0].solved))
        for frame, star in ranked if asked.star is not None else ():
            if (other := frame.by_id(asked.star or 0)) and other != star:
                position, self._baseline = other.position, _offset(frame, star, other)
                break
        self._placed: dict[Key, Star | Skipped] = {}
        if position:
            among = [frame for frame, _ in found]
            placed = find_star.at_position(holdings, find_star.around(position), among)
            self._placed = {frame.key: star for frame, star in placed}

    def _by_id(self, frame: Frame, star: Star) -> Star:
        if self._id is None:
            raise Skipped(f"no WCS in its folder shows the comparison star {self.label}")
        if (other := frame.by_id(self._id)) is None:
            raise Skipped(f"it has no comparison star {self._id}")
        if other != star and not (
            self._baseline and math.dist(self._baseline, _offset(frame, star, other)) <= 2 * PIXELS
        ):
            raise Skipped(f"its star {self._id} is not the comparison star of the other frames")
        return other

    def find(self, frame: Frame, star: Star) -> Star:
        other = self._placed.get(frame.key) or self._by_id(frame, star)
        if isinstance(other, Skipped):
            raise Skipped(f"for the comparison, {self.label}: {other}")
        if other == star:
            raise Skipped(f"the comparison, {self.label}, is the star itself")
        return other


def ensemble(members: Sequence[Magnitude]) -> Magnitude:
    """C-Munipack's artificial comparison star, which has the mean of their intensities."""
    if len(members) == 1:
        return members[0]
    intensities = [10 ** (-0.4 * magnitude) for magnitude, _ in members]
    errors = [
        one * error
        for one, (_, error) in zip(intensities, members, strict=True)
        if error is not None
    ]
    total = sum(intensities)
    error = math.hypot(*errors) / total if len(errors) == len(members) else None
    return -2.5 * math.log10(total / len(members)), error
