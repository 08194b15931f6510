import math
import struct

import numpy as np
import pytest
from astropy.time import Time

from archive import DamagedFileError, formats
from archive.examples import binary_files
from archive.formats.read import read_document
from archive.model.blobs import BytesBlob
from tests.support import needs_samples, put


@pytest.mark.parametrize("order", "<>")
def test_crossings_follow_the_formulas(sky, data, order):
    sky.ingest(put(data / "f", binary_files.simulate_fovc(order=order)))
    rows, table = sky.sql('SELECT * FROM fovc_crossings ORDER BY "row"'), sky.table("f")
    record, row = binary_files.simulate_fovc_records(order=order)[4], rows[4]

    def at(offset, code):
        return struct.unpack_from(order + code, record, offset)[0]

    seconds = at(4, "i") + at(8, "i") / 1e6
    roots = [at(88 + 4 * n, "i") / scale for n, scale in enumerate([1e5, 1e5, 1e4, 1e4, 1e4])]
    wanted = {
        "idstar": 27989, "fmtime": seconds, "weight_10": 0.1,
        "beta1": 54, "beta2": 36, "beta2p": 12.6,
        "mjd": Time(2447162.0, seconds / 86400, format="jd", scale="tt").utc.mjd,
        "beta3_10": at(68, "h") * 2 * math.pi / 1e4, "beta3p_1": at(16, "h") * 2 * math.pi / 1e4,
        "beta4": 0.999 * 12.6 / 36, "beta5": 0.0012 * 12.6 / 36,
        "finf_2_2": roots[1] ** 2, "finf_3_3": roots[2] ** 2,
        "finf_2_3": (at(112, "h") / 1e4 - 1) * roots[1] * roots[2],
        "finf_1_4": (at(114, "h") / 1e4 - 1) * roots[0] * roots[3],
        "finf_4_5": (at(126, "h") / 1e4 - 1) * roots[3] * roots[4],
    }  # fmt: skip
    assert {key: row[key] for key in wanted} == pytest.approx(wanted, rel=1e-12)
    assert rows["beta4"][5] is np.ma.masked
    assert table["finf"][4, 3, 0] == table["finf"][4, 0, 3] == row["finf_1_4"]
    assert (table["beta3"].shape, table["beta3"].unit) == ((30, 10), "rad")
    assert sky.header("f")["RVALUE"] == 0.35
    assert sky.search(object="HIC 27989")["mjd_start"][1] == pytest.approx(
        wanted["mjd"] - 16 / 15 / 86400, abs=1e-8
    )


def test_star_records(sky, data):
    sky.ingest(put(data / "s", binary_files.simulate_star_file([120212, 5])))
    found = sky.sql(
        "SELECT idstar, iflags, nhist_0, nhist_7, smstat, postyp, length(coor) FROM "
        "hipparcos_stars ORDER BY 1"
    )
    assert tuple(found[1]) == (120212, 1, 40, 5, 49, 0, 43)
    assert len(sky.search(object=120212)) == 1


def framed(tag, order, style, size, count):
    """Return a bare file, and the same file with a label and block headers."""
    bare = (
        binary_files.simulate_fovc(count, order)
        if tag == "FOVC"
        else binary_files.simulate_star_file(range(100, 100 + count), order)
    )
    lead, width = (24, 128) if tag == "FOVC" else (16, 72)
    items = [bare[:lead], *(bare[at : at + width] for at in range(lead, len(bare), width))]
    if style == "bytes":
        blocks = [bare[at : at + 1000] for at in range(0, len(bare), 1000)]
    elif style == "padded":
        blocks = [b""]
        for item in items:
            blocks += [b""] if len(blocks[-1] + item) > 1000 else []
            blocks[-1] += item
        blocks = [block.ljust(1000, b"\0") for block in blocks]
    else:
        step = {"labelled": 10**6, "counted": 16, "small": 3}[style]
        blocks = [b"".join(items[n : n + step]) for n in range(0, len(items), step)]
    label = (
        tag.encode()
        + struct.pack(f"{order}4i", 4 if tag == "FOVC" else 2, width // 4, 0, 0)
        + b"a label".ljust(61)
    )
    heads = (
        struct.pack(f"{order}2i", n + 1, 16).ljust(size, b"\0")[:size] for n in range(len(blocks))
    )
    return bare[lead:], label + b"".join(
        head + block for head, block in zip(heads, blocks, strict=True)
    )


@pytest.mark.parametrize("tag", ["FOVC", "STAR"])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("style", ["labelled", "counted", "small", "padded", "bytes"])
@pytest.mark.thorough("<-FOVC", ">-STAR")
def test_framings_are_worked_out(tag, order, style):
    for size in (8, 16, 20, 72, 128):
        for count in (1, 15, 16, 31, 50):
            records, raw = framed(tag, order, style, size, count)
            document = read_document(BytesBlob(raw))
            assert document.find("RECORDS").data.read(0, len(raw)) == records, (size, count)
            assert document.find("HEADER").header.get("ICNUMB", 7) == 7, (size, count)
            assert b"".join(formats.format_of(document).write(document)) == raw


def test_a_blocked_file_comes_back_from_sql(sky, data, tmp_path):
    raw = framed("FOVC", "<", "bytes", 16, 50)[1]
    sky.ingest(put(data / "f", raw))
    assert sky.export(to=tmp_path / "out")[0].read_bytes() == raw


@pytest.mark.parametrize(
    ("raw", "cause"),
    [
        (
            binary_files.simulate_fovc()[:-128],
            "promises 30 records, but they end after 29, at byte 3736",
        ),
        (binary_files.simulate_fovc()[:100], "promises 30 records"),
        (
            binary_files.simulate_fovc()[:20]
            + b"\x7f\xff\xff\xff"
            + binary_files.simulate_fovc()[24:],
            "promises 2147483647",
        ),
        (binary_files.simulate_star_file()[:-5], "record at byte 160 is cut off"),
        (framed("FOVC", "<", "counted", 16, 50)[1][:-70], "promises 50 records"),
        (framed("STAR", ">", "counted", 16, 50)[1][:-30], "cut off"),
        (framed("FOVC", "<", "counted", 16, 50)[1][:300] + b"\xff" * 7000, "no framing"),
    ],
    ids=range(7),
)
def test_damage_is_named(raw, cause):
    with pytest.raises(DamagedFileError, match=cause):
        read_document(BytesBlob(raw))


def test_text_that_mentions_a_star_is_not_a_catalogue(lite, data):
    put(data / "log.txt", b"STAR list for tonight, FOVC\n" * 40)
    put(data / "numbers", np.arange(4, 400, dtype="<i4").tobytes())
    assert lite.ingest(data).counts == {(None, "unrecognised"): 2}


@needs_samples
def test_the_samples(sampled):
    for name, count in (
        ("fovc_bare_big.dat", 30),
        ("fovc_bare_little.dat", 40),
        ("fovc_blocked.dat", 50),
    ):
        table = sampled.table(name)
        assert list(table["beta1"]) == [50 + n % 7 for n in range(count)]
        assert set(np.diff(table["fmtime"])) == {600}


@pytest.mark.parametrize("order", "<>")
def test_a_labelled_catalogue_cut_inside_a_record(order):
    raw = framed("STAR", order, "labelled", 0, 4)[1]
    for cut in range(1, 72):
        with pytest.raises(DamagedFileError):
            read_document(BytesBlob(raw[:-cut]))
