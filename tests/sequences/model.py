"""This model says what the user has on disk, and what each archive owes them."""

import random
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from tests.support import card, extension, header_block, primary

SHAPES = ("frames", "log", "header")
SIDE = 8  # The pixels along each axis of a frame.


def name_of(exposure):
    return f"HD {exposure}"


def _pixels(exposure):
    return random.Random(exposure).randbytes(2 * SIDE * SIDE)


def _row(exposure):
    return name_of(exposure).ljust(8).encode() + f"{exposure:8.3f}{exposure % 80:8.3f}".encode()


def _image(exposure, *opening, closing=()):
    axes = [card("BITPIX", 16), card("NAXIS", 2), card("NAXIS1", SIDE), card("NAXIS2", SIDE)]
    named = card("OBJECT", name_of(exposure)), card("MJD-OBS", 60000 + exposure)
    return header_block(*opening, *axes, *closing, *named) + _pixels(exposure).ljust(2880, b"\0")


class Content(NamedTuple):
    """A content is a file of one or more exposures, which are numbers."""

    shape: str
    exposures: tuple[int, ...]
    note: int = 0  # It stands in the header, and changes when that is corrected.

    def to_bytes(self):
        first, *later = self.exposures
        note = card("NOTE", self.note)
        if self.shape == "header":
            return primary(note, OBJECT=name_of(first), MJD__OBS=60000)
        if self.shape == "log":
            columns = {}
            for n, (title, form) in enumerate([("OBJECT", "A8"), ("RA", "F8.3"), ("DEC", "F8.3")]):
                columns |= {
                    f"TTYPE{n + 1}": title,
                    f"TFORM{n + 1}": form,
                    f"TBCOL{n + 1}": 8 * n + 1,
                }
            rows = b"".join(map(_row, self.exposures))
            return primary(note) + extension("TABLE", 24, rows, TFIELDS=3, **columns)
        counts = card("PCOUNT", 0), card("GCOUNT", 1)
        return _image(first, card("SIMPLE", True), closing=[note]) + b"".join(
            _image(exposure, card("XTENSION", "IMAGE"), closing=counts) for exposure in later
        )


def data_of(exposure, shape):
    """Return the bytes that a file must hold to hold this exposure."""
    if shape == "header":
        return card("OBJECT", name_of(exposure)).encode()
    return _row(exposure) if shape == "log" else _pixels(exposure)


@dataclass
class Debt:
    """A debt is what an archive owes the user."""

    exposures: set[int] = field(default_factory=set)
    aliases: set[str] = field(default_factory=set)
    # The exposures and aliases that the user has told this database to delete.
    forgotten: set[int | str] = field(default_factory=set)
    # The exposures that it may list without having them, as the owner of its arrays forgot them.
    excused: set[int] = field(default_factory=set)

    def copied(self):
        return replace(self, **{name: set(items) for name, items in vars(self).items()})

    def excuse(self, exposures):
        self.exposures -= exposures
        self.excused |= exposures
