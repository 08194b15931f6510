"""This module turns wildcards into regular expressions."""

import re
from collections.abc import Iterable, Sequence
from typing import TypeVar

from archive.sky import bands
from archive.system import disk, local_paths
from archive.system.local_paths import expand_typed, locate_target, make_absolute
from archive.system.paths import normalise_path

T = TypeVar("T")

_MAX_PATTERN_TESTS = 16  # PostgreSQL keeps only 32 regular expressions compiled.


def group_patterns(patterns: Sequence[T]) -> list[Sequence[T]]:
    """Divide patterns among a few regular expressions, since PostgreSQL refuses a huge one."""
    step = len(patterns) // _MAX_PATTERN_TESTS + 1
    return [patterns[start : start + step] for start in range(0, len(patterns), step)]


def glob_to_regex(pattern: str, *, classes: bool) -> str:
    """Return a regular expression that Python and PostgreSQL read alike.

    If `classes` is set, ? and [a-z] are wildcards too.
    """
    pieces = []
    for token in re.findall(r"\*+|\[!?[\w-]+\]|.", pattern, re.S):
        if token[0] == "*":
            pieces.append(".*")
        elif classes and token == "?":
            pieces.append(".")
        else:
            literal = re.sub(r"([!-/:-@\[-^`{-~])", r"\\\1", token)
            ranges = re.findall(r"(\w)-(\w)", token)
            is_class = (
                classes and len(token) > 1 and all(a <= b for a, b in ranges) and "--" not in token
            )
            pieces.append(f"(?:{token.replace('[!', '[^')}|{literal})" if is_class else literal)
    return "".join(pieces)


def build_label_regex(patterns: Iterable[str]) -> str:
    """Return an expression for whole texts that match any pattern, ignoring case.

    Only * is a wildcard.
    """
    return f"(?si)^(?:{'|'.join(glob_to_regex(one, classes=False) for one in patterns)})$"


def build_band_regex(wanted: Sequence[str]) -> str:
    """Return an expression for every spelling of these bands, or for any band if there are none."""
    return build_label_regex(bands.add_other_spellings(wanted) or ["*"])


def _list_path_forms(glob: str) -> set[str]:
    """Return a glob as it was typed, as an absolute path, and with its links resolved."""
    glob = expand_typed(glob)
    stem = re.split(r"[*?\[]", glob)[0].rpartition("/")[0] if re.search(r"[*?\[]", glob) else glob
    absolute = normalise_path(make_absolute(glob))
    forms = {glob.rstrip("/"), absolute.rstrip("/")} if glob[0] != "*" else {glob}
    if stem and disk.exists(real := locate_target(f"{stem}/")):
        forms.add((real.rstrip("/") + glob[len(stem) :]).rstrip("/"))
    return forms


def build_path_regex(globs: Iterable[str]) -> str:
    """Return an expression for the paths that match any glob.

    A relative glob may match from any folder down. A folder matches all that is below it.
    """
    choices = "|".join(
        ("" if form[:1] in "/" else "(?:.*/)?") + glob_to_regex(form, classes=True)
        for glob in globs
        for form in _list_path_forms(glob)
    )
    flags = "si" if local_paths.IGNORES_CASE else "s"
    return f"(?{flags})^(?:{choices})(?:/.*)?$"
