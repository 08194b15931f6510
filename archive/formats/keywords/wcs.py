"""This module finds where a header's World Coordinate System puts its pixels on the sky."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from archive.model.documents import Header
from archive.model.observations import Patch
from archive.sky.numbers import as_integer, finite_float
from archive.sky.positions import DEGREES_PER_UNIT, SkyFrame, separation_degrees, to_icrs

_LATITUDE_TYPES = {"RA": "DEC", "GLON": "GLAT", "ELON": "ELAT", "SLON": "SLAT"}
_SYSTEMS = {"GLON": "galactic", "ELON": "barycentricmeanecliptic", "SLON": "supergalactic"}
_WCS_KEYWORD = re.compile(
    r"(CTYPE|CRVAL|CRPIX|CDELT|CROTA|CUNIT|NAXIS)\d+|(CD|PC|PV)\d+_\d+|(CD|PC)00\d00\d|L(ON|AT)POLE"
    r"|[AB]_(ORDER|\d+_\d+)"
)
_PLATE_KEYWORD = re.compile(r"AMD[XY]\d+|PLT(RA|DEC)\w+|PPO\d|[XY]PIXELSZ|CNPIX\d")
_CYLINDRICAL_OR_WHOLE_SKY = re.compile("CAR|CEA|CYP|MER|SFL|GLS|PAR|MOL|AIT|HPX|XPH|TSC|CSC|QSC")
_RELATIVE_PROJECTION = re.compile("OFF|OFS|REL")
_MAX_SIP_ORDER = 9
_PC_KEYWORDS = ("PC1_1", "PC1_2", "PC2_1", "PC2_2")
_CD_KEYWORDS = ("CD1_1", "CD1_2", "CD2_1", "CD2_2")
_PLAIN_TYPES = re.compile(
    r"(RA---TAN DEC--TAN|[GES]LON-TAN [GES]LAT-TAN|RA---TAN-SIP DEC--TAN-SIP)"
)
# A keyword that begins with one of these rules out the fast path for TAN.
_NOT_PLAIN_KEYWORD = re.compile(r"\n(PV[012]|PC00|CD00|PLTRAH)")


class CelestialAxes(NamedTuple):
    """These are the numbers of the two celestial axes, as in CTYPEn."""

    longitude: int
    latitude: int
    kind: str  # This is the type of the longitude: RA, GLON, ELON or SLON.


class PixelToSky(NamedTuple):
    """This converts arrays of FITS pixel coordinates to longitudes and latitudes in degrees."""

    convert: Callable[[Any, Any], tuple[Any, Any]]
    has_straight_edges: bool  # The edges of the image are great circles.
    pixel_degrees: tuple[float, float]  # This is the size of a pixel at the reference point.


def find_celestial_axes(header: Header) -> CelestialAxes | None:
    types: dict[str, int] = {}
    for n in range(1, 10):
        ctype = header.get(f"CTYPE{n}")
        if isinstance(ctype, str):
            types.setdefault(ctype.strip().upper().partition("-")[0], n)
        elif n > 2:
            break
    for longitude, latitude in _LATITUDE_TYPES.items():
        if longitude in types and latitude in types:
            return CelestialAxes(types[longitude], types[latitude], longitude)
    return None


def _axis_frame(longitude: str, equatorial: SkyFrame) -> SkyFrame:
    """Return the frame of a type of longitude. The ecliptic takes the equatorial equinox."""
    if longitude == "ELON":
        return SkyFrame(_SYSTEMS[longitude], equatorial.equinox)
    return SkyFrame(_SYSTEMS[longitude]) if longitude in _SYSTEMS else equatorial


def _axis_unit(header: Header, axis: int) -> str:
    return str(header.get(f"CUNIT{axis}") or "deg").strip().lower()


def _read_crval(header: Header, axes: CelestialAxes) -> tuple[float, float] | None:
    """Return CRVAL of the two axes in degrees, or None if one is missing or is not an angle."""
    angles = []
    for axis in axes.longitude, axes.latitude:
        value, unit = finite_float(header.get(f"CRVAL{axis}")), _axis_unit(header, axis)
        degrees = 1.0 if unit.startswith("deg") else DEGREES_PER_UNIT.get(unit.removesuffix("ians"))
        if value is None or degrees is None:
            return None
        angles.append(value * degrees)
    return angles[0], angles[1]


def has_absolute_position(header: Header, axes: CelestialAxes) -> bool:
    """Return whether the axes give positions on the sky, and not only offsets from a source.

    Models and unsolved frames point at RA 0, Dec 0. That is believed only in a projection for much
    of the sky, such as CAR or AIT.
    """
    if (reference := _read_crval(header, axes)) is None:
        return False
    projection = str(header[f"CTYPE{axes.longitude}"]).upper().partition("-")[2].strip("- ")
    in_small_unit = _axis_unit(header, axes.longitude).startswith(("arc", "mas"))
    if _RELATIVE_PROJECTION.match(projection) or (in_small_unit and not projection):
        return False
    return any(reference) or axes.kind != "RA" or bool(_CYLINDRICAL_OR_WHOLE_SKY.match(projection))


def reference_position(header: Header, equatorial: SkyFrame) -> tuple[float, float] | None:
    """Return CRVAL in ICRS degrees, or None if it is 0, 0 or is not a place on the sky."""
    axes = find_celestial_axes(header)
    if axes and (reference := _read_crval(header, axes)):
        lon, lat = reference
        if abs(lat) <= 90 and (lon or lat):
            ra, dec = to_icrs(lon % 360, lat, _axis_frame(axes.kind, equatorial))
            return float(ra), float(dec)
    return None


def make_pixel_to_sky(
    header: Header, equatorial: SkyFrame, *, exact: bool = False
) -> PixelToSky | None:
    """Return the conversion from pixels to ICRS, or None if the header has no usable WCS.

    It takes the pixel coordinates in the order that the two celestial axes have in the file.
    `exact` is as for `to_icrs`.
    """
    axes = find_celestial_axes(header)
    if axes is None and "PLTRAH" not in header:
        return None
    frame = _axis_frame(axes.kind, equatorial) if axes else equatorial
    native = make_tan_conversion(header) or _make_astropy_conversion(header)
    if native is None or (frame.system == "icrs" if exact else frame.is_icrs):
        return native

    def convert(x: Any, y: Any) -> tuple[Any, Any]:
        lon, lat = native.convert(x, y)
        good = np.isfinite(lon) & (np.abs(lat) <= 90)
        if good.any():
            lon[good], lat[good] = to_icrs(lon[good], lat[good], frame, exact=exact)
        return lon, lat

    return native._replace(convert=convert)


def _read_cd_matrix(header: Header) -> list[float] | None:
    """Return the CD matrix, row by row, from CDi_j or from CDELTn with PCi_j or CROTA2."""

    def get(keyword: str, default: float) -> float:
        value = finite_float(header.get(keyword))
        return default if value is None else value

    has_pc = not header.keys().isdisjoint(_PC_KEYWORDS)
    if not (has_pc or header.keys().isdisjoint(_CD_KEYWORDS)):
        return [get(keyword, 0) for keyword in _CD_KEYWORDS]
    if not has_pc and "CDELT1" not in header:
        return None
    dx, dy = get("CDELT1", 1), get("CDELT2", 1)
    if has_pc:
        return [
            dx * get("PC1_1", 1),
            dx * get("PC1_2", 0),
            dy * get("PC2_1", 0),
            dy * get("PC2_2", 1),
        ]
    turn = math.radians(get("CROTA2", 0))
    return [dx * math.cos(turn), -dy * math.sin(turn), dx * math.sin(turn), dy * math.cos(turn)]


def _is_plain_tan(header: Header) -> bool:
    """Return whether the WCS is TAN, with nothing but CRVAL, CRPIX, the matrix and SIP."""
    types = " ".join(str(header.get(f"CTYPE{axis}")).strip() for axis in (1, 2))
    keywords = "\n" + "\n".join(header)
    orders = [as_integer(header.get(f"{letter}_ORDER")) or 0 for letter in "AB"]
    return (
        _PLAIN_TYPES.fullmatch(types) is not None
        and not _NOT_PLAIN_KEYWORD.search(keywords)
        and header.get("LONPOLE", 180) == 180
        and all(_axis_unit(header, axis).startswith("deg") for axis in (1, 2))
        and (max(orders) == 0 or 2 <= min(orders) <= max(orders) <= _MAX_SIP_ORDER)
    )


def make_tan_conversion(header: Header) -> PixelToSky | None:
    """Return the conversion for plain TAN or TAN-SIP, in the header's own frame, or else None.

    Nearly every camera frame has such a WCS. astropy gives the same positions, but takes longer
    than all the rest of a frame's ingest.
    """
    if not _is_plain_tan(header) or (matrix := _read_cd_matrix(header)) is None:
        return None
    values = [finite_float(header.get(key)) for key in ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2")]
    lon0, lat0, x0, y0 = values
    a, b, c, d = map(math.radians, matrix)
    if (
        lon0 is None
        or lat0 is None
        or x0 is None
        or y0 is None
        or abs(lat0) >= 90
        or a * d == b * c
    ):
        return None
    sine, cosine = math.sin(math.radians(lat0)), math.cos(math.radians(lat0))
    sip = [_sip_terms(header, letter) for letter in "AB"] if header.get("A_ORDER") else []
    order = max((p + q for terms in sip for p, q, _ in terms), default=0)

    def convert(x: Any, y: Any) -> tuple[Any, Any]:
        u, v = x - x0, y - y0
        if sip:
            us, vs = ([offset**power for power in range(order + 1)] for offset in (u, v))
            du, dv = (sum(k * us[p] * vs[q] for p, q, k in terms) for terms in sip)
            u, v = u + du, v + dv
        east, north = a * u + b * v, c * u + d * v
        outward = cosine - north * sine
        lat = np.arctan2(sine + north * cosine, np.hypot(east, outward))
        return (lon0 + np.degrees(np.arctan2(east, outward))) % 360, np.degrees(lat)

    return PixelToSky(convert, not sip, (math.hypot(*matrix[::2]), math.hypot(*matrix[1::2])))


def _sip_terms(header: Header, letter: str) -> list[tuple[int, int, float]]:
    """Return p, q and the coefficient of each non-zero SIP card A_p_q, or B_p_q."""
    order = as_integer(header.get(f"{letter}_ORDER")) or 0
    powers = [(p, q) for p in range(order + 1) for q in range(order + 1 - p)]
    return [(p, q, k) for p, q in powers if (k := finite_float(header.get(f"{letter}_{p}_{q}")))]


def _has_scale(header: Header, axes: CelestialAxes) -> bool:
    own, other = axes.longitude, axes.latitude
    cells = [f"{own}_{own}", f"{own}_{other}", f"{own:03}{own:03}"]
    keywords = [f"{matrix}{cell}" for matrix in ("CD", "PC") for cell in cells]
    return any(keyword in header for keyword in (f"CDELT{own}", *keywords))


def _make_astropy_conversion(header: Header) -> PixelToSky | None:
    """Return astropy's conversion for any projection or plate solution, in the header's frame."""
    from astropy.io import fits
    from astropy.wcs import WCS

    axes = find_celestial_axes(header)
    scaled = axes is not None and _has_scale(header, axes)
    if not scaled and "PLTRAH" not in header:
        return None  # Without a scale, wcslib would assume one degree for each pixel.
    wanted = _WCS_KEYWORD if scaled else _PLATE_KEYWORD
    numbers = sorted((axes.longitude, axes.latitude)) if scaled and axes else [1, 2]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            clean = fits.Header()
            for keyword, value in header.items():
                if wanted.fullmatch(keyword) and (name := _renumber_keyword(keyword, numbers)):
                    text = keyword.startswith(("CTYPE", "CUNIT", "PLTDECSN"))
                    value = value if text or type(value) is int else finite_float(value)
                    if value is not None:
                        clean[name] = value
            wcs = WCS(clean, naxis=2)
            if not wcs.has_celestial:
                return None
            wcs.all_pix2world([1.0], [1.0], 1)
            width, height = np.hypot(*wcs.pixel_scale_matrix).tolist()
    except Exception:  # wcslib raises many classes for a bad header, even MemoryError.
        return None

    def convert(x: Any, y: Any) -> tuple[Any, Any]:
        world = wcs.all_pix2world(x, y, 1)
        return world[wcs.wcs.lng] % 360, world[wcs.wcs.lat]

    return PixelToSky(convert, False, (width, height))


def _renumber_keyword(keyword: str, numbers: Sequence[int]) -> str | None:
    """Return the keyword as it reads in a header that has only the two axes in `numbers`.

    With axes 2 and 3, CRVAL3 becomes CRVAL2, and CRVAL1 gives None.
    """
    if match := re.fullmatch(r"(CD|PC)(?:(\d+)_(\d+)|00(\d)00(\d))", keyword):
        i, j = (int(digit) for digit in match.groups()[1:] if digit)
        known = i in numbers and j in numbers
        return f"{match[1]}{numbers.index(i) + 1}_{numbers.index(j) + 1}" if known else None
    if match := re.fullmatch(r"(C[A-Z]{4}|NAXIS|PV)(\d+)(_\d+)?", keyword):
        known = int(match[2]) in numbers
        return f"{match[1]}{numbers.index(int(match[2])) + 1}{match[3] or ''}" if known else None
    return keyword


def centre_and_footprint(
    sky: PixelToSky, width: float, height: float
) -> tuple[tuple[float, float] | None, tuple[Patch, ...]]:
    """Return the centre of an image, or None if that is off the sky, and its footprint."""
    xs = np.array([0.5, width + 0.5, width + 0.5, 0.5, (width + 1) / 2])
    ys = np.array([0.5, 0.5, height + 0.5, height + 0.5, (height + 1) / 2])
    with np.errstate(all="ignore"):
        ra, dec = sky.convert(xs, ys)
        a, b, c, d, centre = zip(ra.tolist(), dec.tolist(), strict=True)
        if not math.isfinite(sum(centre)):
            return None, _cover_with_patches(sky, width, height, 24)
        if not math.isfinite(sum(a + b + c + d)):
            return centre, _cover_with_patches(sky, width, height, 24)
        if sky.has_straight_edges:
            return centre, ((a, b, c, d),)
        size = max(separation_degrees(*centre, *corner) for corner in (a, b, c, d))
        return centre, _cover_with_patches(sky, width, height, min(24, 2 + int(size)))


@lru_cache(maxsize=16)
def _make_pixel_grid(width: float, height: float, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the x and y of `steps` by `steps` points that span an image, row by row."""
    x, y = np.meshgrid(np.linspace(0.5, width + 0.5, steps), np.linspace(0.5, height + 0.5, steps))
    return x.ravel(), y.ravel()


