"""This module builds a DESI file from rows of several others, and notes what it cannot keep."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from archive.formats.base import some
from archive.formats.desi import files
from archive.formats.desi.merge_inputs import Share
from archive.formats.fits import decode_data, hdus
from archive.formats.fits.cards import escape, make_card
from archive.formats.fits.write import concatenate, merge_inputs
from archive.formats.fits.write.hdus import described, extension, primary, row_steps
from archive.formats.fits.write.merge_inputs import Piece
from archive.model import units
from archive.model.blobs import Generated
from archive.model.documents import Card, Part, Value

_OF_ONE_GROUP = re.compile(
    r"SPGRP|SPGRPVAL|UNIQPIX|HPX.*|TILEID|NIGHT|PETAL|SPECTRO|EXPID|INFIL\d+"
)
_OF_AN_ARRAY = ("BSCALE", "BZERO", "BLANK", "EXTNAME", "BUNIT")
# desispec knows no TNULL, and would take its bits for flags.
_FLAGS = re.compile(r"\w*(_TARGET|MASK\w*|STATUS|FLAGS?|BITS|WARN|OBSCONDITIONS)")
_NO_DATA = 1 << 9  # This is redrock's NODATA bit in ZWARN.


def _runs(piece: Piece | None, targets: np.ndarray) -> Iterator[Piece | np.ndarray]:
    """Yield the stretches of a piece, and between them the targets for which it has no row."""
    if piece is None or (piece.rows >= 0).all():
        yield piece or targets
        return
    for run in np.split(np.arange(len(targets)), np.flatnonzero(np.diff(piece.rows >= 0)) + 1):
        if piece.rows[run[0]] < 0:
            yield targets[run]
        else:
            with piece.open() as document:
                yield merge_inputs.of(piece.open, document, piece.number, piece.rows[run])


def _stream(runs: Sequence[Piece | np.ndarray], dtype: np.dtype, length: int) -> Iterator[bytes]:
    """Yield the bytes of an array, with NaN for the targets that have no row."""
    stored = dtype.newbyteorder(">")
    for run in runs:
        if not isinstance(run, Piece):
            yield from (np.full(length, np.nan, stored).tobytes() for _ in run)
            continue
        with run.part() as part:
            for some_rows in row_steps(run.rows, dtype.itemsize * length):
                found = decode_data.image(part, some_rows).astype(dtype)
                if dtype.kind == "u" and dtype.itemsize > 1:
                    found ^= dtype.type(1 << (8 * dtype.itemsize - 1))  # This subtracts BZERO.
                yield found.astype(stored).tobytes()


def _common_dtype(given: Sequence[Piece]) -> np.dtype:
    dtypes = {decode_data.image(piece.outline, []).dtype for piece in given}
    if dtypes == {np.dtype("i4"), np.dtype("u4")}:  # Masks are bits, and need no wider type.
        return np.dtype("u4")
    dtype = np.result_type(*dtypes)
    return np.dtype("i2") if dtype == np.int8 else dtype


class _LeftOut(Exception):
    """This is raised, with the reason, when an HDU cannot be in the merge."""


class Joiner:
    def __init__(self, shares: Sequence[Share]) -> None:
        self._shares = shares
        self.notes: list[str] = []
        self._differing: list[str] = []
        self._filled: dict[str, list[str]] = {}  # For each source, these HDUs got empty rows.

    def _cards(self, headers: Sequence[Sequence[Card]]) -> list[Card]:
        general = [[c for c in own if not _OF_ONE_GROUP.fullmatch(c.keyword)] for own in headers]
        return merge_inputs.common_cards(general, self._differing)

    def _table(self, name: str, given: Sequence[Piece]) -> Part:
        real = [piece for piece in given if not piece.is_filler]
        counts = Counter(title for piece in real for title, _ in concatenate.titled(piece.outline))
        if partly := [title for title, count in counts.items() if count < len(real)]:
            self.notes.append(
                f"not every source's {name} has {some(partly)}; there flags are 0, and other "
                "cells are empty"
            )
        cards = self._cards([concatenate.described(piece.outline) for piece in real])
        return concatenate.stack(name, given, cards, self.notes, _FLAGS.fullmatch)

    def _array(self, name: str, runs: Sequence[Piece | np.ndarray]) -> Part:
        given = [run for run in runs if isinstance(run, Piece)]
        dtype, outlines = _common_dtype(given), [piece.outline for piece in given]
        axes, *other_axes = {tuple(hdus.image_axes(part)[:-1]) for part in outlines}
        stated = [str(part.header["BUNIT"]) for part in outlines if part.header.get("BUNIT")]
        if other_axes or not all(units.are_same(unit, stated[0]) for unit in stated):
            raise _LeftOut("its shape or its unit differs among the sources")
        if len(given) < len(runs) and dtype.kind != "f":
            raise _LeftOut("not every source has it")
        headers = (described(part) for part in outlines)
        cards = self._cards([[c for c in own if c.keyword not in _OF_AN_ARRAY] for own in headers])
        cards += [make_card("EXTNAME", escape(name))]
        cards += [make_card("BUNIT", escape(unit)) for unit in stated[:1]]
        if dtype.kind == "u" and dtype.itemsize > 1:
            cards += [make_card("BSCALE", 1), make_card("BZERO", 1 << (8 * dtype.itemsize - 1))]
        count, length = sum(len(share.targets) for share in self._shares), math.prod(axes)
        data = Generated(count * length * dtype.itemsize, partial(_stream, runs, dtype, length))
        bitpix = 8 * dtype.itemsize * (-1 if dtype.kind == "f" else 1)
        return extension("IMAGE", bitpix, [*axes, count], cards, data)

    def _aligned(self, name: str, given: Sequence[Piece]) -> Part:
        by_share = [list(_runs(share.aligned.get(name), share.targets)) for share in self._shares]
        runs = [run for own in by_share for run in own]
        if len({piece.outline.layout is None for piece in given}) > 1:
            raise _LeftOut("it is a table in only some sources")
        if (layout := given[0].outline.layout) is None:
            part = self._array(name, runs)
        else:

            def filler(ids: np.ndarray) -> Piece:
                known = {files.TARGET: ids, "ZWARN": np.full(len(ids), _NO_DATA, np.int16)}
                own = {title: cells for title, cells in known.items() if layout.find(title)}
                return merge_inputs.filler(own, len(ids))

            part = self._table(name, [r if isinstance(r, Piece) else filler(r) for r in runs])
        for share, own in zip(self._shares, by_share, strict=True):
            if not all(isinstance(run, Piece) for run in own):
                self._filled.setdefault(share.files[0].path, []).append(name)
        return part

    def _hdu(self, name: str) -> Part:
        shares = self._shares
        if any(name in share.by_target for share in shares):
            lacking = [s for s in shares if name not in s.by_target and name not in s.aligned]
            self.notes += [f"{share.files[0].path} has no {name}" for share in lacking]
            found = (share.by_target.get(name) or share.aligned.get(name) for share in shares)
            return self._table(name, [p._replace(rows=p.rows[p.rows >= 0]) for p in found if p])
        given = [share.apart[name] for share in shares if name in share.apart]
        if not given:
            return self._aligned(name, [s.aligned[name] for s in shares if name in s.aligned])
        # The wavelengths were compared before, as numbers.
        is_shared = name.endswith("_WAVELENGTH") or merge_inputs.are_equal(given)
        if len(given) < len(shares) or not is_shared or not given[0].number:
            raise _LeftOut("it has no row for each spectrum, and is not the same in every source")
        return given[0].whole()

    def parts(self, nside: int, pixel: int) -> list[Part]:
        grouping: dict[str, Value] = {
            "SPGRP": "healpix",
            "SPGRPVAL": pixel,
            "HPXNSIDE": nside,
            "HPXPIXEL": pixel,
            "HPXNEST": True,
        }
        cards = [make_card(key, value) for key, value in grouping.items()]
        parts = [primary(cards + self._cards([s.primary for s in self._shares]))]
        for name in dict.fromkeys(name for share in self._shares for name in share.names):
            try:
                parts.append(self._hdu(name))
            except _LeftOut as reason:
                self.notes.append(f"it lacks {name}: {reason}")
        for path, names in self._filled.items():
            self.notes.append(f"{some(names)} has empty rows for spectra from {path}")
        if self._differing:
            listed = some(self._differing)
            self.notes.append(f"it lacks the keywords in which its sources differ: {listed}")
        return parts
