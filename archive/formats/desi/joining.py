"""A new DESI file that has rows of several others."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import NamedTuple

import numpy as np

from archive.formats.desi import cutting, files, targets
from archive.formats.fits import building, hdus, stacking, values
from archive.formats.fits.cards import make_card
from archive.model.blobs import Generated
from archive.model.documents import Card, Document, Part, Value

_OF_ONE_GROUP = re.compile(
    r"SPGRP|SPGRPVAL|UNIQPIX|HPX.*|TILEID|NIGHT|PETAL|SPECTRO|EXPID|INFIL\d+"
)


class Grid(NamedTuple):
    """What files must share to be merged."""

    coadd: bool
    wavelengths: tuple[tuple[str, bytes], ...]
    arrays: tuple[tuple[str, tuple[int, ...]], ...]

    def objection(self, usual: Grid) -> str | None:
        if self.coadd != usual.coadd:
            return "it is a coadd, and cannot be merged with spectra of single exposures"
        if self.wavelengths != usual.wavelengths:
            return "its wavelength grid differs from that of the other files"
        return "its arrays differ from those of the other files" if self != usual else None


def grid(document: Document) -> Grid:
    cutting.check_aligned(document, document.parts[document.index("FIBERMAP") or 0].rows)
    wavelengths, arrays = [], []
    for channel in sorted(files.channels(document)):
        wave, *others = (document.find(f"{channel}_{suffix}") for suffix in files.ARRAYS)
        assert wave is not None
        wavelengths.append((channel, values.image(wave).astype(float).round(6).tobytes()))
        arrays += [
            (part.name.upper(), tuple(hdus.image_axes(part)[:-1])) for part in others if part
        ]
    return Grid(files.is_coadd(document), tuple(wavelengths), tuple(arrays))


def identities(document: Document, rows: Sequence[int]) -> list[object]:
    """What makes two rows the same exposure of one target, or the same coadd; None if unknown."""
    names = ("TARGETID", "EXPID", "MJD")
    fibermap = building.table_rows(document.parts[document.index("FIBERMAP") or 0], rows)
    listed = files.table(document, "EXP_FIBERMAP")
    exposures: dict[object, set[object]] = {}
    for row in targets.rows(listed or fibermap, names):
        exposures.setdefault(row.get("TARGETID"), set()).add(row.get("EXPID", row.get("MJD")))
    found: list[object] = []
    for row in targets.rows(fibermap, names):
        target = row.get("TARGETID")
        exposure = (
            frozenset(exposures.get(target, ())) if listed else row.get("EXPID", row.get("MJD"))
        )
        found.append(None if target is None or exposure is None else (target, exposure))
    return found


class Source(NamedTuple):
    """Opened anew for each array, so that only one file's chunks are held at a time."""

    open: Callable[[], AbstractContextManager[Document]]
    rows: Sequence[int]


def _common(headers: Sequence[Sequence[Card]]) -> list[Card]:
    """The cards that hold for every source."""
    shared = set.intersection(
        *({(card.keyword, card.value) for card in cards} for cards in headers)
    )
    return [
        c
        for c in headers[0]
        if (c.keyword, c.value) in shared and not _OF_ONE_GROUP.fullmatch(c.keyword)
    ]


def _stream(sources: Sequence[Source], name: str, dtype: np.dtype, width: int) -> Iterator[bytes]:
    for source in sources:
        with source.open() as document:
            part = document.parts[document.index(name) or 0]
            for some in building.row_steps(source.rows, width):
                found = values.image(part, some).astype(dtype)
                if dtype.kind == "u" and dtype.itemsize > 1:
                    found ^= dtype.type(1 << (8 * dtype.itemsize - 1))  # for BZERO
                yield found.astype(dtype.newbyteorder(">")).tobytes()


def _array(
    sources: Sequence[Source],
    name: str,
    axes: Sequence[int],
    seen: Sequence[tuple[np.dtype, list[Card]]],
) -> Part:
    dtypes = {dtype for dtype, _ in seen}
    # Masks are bits, so signed and unsigned ones mix without growing.
    dtype = (
        np.dtype("u4") if dtypes == {np.dtype("i4"), np.dtype("u4")} else np.result_type(*dtypes)
    )
    dtype = np.dtype("i2") if dtype == np.int8 else dtype
    cards = [
        c
        for c in _common([cards for _, cards in seen])
        if c.keyword not in ("BSCALE", "BZERO", "BLANK", "EXTNAME", "BUNIT")
    ]
    cards += [make_card("EXTNAME", name), *(c for c in seen[0][1] if c.keyword == "BUNIT")]
    if dtype.kind == "u" and dtype.itemsize > 1:
        cards += [make_card("BSCALE", 1), make_card("BZERO", 1 << (8 * dtype.itemsize - 1))]
    count, width = sum(len(source.rows) for source in sources), dtype.itemsize * math.prod(axes)
    data = Generated(count * width, partial(_stream, sources, name, dtype, width))
    return building.extension(
        "IMAGE", 8 * dtype.itemsize * (-1 if dtype.kind == "f" else 1), [*axes, count], cards, data
    )


def joined(sources: Sequence[Source], shape: Grid, pixel: tuple[int, int]) -> list[Part]:
    primaries, tables = (
        [],
        dict[str, list[Part]]({"FIBERMAP": [], "EXP_FIBERMAP": [], "SCORES": []}),
    )
    arrays: dict[str, list[tuple[np.dtype, list[Card]]]] = {name: [] for name, _ in shape.arrays}
    waves: dict[str, Part] = {}
    for source in sources:
        with source.open() as document:
            cut = Document(document.kind, cutting.select(document, source.rows))
            primaries.append(building.described(document.parts[0]))
            for name, found in tables.items():
                found += [stacking.in_memory(part) for part in [files.table(cut, name)] if part]
            for name, seen in arrays.items():
                part = document.parts[document.index(name) or 0]
                seen.append((values.image(part, []).dtype, building.described(part)))
            for channel, _ in shape.wavelengths:
                if channel not in waves:
                    waves[channel] = stacking.in_memory(
                        document.parts[document.index(f"{channel}_WAVELENGTH") or 0]
                    )
    opening: dict[str, Value] = {"SIMPLE": True, "BITPIX": 8, "NAXIS": 0, "EXTEND": True}
    grouping: dict[str, Value] = {
        "SPGRP": "healpix",
        "SPGRPVAL": pixel[1],
        "HPXNSIDE": pixel[0],
        "HPXPIXEL": pixel[1],
        "HPXNEST": True,
    }
    cards = [make_card(key, value) for key, value in (opening | grouping).items()]
    parts = [Part("PRIMARY", "image", cards + _common(primaries))]
    for name, found in tables.items():
        if len(found) == len(sources):
            parts.append(
                stacking.stack(name, found, _common([stacking.described(part) for part in found]))
            )
    for channel, wave in waves.items():
        parts.append(wave)
        parts += [
            _array(sources, n, axes, arrays[n])
            for n, axes in shape.arrays
            if n.rpartition("_")[0] == channel
        ]
    return parts
