"""This module parses the values of single filters, as users type or pass them."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple

from archive import formats
from archive.errors import UsageError
from archive.model.documents import normal_keyword
from archive.model.filters import LACKABLE, Condition, Cone, TargetList
from archive.sky.positions import parse_position, parse_radius
from archive.sky.times import parse_duration
from archive.system.paths import decode_path

_CONDITION = re.compile(r"\s*(!?)\s*([^=<>!]+?)\s*(?:(==?|!=|<>|<=|>=|<|>)\s*(.*?))?\s*", re.S)


class ParseContext(NamedTuple):
    """The context is what a parser may need besides its value."""

    flag: str  # This is the option that is being parsed, such as "--near".
    given: Mapping[str, object]  # This has every keyword of the call.
    list_kinds: Callable[[], Sequence[str]]  # It is slow, so it is called only if need be.
    locate_name: Callable[[str], tuple[float, float] | None]


@contextmanager
def blame_option(flag: str) -> Iterator[None]:
    """Set the option of a UsageError that has none yet. Its text stays as it is."""
    try:
        yield
    except UsageError as error:
        if error.option is None:
            error.amend(option=flag, option_in_text=False)
        raise


def _to_texts(value: object) -> tuple[str, ...]:
    if value is None:
        return ()
    items: Iterable[object] = [value]
    if isinstance(value, Iterable) and not isinstance(value, str | bytes | os.PathLike):
        items = value
    texts = (decode_path(item) if isinstance(item, bytes) else str(item) for item in items)
    return tuple(
        os.fsencode(text).decode(errors="backslashreplace").replace("\0", "") for text in texts
    )


def split_words(value: object) -> list[str]:
    """Return the words of a list, or of a text with commas between them."""
    return [word.strip() for text in _to_texts(value) for word in text.split(",") if word.strip()]


def _split_lowercase(value: object) -> tuple[str, ...]:
    return tuple(word.strip().lower() for text in _to_texts(value) for word in text.split(","))


def parse_keywords(given: object) -> list[str]:
    """Return the distinct header keywords of a list or a text, in their normal spelling."""
    return list(dict.fromkeys(map(normal_keyword, split_words(given))))


def parse_choices(value: object, allowed: Sequence[str], noun: str) -> tuple[str, ...]:
    chosen = tuple(dict.fromkeys(_split_lowercase(value)))
    for word in chosen:
        if word not in allowed:
            raise UsageError(f"there is no {noun} {word!r}; choose from {', '.join(allowed)}")
    return chosen


def parse_kinds(value: object, context: ParseContext) -> tuple[str, ...]:
    are_built_in = set(_split_lowercase(value)) <= set(formats.KINDS)
    return parse_choices(value, formats.KINDS if are_built_in else context.list_kinds(), "kind")


def parse_lacks(value: object, context: ParseContext) -> tuple[str, ...]:
    chosen = tuple(dict.fromkeys(_split_lowercase(value)))
    for word in chosen:
        if word not in LACKABLE:
            raise UsageError(f"takes name, time or position, not {word!r}", option=context.flag)
    return chosen


def parse_labels(value: object, noun: str) -> tuple[str, ...]:
    """Parse bands or instruments. A comma is part of a label, as in the band B,R,Z."""
    labels = tuple(text.strip() for text in _to_texts(value))
    if not (labels and all(labels)):
        raise UsageError(f"the {noun} is empty")
    return labels


def parse_names(value: object, _: ParseContext) -> tuple[str, ...]:
    names = _to_texts(value)
    if not (names and all(name.strip() for name in names)):
        raise UsageError("the object's name is empty")
    return names


def parse_globs(value: object, _: ParseContext) -> tuple[str, ...]:
    globs = _to_texts(value)
    if not (globs and all(globs)):
        raise UsageError("the path is empty")
    return globs


def _is_well_formed(match: re.Match[str], operator: str | None) -> bool:
    negated, value = match[1], match[4]
    if not operator:
        return True
    if negated or value[:1] in ("<", ">", "="):
        return False
    return bool(value) or operator.endswith("=")


def _parse_condition(text: str, flag: str, holder: str) -> Condition:
    match = _CONDITION.fullmatch(text)
    operator = {"==": "=", "<>": "!="}.get(match[3], match[3]) if match else None
    if not (match and _is_well_formed(match, operator)):
        raise UsageError(
            f"the condition {text!r} cannot be read: write EXPTIME>60, FILTER=V, "
            "'TELESCOP=ESO*', a keyword alone for one that exists, or !KEYWORD for one that "
            "does not"
        )
    unquoted = match[4] if operator and match[4][:1] not in ("'", '"') else ""
    if re.search(r"[<>=]", unquoted) or re.fullmatch(r"\S+ [-+.\d]+", match[2]):
        raise UsageError(
            f"{text!r} is not one condition: write KEY>VALUE, and quote a text that holds < > or =",
            remedy=f"Repeat {flag} for each condition",
            visitor_remedy="Put each condition in a field of its own",
        )
    if operator not in ("=", "!=") and re.fullmatch(r"[-+.\d]+ ?[A-Za-z]+", unquoted):
        raise UsageError(
            f"in {text!r}, leave out the unit: a value is compared as the {holder} has it"
        )
    if not operator:
        return Condition(normal_keyword(match[2]), "absent" if match[1] else "exists")
    value = match[4]
    quoted = len(value) > 1 and value[0] == value[-1] and value[0] in "'\""
    return Condition(normal_keyword(match[2]), operator, value[1:-1] if quoted else value, quoted)


def parse_conditions(given: object, flag: str, holder: str) -> tuple[Condition, ...]:
    """Parse texts such as EXPTIME>60, or a mapping. `holder` is "header" or "table"."""
    if isinstance(given, Mapping):
        given = [
            f"{key}={value!r}" if isinstance(value, str) else f"{key}={value}"
            for key, value in given.items()
        ]
    return tuple(_parse_condition(text, flag, holder) for text in _to_texts(given))


def _parse_given_radius(context: ParseContext) -> float:
    with blame_option("--radius"):
        return parse_radius(context.given.get("radius"))


def check_radius_has_centre(_: object, context: ParseContext) -> None:
    if context.given.get("near") is None and context.given.get("targets") is None:
        raise UsageError("needs a centre", option="--radius", remedy="Give one with --near")


def check_within_has_times(_: object, context: ParseContext) -> None:
    if context.given.get("targets") is None:
        raise UsageError(
            "needs a list of times", option="--within", remedy="Give one with --targets"
        )


def parse_targets(value: object, context: ParseContext) -> TargetList:
    given, within = context.given, context.given.get("within")
    if given.get("near") is not None or (given.get("object") is not None and within is None):
        raise UsageError("takes the place of --object and --near", option="--targets")
    from archive.query.filters.target_lists import read_targets, read_timed_targets

    radius = _parse_given_radius(context)
    encoding = None if given.get("encoding") is None else str(given["encoding"])
    if within is None:
        return TargetList(read_targets(value, encoding), radius)
    try:
        seconds = parse_duration(within)
    except UsageError as error:
        raise error.amend(option="--within") from None
    return read_timed_targets(
        value, encoding, seconds, None if given.get("radius") is None else radius
    )


def _parse_centre(near: object, context: ParseContext) -> tuple[float, float]:
    try:
        return parse_position(near)
    except UsageError:
        if not isinstance(near, str) or not near.strip():
            raise
        if position := context.locate_name(_to_texts(near)[0]):
            return position
        if re.search(r"[^\W\d_hmsde]|^\s*[^\W\d]", near):  # It cannot be meant as a position.
            raise UsageError(
                f"{near!r} is not a position, and none is known for that name",
                remedy=f"Give one with `archive names add {near!r} --position 'RA DEC'`",
                visitor_remedy="Leave “Radius” empty to search by the name alone",
            ) from None
        raise


def parse_cone(value: object, context: ParseContext) -> Cone:
    return Cone(*_parse_centre(value, context), _parse_given_radius(context))
