"""Mutated examples either round-trip exactly or are refused. FUZZ_ROUNDS lengthens the run."""

import gzip
import os
import random
import re
import resource
import zlib

import pytest
from astropy.io import fits

from archive.examples import fits_files, to_bytes
from archive.formats import limits
from tests.formats.test_hipparcos import framed
from tests.support import card, content, extension, header_block, image, listed, primary, put, run

VALUES = [
    b"0",
    b"-1",
    b"1",
    b"999",
    b"2147483648",
    b"1E400",
    b"1E300",
    b"9" * 20,
    b"T",
    b"'x'",
    b"''",
    b"",
    b"1.5",
    b"'3PJ'",
    b"'0A'",
    b"(1,2)",
]
WORDS = [
    bytes(4),
    b"\xff" * 4,
    b"\x7f\xff\xff\xff",
    b"\xff\xff\xff\x7f",
    b"\1\0\0\0",
    b"\0\0\xf0\x7f",
]


def mutated(raw, chance):
    raw = bytearray(raw)
    cards = [m.start() for m in re.finditer(rb"[A-Z0-9_ -]{8}= ", raw)]
    for _ in range(chance.choice([1, 1, 2, 5])):
        at, how = (
            chance.randrange(min(len(raw), chance.choice([700, 10**9])) or 1),
            chance.randrange(12),
        )
        if how < 6 and cards:
            at = chance.choice(cards)
            raw[at + 10 : at + 80] = chance.choice(VALUES).rjust(20).ljust(70)
        elif how < 8:
            raw[at // 4 * 4 : at // 4 * 4 + 4] = chance.choice(WORDS)
        elif how < 10:
            raw[at : at + 1] = chance.randbytes(1)
        elif how == 10:
            del raw[at : at + chance.choice([1, 80, 2880, 10**9])]
        else:
            raw[at:at] = chance.randbytes(chance.choice([1, 80]))
    return bytes(raw)


def seeds(example_bytes):
    varying = fits.BinTableHDU.from_columns(
        [fits.Column("V", "PJ()", array=[[1], [2, 3]]), fits.Column("X", "3X")]
    )
    spelled = fits.TableHDU.from_columns(
        [fits.Column("A", "F6.2", array=[1.5]), fits.Column("B", "I3", array=[4])]
    )
    tiles = fits.CompImageHDU(fits_files.simulate_image("x", 1, 2, "2024-01-01")[0].data[:4])
    more = [
        to_bytes(fits.HDUList([fits.PrimaryHDU(), varying, spelled, tiles])),
        gzip.compress(image(1, (2, 2))),
    ]
    usual = [raw for name, raw in example_bytes.items() if not re.search("frame[2-9]|m42", name)]
    return [
        *usual,
        *more,
        framed("FOVC", "<", "counted", 16, 20)[1],
        framed("STAR", ">", "small", 8, 9)[1],
    ]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("seed", range(int(os.environ.get("FUZZ_ROUNDS", 1))))
def test_mutated_files(sky, data, tmp_path, example_bytes, seed, caplog):
    chance = random.Random(seed)
    for n, raw in enumerate(seeds(example_bytes) * 18):
        put(data / str(n), mutated(raw, chance))
    report = sky.ingest(data, workers=1)
    assert report.stored > 100 and report.not_archived > 30
    assert [
        fault
        for fault in report.faults
        if "Skyledger failed" in fault[1] or sky._database.name in fault[1]
    ] == []
    assert "searches may miss it" not in caplog.text
    paths = sky.export(to=tmp_path / "out")
    assert len(paths) == report.stored
    assert [path.name for path in paths if content(path) != content(data / path.name)] == []
    assert list(sky.verify()["problem"]) == []


def test_limits_are_refusals_under_a_memory_cap(data, tmp_path):
    opening = [card("SIMPLE", True), card("BITPIX", 8)]
    packer, zeros = zlib.compressobj(9, wbits=31), bytes(1 << 24)
    start = packer.compress(primary()) + packer.flush(zlib.Z_FULL_FLUSH)
    files = {
        "axes": (header_block(*opening, card("NAXIS", 10**9)), "FITS allows 999"),
        "bomb": (
            start + (packer.compress(zeros) + packer.flush(zlib.Z_FULL_FLUSH)) * 600,
            "expand more than",
        ),
        "cards": (
            primary()[:240] + b" " * 80 * (limits.MAX_CARDS_PER_HEADER + 100),
            "no END within",
        ),
        "declared": (
            header_block(*opening, card("NAXIS", 1), card("NAXIS1", 10**18)),
            "needs 1000000000000000000 bytes",
        ),
        "hdus": (
            gzip.compress(primary() + extension("IMAGE", 0, b"") * limits.MAX_PARTS, 1),
            "HDUs, which is the limit",
        ),
    }
    for name, (raw, _) in files.items():
        put(data / name, raw)

    def capped():
        resource.setrlimit(resource.RLIMIT_DATA, (600 << 20, 600 << 20))

    run("ingest", data, "--workers", 1, db=tmp_path / "a.db", status=1, preexec_fn=capped)
    for row, (_, cause) in zip(listed("files", db=tmp_path / "a.db"), files.values(), strict=True):
        assert row["status"] == "damaged"
        assert cause in row["reason"]
