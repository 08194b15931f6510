"""What a search asks for, as plain data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

LACKABLE = ("name", "time", "position")


class Cone(NamedTuple):
    """In ICRS degrees."""

    ra: float
    dec: float
    radius: float


class Condition(NamedTuple):
    keyword: str
    operator: str  # a comparison, "exists" or "absent"
    value: str = ""
    quoted: bool = False


class Target(NamedTuple):
    """Names of one object, the first being its own, and its ICRS degrees."""

    names: tuple[str, ...]
    position: tuple[float, float] | None = None

    @property
    def label(self) -> str:
        if self.names or not self.position:
            return self.names[0]
        return "{:.6f} {:+.6f}".format(*self.position)


@dataclass(frozen=True, eq=False)
class TargetList:
    targets: Sequence[Target]
    radius: float  # degrees


class Picks(NamedTuple):
    """What an earlier search found. A version is a file's id and a number."""

    versions: frozenset[tuple[int, int]]
    rows: frozenset[tuple[int, int, int, int | None]] | None  # a version, a part and a row


@dataclass(frozen=True)
class Filters:
    names: tuple[str, ...] = ()
    added_names: int = 0  # the last so many are further names of the others
    after: float | None = None
    before: float | None = None
    night: int | None = None  # the MJD of the evening's date
    cone: Cone | None = None
    pixel: tuple[int, int] | None = None
    wavelengths: tuple[float, float] | None = None  # nm
    bands: tuple[str, ...] = ()  # with wildcards, as are instruments
    instruments: tuple[str, ...] = ()
    types: tuple[str, ...] = ()
    products: tuple[str, ...] = ()
    spectral_kinds: tuple[str, ...] = ()  # of these, only the observations that have wavelengths
    with_tables: bool = False  # only the files that have one
    kinds: tuple[str, ...] = ()
    conditions: tuple[Condition, ...] = ()
    globs: tuple[str, ...] = ()
    statuses: tuple[str, ...] = ()
    lacks: tuple[str, ...] = ()  # any of these, from LACKABLE
    file_ids: tuple[int, ...] = ()
    not_kinds: tuple[str, ...] = ()
    folders: tuple[bytes, ...] = ()  # at any depth below one of these
    version: int | None = None
    current: bool = False  # leaves out earlier versions that hold other observations
    rows: tuple[Condition, ...] = ()  # on the columns of tables
    targets: TargetList | None = None
    picks: Picks | None = None
    observation_ids: Sequence[int] | None = None
    broad: bool = False  # each of `conditions` may match many files, so each is looked up
    narrow: bool = False  # leaves out the matches that are Loose

    @property
    def typed_names(self) -> tuple[str, ...]:
        return self.names[: len(self.names) - self.added_names]

    def title(self) -> str:
        place = self.cone and f"RA {self.cone.ra:.5f}°, Dec {self.cone.dec:+.5f}°"
        return ", ".join(self.typed_names) or place or ""

    def during(self, mjd: float) -> bool:
        """Whether an instant lies between `after` and `before`."""
        late_enough = self.after is None or mjd >= self.after
        return late_enough and (self.before is None or mjd < self.before)

    @property
    def on_object(self) -> bool:
        return bool(self.names or self.cone)

    @property
    def on_time(self) -> bool:
        return self.after is not None or self.before is not None or self.night is not None

    @property
    def on_observations(self) -> bool:
        listed = self.targets or self.observation_ids is not None
        placed = self.on_object or self.pixel or self.on_time
        spectral = self.wavelengths or self.spectral_kinds
        described = self.bands or self.instruments or self.types or self.products
        return bool(placed or self.rows or listed or spectral or described)

    @property
    def on_content(self) -> bool:
        """Whether they can tell the versions of a file apart."""
        of_file = self.conditions or self.kinds or self.statuses or self.lacks
        return bool(self.on_observations or of_file or self.picks)
