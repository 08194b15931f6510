"""This module tells from its label whether a column, HDU or plane holds flux, error and so on."""

from __future__ import annotations

import re
from functools import lru_cache

_FLUX = "(?:fluxd?|flam|fnu|spec|counts?)"
_ERROR = (
    "(?:errs?|errors?|errspec|sig|sigma|noise|unc|uncert|uncertainty|std|stdev|staterr|staterror)"
)
# Each role has its best titles first. They match a title in lower case, without punctuation.
TITLES_BY_ROLE = {
    "wavelength": (
        "(?:opt)?(?:wave?|wavelengths?|wavelen|lambda|lam|wl|wvl)(?:obs|air|vac|vacuum|centre)?",
        "(?:obs|air|vac|box)wave(?:length)?|awav|spectralaxis|dispersion",
        "log(?:lam|lambda|wave|wavelength)",
        "freq|frequency|wavenumber|energy",
    ),
    "flux": (
        "flux|optflam|fluxd(?:ens(?:ity)?)?|flam|flambda|fnu",
        "flux(?:cal|cgs|reduced|norm|obs|tot|total)|(?:norm(?:ali[sz]ed)?|rel(?:ative)?|obs|cal|scaled)flux|spec|spectrum|abnet",
        "intensity|optcounts|surfbright|net|counts|delta|tmb|tastar|tant",
    ),
    "error": (f"{_FLUX}{_ERROR}(?:cgs)?|e{_FLUX}|{_ERROR}{_FLUX}|optflamsig", _ERROR),
    "ivar": (f"(?:opt)?{_FLUX}?(?:ivar|invvar|inversevariance)",),
    "variance": (f"{_FLUX}?(?:var|variance)|stat",),
    "mask": ("(?:and|opt|flag|bit|pix|badpixel)?mask|dq|qual|quality|flags?|bpm",),
}
COMPANION_ROLES = ("error", "ivar", "variance", "mask")
_PATTERNS = {role: list(map(re.compile, titles)) for role, titles in TITLES_BY_ROLE.items()}
# A lone A is a unit only after a whole word, since WAVE_A may be that of a fibre.
_UNIT_IN_TITLE = re.compile(
    r"\s*[\[(]([^\])]*)[\])]\s*$|(?:[_/ ]| in )"
    r"([nuµ]m|microns?|ang(?:stroms?)?|aa|å|(?:(?<=length.)|(?<=lambda.))a|[mu]?jy|[mg]hz|kev)$",
    re.I,
)
_OTHER_LABELS = re.compile(
    "sky|back|bkg|cont|model|resp|sens|flat|blaze|trace|arc|weight|wht|tell|resid|snr|wdisp|lsf|poly"
)
# One of these words gives a label of several words its role. The first role outranks the others.
_WORDS_BY_ROLE = {
    "ivar": "ivar|inv|inverse|invvar",
    "variance": "var|variance",
    "error": "errs?|errors?|sigma|noise|unc|uncert|uncertainty|stdd?ev",
    "mask": "(?:and|or|bit)?mask|dq|qual|quality|flags?",
    "flux": "flux|sci|science|spec|spectrum|data",
}


def split_title(title: str) -> tuple[str, str]:
    """Return a title's letters and digits, and its unit: "Wave (A)" gives "wave" and "A"."""
    unit = _UNIT_IN_TITLE.search(title)
    plain = title[: unit.start()] if unit else title
    return re.sub("[^a-z0-9]", "", plain.lower()), unit[1] or unit[2] or "" if unit else ""


def rank_title(word: str, role: str) -> int | None:
    """Return how well a bare title fits a role, with 0 for the best, or None if it does not fit."""
    return next((n for n, titles in enumerate(_PATTERNS[role]) if titles.fullmatch(word)), None)


def role_of_label(label: object) -> str | None:
    """Return the role that a label such as an EXTNAME names, or None if it names none.

    A label such as SKY or MODEL gives "other".
    """
    return _role_of_text(str(label or ""))


@lru_cache(maxsize=1024)  # Each HDU of a file asks for the roles of its neighbours.
def _role_of_text(label: str) -> str | None:
    word, _ = split_title(label)
    role = next((role for role in TITLES_BY_ROLE if rank_title(word, role) is not None), None)
    is_other = _OTHER_LABELS.search(word) or word.endswith(("sigma", "err", "error"))
    return role or ("other" if is_other else None)


def label_words(label: object) -> list[str]:
    """Return the words and numbers of a label, without the remark that IRAF adds after a dash."""
    return re.findall(r"[a-z]+|\d+", str(label or "").lower().partition(" - ")[0])


def _role_of_word(word: str) -> str | None:
    return next((role for role, words in _WORDS_BY_ROLE.items() if re.fullmatch(words, word)), None)


def role_of_phrase(label: object) -> str | None:
    """Return the role in a label such as SCI_ERR, "Count (Uncertainty)" or "sigma - clean no"."""
    words = label_words(label)
    if (whole := role_of_label(" ".join(words))) not in (None, "other"):
        return whole
    if any(map(_OTHER_LABELS.search, words)):
        return "other"
    named = set(map(_role_of_word, words))
    return next((role for role in _WORDS_BY_ROLE if role in named), whole)


def can_accompany(label: object, flux_label: object) -> bool:
    """Return whether errors or a mask may be those of a flux, as ERR_A is of FLUX_A alone."""
    qualifiers = {word for word in label_words(label) if not _role_of_word(word)}
    return role_of_label(label) not in (None, "other") or qualifiers <= set(label_words(flux_label))
