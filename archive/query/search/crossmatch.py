"""This module is --targets. It fetches many targets' candidates together, and pairs them."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

import sqlalchemy as sa

from archive.model.batches import Batch
from archive.model.columns import KEYWORDS, SEARCH_LAYOUT
from archive.model.filters import Cone, Filters, Target, TargetList
from archive.model.results import Hit
from archive.query.search import observations
from archive.sky import names, times
from archive.store.db.session import Session

log = logging.getLogger("archive")

# A pair has the target's number, a detailed row, and the separation in arcseconds if a position
# found the row.
Pair = tuple[int, sa.Row, float | None]

_MAX_BATCH_TARGETS = 1 << 17
_MIN_BATCH_TARGETS = 8
_BATCH_PAIRS = 1000
_OFFSET_DECIMALS = 5  # An MJD is good to about a microsecond.


def _match_one_target(
    session: Session, searches: Sequence[Filters]
) -> Iterator[tuple[sa.Row, float | None]]:
    seen = set()
    for search in searches:
        for row, separation in observations.match_observations(
            session, search, observations.order_by_time
        ):
            if (key := (row.file_id, row.version, row.id, row.row)) not in seen:
                if search is not searches[-1]:
                    seen.add(key)
                yield row, separation


def _has_pattern(targets: Sequence[Target]) -> bool:
    given = "".join(name for target in targets for name in target.names)
    return names.has_name_wildcard(given)


def match_targets(session: Session, filters: Filters, asked: TargetList) -> Iterator[Pair]:
    """Yield, for each target in turn, what its position finds and then what only its names find.

    Fewer targets are taken at a time if they have too many candidates to hold.
    """
    from archive.query.search import crossmatch_batch

    done, step = 0, _MAX_BATCH_TARGETS
    while batch := asked.targets[done : done + step]:
        if len(batch) < _MIN_BATCH_TARGETS:
            for number in range(done, done + len(batch)):
                for row, separation in _match_one_target(session, asked.searches(number, filters)):
                    yield number, row, separation
        else:
            windows = asked.times.windows[done : done + step] if asked.times else None
            found = (
                None
                if _has_pattern(batch)
                else crossmatch_batch.pair_targets(session, filters, batch, asked.radius, windows)
            )
            if found is None:
                step = len(batch) // 4
                continue
            yield from ((done + number, row, separation) for number, row, separation in found)
        done, step = done + len(batch), min(2 * step, _MAX_BATCH_TARGETS)


def _build_columns(pairs: Sequence[Pair], asked: TargetList) -> dict[str, Sequence[Any]]:
    """Return the columns of the hits for some pairs, by name."""
    numbers, rows, separations = zip(*pairs, strict=True)
    stored = dict(zip(rows[0]._fields, zip(*rows, strict=True), strict=True))
    parts, approximate = list(stored["part"]), [False] * len(rows)
    for n, footprint in enumerate(stored["footprint"]):
        if footprint and (position := asked.targets[numbers[n]].position):
            ra, dec = position
            hit = observations.build_hit(rows[n], separations[n], Cone(ra, dec, asked.radius))
            parts[n], approximate[n] = hit.part, hit.approximate
    offsets: list[float | None] = [None] * len(rows)
    if asked.times:
        asked_starts = asked.times.starts[list(numbers)].tolist()
        for n, start in enumerate(stored["mjd_start"]):
            if start is not None:
                seconds = (start - asked_starts[n]) * times.SECONDS_PER_DAY
                offsets[n] = round(seconds, _OFFSET_DECIMALS) + 0.0  # This mends -0.0.
    return stored | {
        "target": list(map(asked.label, numbers)),
        "target_row": numbers,
        "part": parts,
        "separation": separations,
        "approximate": approximate,
        "time_offset": offsets,
    }


def cross_match(
    session: Session, filters: Filters, asked: TargetList, columns: Sequence[str], limit: int | None
) -> Iterator[Batch]:
    """Yield some columns of each match of each target, and log the targets that match nothing."""
    pairs = match_targets(session, replace(filters, targets=None), asked)
    if (picks := filters.picks) is not None:
        pairs = (pair for pair in pairs if observations.is_picked(pair[1], picks))
    pairs, count, answered = islice(pairs, limit), 0, set[int]()
    while taken := list(islice(pairs, _BATCH_PAIRS)):
        found = _build_columns(taken, asked)
        answered.update(found["target_row"])
        count += len(taken)
        yield Batch(len(taken), [found[name] for name in columns])
    if count == limit:  # The other targets were not tried.
        return
    unanswered = [number for number in range(len(asked.targets)) if number not in answered]
    if unanswered:
        examples = ", ".join(map(asked.label, unanswered[:8]))
        examples += ", …" if len(unanswered) > 8 else ""
        log.warning(
            "Nothing matches %d of %d targets: %s", len(unanswered), len(asked.targets), examples
        )


def find_target_hits(session: Session, filters: Filters, asked: TargetList) -> Iterator[Hit]:
    """Yield a hit for each row of `cross_match`."""
    columns = [name for name in SEARCH_LAYOUT.listed if name != KEYWORDS.name]
    for batch in cross_match(session, filters, asked, columns, None):
        yield from SEARCH_LAYOUT.build_results(columns, batch)
