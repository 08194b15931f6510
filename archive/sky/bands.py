"""One key for the spellings of a filter's name."""

from __future__ import annotations

import re
from functools import lru_cache

_SEPARATOR = re.compile(r"[ _\-\[\]]")
_ALSO_SPELLED = {
    "ha": ("halpha", "hα"),
    "hb": ("hbeta", "hβ"),
    "oiii": ("o3",),
    "sii": ("s2",),
    "nii": ("n2",),
    "lum": ("luminance",),
}
_USUAL = {other: usual for usual, others in _ALSO_SPELLED.items() for other in (usual, *others)}


@lru_cache(maxsize=1024)
def key(band: str) -> str:
    """Ha, HA and H-alpha are one, but r is Sloan's and R Cousins'."""
    if len(band) == 1:
        return band
    return _USUAL.get(_SEPARATOR.sub("", band.casefold()), band.casefold())
