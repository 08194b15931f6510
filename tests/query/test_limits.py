"""Queries that would grow without end are refused, and those that are only long are answered."""

import math
import sqlite3

import pytest

from archive import Archive, UsageError
from archive.model.filters import Filters
from archive.query.search.files import find_files
from tests import capped
from tests.support import primary, put, table_file


def nested(pattern, depth, core):
    for _ in range(depth):
        core = pattern.replace("@", core)
    return core


def of_files(value):
    return f"SELECT {value} FROM files"


LAST = of_files("MAX(id)")
BRANCHES = " UNION ALL ".join([of_files("id")] * 8)
EXPLOSIVE = {
    **{
        call: of_files(nested(call, 24, "id"))
        for call in ("LOG(@)", "EXP(@)", "ROUND(@, 1)", "POWER(2, @)", "MOD(@, 1.5)", "INT(@)")
    },
    "long text": of_files(nested("LOG(@)", 12, f"CAST('{'1' * 150_000}' AS FLOAT)")),
    "alias": nested("SELECT id + id + id + id AS id FROM (@) AS t", 14, of_files("id")),
    "star": nested("SELECT *, *, *, * FROM (@) AS t", 14, of_files("id")),
    "between": nested(f"{LAST} WHERE (@) BETWEEN 1 AND 2", 14, LAST),
    "in": nested(f"{LAST} WHERE (@) IN (id, id, id, id)", 12, LAST),
    "distance": nested(f"{LAST} WHERE DISTANCE((@), 1, 2, 3) < 1", 10, LAST),
    "group by": nested("SELECT (@) FROM files GROUP BY 1, 1, 1", 12, LAST),
    "order by": nested("SELECT (@) AS a FROM files ORDER BY a, a, a", 12, LAST),
    "union": f"SELECT id FROM ({BRANCHES}) AS t WHERE {nested('LOG(@)', 13, 'id')} > 0",
    "joins": LAST + "".join(f" JOIN files AS t{n}" for n in range(40)),
    "keys": f"{of_files(','.join(['id'] * 1500))} ORDER BY {','.join(['id'] * 2001)}",
    "chain": of_files("+".join(["id"] * 5000)),
}


def answer(sky, query):
    with sky.adql(query) as (_, rows):
        return list(rows)


def run_explosive(case, db):
    with Archive(db) as sky, sky.limited(20):
        return answer(sky, EXPLOSIVE[case])


@pytest.fixture
def stars(sky, data):
    put(data / "a/vega.fits", primary(OBJECT="Vega", FILTER="V", INSTRUME="Cam"))
    put(data / "b/deneb.fits", primary(OBJECT="Deneb", FILTER="B", INSTRUME="Other"))
    sky.ingest(data)
    return sky


def test_queries_that_repeat_their_operands_are_refused(stars, db):
    for case, outcome in capped.outcomes(run_explosive, EXPLOSIVE, db).items():
        assert ("2,000 columns" if case in ("star", "keys") else "too complex") in outcome, case


def test_long_queries_of_the_usual_kind_are_answered(stars):
    formula = "ROUND(5 * LOG10(SQRT(POWER(id, 2) + POWER(id + 1, 2))), 3)"
    ids = ",".join(map(str, range(2, 25_000)))
    assert answer(stars, f"SELECT {formula} AS m FROM files WHERE id IN ({ids}) ORDER BY m") == [
        [round(5 * math.log10(math.hypot(2, 3)), 3)]
    ]
    doubled = nested("SELECT id + id AS id FROM (@) AS t", 6, of_files("id"))
    assert answer(stars, f"{doubled} ORDER BY 1") == [[64], [128]]


def test_an_old_sqlite_refuses_only_a_full_join(lite, data, monkeypatch):
    lite.ingest(put(data / "vega.fits", primary(OBJECT="Vega")))
    monkeypatch.setattr(sqlite3, "sqlite_version_info", (3, 38, 5))
    query = "SELECT a.id, b.id FROM files AS a {} JOIN files AS b ON a.id > b.id"
    assert answer(lite, query.format("RIGHT")) == [[None, 1]]
    with pytest.raises(UsageError, match="FULL JOIN needs SQLite 3.39"):
        answer(lite, query.format("FULL"))


def test_a_filter_takes_any_number_of_values(stars, data):
    sources = {"NAME": [f"src {n}" for n in range(21_000)], "RA": [1.0] * 21_000}
    stars.ingest(put(data / "packed.fits", table_file(sources | {"DEC": sources["RA"]})))
    stars.names("add", "Deneb", "Arided")
    others = [f"none {n}" for n in range(70_000)]
    patterns = [f"{letter}{n}x*" for letter in "az" for n in range(1000)]
    for filters, wanted in (
        ({"object": [*others, "Arided", "src 7"]}, ["Deneb", "src 7"]),
        ({"path": [*(f"/{name}.fits" for name in others[:20_000]), "vega.fits"]}, ["Vega"]),
        ({"object": [*patterns, "Ve*", "src 7"]}, ["Vega", "src 7"]),
        ({"band": [*others, "v"]}, ["Vega"]),
        ({"instrument": [*others, "other"]}, ["Deneb"]),
        ({"object": "Vega", "kind": ["fits"] * 70_000}, ["Vega"]),
    ):
        assert sorted(stars.search(**filters)["object"]) == wanted


def test_over_a_thousand_folders_can_be_selected(stars, data):
    folders = tuple(bytes(data / name) for name in ("a", *map(str, range(1100))))
    with stars._database.read() as session:
        found = find_files(session, Filters(folders=folders))
        assert [file.path for file in found] == [str(data / "a/vega.fits")]
