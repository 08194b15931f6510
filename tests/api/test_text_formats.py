"""These tests compare CSV and JSON with what Python's own modules write, a row at a time."""

import csv
import io
import json
import math

from hypothesis import example, given
from hypothesis import strategies as st

from archive.present import output
from archive.present.listing import Field, Listing

# No text here looks like a formula.
TEXTS = st.text('a1,"\r\n%é\0\\', max_size=3).filter(lambda text: not text.startswith("\r"))
ALIKE = st.sampled_from([0, 0.0, -0.0, False, 1, 1.0, True])
KINDS = [TEXTS, ALIKE, st.integers(), st.floats(), st.booleans()]


@st.composite
def tables(draw):
    kind = st.sampled_from([*KINDS, *(one | st.none() for one in KINDS), st.one_of(KINDS)])
    row = st.tuples(*draw(st.lists(kind, min_size=1, max_size=3)))
    return draw(st.lists(row, min_size=1, max_size=4))


def write(rows, format):
    fields, stream = [Field(f"%{n}", "any") for n in range(len(rows[0]))], io.BytesIO()
    assert output.write_to_stream(Listing(fields, rows), format, stream) == len(rows)
    return [field.name for field in fields], stream.getvalue().decode()


def write_csv_line(cells):
    line = io.StringIO()
    csv.writer(line).writerow(str(c).lower() if isinstance(c, bool) else c for c in cells)
    return line.getvalue().removesuffix("\r\n") + "\n"


@given(tables())
@example([(0.0, -0.0), (1.5, 1.5)])
@example([(1.5, 1.5), (1.0, 1)])
@example([(n / 7, n / 7, None, "a") for n in range(1, 450)])
def test_columns_are_spelled_as_rows_would_be(rows):
    names, text = write(rows, "csv")
    assert text == "".join(map(write_csv_line, [names, *rows]))
    finite = ([None if type(c) is float and not math.isfinite(c) else c for c in r] for r in rows)
    lines = (json.dumps(dict(zip(names, row, strict=True)), ensure_ascii=False) for row in finite)
    assert write(rows, "json")[1] == "[\n" + ",\n".join(lines) + "\n]\n"


def test_a_formula_among_plain_texts_is_escaped():
    for text in "=1", " @a", "\t", "-x", "+1+1":
        assert write([("a",), (text,), ("-1.5",)], "csv")[1] == f"%0\na\n'{text}\n-1.5\n"
