"""Numbers as headers and people spell them."""

import math
import re

_NUMBER = re.compile(r"[+-]?(?:\d+[.,]?\d*|[.,]\d+)(?:[EDed][+-]?\d+)?", re.ASCII)
_STANDARD = str.maketrans(",Dd", ".EE")


def number(value: object) -> float | None:
    """A finite float from a number or from its text; otherwise None."""
    if type(value) is float:
        return value if math.isfinite(value) else None
    if isinstance(value, str):
        text = value.strip()
        return number(float(text.translate(_STANDARD))) if _NUMBER.fullmatch(text) else None
    if isinstance(value, int) and not isinstance(value, bool) and abs(value) < 1e300:
        return float(value)
    return None
