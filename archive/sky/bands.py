"""This module gives all the spellings of a filter's name one key."""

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
    """Return the key by which a filter's name is compared.

    Ha, HA and H-alpha share a key. A single letter keeps its case, since r is Sloan's filter and R
    is Cousins'.
    """
    if len(band) == 1:
        return band
    return _USUAL.get(_SEPARATOR.sub("", band.casefold()), band.casefold())
