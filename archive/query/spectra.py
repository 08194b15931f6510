"""The spectra behind a search."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

from archive import formats
from archive.model.filters import Filters
from archive.model.spectra import SpectrumHit, middle
from archive.query import documents, observed, search
from archive.store import catalogue
from archive.store.session import Session


def find(session: Session, filters: Filters) -> Iterator[SpectrumHit]:
    """One for each channel of each matching row, in order of path."""
    able = [entry.kind for entry in formats.every() if entry.offers("spectra")]
    kinds = tuple(kind for kind in able if not filters.kinds or kind in filters.kinds)
    if not kinds:
        return
    found = search.hits(session, replace(filters, kinds=kinds), order=observed.by_file)
    for (file_id, number), in_file in groupby(found, lambda hit: (hit.file_id, hit.version)):
        with documents.opened(session, catalogue.version(session, file_id, number)) as document:
            for (part, row), group in groupby(in_file, lambda hit: (hit.part, hit.row)):
                exposures = list(group)
                first, mjd = exposures[0], middle(exposures)
                for spectrum in formats.of(document).spectra(document, part, row):
                    band = spectrum.channel or first.band
                    yield SpectrumHit(
                        file_id, first.path, part, row, first.object, band, mjd, spectrum, number
                    )
