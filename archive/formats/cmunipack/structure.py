"""This module reads the blocks and records of a C-Munipack photometry file, revisions 1 to 4."""

from __future__ import annotations

from archive.errors import DamagedFileError, UnrecognisedFileError
from archive.formats import limits
from archive.formats.binary_headers import Field, read_cards
from archive.formats.fits.cards import CARD, parse_header
from archive.model.blobs import Blob, Window
from archive.model.documents import Layout, Part
from archive.model.records import derived, packed, scalar

IDENTIFIER = b"C-Munipack photometry file\r\n"
METADATA_SIZES = {1: 492, 2: 540, 3: 540, 4: 540}
FILE_HEADER = (
    Field("FORMAT", "28s", "format identifier", structural=True),
    Field("REVISION", "i", "format revision", structural=True),
    Field("METALEN", "i", "[byte] length of the metadata", structural=True),
)
METADATA = (
    Field("UNUSED1", "i", "unused", structural=True),
    Field("WIDTH", "i", "[pix] frame width"),
    Field("HEIGHT", "i", "[pix] frame height"),
    Field("JD", "d", "[d] Julian date at mid-exposure, UTC", (1, 1e7)),
    Field("FILTER", "70s", "optical filter"),
    Field("EXPTIME", "d", "[s] exposure", (0, 1e9)),
    Field("CCDTEMP", "d", "[Celsius] CCD temperature", (-274, 999)),
    Field("ORIGIN", "70s", "reduction software"),
    Field("CREATED", "date", "when the file was made, in local time"),
    Field("UNUSED2", "B", "unused", structural=True),
    Field("PIXLOW", "d", "[adu] lowest good pixel value"),
    Field("PIXHIGH", "d", "[adu] highest good pixel value"),
    Field("GAIN", "d", "[electron/adu] gain"),
    Field("RDNOISE", "d", "[adu] readout noise"),
    Field("FWHMEXP", "d", "[pix] expected FWHM"),
    Field("FWHM", "d", "[pix] mean FWHM"),
    Field("FWHMERR", "d", "[pix] standard error of the FWHM"),
    Field("THRESH", "d", "detection threshold"),
    Field("SHARPLO", "d", "low sharpness cutoff"),
    Field("SHARPHI", "d", "high sharpness cutoff"),
    Field("ROUNDLO", "d", "low roundness cutoff"),
    Field("ROUNDHI", "d", "high roundness cutoff"),
    Field("MATCHED", "i", "1 if matched to a reference frame"),
    Field("MATCHUSE", "i", "stars used in matching"),
    Field("VERTICES", "i", "polygon vertices in matching"),
    Field("NMATCHED", "i", "stars matched"),
    Field("CLIP", "d", "clipping threshold"),
    Field("OFFSETX", "d", "[pix] offset to the reference frame"),
    Field("OFFSETY", "d", "[pix] offset to the reference frame"),
    Field("OBJECT", "70s", "object's designation"),
    Field("RA", "d", "[h] object's right ascension, in hours", (0, 24)),
    Field("DEC", "d", "[deg] object's declination", (-90, 90)),
    Field("LOCATION", "70s", "observer's location"),
    Field("SITELONG", "d", "[deg] observer's longitude, east", (-360, 360)),
    Field("SITELAT", "d", "[deg] observer's latitude", (-360, 360)),
    *(
        Field(name, "d", "matrix from the reference frame to this one")
        for name in ("XX", "XY", "X0", "YX", "YY", "Y0")
    ),
)
COUNTS = {
    "WCS": Field("WCSLEN", "i", "[byte] length of the WCS cards", structural=True),
    "APERTURES": Field("NAPERTUR", "i", "number of apertures", structural=True),
    "OBJECTS": Field("NOBJECTS", "i", "number of objects, with invalid entries", structural=True),
}

