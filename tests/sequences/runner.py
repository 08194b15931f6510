"""This module runs many sequences quickly."""

import functools
import itertools
import tempfile
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from pkgutil import resolve_name
from unittest import mock

from hypothesis import HealthCheck, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from archive import Archive
from tests.sequences import internals
from tests.sequences.machine import STEPS, OrdinaryCommands
from tests.sequences.places import PostgresDatabases, SqliteFiles

_BATCH = 1000  # Hypothesis remembers every sequence of one run.
MEMORY = "/dev/shm" if Path("/dev/shm").is_dir() else None


def _sharing_engines():
    """An engine remembers the SQL that it has compiled, which is most of a short command's time."""
    engines, make = {}, resolve_name(internals.MAKE_ENGINE)

    def made_once(database):
        if database.address not in engines:
            engines[database.address] = make(database)
            engines[database.address].pool._pre_ping = False  # No server goes away here.
        return engines[database.address]

    return mock.patch(internals.MAKE_ENGINE, made_once)


@contextmanager
def _new_machines(cluster):
    """Yield a function that makes a machine, on a PostgreSQL cluster or else on SQLite."""
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=MEMORY))).resolve()
        databases = PostgresDatabases(cluster) if cluster else SqliteFiles(folder)
        stack.enter_context(_sharing_engines())
        # Each write here gets its own time, so no ingest need wait for the clock to tick.
        stack.enter_context(mock.patch(internals.WAIT_FOR_CLOCK_TICK, lambda _: None))
        databases.create("empty")
        stack.callback(databases.drop, "empty")
        with closing(Archive(databases.address("empty"))) as empty:
            empty.init()
        yield functools.partial(OrdinaryCommands, folder, databases)


def replay(steps):
    """Run a function of `losses.py` on SQLite, and return what it lost, if anything."""
    with _new_machines(None) as new_machine:
        machine = new_machine()
        try:
            machine.begin(packed=True, shape="log", cloned=False)
            steps(machine)
            machine.nothing_is_lost()
        except AssertionError as error:
            return str(error)
        finally:
            machine.teardown()
    return None


def run_sequences(cluster, count, first_seed=0):
    """Run at least `count` random sequences, and return how many ran to their last step."""
    completed = 0
    with _new_machines(cluster) as new_machine:

        def finished():
            nonlocal completed
            completed += 1

        for batch in itertools.count():
            if completed >= count:
                return completed
            chosen = settings(
                max_examples=min(count - completed, _BATCH),
                stateful_step_count=STEPS,
                derandomize=False,
                deadline=None,
                database=None,
                report_multiple_bugs=False,
                suppress_health_check=list(HealthCheck),
            )
            seeded = seed(f"{first_seed} {batch}")(lambda: new_machine(finished))
            run_state_machine_as_test(seeded, settings=chosen)
