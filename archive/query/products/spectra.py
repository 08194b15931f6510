"""This module reads the spectra of the observations that match a search."""

from __future__ import annotations

import logging
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, groupby, islice

from archive import formats
from archive.errors import ArchiveError, DamagedFileError, NotFoundError
from archive.formats.file_access import Key, key_of
from archive.model.filters import Filters
from archive.model.results import Hit
from archive.model.spectra import SpectrumHit, middle
from archive.query import documents
from archive.query.products.stored_files import StoredHoldings
from archive.query.search import files, observations
from archive.store.catalogue.files import version
from archive.store.db.session import Session

log = logging.getLogger("archive")

_MOST_TOLD = 10  # An assumed unit is warned of for this many files.


def _of_file(session: Session, hits: Iterable[Hit], key: Key) -> Iterator[list[SpectrumHit]]:
    file_id, number = key
    with documents.opened(session, version(session, file_id, number)) as document:
        reader = formats.of(document)
        for (part, row), group in groupby(hits, lambda hit: (hit.part, hit.row)):
            first, *_ = exposures = list(group)
            redshift = None
            if finder := reader.redshift_finder:
                redshift = finder.find_redshift(partial(StoredHoldings, session), first)
            yield [
                SpectrumHit(
                    file_id,
                    first.path,
                    part,
                    row,
                    first.object,
                    band=spectrum.channel or first.band,
                    mjd=spectrum.mjd or middle(exposures),
                    spectrum=spectrum,
                    version=number,
                    redshift=spectrum.redshift if redshift is None else redshift,
                )
                for spectrum in reader.spectra(document, part, row)
            ]


def _of_each_target(session: Session, filters: Filters) -> Iterator[list[SpectrumHit]]:
    """Yield the channels of each match. A file that fails is an error only if all of them do."""
    able = [entry for entry in formats.every() if entry.has_spectra]
    kinds = tuple(entry.kind for entry in able if not filters.kinds or entry.kind in filters.kinds)
    if not kinds:
        return
    mixed = tuple(entry.kind for entry in able if entry.indexes_each_spectrum)
    narrowed = replace(filters, kinds=kinds, spectral_kinds=mixed)
    failures: list[ArchiveError] = []
    any_yielded = False
    for key, hits in groupby(files.hits(session, narrowed, order=observations.by_file), key_of):
        try:
            for found in _of_file(session, hits, key):
                any_yielded = any_yielded or bool(found)
                _tell(failures if any_yielded else [])
                yield found
        except (NotFoundError, DamagedFileError) as error:
            failures.append(error)
    last = None if any_yielded or not failures else failures.pop()
    _tell(failures)
    if last:
        raise last


def _tell(failures: list[ArchiveError]) -> None:
    """Warn of each failure, and empty the list."""
    while failures:
        log.warning("Left out: %s", failures.pop(0))


def find(
    session: Session, filters: Filters, limit: int | None = None, *, quiet: bool = False
) -> Iterator[SpectrumHit]:
    """Yield a spectrum for each channel of each match, by path. The limit counts the matches."""
    warned_paths: set[str] = set()
    for hit in chain.from_iterable(islice(filter(None, _of_each_target(session, filters)), limit)):
        if hit.spectrum.assumed_unit and not quiet and len(warned_paths) < _MOST_TOLD:
            if hit.path not in warned_paths:
                unit = hit.spectrum.wavelength_unit
                log.warning("%s gives no unit of wavelength; %s is assumed", hit.path, unit)
            warned_paths.add(hit.path)
        yield hit
