"""The spectra behind a search."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import chain, groupby, islice

from archive import formats
from archive.model.filters import Filters
from archive.model.spectra import SpectrumHit, middle
from archive.query import documents, observed, search
from archive.query.holdings import StoredHoldings
from archive.store import catalogue
from archive.store.session import Session

log = logging.getLogger("archive")

_MOST_TOLD = 10  # files whose unit was assumed


def _of_each_target(session: Session, filters: Filters) -> Iterator[list[SpectrumHit]]:
    able = [entry for entry in formats.every() if entry.offers("spectra")]
    kinds = tuple(entry.kind for entry in able if not filters.kinds or entry.kind in filters.kinds)
    if not kinds:
        return
    mixed = tuple(entry.kind for entry in able if entry.indexes_each_spectrum)
    narrowed = replace(filters, kinds=kinds, spectral_kinds=mixed)
    found = search.hits(session, narrowed, order=observed.by_file)
    for (file_id, number), in_file in groupby(found, lambda hit: (hit.file_id, hit.version)):
        with documents.opened(session, catalogue.version(session, file_id, number)) as document:
            reader = formats.of(document)
            for (part, row), group in groupby(in_file, lambda hit: (hit.part, hit.row)):
                first, *_ = exposures = list(group)
                redshift = reader.redshift(partial(StoredHoldings, session), first)
                yield [
                    SpectrumHit(
                        *(file_id, first.path, part, row, first.object),
                        *(spectrum.channel or first.band, middle(exposures), spectrum, number),
                        spectrum.redshift if redshift is None else redshift,
                    )
                    for spectrum in reader.spectra(document, part, row)
                ]


def find(
    session: Session, filters: Filters, limit: int | None = None, *, quiet: bool = False
) -> Iterator[SpectrumHit]:
    """One for each channel of each match, in order of path. The limit counts the matches."""
    told: set[str] = set()
    for hit in chain.from_iterable(islice(filter(None, _of_each_target(session, filters)), limit)):
        if hit.spectrum.assumed_unit and not quiet and len(told) < _MOST_TOLD:
            if hit.path not in told:
                unit = hit.spectrum.wavelength_unit
                log.warning("%s gives no unit of wavelength; %s is assumed", hit.path, unit)
            told.add(hit.path)
        yield hit
