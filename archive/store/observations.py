"""The index of observations.

A duration and a footprint's size each fall in a class. A search asks each class only as far
back, or as far out, as that class can reach, so a few huge observations slow down no search.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

from archive.model.observations import Observation
from archive.sky import footprints, healpix, names
from archive.store.session import Session

# Part of the database format: the upper bound of each class.
SPAN_DAYS = (*(8.0**n / 1024 for n in range(9)), 1e7)
REACH_DEGREES = (0.0, 1 / 16, 1 / 4, 1.0, 4.0, 16.0, 180.0)

COLUMNS = (
    "part", "row", "object", "name_key", "ra", "dec", "reach", "pixel", "footprint", "mjd_start",
    "mjd_end", "span", "night", "longitude", "exposure", "band", "instrument", "wavelength_min",
    "wavelength_max", "resolving_power",
)  # fmt: skip
_BATCH = 10_000

# A row of COLUMNS, and the further names by key.
Entry = tuple[tuple[Any, ...], dict[str, str] | None]


def entries(found: Sequence[Observation]) -> list[Entry]:
    placed = [o for o in found if o.ra is not None]
    pixels = iter(
        healpix.pixels([o.ra for o in placed], [o.dec for o in placed]).tolist() if placed else ()
    )
    result: list[Entry] = []
    for (
        part,
        row,
        given,
        ra,
        dec,
        start,
        end,
        exposure,
        band,
        instrument,
        night,
        longitude,
        patches,
        low,
        high,
        power,
    ) in found:
        name = key = others = reach = pixel = footprint = span = None
        if given:
            name, key = given[0], names.key(given[0])
            if len(given) > 1:
                others = {k: other for other in given[1:] if (k := names.key(other)) != key}
        if ra is not None and dec is not None:
            reach, pixel = 0, next(pixels)
            if patches:
                reach = bisect_left(REACH_DEGREES, footprints.reach(ra, dec, patches))
                footprint = footprints.pack(patches)
        if start is not None:
            end = start if end is None or end < start else end
            span = min(bisect_left(SPAN_DAYS, end - start), len(SPAN_DAYS) - 1)
        place = ra, dec, reach, pixel, footprint
        rest = night, longitude, exposure, band, instrument, low, high, power
        result.append(((part, row, name, key, *place, start, end, span, *rest), others))
    return result


def in_batches(found: Iterable[Observation]) -> Iterator[list[Entry]]:
    remaining = iter(found)
    while batch := list(islice(remaining, _BATCH)):
        yield entries(batch)


def write(session: Session, contents: Sequence[int], batch: Sequence[Entry]) -> None:
    """Insert entries, each under the content at the same place in `contents`."""
    first = session.allocate("observation", len(batch))
    rows = [(first + n, contents[n], *entry[0]) for n, entry in enumerate(batch)]
    session.insert("store_observations", ("id", "content_id", *COLUMNS), rows)
    others = [
        (first + n, *name) for n, (_, more) in enumerate(batch) if more for name in more.items()
    ]
    session.insert("store_other_names", ("observation_id", "name_key", "name"), others)


def write_all(session: Session, content_id: int, found: Iterable[Observation]) -> None:
    for batch in in_batches(found):
        write(session, [content_id] * len(batch), batch)


def delete(session: Session, content_id: int) -> None:
    session.run(
        "DELETE FROM store_other_names WHERE observation_id IN "
        "(SELECT id FROM store_observations WHERE content_id = ?)",
        content_id,
    )
    session.run("DELETE FROM store_observations WHERE content_id = ?", content_id)
