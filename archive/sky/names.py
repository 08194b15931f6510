"""This module gives all the spellings of an object's name one key.

Keys are stored, so a change here needs a migration that rebuilds them.
"""

from __future__ import annotations

import re
import unicodedata
from functools import lru_cache
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

_MAX_KEY_LENGTH = 200
_PLACEHOLDERS = frozenset(
    {"", "unknown", "none", "n/a", "null", "undefined", "indef", "nan"}
    | {mark * count for mark in "?-*._" for count in range(1, 21)}
)
_BARE_NUMBER_CATALOGUES = ("tic", "kic", "epic")
_GREEK_WORDS = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi omicron pi rho "
    "sigma sigma tau upsilon phi chi psi omega"
)
_GREEK_AND_DASHES = str.maketrans(
    {chr(0x3B1 + i): word for i, word in enumerate(_GREEK_WORDS.split())}
    | dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212", "-")
)
_SIMBAD_PREFIX = re.compile(r"^(?:v\*|name) +(?=\S)")
_CATALOGUE_PREFIXES = {"messier": "m", "hic": "hip", "hipparcos": "hip"}
_TOKEN = re.compile(r"[0-9]+(?:\.[0-9]+)*|[^\W0-9_]+|[+*]")
# In a name made of coordinates, zeros count: PKS 0003-06 and PKS 0003-006 are degrees apart.
_COORDINATES = re.compile(r"[0-9]{4,}(?:\.[0-9]+)?[+-][0-9]{2,}(?:\.[0-9]+)?")
_ZONE_CATALOGUES = ("tyc", "gsc", "ucac", "usno")
_LEADING_ZEROS = re.compile(r"0(?<![0-9.]0)0*(?=[0-9])")
# A name's shape is the name with every digit replaced by 1. A batch is converted a shape at a time,
# and names beyond this many shapes one by one.
_MAX_SHAPES_PER_BATCH = 12
_INTEGER = re.compile(r"-?[0-9]+")


def is_name(text: str) -> bool:
    """Return whether text is a real name, and not a placeholder such as "unknown" or "---"."""
    return text.strip().casefold() not in _PLACEHOLDERS


def blank_placeholders(texts: list[str]) -> list[str]:
    """Replace each placeholder with "". The texts must already be stripped."""
    if _PLACEHOLDERS.isdisjoint(map(str.casefold, texts)):
        return texts
    return [text if is_name(text) else "" for text in texts]


def _normalise_name(name: str) -> str:
    """Fold case and Unicode variants, spell out Greek letters, and drop SIMBAD's prefix."""
    name = unicodedata.normalize("NFKC", name).casefold().translate(_GREEK_AND_DASHES).strip()
    return _SIMBAD_PREFIX.sub("", name)


def _join_tokens(text: str) -> str:
    """Drop the separators, except that two numbers stay apart and a number keeps its sign."""
    tokens = _TOKEN.findall(text)
    if len(tokens) > 1 and tokens[0] in _CATALOGUE_PREFIXES and not tokens[1].isalpha():
        tokens[0] = _CATALOGUE_PREFIXES[tokens[0]]
    joined = "-" if re.match(r"-\s*[0-9]", text) else ""
    for token in tokens:
        if joined[-1:].isdigit() and token[0].isdigit():
            joined += "-"
        joined += token
    return joined


def object_name_key(name: str) -> str:
    """Return the key that all spellings of a name share, such as "m31" for "Messier 031"."""
    if name.isascii() and name.isdigit():
        return name.lstrip("0")[:_MAX_KEY_LENGTH] or "0"
    return _cached_name_key(name)


@lru_cache(maxsize=4096)
def _cached_name_key(name: str) -> str:
    plain = _normalise_name(name)
    joined = _join_tokens(plain.removeprefix("* ")) or plain
    return (joined if _keeps_zeros(joined) else _LEADING_ZEROS.sub("", joined))[:_MAX_KEY_LENGTH]


