"""How an ingest reads its files. Every worker is given these."""

from typing import NamedTuple


class Options(NamedTuple):
    index_only: bool = False
    trust_compressed: bool = False
    reread: bool = False
    keep_others: bool = False
