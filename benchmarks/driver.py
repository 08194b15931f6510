"""This module times `store/db/bulk.py` against the same work in SQLAlchemy Core.

Run `python -m benchmarks.driver LOCATION COLUMNS`.
"""

import json
import random
import sys
import time
from statistics import median

import sqlalchemy as sa

from archive.store.content import row_tables
from archive.store.db import bulk
from archive.store.db.database import Database

KINDS = ("integer", "real", "real", "text")
CELLS = 800_000


def _generate_values(kind, count, generator):
    """Return random values of one kind. Some are missing, as in real tables."""
    make = {"integer": lambda: generator.randrange(10**9), "real": generator.random}.get(
        kind, lambda: f"J{generator.randrange(10**8)}"
    )
    return [None if generator.random() < 0.05 else make() for _ in range(count)]


def _time_work(transaction, work):
    with transaction() as session:
        started = time.perf_counter()
        work(session)
        return time.perf_counter() - started


def time_driver_and_core(location, width):
    """Return the median seconds of the driver and of Core, to write a table and to read it back."""
    database, generator = Database(location), random.Random(0)
    database.open(create=True)
    kinds, count = KINDS * (width // len(KINDS)), CELLS // width
    columns = tuple((f"c{n}", kind) for n, kind in enumerate(kinds))
    with database.write() as session:
        (section,) = row_tables.create_layout(session, "", columns, "bench").sections()
    table, names = section.table, section.table.c.keys()
    cells = [list(range(count)), *(_generate_values(kind, count, generator) for kind in kinds)]
    timings = {"write": ([], []), "read": ([], [])}
    for data_id in range(0, 10, 2):

        def write_by_driver(session, data_id=data_id):
            bulk.insert_columns(session, table.name, names, [[data_id] * count, *cells])

        def write_by_core(session, data_id=data_id + 1):
            rows = zip([data_id] * count, *cells, strict=True)
            session.execute_many(
                table.insert(), [dict(zip(names, row, strict=True)) for row in rows]
            )

        def read_by_driver(session, data_id=data_id):
            bulk.read_columns(session, table.name, names, data_id, range(count))

        def read_by_core(session, data_id=data_id):
            query = sa.select(table).where(table.c["_data"] == data_id).order_by(table.c["_row"])
            list(zip(*session.all(query), strict=True))

        for times, work in zip(timings["write"], (write_by_driver, write_by_core), strict=True):
            times.append(_time_work(database.write, work))
        for times, work in zip(timings["read"], (read_by_driver, read_by_core), strict=True):
            times.append(_time_work(database.read, work))
    return {name: [median(times) for times in pair] for name, pair in timings.items()}


if __name__ == "__main__":
    print(json.dumps(time_driver_and_core(sys.argv[1], int(sys.argv[2]))))
