"""This module reads the blocks and records of a C-Munipack photometry file, revisions 1 to 4."""

from __future__ import annotations

from archive.errors import DamagedFileError, UnrecognisedFileError
from archive.formats import limits
from archive.formats.binary_headers import HeaderField, read_cards
from archive.formats.fits.cards import CARD_BYTES, parse_header
from archive.model.blobs import Blob, Window
from archive.model.documents import Layout, Part
from archive.model.records import derived_column, pack_columns, scalar_column

IDENTIFIER = b"C-Munipack photometry file\r\n"
METADATA_SIZES = {1: 492, 2: 540, 3: 540, 4: 540}
FILE_HEADER_FIELDS = (
    HeaderField("FORMAT", "28s", "format identifier", structural=True),
    HeaderField("REVISION", "i", "format revision", structural=True),
    HeaderField("METALEN", "i", "[byte] length of the metadata", structural=True),
)
METADATA_FIELDS = (
    HeaderField("UNUSED1", "i", "unused", structural=True),
    HeaderField("WIDTH", "i", "[pix] frame width"),
    HeaderField("HEIGHT", "i", "[pix] frame height"),
    HeaderField("JD", "d", "[d] Julian date at mid-exposure, UTC", (1, 1e7)),
    HeaderField("FILTER", "70s", "optical filter"),
    HeaderField("EXPTIME", "d", "[s] exposure", (0, 1e9)),
    HeaderField("CCDTEMP", "d", "[Celsius] CCD temperature", (-274, 999)),
    HeaderField("ORIGIN", "70s", "reduction software"),
    HeaderField("CREATED", "date", "when the file was made, in local time"),
    HeaderField("UNUSED2", "B", "unused", structural=True),
    HeaderField("PIXLOW", "d", "[adu] lowest good pixel value"),
    HeaderField("PIXHIGH", "d", "[adu] highest good pixel value"),
    HeaderField("GAIN", "d", "[electron/adu] gain"),
    HeaderField("RDNOISE", "d", "[adu] readout noise"),
    HeaderField("FWHMEXP", "d", "[pix] expected FWHM"),
    HeaderField("FWHM", "d", "[pix] mean FWHM"),
    HeaderField("FWHMERR", "d", "[pix] standard error of the FWHM"),
    HeaderField("THRESH", "d", "detection threshold"),
    HeaderField("SHARPLO", "d", "low sharpness cutoff"),
    HeaderField("SHARPHI", "d", "high sharpness cutoff"),
    HeaderField("ROUNDLO", "d", "low roundness cutoff"),
    HeaderField("ROUNDHI", "d", "high roundness cutoff"),
    HeaderField("MATCHED", "i", "1 if matched to a reference frame"),
    HeaderField("MATCHUSE", "i", "stars used in matching"),
    HeaderField("VERTICES", "i", "polygon vertices in matching"),
    HeaderField("NMATCHED", "i", "stars matched"),
    HeaderField("CLIP", "d", "clipping threshold"),
    HeaderField("OFFSETX", "d", "[pix] offset to the reference frame"),
    HeaderField("OFFSETY", "d", "[pix] offset to the reference frame"),
    HeaderField("OBJECT", "70s", "object's designation"),
    HeaderField("RA", "d", "[h] object's right ascension, in hours", (0, 24)),
    HeaderField("DEC", "d", "[deg] object's declination", (-90, 90)),
    HeaderField("LOCATION", "70s", "observer's location"),
    HeaderField("SITELONG", "d", "[deg] observer's longitude, east", (-360, 360)),
    HeaderField("SITELAT", "d", "[deg] observer's latitude", (-360, 360)),
    *(
        HeaderField(name, "d", "matrix from the reference frame to this one")
        for name in ("XX", "XY", "X0", "YX", "YY", "Y0")
    ),
)
COUNT_FIELDS = {
    "WCS": HeaderField("WCSLEN", "i", "[byte] length of the WCS cards", structural=True),
    "APERTURES": HeaderField("NAPERTUR", "i", "number of apertures", structural=True),
    "OBJECTS": HeaderField(
        "NOBJECTS", "i", "number of objects, with invalid entries", structural=True
    ),
}

