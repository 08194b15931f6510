"""Filters, read from what users type or pass."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

from archive.errors import UsageError
from archive.formats import KINDS
from archive.model.documents import normal_keyword
from archive.model.filters import Condition, Cone, Filters
from archive.model.results import STATUSES
from archive.sky import healpix, positions, times

_INSTANT = 1e-9  # days; absorbs the rounding of an MJD
_CONDITION = re.compile(r"\s*(!?)\s*([^=<>!]+?)\s*(?:(==?|!=|<>|<=|>=|<|>)\s*(.*?))?\s*", re.S)


def _texts(value: Any) -> tuple[str, ...]:
    if value is None:
        return ()
    single = isinstance(value, str | bytes | os.PathLike) or not isinstance(value, Iterable)
    texts = (
        os.fsdecode(v) if isinstance(v, bytes) else str(v) for v in ([value] if single else value)
    )
    return tuple(
        os.fsencode(text).decode(errors="backslashreplace").replace("\0", "") for text in texts
    )


def _choices(value: Any, allowed: tuple[str, ...], what: str) -> tuple[str, ...]:
    chosen = tuple(word.strip().lower() for text in _texts(value) for word in text.split(","))
    for word in chosen:
        if word not in allowed:
            raise UsageError(f"there is no {what} {word!r}; choose from {', '.join(allowed)}")
    return chosen


def keywords(given: Any) -> list[str]:
    words = (normal_keyword(word) for text in _texts(given) for word in text.split(","))
    return list(dict.fromkeys(filter(None, words)))


def condition(text: str) -> Condition:
    match = _CONDITION.fullmatch(text)
    operator = {"==": "=", "<>": "!="}.get(match[3], match[3]) if match else None
    if (
        not match
        or (match[1] and operator)
        or (
            operator
            and (
                match[4][:1] in ("<", ">", "=")
                or (not match[4] and "=" not in (operator, operator[1:]))
            )
        )
    ):
        raise UsageError(
            f"the condition {text!r} cannot be read: write EXPTIME>60, FILTER=V, "
            "'TELESCOP=ESO*', a keyword alone for one that exists, or !KEYWORD for one that "
            "does not"
        )
    unquoted = match[4] if operator and match[4][:1] not in ("'", '"') else ""
    if re.search(r"[<>=]", unquoted) or re.fullmatch(r"\S+ [-+.\d]+", match[2]):
        raise UsageError(
            f"{text!r} is not one condition: write KEY>VALUE, and repeat --where for each. Quote a "
            "text that holds < > or ="
        )
    if operator not in ("=", "!=") and re.fullmatch(r"[-+.\d]+ ?[A-Za-z]+", unquoted):
        raise UsageError(
            f"in {text!r}, leave out the unit: a value is compared as the header has it"
        )
    if not operator:
        return Condition(normal_keyword(match[2]), "absent" if match[1] else "exists")
    value = match[4]
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    return Condition(normal_keyword(match[2]), operator, value[1:-1] if quoted else value, quoted)


def parse(
    *,
    object: Any = None,
    after: Any = None,
    before: Any = None,
    at: Any = None,
    night: Any = None,
    near: Any = None,
    radius: Any = None,
    healpix: Any = None,
    kind: Any = None,
    where: Any = None,
    path: Any = None,
    status: Any = None,
    **unknown: Any,
) -> Filters:
    if unknown:
        raise UsageError(f"there is no filter or option named {next(iter(unknown))!r}")
    names = _texts(object)
    if object is not None and not (names and all(name.strip() for name in names)):
        raise UsageError("the object's name is empty")
    if radius is not None and near is None:
        raise UsageError("--radius needs --near, to say around what")
    if isinstance(where, Mapping):
        where = [
            f"{key}={value!r}" if isinstance(value, str) else f"{key}={value}"
            for key, value in where.items()
        ]
    globs = _texts(path)
    if path is not None and not (globs and all(globs)):
        raise UsageError("the path is empty")
    return Filters(
        names,
        *_window(after, before, at),
        None if night is None else times.parse_night(night),
        None
        if near is None
        else Cone(*positions.parse_position(near), positions.parse_radius(radius)),
        _pixel(healpix),
        _choices(kind, KINDS, "kind"),
        tuple(map(condition, _texts(where))),
        globs,
        _choices(status, STATUSES, "status"),
    )


def _pixel(value: Any) -> tuple[int, int] | None:
    return None if value is None else healpix.parse_pixel(value)


def _window(after: Any, before: Any, at: Any) -> tuple[float | None, float | None]:
    """From the first bound, up to but not including the second. A date stands for its start."""
    lows = [] if after is None else [times.parse(after).start]
    highs = [] if before is None else [times.parse(before).start]
    if lows and highs and lows[0] >= highs[0]:
        raise UsageError(
            f"--after {after} is not earlier than --before {before}; for one date, use --at"
        )
    if at is not None:
        start, end = times.parse(at)
        lows.append(start if end > start else start - _INSTANT)
        highs.append(end if end > start else end + _INSTANT)
    return max(lows, default=None), min(highs, default=None)
