"""This module merges the general keywords with those of the conventions, for one header."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from enum import IntEnum, StrEnum
from typing import Any

from archive.formats.fits.keywords.general import GENERAL
from archive.formats.fits.keywords.spec import Keywords, Numbered, Pair, Timing


class PlaceRank(IntEnum):
    """This ranks the positions in a header, best first. `Keywords` explains each."""

    SOURCE = 0
    TARGET = 1
    POINTING = 2
    WCS = 3
    CENTRE = 4


class ExposureRank(IntEnum):
    """This ranks the exposures in a header, best first."""

    TOTAL = 0
    EXPOSURE = 1
    DURATION = 2
    ONE_FRAME = 3
    ZERO = 4


class Role(StrEnum):
    """This says which instant of an observation a time gives."""

    START = "start"
    UNSAID = "moment"
    MIDDLE = "middle"
    END = "end"


_PLACES = {
    "sources": PlaceRank.SOURCE,
    "targets": PlaceRank.TARGET,
    "pointings": PlaceRank.POINTING,
    "centres": PlaceRank.CENTRE,
}
_TIMES = {"starts": Role.START, "moments": Role.UNSAID, "middles": Role.MIDDLE, "ends": Role.END}
_EXPOSURES = {
    "totals": ExposureRank.TOTAL,
    "exposures": ExposureRank.EXPOSURE,
    "durations": ExposureRank.DURATION,
}


def _keyword(entry: str | Numbered | Pair | Timing) -> str:
    return entry if isinstance(entry, str) else entry.keyword


class Vocabulary:
    """A vocabulary lists the keywords that are read in one header, best first.

    `own` are the conventions whose marks the header has. The general keywords come next, and then
    those of the `others` that are not private. The first to declare a keyword decides what it
    means.
    """

    def __init__(self, own: Sequence[Keywords] = (), others: Sequence[Keywords] = ()) -> None:
        self._trusted, self._others = (*own, GENERAL), others
        self.misleading = frozenset(keyword for one in own for keyword in one.misleading)
        self.epoch = next((one.epoch for one in own if one.epoch), None)
        self.implied = next((one for one in own if one.implied_name), None)
        self.bad_flags = next((one.bad_flags for one in own if one.bad_flags), 0)
        self.masks_the_good = any(one.masks_the_good for one in own)
        self.orders_exposures = any(one.exposures or one.totals for one in own)
        self.names = self._names()
        self.places = self._places()
        self.times = self._times()
        self.exposures = self._exposures()
        self.bands = list(dict.fromkeys(entry for _, entry, _ in self._declared("bands")))
        self.passbands = [entry for _, entry, _ in self._declared("passbands")]
        self.levels = [entry for _, entry, _ in self._declared("levels")]
        self.longitudes = [entry for _, entry, _ in self._declared("longitudes")]

    def _declared(self, *lists: str) -> Iterator[tuple[str, Any, bool]]:
        """Yield each entry of these lists of `Keywords`, between its list's name and a flag.

        The flag says that the entry is foreign: the header lacks its convention's marks.
        """
        for convention in (*self._trusted, *self._others):
            lent = convention not in self._trusted
            for name in lists:
                for entry in getattr(convention, name):
                    if not (lent and _keyword(entry) in convention.private):
                        yield name, entry, lent

    def _names(self) -> list[Numbered]:
        entries = (entry for _, entry, _ in self._declared("names"))
        return list(dict.fromkeys(Numbered(e) if isinstance(e, str) else e for e in entries))

    def _places(self) -> list[tuple[PlaceRank, Pair]]:
        found: dict[tuple[str, str], tuple[PlaceRank, Pair]] = {}
        for name, pair, _ in self._declared(*_PLACES):
            found.setdefault((pair.keyword, pair.latitude), (_PLACES[name], pair))
        return sorted(found.values(), key=lambda ranked: ranked[0])

    def _times(self) -> dict[str, tuple[Role, Timing]]:
        found: dict[str, tuple[Role, Timing]] = {}
        for name, entry, lent in self._declared(*_TIMES):
            found.setdefault(entry.keyword, (_TIMES[name], entry._replace(weak=entry.weak or lent)))
        return found

    def _exposures(self) -> dict[str, ExposureRank]:
        found: dict[str, ExposureRank] = {}
        for name, keyword, lent in self._declared(*_EXPOSURES):
            demoted = lent and name == "exposures"
            found.setdefault(keyword, ExposureRank.DURATION if demoted else _EXPOSURES[name])
        return found


GENERAL_ONLY = Vocabulary()
