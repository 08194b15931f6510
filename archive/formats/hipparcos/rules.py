"""This module checks a Hipparcos file against the RGO/Lund interface specification."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from archive.formats.base import Breach, Rules
from archive.formats.hipparcos import structure
from archive.model import records
from archive.model.documents import Document, Value
from archive.sky.numbers import finite_float

_SHARED_RULES: Rules = {"hipparcos.idstar": "error", "hipparcos.trailing-bytes": "warning"}
FOVC_RULES: Rules = _SHARED_RULES | {
    "fovc.record-count": "error",
    "fovc.time-range": "error",
    "fovc.microseconds": "error",
    "fovc.weights": "error",
    "fovc.matrix": "error",
    "fovc.time-order": "warning",
    "fovc.rvalue": "warning",
}
STAR_RULES: Rules = _SHARED_RULES | {
    "star.duplicate": "error",
    "star.postyp": "error",
    "star.histogram": "error",
    "star.iflags": "warning",
}

ColumnValues = dict[str, np.ndarray]
# Each test gives its rule, what is wrong, and a mask of the rows that fail.
RowTests = Iterator[tuple[str, str, Any]]


def _stack_columns(values: ColumnValues, prefix: str) -> np.ndarray:
    """Return the columns whose names have this prefix, side by side in one array."""
    return np.stack([column for name, column in values.items() if name.startswith(prefix)], axis=1)


def _test_fovc_rows(values: ColumnValues, header: dict[str, Value]) -> RowTests:
    seconds, weights = values["fmtime_s"], _stack_columns(values, "weight_")
    first, last = (finite_float(header[key]) or 0 for key in ("FMTBEG", "FMTEND"))
    yield (
        "fovc.time-range",
        "FMTIME is outside FMTBEG to FMTEND",
        (seconds < first - 1) | (seconds > last + 1),
    )
    yield (
        "fovc.microseconds",
        "FMTIME's microseconds are out of range",
        (values["fmtime_us"] < 0) | (values["fmtime_us"] > 10**6),
    )
    yield (
        "fovc.weights",
        "the weights do not sum to 1",
        (abs(weights.sum(axis=1) - 1) > 0.0015) | (weights < 0).any(axis=1),
    )
    broken = (_stack_columns(values, "root_") < 0).any(axis=1) | (
        abs(_stack_columns(values, "corr_")) > 1
    ).any(axis=1)
    yield "fovc.matrix", "the information matrix is impossible", broken
    yield (
        "fovc.time-order",
        "FMTIME is earlier than in the record before",
        np.diff(seconds.astype(np.int64), prepend=seconds[:1]) < 0,
    )


def _test_star_rows(values: ColumnValues, _: dict[str, Value]) -> RowTests:
    yield (
        "star.postyp",
        "POSTYP is neither 0 to 15 nor 100",
        ~structure.is_valid_postyp(values["postyp"]),
    )
    yield "star.histogram", "NHIST is negative", (_stack_columns(values, "nhist_") < 0).any(axis=1)
    yield "star.iflags", "IFLAGS is not one digit", values["iflags"] > 9


def check_hipparcos_file(document: Document, kind: structure.HipparcosDataType) -> Iterator[Breach]:
    index = document.index("RECORDS") or 0
    header, part = document.parts[index - 1].header, document.parts[index]
    assert part.layout is not None
    first_row_and_count: dict[tuple[str, str], list[int]] = {}
    for first, rows in records.read_row_batches(part):
        values = {
            c.name: records.decode_column(c, rows).values
            for c in part.layout.columns
            if not c.derived
        }
        tests = [("hipparcos.idstar", "IDSTAR is not positive", values["idstar"] <= 0)]
        for rule, problem, failed in (
            *tests,
            *(_test_fovc_rows if kind is structure.FOVC else _test_star_rows)(values, header),
        ):
            if failed.any():
                first_row_and_count.setdefault((rule, problem), [first + int(failed.argmax()), 0])[
                    1
                ] += failed.sum()
    for (rule, problem), (row, count) in first_row_and_count.items():
        yield index, rule, f"{problem} in {count} of {part.rows} records, first in row {row}"
    if kind is structure.FOVC:
        if header["NRECBL"] != part.rows:
            yield (
                index - 1,
                "fovc.record-count",
                f"NRECBL is {header['NRECBL']}, but there are {part.rows} records",
            )
        if not 0 < (finite_float(header["RVALUE"]) or 0) <= 1:
            yield (
                index - 1,
                "fovc.rvalue",
                f"RVALUE is {header['RVALUE']}, not a ratio between 0 and 1",
            )
    else:
        keys = np.stack(
            [c.values for c in records.read_columns(part, ["idstar", "postyp"]).values()], axis=1
        )
        distinct, counts = np.unique(keys, axis=0, return_counts=True)
        if (counts > 1).any():
            yield (
                index,
                "star.duplicate",
                "IDSTAR {} has POSTYP {} more than once".format(*distinct[counts.argmax()]),
            )
    if trailer := document.find("TRAILER"):
        yield (
            document.index("TRAILER"),
            "hipparcos.trailing-bytes",
            f"{trailer.data.size} bytes follow the records",
        )
