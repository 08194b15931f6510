"""These tests compare the pages of `browse` with the whole search."""

from collections import Counter
from itertools import cycle

import numpy as np
import pytest

from archive import Archive, UsageError
from archive.present.sort import sort_listing
from archive.sky import names
from tests.conftest import DATABASES, _location
from tests.support import frame, primary, put, table_file

SORTS = (
    None, "-start", "-exposure", "band", "-band", "object", "-object", "-path", "dec", "instrument",
    "band,-mjd_end", "night",
)  # fmt: skip
# These differ in case and spelling. The files are stored against the order of their paths.
LABELS = ("M 4", "m31", "M4", "NGC 7", "ngc10", "Éta", "éta", "Zeta", "_b", "Ab", "aa")


@pytest.fixture(scope="module", params=DATABASES)
def mixed(request, tmp_path_factory, example_bytes):
    """Yield an archive of the examples, one of them twice, a large table, events and some ties."""
    folder, chance = tmp_path_factory.mktemp("mixed"), np.random.default_rng(0)
    for name, content in {**example_bytes, "twin.fits": example_bytes["images/m42_V.fits"]}.items():
        put(folder / "data" / name, content)
    columns = {name: chance.uniform(0, 60, 20_000) for name in ("RA", "DEC", "MAG")}
    columns |= {
        "MJD": chance.integers(400, 610, 20_000) * 100.0,
        "FILTER": ["v", "g", "", "g"] * 5000,
    }
    put(folder / "data/large.fits", table_file(columns, INSTRUME="survey"))
    events = {"TIME": np.arange(90.0), "PHA": np.arange(90)}
    put(folder / "data/events.fits", table_file(events, "EVENTS", OBJECT="Crab"))
    with Archive(_location(request, folder)) as sky:
        for n, label in reversed(list(enumerate(("", *LABELS)))):
            tie = primary(OBJECT=label, FILTER=label, MJD__OBS=40000.0)
            sky.ingest(put(folder / f"data/tie{n:02}{label}.fits", tie))
        sky.ingest(folder / "data")
        yield sky


@pytest.mark.parametrize(
    "filters",
    [
        {},
        {"path": "tie*"},
        {"band": "V"},
        {"without": "band"},
        {"kind": "fits", "product": ["image", "event"]},
        {"object": "M42"},
        {"after": "2020-01-01"},
        {"rows": "MAG<12"},
        {"rows": "PHA>5"},
        {"near": "30 30", "radius": "5deg"},
    ],
    ids=str,
)
def test_totals_counts_and_pages(mixed, filters):
    every = list(mixed.iter_search(**filters))
    for sort in SORTS:
        first, second = (mixed.browse(sort=sort, offset=n, limit=30, **filters) for n in (0, 30))
        assert first.hits + second.hits == list(mixed.iter_search(sort=sort, limit=60, **filters))
    assert first.total == len(every) > 0
    for name, counts in first.counts.items():
        values = (getattr(hit, name) for hit in every)
        assert {k and k.lower(): n for k, n in counts.items()} == Counter(
            value and value.lower() for value in values
        )


@pytest.mark.parametrize(
    "filters",
    [{}, {"path": "tie*"}, {"rows": "MAG<3"}, {"near": "30 30", "radius": "9deg"}],
    ids=str,
)
def test_sql_sorts_as_python_does(mixed, filters):
    with mixed.iter_search(**filters) as unsorted:
        every = list(unsorted)
    columns = [field.name for field in unsorted.fields]
    sorts = [["-start"], ["-band", "object"], ["night", "-dec"]]
    # The whole archive is the slowest to sort in Python, so it gets only the first three.
    sorts += [[sign + name] for sign, name in zip(cycle("-+"), columns) if filters]
    for sort, limit in zip(sorts, cycle([40, 3, None, 1])):
        expected = list(sort_listing(unsorted.with_rows(every), sort, limit))
        assert list(mixed.iter_search(sort=sort, limit=limit, **filters)) == expected, sort


def test_a_listing_goes_on_where_it_was_left(mixed):
    rows = list(mixed.iter_search(limit=1500).cells())
    with mixed.iter_search(limit=1500) as hits:
        assert [hits.cells_of(next(hits)), *hits.cells()] == rows


def test_spellings_stand_together_and_empty_cells_come_last(mixed):
    def column(sort):
        hits = mixed.iter_search(path="tie*", sort=sort)
        return [getattr(hit, sort.lstrip("-")) for hit in hits]

    keys = [name and names.object_name_key(name) for name in column("object")]
    assert keys == [*sorted(map(names.object_name_key, LABELS)), None]
    assert column("band")[:4] == ["_b", "aa", "Ab", "M 4"]
    assert column("-band")[-2:] == ["_b", None]


def test_ties_follow_a_file_that_moves(sky, data):
    sky.ingest(put(data / f"{name}.fits", frame("M1", n)) for n, name in enumerate("ab"))
    assert [hit.file_id for hit in sky.browse().hits] == list(sky.search()["file_id"])
    (data / "a.fits").rename(data / "c.fits")
    sky.ingest(data)
    assert [hit.path[-6:] for hit in sky.browse().hits] == ["b.fits", "c.fits"]


def test_an_empty_page_says_why(mixed):
    assert "Close names" in mixed.browse(object="Sirios").advice
    with pytest.raises(UsageError, match="to sort by"):
        mixed.browse(sort="colour")


def test_totals_follow_every_change(sky, data):
    def seen():
        found = sky.browse()
        assert found.total == sky.status()["observations"] == sum(sky.coverage().days.values())
        assert [hit.path for hit in found.hits] == list(sky.search()["path"])
        return found.counts["band"]

    content = frame("M1", 1, FILTER="V", MJD__OBS=59000.5)
    sky.ingest(put(data / "a.fits", content))
    assert seen() == {"V": 1}
    sky.ingest(put(data / "b.fits", content))
    assert seen() == {"V": 2}
    sky.edit("b.fits", set={"FILTER": "R"})
    assert seen() == {"V": 1, "R": 1}
    (data / "a.fits").rename(data / "a2.fits")
    sky.ingest(data)
    seen()
    sky.forget("b.fits", yes=True)
    assert seen() == {"V": 1}