def _cover_with_patches(
    sky: PixelToSky, width: float, height: float, count: int
) -> tuple[Patch, ...]:
    """Cover a curved image with a grid of `count` by `count` quadrilaterals.

    At the rim of an all-sky map, a cell shrinks to the part of it that lies on the sky.
    """
    fine = 6 if count == 24 else 1
    steps = count * fine + 1
    grid = _make_pixel_grid(width, height, steps)
    ra, dec = (values.reshape(steps, steps) for values in sky.convert(*grid))
    good = np.isfinite(ra) & (np.abs(dec) <= 90)
    if good.all():
        lines = zip(ra[::fine, ::fine].tolist(), dec[::fine, ::fine].tolist(), strict=True)
        corners = [list(zip(*line, strict=True)) for line in lines]
        return tuple(
            (upper[n], upper[n + 1], lower[n + 1], lower[n])
            for upper, lower in pairwise(corners)
            for n in range(count)
        )
    patches = []
    for top in range(0, steps - 1, fine):
        for left in range(0, steps - 1, fine):
            j, i = np.nonzero(good[top : top + fine + 1, left : left + fine + 1])
            if len(i) > 2:
                ends = np.argmin(i + j), np.argmax(i - j), np.argmax(i + j), np.argmin(i - j)
                a, b, c, d = (
                    (float(ra[top + j[n], left + i[n]]), float(dec[top + j[n], left + i[n]]))
                    for n in ends
                )
                patches.append((a, b, c, d))
    return tuple(patches)
