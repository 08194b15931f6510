"""The rows of listings. They are public: a later release may add fields, so use their names."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from pathlib import Path
from typing import IO, Annotated, Literal, TypeVar, get_args

Cell = bool | int | float | str | None
Status = Literal["stored", "indexed", "damaged", "unrecognised"]
STATUSES: tuple[Status, ...] = get_args(Status)
State = Literal[
    "damaged", "only indexed", "unrecognised", "left out", "changed", "never seen", "nothing"
]
Severity = Literal["error", "warning"]

# The annotation is the column's unit in a Table.
Degrees = Annotated[float | None, "deg"]
Arcseconds = Annotated[float | None, "arcsec"]
Mjd = Annotated[float | None, "d"]
Seconds = Annotated[float | None, "s"]
Nanometres = Annotated[float | None, "nm"]
Size = Annotated[int | None, "byte"]


def plain(value: object) -> Cell:
    """What a driver returned, as None, a bool, a number or text."""
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Decimal):
        return int(value) if value.is_finite() and value.as_tuple().exponent == 0 else float(value)
    return value.hex() if isinstance(value, bytes | memoryview) else str(value)


@dataclass(slots=True)
class FileEntry:
    """A file, with its newest version that matches. `keywords` holds what `columns` asked for."""

    id: int
    path: str
    kind: str | None
    status: Status
    present: bool
    version: int | None
    size: Size
    sha256: str | None
    healpix_nside: int | None
    healpix_pixnum: int | None
    reason: str | None
    keywords: Mapping[str, Cell] = field(default_factory=dict)


@dataclass(slots=True)
class Hit:
    """An observation that a search found. The fields with a default are set only on request."""

    file_id: int
    path: str
    kind: str
    part: int
    row: int | None
    object: str | None
    ra: Degrees
    dec: Degrees
    mjd_start: Mjd
    mjd_end: Mjd
    exposure: Seconds
    band: str | None
    instrument: str | None
    wavelength_min: Nanometres
    wavelength_max: Nanometres
    resolving_power: float | None
    version: int
    night: str | None
    type: str | None
    product: str | None
    separation: Arcseconds = None
    target: str | None = None
    target_row: int | None = None
    keywords: Mapping[str, Cell] = field(default_factory=dict)

    @property
    def mjd(self) -> float | None:
        """The middle of its interval."""
        if self.mjd_start is None or self.mjd_end is None:
            return None
        return (self.mjd_start + self.mjd_end) / 2


Match = TypeVar("Match", bound=Hit | FileEntry)


@dataclass(slots=True)
class Total:
    """One group of a summary. `group` has its value for each of `by`."""

    group: Mapping[str, Cell]
    files: int
    observations: int
    exposure: Annotated[float, "s"]


@dataclass(slots=True)
class Calibration:
    """A dark, a flat or a bias, and the number of the matching lights that it serves."""

    id: int
    path: str
    type: str
    lights: int
    version: int


@dataclass(slots=True)
class CurvePoint:
    """A brightness at mid-exposure. `source` says what was measured; `label` is for an axis."""

    mjd: Annotated[float, "d"]
    value: float
    error: float | None
    unit: str
    band: str | None
    path: str
    source: str | None
    label: str = ""
    bjd_tdb: Mjd = None


@dataclass(slots=True)
class FileFinding:
    """One way in which a file departs from its specification."""

    path: str
    part: int | None
    severity: Severity
    rule: str
    message: str


@dataclass(slots=True)
class Problem:
    """What `verify` found wrong with a version, a file on disk, or the database itself."""

    path: str
    version: int | None
    problem: str
    state: State = "damaged"


@dataclass(slots=True)
class Change:
    """One keyword or cell of an edit, or with `*` a deleted row. `version` is the new one."""

    path: str
    version: int
    part: int
    keyword: str
    old: str | None
    new: str | None
    row: int | None  # as it was numbered before


@dataclass(slots=True)
class Forgotten:
    """A version that `forget` deleted, or would delete."""

    id: int
    path: str
    version: int | None
    size: Size
    on_disk: bool


@dataclass(slots=True)
class SqlName:
    """A table that `sql` can query."""

    name: str
    rows: int
    description: str
    columns: str


@dataclass(slots=True)
class KnownObject:
    """The names of one object, with bars between them, and where the user says that it is."""

    aliases: str
    ra: Degrees
    dec: Degrees


@dataclass(slots=True)
class Written:
    """What became of one file of an export or an extract. With no `target`, nothing was made."""

    source: str
    target: Path | None = None
    error: str | None = None
    notes: tuple[str, ...] = ()
    written: bool = True  # false where the same file was already there
    errors_left: int = 0  # validation errors that a repair could not correct


@dataclass(slots=True)
class Download:
    """A file that `write` regenerates into a stream. If its hash fails, the end is held back."""

    name: str
    media_type: str
    size: Size  # unknown where it will be compressed
    write: Callable[[IO[bytes]], None]
