"""Pages of results, against the whole search."""

from collections import Counter

import numpy as np
import pytest

from archive import Archive, UsageError
from archive.sky import names
from tests.conftest import DATABASES, _location
from tests.support import frame, put, table_file

SORTS = ("mjd_start", "-mjd_start", "-exposure", "band", "-object", "path", "dec", "-instrument")


@pytest.fixture(scope="module", params=DATABASES)
def mixed(request, tmp_path_factory, example_bytes):
    """The examples, one of them twice; a large table; and events, which are no observations."""
    folder, chance = tmp_path_factory.mktemp("mixed"), np.random.default_rng(0)
    for name, content in {**example_bytes, "twin.fits": example_bytes["images/m42_V.fits"]}.items():
        put(folder / "data" / name, content)
    columns = {name: chance.uniform(0, 60, 20_000) for name in ("RA", "DEC", "MAG")}
    columns |= {"MJD": chance.uniform(40000, 61000, 20_000), "FILTER": ["v", "g", "", "g"] * 5000}
    put(folder / "data/large.fits", table_file(columns, INSTRUME="survey"))
    events = {"TIME": np.arange(90.0), "PHA": np.arange(90)}
    put(folder / "data/events.fits", table_file(events, "EVENTS", OBJECT="Crab"))
    with Archive(_location(request, folder)) as sky:
        sky.ingest(folder / "data")
        yield sky


@pytest.mark.parametrize(
    "filters",
    [
        {},
        {"band": "V"},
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
        column, descends = sort.lstrip("-"), sort[0] == "-"

        def values(hits, column=column):
            given = (getattr(hit, column) for hit in hits)
            fold = names.key if column == "object" else str.lower
            return [fold(value) if isinstance(value, str) else value for value in given]

        wanted = sorted((value for value in values(every) if value is not None), reverse=descends)
        first, second = (mixed.browse(sort=sort, offset=n, limit=30, **filters) for n in (0, 30))
        shown = first.hits + second.hits
        assert values(shown) == (wanted + [None] * len(every))[: min(60, len(every))], sort
        assert len(set(map(repr, shown))) == len(shown)
    assert first.total == len(every) > 0
    for name, counts in first.counts.items():
        assert {k and k.lower(): n for k, n in counts.items()} == Counter(values(every, name))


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
