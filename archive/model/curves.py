"""Light curves, as they are asked for and as formats give them."""

from typing import Literal, NamedTuple, get_args

Quantity = Literal["magnitude", "flux"]
QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)
MAGNITUDES = "mag"


class Comparison(NamedTuple):
    """A comparison star, by its id in the files or by its ICRS degrees."""

    label: str
    star: int | None = None
    position: tuple[float, float] | None = None


class CurveRequest(NamedTuple):
    """What a light curve asks for, besides its filters. The numbers are ids within a file."""

    star: int | None = None
    aperture: int | None = None
    comparisons: tuple[Comparison, ...] = ()
    quantity: Quantity | None = None
    column: str | None = None  # of a table, in place of a quantity

    @property
    def is_by_id(self) -> bool:
        """Whether only files that number their stars can answer it."""
        return self.star is not None or bool(self.comparisons)


class Measurement(NamedTuple):
    """A brightness at mid-exposure, as an MJD in UTC. The unit of a magnitude is "mag"."""

    mjd: float
    value: float
    error: float | None
    unit: str
    band: str | None = None
    source: str | None = None  # what was measured
    label: str = ""  # for the axis of a plot, where the unit does not say enough
    bjd_tdb: float | None = None  # if left out, it is worked out from the position
    position: tuple[float, float] | None = None  # by default, that of its observation

    @property
    def quantity(self) -> Quantity:
        return "magnitude" if self.unit == MAGNITUDES else "flux"