_FIXED_POINT = {"divisor": 1 << 24, "null": 0x7FFFFFFF, "unit": "mag"}
APERTURE = (scalar("aperture_id", "<i4"), scalar("radius", "<f8", unit="pix"))
OBJECT = (
    scalar("object_id", "<i4"),
    derived("global_id", "i4"),  # This is null if the object is not matched.
    scalar("stored_global_id", "<i4"),
    scalar("x", "<f8", unit="pix"),
    scalar("y", "<f8", unit="pix"),
    scalar("sky", "<f8", unit="adu"),
    scalar("sky_sigma", "<f8", unit="adu"),
    scalar("fwhm", "<f8", unit="pix"),  # Revision 3 added this column.
)
MEASUREMENT = (
    derived("object_id", "i4"),
    derived("aperture_id", "i4"),
    scalar("magnitude", "<i4", **_FIXED_POINT),
    scalar("error", "<i4", **_FIXED_POINT),
    scalar("code", "<i4"),  # Revision 3 added this column.
)
CODES = (
    (0, "measured"),
    (1014, "magnitude outside -99 to 99"),
    (1600, "net intensity is zero or negative"),
    (1601, "invalid aperture size"),
    (1602, "too close to the frame border"),
    (1603, "overexposed pixels in the aperture"),
    (1604, "invalid pixels in the aperture"),
    (1605, "too few valid pixels in the sky annulus"),
)
_LONGEST_BLOCK = limits.MAX_CARDS_PER_HEADER * CARD


class _Cursor:
    """A cursor reads a file's blocks in order, and raises DamagedFileError if one does not fit."""

    def __init__(self, source: Blob) -> None:
        self._source = source
        self.offset = 0

    def take(self, size: int, what: str, max_bytes: int | None = None) -> Blob:
        """Return the next bytes without reading them. `what` names them in an error."""
        left = self._source.size - self.offset
        if size < 0:
            raise DamagedFileError(f"the length of {what}, at byte {self.offset}, is negative")
        if size > left:
            raise DamagedFileError(
                f"{size} bytes are needed for {what} from byte {self.offset}, but the file ends "
                f"after {left}",
                remedy="Is it still being copied?",
            )
        if max_bytes and size > max_bytes:
            raise DamagedFileError(
                f"{what}, at byte {self.offset}, passes the limit of {max_bytes} bytes"
            )
        self.offset += size
        return Window(self._source, self.offset - size, size)

    def read(self, size: int, what: str) -> bytes:
        return self.take(size, what, _LONGEST_BLOCK).read(0, size)

    def open_block(self, name: str, kind: str) -> tuple[Part, int]:
        """Read the count that opens a block, and return a new part together with that count."""
        card = COUNTS[name].card(self.read(4, COUNTS[name].keyword), "<")
        return Part(name, kind, [card]), int(str(card.value))

    def attach_records(self, part: Part, columns: tuple, count: int) -> Part:
        """Give a part the next `count` records as its table, and return the part."""
        width = sum(column.width for column in columns)
        part.layout = Layout(width, packed(*columns), f"cmunipack_{part.name.lower()}")
        part.data = self.take(count * width, f"{count} {part.name.lower()}")
        return part


def read_parts(source: Blob) -> list[Part]:
    cursor = _Cursor(source)
    start, _ = read_cards(FILE_HEADER, cursor.read(36, "the file header"), "<")
    revision, length = (int(str(card.value)) for card in start[1:])
    if revision not in METADATA_SIZES:
        raise UnrecognisedFileError(
            f"it is a C-Munipack file of revision {revision}, and only 1 to 4 can be read"
        )
    if length < METADATA_SIZES[1]:
        raise DamagedFileError(f"the metadata length at byte 32 is {length}, not 492 or more")
    metadata, surplus = read_cards(METADATA, cursor.read(length, "the metadata"), "<")
    parts = [Part("METADATA", "fields", start + metadata, header_end=surplus)]
    if revision >= 4:
        wcs, length = cursor.open_block("WCS", "fields")
        text = cursor.read(length, "the WCS")
        wcs.cards += parse_header(text[: length - length % CARD])
        wcs.header_end = text[length - length % CARD :]
        parts.append(wcs)
    column_end = None if revision >= 3 else -1
    part, apertures = cursor.open_block("APERTURES", "table")
    parts.append(cursor.attach_records(part, APERTURE, apertures))
    part, objects = cursor.open_block("OBJECTS", "table")
    parts.append(cursor.attach_records(part, OBJECT[:column_end], objects))
    parts.append(
        cursor.attach_records(
            Part("MEASUREMENTS", "table"), MEASUREMENT[:column_end], objects * apertures
        )
    )
    if cursor.offset < source.size:
        parts.append(Part("TRAILER", "bytes", data=cursor.take(source.size - cursor.offset, "")))
    return parts
