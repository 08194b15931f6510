"""This module reads a frame's type, its kind of data and the settings of the camera."""

from __future__ import annotations

import re
from collections import ChainMap
from functools import lru_cache

from archive.formats.keywords import names
from archive.formats.keywords.axes import axes_if_image, image_axes
from archive.formats.keywords.hdu import Hdu
from archive.model.documents import Header, Part
from archive.model.frame_types import RAW_LEVEL, CameraSetup, FrameType, ProductType
from archive.sky.numbers import as_integer, finite_float

# The first of these that names a type is used. Some have other uses too: FRAME may be a number.
_TYPE_KEYWORDS = (
    "ESO PRO CATG", "ESO DPR TYPE", "IMAGETYP", "IMAGETYPE", "FRAMETYP", "FRAMETYPE", "FRAME",
    "OBSTYPE", "OBS_TYPE", "OBS-TYPE", "IMGTYPE", "IMTYPE", "IMAGTYPE", "EXPTYPE", "EXP_TYPE",
    "DATA-TYP", "KOAIMTYP", "FLAVOR", "CCDTYPE", "CALFRAME", "ESO DPR CATG",
)  # fmt: skip
_ESO_LAMPS = frozenset(("LAMP", "FLAT", "WAVE", "ORDERDEF", "FP", "LFC", "SKY"))
# These are the values of SBIG's PICTTYPE.
_SBIG_TYPES: dict[object, FrameType] = {1: "light", 2: "bias", 3: "dark", 4: "flat"}
_FLAT = r"(dome|sky|twi|twilight|lamp|d|t|i)?flat(s|field|lamp|image|frame)?"
# These are tried in order, against the value in lower case with a blank between its words.
_TYPE_PATTERNS: dict[FrameType, str] = {
    "darkflat": r"dark ?flats?|flat ?darks?",
    "dark": r"darks?(frame)?",
    "bias": r"(super)?bias(es|frame)?|zero|^offsets?( frame)?$",
    "flat": rf"{_FLAT}|twilight",
    "arc": r"arcs?|arclamp|comp|comparison|wave|wavecal|th ?ar",
    "stack": r"^(master ?light|stack|stacked)",
    "light": r"^(lights?(frame)?|object|obj|science|sci|expose|target|std|standard|tricolor|ext)",
}
# Observers type these as the OBJECT when their program writes no frame type.
_TYPE_AS_OBJECT = re.compile(
    rf"((master|dome|sky|twilight) ?)?(darks?|bias|zero|{_FLAT}|arc|comp|th ?ar)"
    r"( (flats?|darks?|field|frame|lamp|\w{1,2}))?"
)
# Each of these counts the frames in a stack.
_FRAME_COUNT_KEYWORDS = (
    "STACKCNT", "NCOMBINE", "NSTACK", "NIMAGES", "ESO PRO DATANCOM",
    "SNAPSHOT",  # MaxIm DL writes this.
    "LIGH_CNT", "LUM_CNT", "RED_CNT",  # ASTAP writes these.
)  # fmt: skip
_PIXINSIGHT_STACK = "ImageIntegration.numberOfImages"  # PixInsight writes this in HISTORY.

_GAINS = ("GAIN", "GAINRAW", "CCDGAIN", "ISOSPEED", "ISO")
_OFFSETS = ("OFFSET", "BLKLEVEL", "BLACKLEV")
_TEMPERATURES = ("CCD-TEMP", "CCD_TEMP", "CCDTEMP", "SENSTEMP", "DET-TEMP", "CMOSTEMP", "SET-TEMP")
_READOUT_MODES = ("READOUTM", "READMODE")
_ROTATOR_ANGLES = ("ROTATANG",)
_POSITION_ANGLES = ("ROTATOR", *_ROTATOR_ANGLES)
_SERIAL_NUMBERS = ("CAMERAID", "SERIALNO")
_MASTER_KEYWORDS = ("IMAGETYP", "CALFRAME", "OBJECT")  # One of these may say "Master Flat".
_BINNINGS = (
    ("XBINNING", "YBINNING"),
    ("CCDXBIN", "CCDYBIN"),
    ("BINX", "BINY"),
    ("CCDBIN1", "CCDBIN2"),
    ("ESO DET WIN1 BINX", "ESO DET WIN1 BINY"),
)
_COLOUR_PLANES = 3
_MAX_READOUT_LINES, _MIN_READOUT_PIXELS = 4, 500
# Hubble's early files list their chips or readouts along an axis with this CTYPEn.
CHIP_AXIS = "GROUP_NUMBER"


def _split_words(text: str) -> str:
    """Return the words of a value: "dark flat" for DarkFlat, and "master dark" for MASTERDARK."""
    apart = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=(?i:master))", " ", text)
    return " ".join(re.findall(r"[a-z]+", apart.lower()))


@lru_cache(maxsize=1024)
def _parse_type(text: str) -> FrameType | None:
    words = _split_words(text)
    matches = (
        kind for kind, pattern in _TYPE_PATTERNS.items() if re.search(rf"\b({pattern})\b", words)
    )
    return next(matches, None)


@lru_cache(maxsize=1024)
def _parse_type_in_object(text: str) -> FrameType | None:
    return _parse_type(text) if _TYPE_AS_OBJECT.fullmatch(_split_words(text)) else None


