"""Where an HDU says that it was observed."""

from __future__ import annotations

import re
from typing import NamedTuple

from archive.formats.fits import wcs
from archive.formats.fits.columns import Header
from archive.formats.fits.hdus import image_axes
from archive.model.documents import Part
from archive.model.observations import Patch
from archive.sky.numbers import number
from archive.sky.positions import Frame, angle, to_icrs

# The target before the pointing. The pairs after the WCS tell only where the mount was.
_BEFORE_WCS = (
    ("RA_TARG", "DEC_TARG"), ("TARG_RA", "TARG_DEC"), ("RA_OBJ", "DEC_OBJ"),
    ("PLUG_RA", "PLUG_DEC"), ("RA", "DEC"), ("OBJCTRA", "OBJCTDEC"), ("OBJRA", "OBJDEC"),
    ("CAT-RA", "CAT-DEC"),
)  # fmt: skip
_AFTER_WCS = (
    ("RA_NOM", "DEC_NOM"), ("RA_PNT", "DEC_PNT"), ("OBSRA", "OBSDEC"), ("RA_DEG", "DEC_DEG"),
    ("RADEG", "DECDEG"), ("MEANRA", "MEANDEC"), ("TELRA", "TELDEC"), ("RA-MNT", "DEC-MNT"),
    ("LRA", "LDEC"),
)  # fmt: skip
_PAIRS = (*_BEFORE_WCS, ("", ""), *_AFTER_WCS)
_WCS_RANK = len(_BEFORE_WCS)
_LONGITUDES = (
    "OBSGEO-L", "SITELONG", "LONG-OBS", "OBS-LONG", "OBSLONG", "GEOLON", "ESO TEL GEOLON",
    "SITELON", "LONGITUD",
)  # fmt: skip
_IN_HOURS = re.compile(r"\b(hours?|hrs?)\b|[\[(]h[\])]")
_IN_RADIANS = re.compile(r"\brad(ians?)?\b")


class Place(NamedTuple):
    rank: int  # lower is better
    ra: float
    dec: float


def equatorial_frame(header: Header, primary: Header, mjd: float | None) -> Frame:
    def get(keyword: str) -> object:
        value = header.get(keyword)
        return primary.get(keyword) if value is None else value

    system = str(get("RADESYS") or get("RADECSYS") or "").strip().upper()
    if system == "ICRS":
        return Frame()
    observed = None if mjd is None else 2000 + (mjd - 51544.5) / 365.25
    equinox = _year(get("EQUINOX"))
    if equinox is None and (epoch := _year(get("EPOCH"))):
        dated = abs(epoch - observed) < 0.1 if observed else round(epoch, 1) != epoch
        equinox = None if dated and epoch not in (1950, 2000) else epoch
    if system.startswith("FK4") and equinox != 2000:
        return Frame("fk4", equinox or 1950.0)
    if system == "GAPPT" and observed:
        return Frame("fk5", round(observed, 2))
    if equinox is None:
        return Frame()
    return Frame("fk4" if equinox < 1984 and system != "FK5" else "fk5", equinox)


def _year(value: object) -> float | None:
    year = number(value.strip().lstrip("JBjb") if isinstance(value, str) else value)
    return year if year is not None and 1600 < year < 2200 else None


def _named_place(part: Part, frame: Frame) -> Place | None:
    header = part.header
    for rank, (ra_key, dec_key) in enumerate(_PAIRS):
        if ra_key not in header or dec_key not in header or not ra_key:
            continue
        ra, dec = angle(header[ra_key], hours=True), angle(header[dec_key])
        if ra is None or dec is None:
            continue
        if ra <= 24 and number(header[ra_key]) is not None and (card := part.card(ra_key)):
            comment = card.comment.lower()
            sexagesimal = angle(header.get("OBJCTRA"), hours=True) or 0
            echoed = sexagesimal > 2 and abs(15 * ra - sexagesimal) < 1
            if echoed or (_IN_HOURS.search(comment) and "deg" not in comment):
                ra *= 15
            elif _IN_RADIANS.search(comment) and "deg" not in comment:
                ra, dec = ra * 57.29577951308232, dec * 57.29577951308232
        if (ra or dec) and -180 <= ra < 361 and abs(dec) <= 90:
            ra, dec = to_icrs(ra % 360, dec, frame)
            return Place(rank, float(ra), float(dec))
    return None


def locate(
    part: Part, primary: Header, mjd: float | None
) -> tuple[Place | None, tuple[Patch, ...]]:
    """The best position that an HDU gives, and the footprint of its image."""
    header = part.header
    frame = equatorial_frame(header, primary, mjd)
    place = _named_place(part, frame)
    if "CTYPE1" not in header and "CTYPE2" not in header and "PLTRAH" not in header:
        return place, ()
    centre: tuple[float, float] | None = None
    footprint: tuple[Patch, ...] = ()
    size = _image_size(part)
    if size and (sky := wcs.mapping(header, frame)):
        # Unsolved frames carry a WCS that points at RA 0, Dec 0. All-sky maps do so in earnest.
        unsolved = header.get("CRVAL1") == 0 == header.get("CRVAL2") and sky.straight
        if not (unsolved and str(header["CTYPE1"]).startswith("RA")):
            centre, footprint = wcs.outline(sky, *size)
    if place is None or place.rank > _WCS_RANK:
        centre = centre or wcs.reference_position(header, frame)
        centre = centre or (footprint[0][0] if footprint else None)
        place = Place(_WCS_RANK, *centre) if centre else place
    return place, footprint


def _image_size(part: Part) -> tuple[float, float] | None:
    if part.type not in ("image", "compressed-image"):
        return None
    shape = image_axes(part)
    first, second = sorted((wcs.celestial_axes(part.header) or (1, 2))[:2])
    if len(shape) >= second:
        width, height = number(shape[first - 1]), number(shape[second - 1])
    else:  # a plate solution kept apart from its image
        width, height = number(part.header.get("IMAGEW")), number(part.header.get("IMAGEH"))
    return (width, height) if width and height else None


def site_longitude(part: Part) -> float | None:
    """Degrees east, from -180 to 180."""
    for keyword in _LONGITUDES:
        if keyword in part.header:
            value = part.header[keyword]
            west = isinstance(value, str) and "W" in value.upper()
            longitude = angle(value.strip(" EWew") if isinstance(value, str) else value)
            if longitude is not None and abs(longitude) <= 360:
                card = part.card(keyword)
                comment = card.comment.lower() if card else ""
                west = west or ("west" in comment and not re.search("east|neg|-", comment))
                return ((-longitude if west else longitude) + 180) % 360 - 180
    return None
