"""The terms in which a convention says what its keywords mean."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from archive.sky.times import DAY


class Numbered(NamedTuple):
    """A number in a catalogue: TICID = 123 is the name TIC 123."""

    keyword: str
    prefix: str = ""
    least: int = 1  # a smaller number is of another catalogue, or of none


class Pair(NamedTuple):
    """A longitude and a latitude. Sexagesimal text is understood whatever the unit."""

    keyword: str
    latitude: str
    # Of plain numbers, unless the comment says another. Packed is hhmmss.s and ddmmss.s.
    unit: Literal["degrees", "hours", "radians", "packed"] = "degrees"
    system: Literal["", "icrs", "b1950", "galactic"] = ""  # by default, the header's


class Date(NamedTuple):
    """A calendar date, with or without the time of day."""

    keyword: str
    scale: str = ""  # by default, the one in the comment, or else TIMESYS
    weak: bool = False  # it counts only where nothing else gives the time


class Clock(NamedTuple):
    """The time of day that goes with a date."""

    keyword: str
    in_seconds: bool = False  # as a plain number, which is otherwise hours
    scale: str = ""
    weak: bool = False


class Count(NamedTuple):
    """A time as a number. By default it is a Julian date, modified or not."""

    keyword: str
    unit: float = DAY  # in seconds
    zero: float = 0  # MJD
    plus: tuple[tuple[str, float], ...] = ()  # further terms, each with its unit
    if_comment: str = ""  # a word that its comment must have
    scale: str = ""
    weak: bool = False


class Epoch(NamedTuple):
    """What TSTART and a column of times count from, where no card gives a reference."""

    mjd: float | str  # or the keyword that holds it, or its Julian date
    unit: str = "d"  # unless TIMEUNIT says otherwise
    scale: str = ""  # unless TIMESYS does
    origin: Literal["", "barycentric", "heliocentric"] = ""  # unless TIMEREF says otherwise


class Between(NamedTuple):
    """The two ends of a passband, as wavelengths, frequencies or energies."""

    keyword: str
    other_end: str
    unit: str = ""
    unit_keyword: str = ""  # it outranks `unit`


class Around(NamedTuple):
    """The middle of a passband, and its width if a card gives one."""

    keyword: str
    width: str = ""
    unit: str = ""
    unit_keyword: str = ""
    widths: float = 1  # in the whole band


class Level(NamedTuple):
    """A card that shows how far the data were processed: ObsCore's 2 is calibrated, 3 combined."""

    keyword: str
    value: str = ""  # a regular expression to find in it, whatever the case
    level: int = 2


Timing = Date | Clock | Count


@dataclass(frozen=True, eq=False)
class Keywords:
    """What one field, mission or program means by its keywords. Each list has the best first.

    In a header that has one of the marks, they come before the general keywords. In any other
    they come after them, since files are copied and cut by tools that drop the marks.
    """

    # For each keyword, a regular expression to find in its value, whatever the case.
    marks: Mapping[str, str] = field(default_factory=dict)
    private: Sequence[str] = ()  # these mean something else in a header without the marks
    misleading: Sequence[str] = ()  # these do not mean here what they usually do

    names: Sequence[str | Numbered] = ()
    implied_name: str = ""  # of what all its files observe

    sources: Sequence[Pair] = ()  # one object among several that were observed at once
    targets: Sequence[Pair] = ()
    pointings: Sequence[Pair] = ()  # of the telescope, as a rule at its target
    centres: Sequence[Pair] = ()  # of a field, a plate or the mount; a WCS outranks them

    starts: Sequence[Timing] = ()
    moments: Sequence[Timing] = ()  # taken for the start, for want of one
    middles: Sequence[Timing] = ()
    ends: Sequence[Timing] = ()
    epoch: Epoch | None = None

    totals: Sequence[str] = ()  # of a stack
    exposures: Sequence[str] = ()
    durations: Sequence[str] = ()  # taken for the exposure, for want of one

    bands: Sequence[str] = ()
    passbands: Sequence[Between | Around] = ()
    longitudes: Sequence[str] = ()  # of the site
    levels: Sequence[Level] = ()  # the highest that fits counts

    bad_flags: int = 0  # the bits of a light curve's QUALITY that leave a point out
    masks_the_good: bool = False  # a spectrum's mask is true where the sample is good

    def is_marked_by(self, keyword: str, value: object) -> bool:
        return keyword in self.marks and bool(re.search(self.marks[keyword], str(value), re.I))