_FIXED_POINT = {"divisor": 1 << 24, "null": 0x7FFFFFFF, "unit": "mag"}
APERTURE_COLUMNS = (scalar_column("aperture_id", "<i4"), scalar_column("radius", "<f8", unit="pix"))
OBJECT_COLUMNS = (
    scalar_column("object_id", "<i4"),
    derived_column("global_id", "i4"),  # This is null if the object is not matched.
    scalar_column("stored_global_id", "<i4"),
    scalar_column("x", "<f8", unit="pix"),
    scalar_column("y", "<f8", unit="pix"),
    scalar_column("sky", "<f8", unit="adu"),
    scalar_column("sky_sigma", "<f8", unit="adu"),
    scalar_column("fwhm", "<f8", unit="pix"),  # Revision 3 added this column.
)
MEASUREMENT_COLUMNS = (
    derived_column("object_id", "i4"),
    derived_column("aperture_id", "i4"),
    scalar_column("magnitude", "<i4", **_FIXED_POINT),
    scalar_column("error", "<i4", **_FIXED_POINT),
    scalar_column("code", "<i4"),  # Revision 3 added this column.
)
FAILURE_CODES = (
    (0, "measured"),
    (1014, "magnitude outside -99 to 99"),
    (1600, "net intensity is zero or negative"),
    (1601, "invalid aperture size"),
    (1602, "too close to the frame border"),
    (1603, "overexposed pixels in the aperture"),
    (1604, "invalid pixels in the aperture"),
    (1605, "too few valid pixels in the sky annulus"),
)
_MAX_BLOCK_BYTES = limits.MAX_CARDS_PER_HEADER * CARD_BYTES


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
        return self.take(size, what, _MAX_BLOCK_BYTES).read(0, size)

    def open_block(self, name: str, kind: str) -> tuple[Part, int]:
        """Read the count that opens a block, and return a new part together with that count."""
        card = COUNT_FIELDS[name].card(self.read(4, COUNT_FIELDS[name].keyword), "<")
        return Part(name, kind, [card]), int(str(card.value))

    def attach_records(self, part: Part, columns: tuple, count: int) -> Part:
        """Give a part the next `count` records as its table, and return the part."""
        width = sum(column.width for column in columns)
        part.layout = Layout(width, pack_columns(*columns), f"cmunipack_{part.name.lower()}")
        part.data = self.take(count * width, f"{count} {part.name.lower()}")
        return part


def read_photometry_parts(source: Blob) -> list[Part]:
    cursor = _Cursor(source)
    start, _ = read_cards(FILE_HEADER_FIELDS, cursor.read(36, "the file header"), "<")
    revision, length = (int(str(card.value)) for card in start[1:])
    if revision not in METADATA_SIZES:
        raise UnrecognisedFileError(
            f"it is a C-Munipack file of revision {revision}, and only 1 to 4 can be read"
        )
    if length < METADATA_SIZES[1]:
        raise DamagedFileError(f"the metadata length at byte 32 is {length}, not 492 or more")
    metadata, surplus = read_cards(METADATA_FIELDS, cursor.read(length, "the metadata"), "<")
    parts = [Part("METADATA", "fields", start + metadata, header_end=surplus)]
    if revision >= 4:
        wcs, length = cursor.open_block("WCS", "fields")
        text = cursor.read(length, "the WCS")
        wcs.cards += parse_header(text[: length - length % CARD_BYTES])
        wcs.header_end = text[length - length % CARD_BYTES :]
        parts.append(wcs)
    column_end = None if revision >= 3 else -1
    part, apertures = cursor.open_block("APERTURES", "table")
    parts.append(cursor.attach_records(part, APERTURE_COLUMNS, apertures))
    part, objects = cursor.open_block("OBJECTS", "table")
    parts.append(cursor.attach_records(part, OBJECT_COLUMNS[:column_end], objects))
    parts.append(
        cursor.attach_records(
            Part("MEASUREMENTS", "table"), MEASUREMENT_COLUMNS[:column_end], objects * apertures
        )
    )
    if cursor.offset < source.size:
        parts.append(Part("TRAILER", "bytes", data=cursor.take(source.size - cursor.offset, "")))
    return parts
