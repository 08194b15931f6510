"""Why observations that match give no spectrum, or no light curve."""

from __future__ import annotations

import re
from collections import Counter
from contextlib import suppress
from itertools import groupby, islice

from archive import formats
from archive.errors import MALFORMED_DATA, ArchiveError
from archive.model.filters import Filters
from archive.model.results import Hit
from archive.query import documents
from archive.query.search import files, observations
from archive.store.catalogue import damaged_reads
from archive.store.catalogue import files as catalogue_files
from archive.store.db.session import Session

_MOST_COUNTED = 10_000
_MOST_OPENED = 300  # files
_NOT_LOOKED_AT = "other"


def _counted(count: int, noun: str) -> str:
    """The noun may go on, as in "spectrum in channels"."""
    cut = re.search(" (in|of|without) |$", noun)
    head, rest = (noun[: cut.start()], noun[cut.start() :]) if cut else (noun, "")
    plural = re.sub("um$", "a", head) if head.endswith("um") else f"{head}s"
    return f"{count:,} {head if count == 1 else plural}{rest}"


def _what_they_are(session: Session, hits: list[Hit]) -> list[str]:
    with (
        suppress(ArchiveError, *MALFORMED_DATA),
        damaged_reads.contained(session),
    ):
        version = catalogue_files.version(session, hits[0].file_id, hits[0].version)
        with documents.opened(session, version) as document:
            reader = formats.of(document)
            # All the rows of a table are alike.
            places = {(hit.part, hit.row is None): hit.row for hit in hits}
            words = {key: reader.product_name(document, key[0], row) for key, row in places.items()}
            return [words[hit.part, hit.row is None] for hit in hits]
    return [_NOT_LOOKED_AT] * len(hits)


def explained(session: Session, filters: Filters, wanted: str) -> str | None:
    """None where no observation matches. `wanted` is "spectrum" or "light curve"."""
    hits = list(files.hits(session, filters, _MOST_COUNTED, observations.by_file))[:_MOST_COUNTED]
    if not hits:
        return None
    counts = Counter[str]()
    for _, some in islice(groupby(hits, lambda hit: (hit.file_id, hit.version)), _MOST_OPENED):
        counts.update(_what_they_are(session, list(some)))
    counts += Counter({_NOT_LOOKED_AT: len(hits) - counts.total()})
    listed = ", ".join(_counted(count, noun) for noun, count in counts.most_common())
    offering = (formats.find(kind) for kind in {hit.kind for hit in hits})
    could = wanted == "light curve" and any(one and one.offers("light_curve") for one in offering)
    if could or wanted in counts:
        one, several = f"it gives no {wanted} as asked", f"none gives a {wanted} as asked"
    else:
        one, several = f"it is not a {wanted}", f"none is a {wanted}"
    if len(hits) == 1:
        return f"1 observation matches, but {one} ({listed})."
    total = f"At least {len(hits):,}" if len(hits) == _MOST_COUNTED else f"{len(hits):,}"
    return f"{total} observations match, but {several} ({listed})."
