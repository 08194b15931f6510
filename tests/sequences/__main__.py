import gc
import logging
import sys
import time
from contextlib import ExitStack

from tests import postgres
from tests.sequences.machine import STEPS
from tests.sequences.runner import MEMORY, run_sequences

QUICK = ("fsync=off", "autovacuum=off", "shared_buffers=16MB", "full_page_writes=off")


def main(database, count, seed="0"):
    logging.disable(logging.WARNING)
    gc.set_threshold(50_000)
    with ExitStack() as stack:
        cluster, started = None, time.monotonic()
        if database == "postgresql":
            cluster = postgres.Cluster(*QUICK, disk=MEMORY)
            stack.callback(cluster.remove)
        ran = run_sequences(cluster, int(count), int(seed))
    print(f"{ran} sequences of {STEPS} steps held, in {time.monotonic() - started:.0f} s.")


if __name__ == "__main__":
    main(*sys.argv[1:])
