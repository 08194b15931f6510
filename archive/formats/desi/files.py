"""What a DESI file's name and HDUs say of it."""

from __future__ import annotations

import math
import re

from archive.formats.fits.columns import Header, integer
from archive.model.documents import Document, Part
from archive.sky import healpix

ARRAYS = ("WAVELENGTH", "FLUX", "IVAR", "MASK", "RESOLUTION")
_SUFFIX = r"(?:\.[a-z][a-z0-9]*)*"
_PRODUCT = "(?:spectra|coadd|redrock|zbest|emline)"
_BY_NSIDE = re.compile(rf"{_PRODUCT}-(\d{{2,}}|[1248])-(\d+){_SUFFIX}", re.I)
_BY_SURVEY = re.compile(rf"{_PRODUCT}-[a-z]\w*-[a-z]\w*-(\d+){_SUFFIX}", re.I)


def channels(document: Document, *, complete: bool = True) -> list[str]:
    """In file order: each X that has X_FLUX and X_WAVELENGTH, or else just one of them."""
    names = dict.fromkeys(part.name.upper() for part in document.parts)
    found = dict.fromkeys(
        n.rpartition("_")[0] for n in names if n.endswith(("_FLUX", "_WAVELENGTH"))
    )
    return [x for x in found if not complete or {f"{x}_FLUX", f"{x}_WAVELENGTH"} <= names.keys()]


def table(document: Document, name: str) -> Part | None:
    part = document.find(name)
    return part if part and part.layout else None


def is_coadd(document: Document) -> bool:
    fibermap = table(document, "FIBERMAP")
    coadded = fibermap and fibermap.layout and fibermap.layout.find("COADD_NUMEXP")
    return bool(coadded) or table(document, "EXP_FIBERMAP") is not None


def _valid(nside: int | None, pixnum: int | None) -> tuple[int, int] | None:
    known = nside is not None and pixnum is not None and healpix.is_pixel(nside, pixnum)
    return (nside or 0, pixnum or 0) if known else None


def _from_unique(unique: int | None) -> tuple[int, int] | None:
    """Undo pixel + 4 nside²."""
    if unique is None or not 4 <= unique < 2**62:
        return None
    nside = 1 << (math.isqrt(unique // 4).bit_length() - 1)
    return _valid(nside, unique - 4 * nside**2)


def pixel_in_header(header: Header) -> tuple[int, int] | None:
    found = _valid(integer(header.get("HPXNSIDE")), integer(header.get("HPXPIXEL")))
    if found and str(header.get("HPXNEST")).strip().upper() in ("F", "FALSE", "0"):
        import healpy

        return found[0], int(healpy.ring2nest(*found))
    return found or _from_unique(integer(header.get("UNIQPIX")))


def pixel_in_name(file_name: str, header: Header) -> tuple[int, int] | None:
    if match := _BY_SURVEY.fullmatch(file_name):
        if "UNIQPIX" in header or str(header.get("SPGRP")).lower() == "uniqpix":
            return _from_unique(int(match[1]))
        return _valid(integer(header.get("HPXNSIDE")) or 64, int(match[1]))
    match = _BY_NSIDE.fullmatch(file_name)
    return _valid(int(match[1]), int(match[2])) if match and "TILEID" not in header else None
