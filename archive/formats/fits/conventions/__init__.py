"""The ways in which fields of astronomy use FITS. Their files are all of the kind `fits`."""

from __future__ import annotations

from functools import cache
from pkgutil import resolve_name

from archive.formats.fits.conventions.ordinary import Convention
from archive.model.documents import Document

_KNOWN = (
    "archive.formats.fits.conventions.oifits:Oifits",
    "archive.formats.fits.conventions.sdfits:Sdfits",
    "archive.formats.fits.conventions.uvfits:Uvfits",
    "archive.formats.desi.redshifts:Redshifts",
)


@cache
def _known() -> list[type[Convention]]:
    return list(map(resolve_name, _KNOWN))


def of(document: Document) -> Convention:
    return next((known for known in _known() if known.claims(document)), Convention)(document)
