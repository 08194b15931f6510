"""This module has the options that say how an ingest reads its files. Every worker gets them."""

from typing import NamedTuple


class IngestOptions(NamedTuple):
    index_only: bool = False
    trust_compressed: bool = False
    reread: bool = False
    keep_others: bool = False
