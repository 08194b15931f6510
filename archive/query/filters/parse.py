"""Filters, read from what users type or pass."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, cast

from archive import formats
from archive.errors import UsageError
from archive.model.documents import normal_keyword
from archive.model.filters import LACKABLE, Condition, Cone, Filters, TargetList
from archive.model.frame_types import PRODUCTS, TYPES
from archive.model.results import STATUSES
from archive.sky import healpix, times, wavelengths
from archive.sky.positions import parse_position, parse_radius

if TYPE_CHECKING:
    from archive.model.arguments import Wavelengths

Locate = Callable[[str], tuple[float, float] | None]  # from a name

_INSTANT = 1e-9  # days; absorbs the rounding of an MJD
_CONDITION = re.compile(r"\s*(!?)\s*([^=<>!]+?)\s*(?:(==?|!=|<>|<=|>=|<|>)\s*(.*?))?\s*", re.S)


def _texts(value: object) -> tuple[str, ...]:
    if value is None:
        return ()
    items: Iterable[object] = [value]
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | os.PathLike):
        items = value
    texts = (os.fsdecode(item) if isinstance(item, bytes) else str(item) for item in items)
    return tuple(
        os.fsencode(text).decode(errors="backslashreplace").replace("\0", "") for text in texts
    )


def words(value: object) -> list[str]:
    """From a list, or from text with commas."""
    return [word.strip() for text in _texts(value) for word in text.split(",") if word.strip()]


def _words(value: object) -> tuple[str, ...]:
    return tuple(word.strip().lower() for text in _texts(value) for word in text.split(","))


def _choices(value: object, allowed: Sequence[str], what: str) -> tuple[str, ...]:
    chosen = tuple(dict.fromkeys(_words(value)))
    for word in chosen:
        if word not in allowed:
            raise UsageError(f"there is no {what} {word!r}; choose from {', '.join(allowed)}")
    return chosen


def _labels(given: Mapping[str, object], name: str) -> tuple[str, ...]:
    """A comma is part of one, as in the band B,R,Z of a spectrograph with three arms."""
    labels = tuple(text.strip() for text in _texts(given.get(name)))
    if given.get(name) is not None and not (labels and all(labels)):
        raise UsageError(f"the {name} is empty")
    return labels


def keywords(given: object) -> list[str]:
    return list(dict.fromkeys(map(normal_keyword, words(given))))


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


def _conditions(where: object) -> tuple[Condition, ...]:
    if isinstance(where, Mapping):
        where = [
            f"{key}={value!r}" if isinstance(value, str) else f"{key}={value}"
            for key, value in where.items()
        ]
    return tuple(map(condition, _texts(where)))


def _on_rows(given: object) -> tuple[Condition, ...]:
    try:
        return _conditions(given)
    except UsageError as error:
        told = str(error).replace("--where", "--rows").replace("as the header", "as the table")
        raise UsageError(told) from None


def _targets(given: Mapping[str, object]) -> TargetList | None:
    if given.get("targets") is None:
        return None
    if given.get("object") is not None or given.get("near") is not None:
        raise UsageError("--targets takes the place of --object and --near")
    from archive.query.filters.target_lists import read

    radius, encoding = parse_radius(given.get("radius")), given.get("encoding")
    return TargetList(read(given["targets"], None if encoding is None else str(encoding)), radius)


def _kinds(given: object, known: Callable[[], Sequence[str]]) -> tuple[str, ...]:
    built_in = set(_words(given)) <= set(formats.KINDS)
    return _choices(given, formats.KINDS if built_in else known(), "kind")


def _centre(near: object, locate: Locate) -> tuple[float, float]:
    try:
        return parse_position(near)
    except UsageError:
        if not isinstance(near, str) or not near.strip():
            raise
        if position := locate(_texts(near)[0]):
            return position
        if re.search(r"[^\W\d_hmsde]|^\s*[^\W\d]", near):  # it cannot be meant as a position
            raise UsageError(
                f"{near!r} is not a position, and none is known for that name. Give one with "
                f"`archive names add {near!r} --position 'RA DEC'`"
            ) from None
        raise


def parse(
    given: Mapping[str, object], known_kinds: Callable[[], Sequence[str]], locate: Locate
) -> Filters:
    """The filters among some keywords. `known_kinds` is slow, so it is called only if need be."""
    names, globs = _texts(given.get("object")), _texts(given.get("path"))
    near, radius, night, pixel = map(given.get, ("near", "radius", "night", "healpix"))
    if given.get("object") is not None and not (names and all(name.strip() for name in names)):
        raise UsageError("the object's name is empty")
    if radius is not None and near is None and given.get("targets") is None:
        raise UsageError("--radius needs --near, to say around what")
    if given.get("path") is not None and not (globs and all(globs)):
        raise UsageError("the path is empty")
    after, before = _window(given.get("after"), given.get("before"), given.get("at"))
    return Filters(
        names=names,
        after=after,
        before=before,
        night=None if night is None else times.parse_night(night),
        cone=None if near is None else Cone(*_centre(near, locate), parse_radius(radius)),
        pixel=None if pixel is None else healpix.parse_pixel(pixel),
        wavelengths=wavelengths.parse_range(cast("Wavelengths | None", given.get("wavelength"))),
        bands=_labels(given, "band"),
        instruments=_labels(given, "instrument"),
        types=_choices(given.get("type"), TYPES, "type"),
        products=_choices(given.get("product"), PRODUCTS, "product"),
        kinds=_kinds(given.get("kind"), known_kinds),
        conditions=_conditions(given.get("where")),
        globs=globs,
        statuses=_choices(given.get("status"), STATUSES, "status"),
        lacks=_choices(given.get("lacks"), LACKABLE, "choice of --lacks named"),
        rows=_on_rows(given.get("rows")),
        targets=_targets(given),
    )


def _window(after: object, before: object, at: object) -> tuple[float | None, float | None]:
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
