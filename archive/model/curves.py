"""Light curves, as they are asked for and as formats give them."""

from typing import Literal, NamedTuple, get_args

Quantity = Literal["magnitude", "flux"]
QUANTITIES: tuple[Quantity, ...] = get_args(Quantity)
MAGNITUDES = "mag"


class CurveRequest(NamedTuple):
    """What a light curve asks for, besides its filters. The numbers are ids within a file."""

    star: int | None = None
    aperture: int | None = None
    comparison: int | None = None
    quantity: Quantity | None = None


class Measurement(NamedTuple):
    """A brightness at mid-exposure, as an MJD in UTC. The unit of a magnitude is "mag"."""

    mjd: float
    value: float
    error: float | None
    unit: str
    band: str | None = None
    source: str | None = None  # what was measured
    label: str = ""  # for the axis of a plot, where the unit does not say enough

    @property
    def quantity(self) -> Quantity:
        return "magnitude" if self.unit == MAGNITUDES else "flux"