def _without_idle_fibres(header: Header) -> str:
    """Return what lights a frame by ESO DPR TYPE, which may list the source of each fibre.

    In STAR,DARK and STAR,WAVE the second fibre only serves the first.
    """
    sources = str(header["ESO DPR TYPE"]).upper().replace(" ", "").split(",")
    if sources[0] in ("STAR", "OBJECT") or header.get("ESO DPR CATG") == "SCIENCE":
        return "OBJECT"
    is_lit = not _ESO_LAMPS.isdisjoint(sources)
    return ",".join(source for source in sources if not (is_lit and source == "DARK"))


def read_frame_type(header: Header) -> FrameType | None:
    """Return the frame type that a card names, or else that OBJECT implies, as "Dark 300s" does."""
    for keyword in _TYPE_KEYWORDS:
        if keyword in header:
            text = _without_idle_fibres(header) if keyword == "ESO DPR TYPE" else header[keyword]
            if frame_type := _parse_type(str(text)):
                return frame_type
    return _SBIG_TYPES.get(header.get("PICTTYPE")) or _parse_type_in_object(
        str(header.get("OBJECT"))
    )


def read_implied_type(hdu: Hdu) -> FrameType | None:
    """Return the type that a convention infers from other cards, for a header that names none."""
    for frame_type, cards in hdu.vocabulary.implied_types:
        if all(re.fullmatch(text, str(hdu.header.get(key)).strip()) for key, text in cards.items()):
            return frame_type
    return None


def is_combined(part: Part) -> bool:
    """Return whether the header says that several frames were combined."""
    header = part.header
    for keyword in _FRAME_COUNT_KEYWORDS:
        if keyword in header and (as_integer(header[keyword]) or 0) > 1:
            return True
    # Astro Pixel Processor writes this pair.
    if "INTEGRAT" in header and (as_integer(header.get("NUMFRAME")) or 0) > 1:
        return True
    return "HISTORY" in header and any(_PIXINSIGHT_STACK in str(card.value) for card in part.cards)


def read_calibration_level(hdu: Hdu) -> int:
    """Return ObsCore's calibration level. Data count as raw unless a card shows otherwise."""
    levels = (
        sign.level
        for sign in hdu.vocabulary.levels
        if sign.keyword in hdu.header and re.search(sign.value, str(hdu.header[sign.keyword]), re.I)
    )
    return max(levels, default=RAW_LEVEL)


def classify_array(part: Part) -> ProductType | None:
    """Return "image", "cube" or "visibility" for an array, or None for anything else.

    Three planes are the colours of one image, unless CTYPE3 says otherwise.
    """
    if part.type == "groups":
        return "visibility"
    axes = axes_if_image(part)
    if not all(axes):
        return None
    kinds = {n: str(part.header.get(f"CTYPE{n}") or "").strip() for n in range(1, len(axes) + 1)}
    sizes = [size for n, size in enumerate(axes, 1) if size > 1 and kinds[n] != CHIP_AXIS]
    if len(sizes) == 3 and _COLOUR_PLANES in sizes and kinds[3].upper() in ("", "RGB"):
        return "image"
    if len(sizes) == 2 and sizes[1] <= _MAX_READOUT_LINES and sizes[0] >= _MIN_READOUT_PIXELS:
        return None  # A few long lines are usually the readouts of a spectrograph.
    if len(sizes) > 2:
        return "cube"
    return "image" if len(sizes) == 2 else None


def _first_number(header: Header, keywords: tuple[str, ...]) -> float | None:
    for keyword in keywords:
        if keyword in header and (value := finite_float(header[keyword])) is not None:
            return value
    return None


def _first_text(header: Header, keywords: tuple[str, ...]) -> str | None:
    return next(iter(names.read_names(header, keywords)), None)


def _read_binning(header: Header) -> str | None:
    """Return the binning as text, such as "2×2"."""
    for across, down in _BINNINGS:
        if across in header and (first := as_integer(header[across])):
            return f"{first}×{as_integer(header.get(down)) or first}"
    stated = re.findall(r"\d+", str(header.get("CCDSUM") or header.get("BINNING") or ""))
    return f"{stated[0]}×{stated[:2][-1]}" if stated else None


def is_called_master(hdu: Hdu) -> bool:
    """Return whether a card calls the frame a master. The primary header fills in missing cards."""
    own = hdu.part.header
    for keyword in _MASTER_KEYWORDS:
        if "master" in str(own.get(keyword, hdu.primary.get(keyword))).lower():
            return True
    return False


def read_camera_setup(hdu: Hdu) -> CameraSetup:
    """Return the camera's settings for an image. The primary header fills in missing cards.

    The caller adds `frame_exposure` and `is_master`, which only a stack has.
    """
    part, primary = hdu.part, hdu.primary
    header = part.header if part.header is primary else ChainMap(part.header, primary)  # type: ignore[arg-type]
    return CameraSetup(
        "×".join(map(str, image_axes(part)[:2])),
        _read_binning(header),
        _first_number(header, _GAINS),
        _first_number(header, _OFFSETS),
        _first_number(header, _TEMPERATURES),
        _first_text(header, ("TELESCOP",)),
        None,
        _first_text(header, _READOUT_MODES),
        _first_number(header, _ROTATOR_ANGLES),
        _first_number(header, _POSITION_ANGLES),
        _first_text(header, ("CAMERA",)),
        _first_text(header, _SERIAL_NUMBERS),
    )
