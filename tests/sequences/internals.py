"""These are the private names that the sequences patch, here or in release 8cab80a.

The same steps are run on that release, to show that the invariant notices what it lost.
"""

from importlib.util import find_spec

if find_spec("archive.store.db"):
    MAKE_ENGINE = "archive.store.db.database.Database._make_engine"
    WAIT_FOR_CLOCK_TICK = "archive.ingest.reading._wait_for_clock_tick"
    CHOOSE_PACKS_TO_JOIN = "archive.store.chunks.compact._choose_packs_to_join"
else:
    MAKE_ENGINE = "archive.store.database.Database._make_engine"
    WAIT_FOR_CLOCK_TICK = "archive.ingest.intake._outlast_clock_tick"
    CHOOSE_PACKS_TO_JOIN = "archive.store.chunks.repacking._worth_joining"
