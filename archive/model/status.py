"""What `show`, `status` and `coverage` give. They are public, and later releases may add keys."""

from typing import NamedTuple, NotRequired, TypedDict

from archive.model.results import Cell, Hit, Status


class Holding(TypedDict):
    kind: str | None
    status: Status
    files: int
    bytes: int
    absent: int


class Recent(TypedDict):
    id: int
    path: str
    time: str | None
    status: Status
    reason: str | None


class WatchedFolder(TypedDict):
    folder: str
    alive: bool
    state: str
    backlog: int
    last_arrival: str | None
    last_file: str | None
    failures: list[Recent]


class Lacking(TypedDict):
    """The number of archived files that have none."""

    name: int
    time: int
    position: int


class ArchiveStatus(TypedDict):
    """What `status` gives."""

    database: str
    database_bytes: int
    files: int
    versions: int
    observations: int
    holdings: list[Holding]
    watches: list[WatchedFolder]
    failures: list[Recent]
    lacking: Lacking
    arrays: str | None  # where they lie, unless that is the database
    arrays_bytes: int
    arrays_note: str | None  # what the user should know or do about them


class VersionEntry(TypedDict):
    version: int
    created: str | None
    change: str
    size: int
    sha256: str | None
    compression: str | None
    findable: bool  # it is current, or the last that holds another observation


class PartEntry(TypedDict):
    part: int | None  # None for a table that the format gathers from the cards
    name: str
    type: str
    cards: int
    shape: str
    size: int


class RoleEntry(TypedDict):
    """What searches take from a table."""

    part: int
    role: str  # name, position, time, end, exposure or band; or indexed, for how its rows count
    columns: str


class OriginEntry(TypedDict):
    """What searches take from a header."""

    part: int
    role: str  # name, time, position or exposure
    value: str
    cards: str


class CardEntry(TypedDict):
    keyword: str
    value: Cell
    comment: str


class FileDetails(TypedDict):
    """What `show` gives. `part` and `cards` are there if a part was asked for."""

    id: int
    path: str
    kind: str | None
    status: Status
    present: bool
    version: int | None
    size: int | None
    sha256: str | None
    healpix_nside: int | None
    healpix_pixnum: int | None
    reason: str | None
    moved_from: str | None
    versions: list[VersionEntry]
    parts: list[PartEntry]
    roles: list[RoleEntry]
    origins: list[OriginEntry]
    part: NotRequired[PartEntry]
    cards: NotRequired[list[CardEntry]]


class SkyCell(NamedTuple):
    """A place in a HEALPix pixel, and the pixel's observations. Nside is 16, or 8 if crowded."""

    ra: float
    dec: float
    observations: int


class Coverage(NamedTuple):
    """What `coverage` gives."""

    sky: list[SkyCell]
    days: dict[int, int]  # the observations that start on each day, by its MJD
    arrivals: list[Recent]  # the latest files


COUNTED = ("instrument", "band", "type", "product")


class ResultPage(NamedTuple):
    """What `browse` gives."""

    hits: list[Hit]
    total: int  # of all pages
    # For instrument, band, type and product: how many have each value, the commonest first.
    counts: dict[str, dict[str | None, int]]
    advice: str | None  # why nothing may match
