"""This module implements `extract --cutout`, which writes a stamp for each image and target."""

from __future__ import annotations

import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import count

from archive.errors import Message, UsageError
from archive.export import cutouts, regenerate, selection
from archive.export.destinations import Destination
from archive.formats.file_access import VersionKey, version_key
from archive.formats.selection import Cutout, NothingLeft, Uncut
from archive.model.documents import Document
from archive.model.filters import Filters, Target, TargetList
from archive.model.results import Written
from archive.query import documents
from archive.query.names.resolve import locate_object
from archive.query.search import crossmatch, files
from archive.sky.positions import parse_position, parse_radius
from archive.sky.regions import Square
from archive.store.catalogue.files import Version
from archive.store.db.database import Database
from archive.store.db.session import Session
from archive.system.paths import decode_path, join_path, split_path

# This has the parts that match each target of a file. A target is given by its row in the list.
Matches = dict[int, set[int]]

_IMAGE_PRODUCTS = ("image", "cube")
# With a counter and a suffix, these stay within the 255 bytes that a file's name may have.
_MAX_STEM_BYTES, _MAX_LABEL_BYTES = 160, 64


def parse_width(given: object) -> float:
    """Return the width of a stamp in degrees."""
    with suppress(UsageError):
        if degrees := parse_radius(given):
            return degrees
    raise UsageError(
        f"takes a width with a unit, such as 30arcsec, 2arcmin or 0.5deg, not {str(given)!r}",
        option="--cutout",
    )


def read_places(filters: Filters, near: object) -> TargetList:
    """Return the centres of the stamps. `near` is what the user gave, which may be a name."""
    if filters.targets and filters.on_listed_objects:
        return filters.targets
    if filters.cone is None:
        remedy = "Add --radius" if filters.targets else "Give one with --near or --targets"
        raise UsageError("needs a place", option="--cutout", remedy=remedy)
    ra, dec, radius = filters.cone
    try:
        return TargetList([Target((), parse_position(near))], radius)
    except UsageError:
        return TargetList([Target((str(near),), (ra, dec))], radius)


def _locate(session: Session, target: Target) -> Target:
    """Give a target that has only names the position that --near would find."""
    if target.position or not target.names:
        return target
    place = locate_object(session, target.names[0])
    return target._replace(position=place and place.position)


def _labels_for_files(places: TargetList) -> list[str]:
    """Return a piece of a file's name for each target. Equal ones get the number of their row."""
    labels = []
    for number in range(len(places.targets)):
        label = re.sub(r" (?=[+-])", "", places.label(number))
        label = re.sub(r"[^\w+.-]+", "_", label).strip("_.")
        labels.append(label.encode()[:_MAX_LABEL_BYTES].decode(errors="ignore") or "target")
    uses = Counter(label.casefold() for label in labels)
    return [
        label if uses[label.casefold()] == 1 else f"{label}_row{row}"
        for row, label in enumerate(labels, 1)
    ]


def _match_images(
    session: Session, filters: Filters
) -> tuple[dict[VersionKey, Matches], list[str]]:
    """Return the matches in each file that has images, and the paths of the files with none."""
    if filters.targets:
        hits = crossmatch.find_target_hits(session, filters, filters.targets)
    else:
        hits = files.find_hits(session, filters)
    found, others = defaultdict[VersionKey, Matches](dict), {}
    for hit in hits:
        if hit.product in _IMAGE_PRODUCTS:
            found[version_key(hit)].setdefault(hit.target_row or 0, set()).add(hit.part)
        else:
            others[version_key(hit)] = hit.path
    return found, [path for key, path in others.items() if key not in found]


class StampWriter:
    """A stamp writer cuts a square of `width` degrees around each place."""

    def __init__(
        self,
        to: Destination,
        places: TargetList,
        width: float,
        wavelengths: tuple[float, float] | None,
        *,
        may_miss_centre: bool,
    ) -> None:
        self._to, self._places, self._wavelengths = to, places, wavelengths
        self._width, self._may_miss_centre = width, may_miss_centre
        self._labels = _labels_for_files(places)
        self._matches: dict[VersionKey, Matches] = {}
        self._taken: set[str] = set()

    def _choose_path(self, version: Version, relative: bytes, row: int, suffix: str) -> bytes:
        """Return a path such as frame_M31.fits. If frame.fits.gz took it, a counter is added."""
        folder, name = split_path(relative)
        stem = cutouts.name_stem(version._replace(name=name))
        if len(stem) > _MAX_STEM_BYTES:
            stem = stem[:_MAX_STEM_BYTES].decode(errors="ignore").encode()
        start = f"{decode_path(join_path(folder, stem))}_{self._labels[row]}"
        paths = (start + suffix if n == 1 else f"{start}_{n}{suffix}" for n in count(1))
        path = next(path for path in paths if path.casefold() not in self._taken)
        self._taken.add(path.casefold())
        return os.fsencode(path)

    def _write_stamp(
        self, document: Document, version: Version, relative: bytes, row: int
    ) -> Written:
        position = self._places.targets[row].position
        assert position is not None
        square = Square(*position, self._width, self._may_miss_centre)
        cutout = Cutout(square, self._wavelengths)
        if len(parts := self._matches[version.key][row]) == 1:
            cutout.observation = min(parts), None
        try:
            stamp = cutouts.cut_images(document, cutout)
            path = self._choose_path(version, relative, row, stamp.suffix)
            target, written = self._to.write(path, cutouts.stamp_pieces(stamp, version), None)
        except NothingLeft as reason:
            return Written(
                version.label, notes=(f"no stamp of {self._places.label(row)}: {reason}",)
            )
        except (Uncut, UsageError) as error:
            return Written(version.label, error=Message(error.args[0], file=version.label))
        notes = (*regenerate.unverified_notes(version), *cutout.notes)
        return Written(version.label, target, None, notes, written)

    def _write_file(self, session: Session, version: Version, relative: bytes) -> Iterator[Written]:
        """Write all the stamps of one file. What holds for several of them is said once."""
        said = set[str]()
        with documents.open_document(session, version) as document:
            for row in self._matches[version.key]:
                if self._places.targets[row].position is None:
                    continue
                result = self._write_stamp(document, version, relative, row)
                result.notes = tuple(
                    note for note in dict.fromkeys(result.notes) if note not in said
                )
                if result.error not in said:
                    said.update(result.notes, [result.error] if result.error else [])
                    yield result

    def write_all(self, database: Database, filters: Filters) -> Iterator[Written]:
        with database.read() as session:
            if filters.targets and not self._places.times:
                located = [_locate(session, target) for target in self._places.targets]
                self._places = replace(self._places, targets=located)
                filters = replace(filters, targets=self._places)
            self._matches, others = _match_images(session, filters)
        for target in self._places.targets:
            if target.names and target.position is None:
                cause = f"no position is known for the target {target.label}"
                yield Written(target.label, error=Message(cause, remedy="Give one in the list"))
        if others:
            more = f" (and {len(others) - 1:,} more like it)" if others[1:] else ""
            yield Written(others[0], notes=(f"left out: it holds no image{more}",))
        chosen = selection.filters_for_versions(self._matches)
        yield from regenerate.act_on_each_file(database, chosen, self._write_file)
