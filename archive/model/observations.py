"""What the index knows of a file."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from enum import IntFlag
from itertools import repeat
from typing import TYPE_CHECKING, NamedTuple

from archive.model.frame_types import FrameType, Product, Setup

if TYPE_CHECKING:
    import numpy as np

Corner = tuple[float, float]
Patch = tuple[Corner, Corner, Corner, Corner]


class Loose(IntFlag):
    """What of an observation is too weak a reason to forget or edit its file. It is stored."""

    ALL = 1
    NAME = 2
    POSITION = 4
    FOOTPRINT = 8
    TIME = 16


class Observation(NamedTuple):
    """One mention of an object, an interval or a position: ICRS degrees, MJD in UTC, seconds."""

    part: int
    row: int | None = None
    names: tuple[str, ...] = ()  # the first is the one shown
    ra: float | None = None
    dec: float | None = None
    mjd_start: float | None = None
    mjd_end: float | None = None
    exposure: float | None = None
    band: str | None = None
    instrument: str | None = None
    night: int | None = None  # yyyymmdd, where the file itself names the night
    longitude: float | None = None  # of the site, degrees east
    footprint: tuple[Patch, ...] = ()
    wavelength_min: float | None = None  # nm
    wavelength_max: float | None = None
    resolving_power: float | None = None
    loose: int = 0  # flags of Loose
    inferred: tuple[str, ...] = ()  # further names, which the file does not state; all are loose
    type: FrameType | None = None
    product: Product | None = None
    setup: Setup | None = None
    facility: str | None = None  # the telescope or the observatory
    level: int | None = None  # of calibration, as in ObsCore
    # These two are set by `formats/obscore_datasets.py`.
    dataset: int | None = None  # for a row of ObsCore: its number among those of its part and row
    is_summary: bool = False  # it stands for others in ObsCore, and no search finds it


class Origin(NamedTuple):
    """The cards that one value of an observation came from, for people."""

    part: int
    role: str  # name, time, position or exposure
    value: str
    cards: str


def listed(values: np.ndarray) -> list[float | None]:
    """With None for NaN."""
    missing = values != values
    if not missing.any():
        return values.tolist()
    held = values.astype(object)
    held[missing] = None
    return held.tolist()


class Sources(NamedTuple):
    """The observations of some rows of a table, as columns. NaN and "" are missing values.

    A column that is None has the value of `shared` throughout. A row may occur more than once.
    """

    shared: Observation
    total: int  # the rows of the whole table
    rows: np.ndarray
    names: Sequence[list[str] | np.ndarray] = ()  # texts, or whole numbers above zero
    ra: np.ndarray | None = None
    dec: np.ndarray | None = None
    mjd_start: np.ndarray | None = None
    mjd_end: np.ndarray | None = None
    exposure: np.ndarray | None = None
    night: np.ndarray | None = None
    band: list[str] | None = None
    # The least and the greatest of each row. Only the range of `shared` is kept of a large table.
    wavelengths: tuple[np.ndarray, np.ndarray] | None = None

    def numbers(self) -> dict[str, np.ndarray]:
        """Those numeric columns that it has."""
        names = "ra", "dec", "mjd_start", "mjd_end", "exposure", "night"
        return {name: values for name in names if (values := getattr(self, name)) is not None}

    def texts(self) -> list[list[str]]:
        """Its columns of names."""
        return [
            one if isinstance(one, list) else list(map(str, one.tolist())) for one in self.names
        ]

    def one_by_one(self) -> Iterator[Observation]:
        own: dict[str, Sequence[object]] = {"row": self.rows.tolist()}
        own |= {name: listed(values) for name, values in self.numbers().items()}
        if self.night is not None:
            own["night"] = [night and int(night) for night in listed(self.night)]
        if self.names:
            own["names"] = [tuple(filter(None, row)) for row in zip(*self.texts(), strict=True)]
        if self.wavelengths is not None:
            own["wavelength_min"], own["wavelength_max"] = map(listed, self.wavelengths)
        if self.band is not None:
            own["band"] = [band or self.shared.band for band in self.band]
        columns = (own.get(name, repeat(value)) for name, value in self.shared._asdict().items())
        return map(Observation._make, zip(*columns, strict=False))
