"""A FITS file with only some rows of its tables."""

from __future__ import annotations

import numpy as np

from archive.formats.fits.tables.alignment import titles
from archive.formats.linked_rows import Rows
from archive.formats.selection import Selection
from archive.model.documents import Document


def chosen(document: Document, selection: Selection) -> Rows:
    """The matching rows. A table of the same sort, in which nothing matches, is left with none."""
    matched = selection.rows(document)
    sorts = [titles(document.parts[number]) for number in matched]
    asked = {condition.keyword for condition in selection.filters.rows}
    unmatched = {
        number: np.empty(0, np.int64)
        for number, part in enumerate(document.parts if matched else ())
        if (titles(part) in sorts or (asked and asked <= titles(part)))
        and part.rows
        and not selection.matches_whole(number)
    }
    return unmatched | matched
