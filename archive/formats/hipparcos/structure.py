"""This module declares the headers and records of Hipparcos FOVC and STAR files.

They follow the RGO/Lund interface specification (L. Lindegren).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from archive.formats.binary_headers import Field
from archive.model.documents import Column, Layout
from archive.model.records import Cells, derived, packed, scalar
from archive.sky import times

EPOCH = 47161.5  # Times count from J1988.0, which is taken to be in TT.
FRAME = 32 / 15
FRAMES = range(1, 11)
# These are the elements above the information matrix's diagonal, in their stored order.
PAIRS = [(i, j) for j in range(2, 6) for i in range(1, j)]
_LATEST = 500_000_000  # This lies years after the end of the mission.

FOVC_HEADER = (
    Field("LHEADR", "i", "words in this header", structural=True),
    Field("FMTBEG", "i", "[s] time of the first frame, from J1988.0"),
    Field("FMTEND", "i", "[s] time of the last frame, from J1988.0"),
    Field("RVALUE", "i", "R, used for rectification", divisor=10**6),
    Field("IDFOVC", "i", "file number"),
    Field("NRECBL", "i", "number of crossings", structural=True),
)
STAR_HEADER = (
    Field("LHEADR", "i", "words in this header", structural=True),
    Field("ICNUMB", "i", "version of the star catalogue"),
    Field("ICTYPE", "i", "type and number of the source catalogue"),
    Field("TLOBS", "i", "[s] time of the last observation used, from J1988.0"),
)


def fovc_columns(order: str) -> tuple[Column, ...]:
    word, half = f"{order}i4", f"{order}i2"
    phase = {"scale": 2 * math.pi, "divisor": 1e4, "unit": "rad"}
    return (
        scalar("idstar", word),
        derived("mjd", "f8", "d"),
        derived("fmtime", "f8", "s"),
        scalar("fmtime_s", word, unit="s"),
        scalar("fmtime_us", word, unit="us"),
        *(
            column
            for k in FRAMES
            for column in (
                scalar(f"weight_{k}", half, divisor=1e4),
                scalar(f"beta3_{k}", half, **phase),
                scalar(f"beta3p_{k}", half, **phase),
            )
        ),
        *(scalar(name, word, divisor=1e4) for name in ("beta2p", "beta1", "beta2")),
        derived("beta4", "f8"),
        derived("beta5", "f8"),
        *(scalar(f"beta{n}_ratio", half, divisor=1e4, zero=-1) for n in (4, 5)),
        *(derived(f"finf_{i}_{j}", "f8") for j in range(1, 6) for i in range(1, j + 1)),
        *(scalar(f"root_{i}_{i}", word, divisor=1e5 if i < 3 else 1e4) for i in range(1, 6)),
        *(scalar(f"corr_{i}_{j}", half, divisor=1e4, zero=-1) for i, j in PAIRS),
    )


def star_columns(order: str) -> tuple[Column, ...]:
    return (
        scalar("idstar", f"{order}i4"),
        scalar("coor", "V43"),  # Only GCID-5, which is not available, defines these bytes.
        scalar("iflags", "u1"),
        *(scalar(f"nhist_{n}", f"{order}i2") for n in range(8)),
        scalar("smstat", f"{order}i4"),
        scalar("postyp", f"{order}i4"),
    )


def utc(seconds: np.ndarray) -> np.ndarray:
    """Convert seconds from J1988.0 to MJDs in UTC."""
    return times.to_utc(EPOCH + seconds / times.DAY, "TT")


def fovc_derived(cells: dict[str, Cells]) -> dict[str, Cells]:
    """Compute the derived columns of FOVC records from the stored ones."""
    stored = {name: column.values for name, column in cells.items()}
    seconds = stored["fmtime_s"] + stored["fmtime_us"] / 1e6
    ratio = stored["beta2p"] / np.where(stored["beta2"] == 0, np.nan, stored["beta2"])
    computed = {"mjd": utc(seconds), "fmtime": seconds}
    computed |= {f"beta{n}": stored[f"beta{n}_ratio"] * ratio for n in (4, 5)}
    computed |= {f"finf_{i}_{i}": stored[f"root_{i}_{i}"] ** 2 for i in range(1, 6)}
    computed |= {
        f"finf_{i}_{j}": stored[f"corr_{i}_{j}"] * stored[f"root_{i}_{i}"] * stored[f"root_{j}_{j}"]
        for i, j in PAIRS
    }
    return {name: Cells(values) for name, values in computed.items()}


def _vouch_fovc(rows: np.ndarray, order: str) -> np.ndarray:
    words, halves = rows.view(f"{order}i4"), rows.view(f"{order}i2")
    weights, correlations = halves[:, 6:36:3].astype(int), halves[:, 54:]
    return (
        (np.abs(weights.sum(axis=1) - 10_000) <= 100)
        & (weights >= 0).all(axis=1)
        & (words[:, 0] > 0)
        & (words[:, 2].astype(np.uint32) <= 10**6)
        & ((correlations >= 0) & (correlations <= 20_000)).all(axis=1)
    )


def _vouch_star(rows: np.ndarray, order: str) -> np.ndarray:
    words = rows.view(f"{order}i4")
    return (words[:, 0] > 0) & (words[:, 0] < 10**7) & is_postyp(words[:, 17])


def _odd_star(rows: np.ndarray, order: str) -> np.ndarray:
    histogram = rows[:, 48:64].view(f"{order}i2")
    return (
        (rows.view(f"{order}i4")[:, 0] > 250_000)
        | (rows[:, 47] > 9)
        | (histogram < 0).any(axis=1)
        | ~rows[:, 12:68].any(axis=1)
    )


def _odd_fovc(rows: np.ndarray, order: str) -> np.ndarray:
    return rows.view(f"{order}i4")[:, 18:27].min(axis=1) < 0


def is_postyp(values: np.ndarray) -> np.ndarray:
    """Return which values are valid for POSTYP."""
    return ((values >= 0) & (values < 16)) | (values == 100)


class DataType(NamedTuple):
    """A data type describes the header and the records of FOVC files or of STAR files.

    `could_be_record` and `is_unusual` take rows of bytes and a byte order, and return a mask. An
    unusual row is a possible record, but an unlikely one.
    """

    tag: str
    header: tuple[Field, ...]
    columns: Callable[[str], tuple[Column, ...]]
    width: int
    public: str
    is_header: Callable[[list[int]], bool]
    could_be_record: Callable[[np.ndarray, str], np.ndarray]
    is_unusual: Callable[[np.ndarray, str], np.ndarray]

    @property
    def header_size(self) -> int:
        return 4 * len(self.header)

    def layout(self, order: str) -> Layout:
        return Layout(self.width, packed(*self.columns(order)), self.public)


FOVC = DataType(
    "FOVC", FOVC_HEADER, fovc_columns, 128, "fovc_crossings",
    lambda w: abs(w[1]) < _LATEST and abs(w[2]) < _LATEST and 0 <= w[3] < 10**7,
    _vouch_fovc, _odd_fovc,
)  # fmt: skip
STAR = DataType(
    "STAR", STAR_HEADER, star_columns, 72, "hipparcos_stars",
    lambda w: 0 <= w[3] < _LATEST, _vouch_star, _odd_star,
)  # fmt: skip