def _keeps_zeros(joined: str) -> bool:
    return bool(_COORDINATES.search(joined)) and not joined.startswith(_ZONE_CATALOGUES)


def _keys_of_shape(shape: bytes, letters: np.ndarray) -> list[str]:
    """Return the keys of names that differ only in their digits.

    `shape` is their common text with a 1 for each digit, and `letters` has a row of bytes for each
    name.
    """
    import numpy as np

    plain = _normalise_name(shape.decode())
    joined = _join_tokens(plain.removeprefix("* ")) or plain
    key_bytes = np.tile(np.frombuffer(f"{joined}\n".encode(), np.uint8), (len(letters), 1))
    digits = np.flatnonzero(np.frombuffer(shape, np.uint8) == ord("1"))
    key_bytes[:, key_bytes[0] == ord("1")] = letters[:, digits]
    text = key_bytes.tobytes().decode()
    return (text if _keeps_zeros(joined) else _LEADING_ZEROS.sub("", text)).split("\n")[:-1]


def object_name_keys(names: list[str]) -> list[str]:
    """Return the `object_name_key` of each name, ten times as fast for the names of a catalogue.

    The result may be the very list that was passed in.
    """
    import numpy as np

    text = "".join(names)
    if not (
        text.isascii()
        and text.isprintable()
        and 0 < max(map(len, names), default=0) <= _MAX_KEY_LENGTH // 2
    ):
        return list(map(object_name_key, names))
    if text.encode().isdigit() and "\n0" not in "\n".join(["", *names]):
        return names
    letters = np.array(names, "S").view(np.uint8).reshape(len(names), -1)
    is_digit = (letters >= ord("0")) & (letters <= ord("9"))
    shapes = np.where(is_digit, np.uint8(ord("1")), letters).view(f"S{letters.shape[1]}").ravel()
    name_keys, remaining = np.empty(len(names), object), np.arange(len(names))
    for _ in range(_MAX_SHAPES_PER_BATCH):
        if len(remaining):
            alike = shapes[remaining] == shapes[remaining[0]]
            name_keys[remaining[alike]] = _keys_of_shape(
                shapes[remaining[0]], letters[remaining[alike]]
            )
            remaining = remaining[~alike]
    name_keys[remaining] = [object_name_key(names[n]) for n in remaining.tolist()]
    return name_keys.tolist()


def query_keys(name: str, *, narrow: bool = False) -> list[str]:
    """Return the keys to search for when a user types this name."""
    return expand_bare_number(object_name_key(name), narrow=narrow)


def expand_bare_number(typed_key: str, *, narrow: bool = False) -> list[str]:
    """Return the keys that one key may stand for.

    A bare number may also be a HIP number and, unless `narrow` is set, a TIC, KIC or EPIC number.
    """
    if not typed_key.isdigit():
        return [typed_key]
    return [
        prefix + typed_key for prefix in ("", "hip", *(() if narrow else _BARE_NUMBER_CATALOGUES))
    ]


def has_name_wildcard(name: str) -> bool:
    return "*" in _normalise_name(name)


def is_integer_name(name: str) -> bool:
    return _INTEGER.fullmatch(name.strip()) is not None


def wildcard_key_pattern(name: str) -> tuple[str, str]:
    """Return a prefix and a regular expression for the keys that a name with wildcards matches."""
    plain = _normalise_name(name)
    joined = _join_tokens(re.sub(r"(?<=[0-9])[-_ ]+\*", "**", re.sub(r"\*+", "*", plain)))
    if not re.search(r"[jb]0|^0|[0-9]{4}[+-]|\*[+]?0", joined):
        joined = _LEADING_ZEROS.sub("", joined)
    # A doubled star marks a separator before the wildcard: "M 1-*" must not find M 192.
    pieces = [
        {"**": "(?![0-9]).*", "*": ".*"}.get(piece) or re.sub(r"([+.])", r"[\1]", piece)
        for piece in re.split(r"(\*\*?)", joined)
    ]
    return joined.partition("*")[0], f"^{''.join(pieces)}$"
