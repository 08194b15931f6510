"""The HDUs of an ordinary file that go row for row with one of its tables.

FITS has no way to say so. An equal number of rows may be chance, so it needs a second sign.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence

from archive.formats.base import some
from archive.formats.fits import hdus
from archive.formats.fits.keywords.hdu import Hdu
from archive.formats.fits.spectra import arrays
from archive.formats.fits.tables.fields import Table
from archive.formats.links import Link, Rows
from archive.model import records
from archive.model.documents import Part

_NO_CHANCE = 10  # rows; two tables seldom have as many by chance
_ON_THEIR_OWN = re.compile(r"(STD)?GTI\w*|EBOUNDS|GROUPING|HISTORY\w*|REGION|BADPIX\w*", re.I)
# Tables that describe each line of an array. STSDAS names its group parameters NAME.tab.
_OF_LINES = re.compile(r"FIB(ER|RE)\w*|FIBTABLE|PLUGMAP|SLIT\w*|ANTENNAS|.*\.tab", re.I)
_LINE_TITLES = ("FIBER", "FIBRE", "FIBERID", "FIBREID", "SLIT", "ORDER", "SPECID")
_SKY_AXIS = re.compile(r"(RA--|DEC-|.L(ON|AT)|..L[NT])-.*")


def titles(part: Part) -> set[str]:
    return {column.name.upper() for column in part.layout.columns} if part.layout else set()


def _share_a_column(table: Table, other: Table) -> bool:
    """One that has the same values in both, and not just one value."""
    for field in filter(lambda field: field.is_single, table.fields):
        if theirs := other.titled(field.title):
            own = records.read_columns(table.part, [field.title])[field.title].tolist()
            given = records.read_columns(other.part, [theirs.title])[theirs.title].tolist()
            if own == given and len(set(own)) > 1:
                return True
    return False


def _are_aligned(table: Table, other: Table) -> bool:
    """Tables with the same columns are two lists of one kind, such as the stars of two chips."""
    if titles(table.part) == titles(other.part):
        return False
    if any(_ON_THEIR_OWN.fullmatch(one.part.name) for one in (table, other)):
        return False
    return table.part.rows >= _NO_CHANCE or _share_a_column(table, other)


def _has_lines(hdu: Hdu, count: int) -> bool:
    """Whether it is an array of that many lines or planes, along an axis that is not the sky's."""
    axes = hdus.axes_if_image(hdu.part)
    kind = str(hdu.header.get(f"CTYPE{len(axes)}"))
    return len(axes) > 1 and axes[-1] == count and not _SKY_AXIS.fullmatch(kind)


def _describes_lines(table: Table, images: Sequence[Hdu], parts: Sequence[Part]) -> bool:
    if _OF_LINES.fullmatch(table.part.name) or table.titled(*_LINE_TITLES):
        return True
    is_cube = (len(hdus.image_axes(image.part)) > 2 for image in images)
    if table.part.rows >= _NO_CHANCE and all(is_cube):
        return True
    return any(arrays.find(image, parts) for image in images)


def links(table: Table, all_hdus: Sequence[Hdu]) -> Iterator[Link]:
    count, others = table.part.rows, [hdu for hdu in all_hdus if hdu.number != table.number]
    for hdu in others:
        if hdu.part.rows == count and _are_aligned(table, Table(hdu)):
            yield Link(hdu.number)
    images = [hdu for hdu in others if _has_lines(hdu, count)]
    if images and _describes_lines(table, images, [hdu.part for hdu in all_hdus]):
        yield from (Link(image.number) for image in images)


def told(parts: Sequence[Part], kept: Rows) -> Iterator[str]:
    """What was taken to be aligned in a cut, and what might have been."""
    counts = [part.rows or (hdus.axes_if_image(part)[1:] or [0])[-1] for part in parts]
    for count in sorted({counts[number] for number in kept} - {1}):
        alike = [number for number, own in enumerate(counts) if own == count]
        cut = some(hdus.label(parts, number) for number in alike if number in kept)
        if whole := some(hdus.label(parts, number) for number in alike if number not in kept):
            yield f"{whole} stays whole: only its {count} rows suggest that it goes with {cut}"
        elif len(alike) > 1:
            yield f"rows were taken from each of {cut}"
