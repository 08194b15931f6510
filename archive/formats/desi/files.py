"""This module finds the channels, the tables and the HEALPix pixel of a DESI file."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable

import numpy as np

from archive.formats.fits import decode_data
from archive.formats.keywords.axes import axes_if_image
from archive.model import records
from archive.model.documents import Document, Header, Part
from archive.sky import healpix, wavelengths
from archive.sky.numbers import as_integer

ARRAY_SUFFIXES = ("WAVELENGTH", "FLUX", "IVAR", "MASK", "RESOLUTION")
TARGET_ID_COLUMN, EXPOSURES_HDU = "TARGETID", "EXP_FIBERMAP"
FLUX_UNIT = "10**-17 erg/(s cm2 Angstrom)"
UNITS_BY_SUFFIX = {
    "WAVELENGTH": "Angstrom",
    "FLUX": FLUX_UNIT,
    "IVAR": "10**+34 (s2 cm4 Angstrom2) / erg2",
}
MASK_BZERO = 1 << 31
_SUFFIX = r"(?:\.[a-z][a-z0-9]*)*"
_PRODUCT = "(?:spectra|coadd|redrock|zbest|emline)"
_NAME_WITH_NSIDE = re.compile(rf"{_PRODUCT}-(\d{{2,}}|[1248])-(\d+){_SUFFIX}", re.I)
_NAME_WITH_SURVEY = re.compile(rf"{_PRODUCT}-[a-z]\w*-[a-z]\w*-(\d+){_SUFFIX}", re.I)


def list_channels(document: Document, *, complete: bool = True) -> list[str]:
    """Return the channels in file order, such as B for B_FLUX and B_WAVELENGTH.

    Unless `complete` is set, one of those two HDUs is enough.
    """
    names = dict.fromkeys(part.name.upper() for part in document.parts)
    prefixes = dict.fromkeys(
        n.rpartition("_")[0] for n in names if n.endswith(("_FLUX", "_WAVELENGTH"))
    )
    return [x for x in prefixes if not complete or {f"{x}_FLUX", f"{x}_WAVELENGTH"} <= names.keys()]


def find_table_hdu(document: Document, name: str) -> Part | None:
    """Return the HDU of this name if it is a table, and otherwise None."""
    part = document.find(name)
    return part if part and part.layout else None


def fibermap_index(document: Document) -> int:
    return document.index("FIBERMAP") or 0


def read_target_ids(part: Part | None) -> np.ndarray | None:
    """Return the column TARGETID, or None if there is no such column of single values."""
    columns = records.read_columns(part, [TARGET_ID_COLUMN]) if part else {}
    return (
        columns[TARGET_ID_COLUMN].values
        if columns and columns[TARGET_ID_COLUMN].values.ndim == 1
        else None
    )


def are_distinct(ids: np.ndarray) -> bool:
    return len(np.unique(ids)) == len(ids)


def count_spectra(part: Part) -> int | None:
    """Return the number of spectra in an array, or None for a table or a list of wavelengths."""
    axes = axes_if_image(part)
    return axes[-1] if len(axes) > 1 else None


def channel_of(part: Part, known: Iterable[str]) -> str | None:
    """Return the channel that an HDU belongs to, such as B for B_FLUX and for B_SKY_IVAR."""
    matching = (channel for channel in known if part.name.upper().startswith(f"{channel}_"))
    return max(matching, key=len, default=None)


def read_channel_nanometres(document: Document, channel: str) -> np.ndarray | None:
    """Return a channel's wavelengths in nm, or None if it has none. An unknown unit gives NaN."""
    part = document.find(f"{channel}_WAVELENGTH")
    if part is None or not axes_if_image(part):
        return None
    size = wavelengths.unit_in_nanometres(str(part.header.get("BUNIT") or "Angstrom"))
    return decode_data.read_image(part).astype(float) * (size or np.nan)


def is_coadd(document: Document) -> bool:
    targets = find_table_hdu(document, "FIBERMAP")
    coadded = targets and targets.layout and targets.layout.find("COADD_NUMEXP")
    return bool(coadded) or find_table_hdu(document, EXPOSURES_HDU) is not None


def _pixel_if_valid(nside: int | None, pixnum: int | None) -> tuple[int, int] | None:
    is_valid = nside is not None and pixnum is not None and healpix.is_valid_pixel(nside, pixnum)
    return (nside or 0, pixnum or 0) if is_valid else None


def _pixel_from_unique(unique: int | None) -> tuple[int, int] | None:
    """Return the nside and the pixel number from a unique index, which is pixel + 4 nside²."""
    if unique is None or not 4 <= unique < 2**62:
        return None
    nside = 1 << (math.isqrt(unique // 4).bit_length() - 1)
    return _pixel_if_valid(nside, unique - 4 * nside**2)


def pixel_in_header(header: Header) -> tuple[int, int] | None:
    """Return the nside and the nested pixel number that a header states, or None."""
    pixel = _pixel_if_valid(as_integer(header.get("HPXNSIDE")), as_integer(header.get("HPXPIXEL")))
    if pixel and str(header.get("HPXNEST")).strip().upper() in ("F", "FALSE", "0"):
        return pixel[0], healpix.ring_to_nested(*pixel)
    return pixel or _pixel_from_unique(as_integer(header.get("UNIQPIX")))


def pixel_in_name(file_name: str, header: Header) -> tuple[int, int] | None:
    """Return the nside and the nested pixel number that a file's name gives, or None."""
    if match := _NAME_WITH_SURVEY.fullmatch(file_name):
        if "UNIQPIX" in header or str(header.get("SPGRP")).lower() == "uniqpix":
            return _pixel_from_unique(int(match[1]))
        return _pixel_if_valid(as_integer(header.get("HPXNSIDE")) or 64, int(match[1]))
    match = _NAME_WITH_NSIDE.fullmatch(file_name)
    return (
        _pixel_if_valid(int(match[1]), int(match[2])) if match and "TILEID" not in header else None
    )
