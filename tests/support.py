"""These functions build files, run the command and reach into the database, for many tests."""

import bz2
import ctypes
import gzip
import os
import shutil
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from archive.examples import to_bytes
from tests.command_line import COMMAND, listed, run  # noqa: F401

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
SAMPLES = SHARED / "samples"

needs_samples = pytest.mark.skipif(not SAMPLES.is_dir(), reason="../shared/samples is absent")


def need(found, what):
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")
    return found


def samples(*folders):
    return sorted(path for folder in folders for path in SAMPLES.glob(f"{folder}/*"))


def content(path):
    raw = Path(path).read_bytes()
    unpack = {b"\x1f\x8b": gzip.decompress, b"BZ": bz2.decompress}.get(raw[:2], bytes)
    return unpack(raw)


def tree(folder):
    return {p.relative_to(folder): content(p) for p in Path(folder).rglob("*") if p.is_file()}


def put(path, data):
    """Write bytes or an HDU list."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(data if isinstance(data, bytes) else to_bytes(data))
    return path


def header_block(*cards):
    lines = [card if isinstance(card, bytes) else card.encode() for card in (*cards, "END")]
    raw = b"".join(line.ljust(80) for line in lines)
    return raw + b" " * (-len(raw) % 2880)


def card(keyword, value):
    if isinstance(value, str):
        return f"{keyword:8}= '{value:8}'"
    return f"{keyword:8}= {'FT'[value] if isinstance(value, bool) else value:>20}"


def primary(*cards, **values):
    """Return a FITS file without data, from literal cards and from keywords (with __ for -)."""
    named = [card(key.replace("__", "-"), value) for key, value in values.items()]
    return header_block(card("SIMPLE", True), card("BITPIX", 8), card("NAXIS", 0), *cards, *named)


def extension(kind, width, data, *cards, heap=b"", **values):
    rows = len(data) // width if width else 0
    sizes = {
        "BITPIX": 8,
        "NAXIS": 2,
        "NAXIS1": width,
        "NAXIS2": rows,
        "PCOUNT": len(heap),
        "GCOUNT": 1,
    }
    named = [card(key, value) for key, value in ({"XTENSION": kind} | sizes | values).items()]
    padding = (b" " if kind == "TABLE" else b"\0") * (-len(data + heap) % 2880)
    return header_block(*named, *cards) + data + heap + padding


def names(table):
    return sorted({os.path.basename(path) for path in table["path"]})


def execute(sky, statement, *values):
    """Run plain SQL, as someone with write access to the database could."""
    with sky._database.write() as session:
        spelled = statement.replace("?", "%s") if session.postgres else statement
        cursor = session.driver.execute(spelled, values or (None if session.postgres else ()))
        return cursor.fetchall() if cursor.description else cursor.rowcount


def count(sky, table):
    return execute(sky, f"SELECT COUNT(*) FROM {table}")[0][0]


def refresh(sky, backup, **options):
    backup.close()
    sky.copy(backup._database.address, **options)


def rows_table(sky, part):
    (layout,) = execute(sky, "SELECT DISTINCT layout_id FROM store_parts WHERE name = ?", part)
    return f"store_rows_{layout[0]}_0"


def eventually(condition, patience=60):
    """Wait for something to happen. The patience only keeps a failure from hanging."""
    deadline = time.monotonic() + patience
    while not (found := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.03)
    return found


def image(seed, shape=(40, 50)):
    return to_bytes(fits.HDUList([fits.PrimaryHDU(np.random.default_rng(seed).random(shape))]))


def fitsverify_errors(path):
    program = need(shutil.which("fitsverify"), "fitsverify")
    done = subprocess.run([program, "-e", "-"], input=content(path), capture_output=True)
    text = (done.stdout + done.stderr).decode(errors="replace")
    assert "Verification found" in text or "Abort" in text, text
    return [line for line in text.splitlines() if "*** Error" in line or "Abort" in line]


def unprivileged():
    """Make file permissions count in a child process, even for root."""
    for capability in (1, 2) if os.geteuid() == 0 else ():  # CAP_DAC_OVERRIDE, CAP_DAC_READ_SEARCH
        ctypes.CDLL(None).prctl(24, capability)  # PR_CAPBSET_DROP


def frame(name, seed, extensions=0, **cards):
    """Return an image of an object. Equal seeds give equal pixels."""
    header = fits.Header({"OBJECT": name, **{k.replace("__", "-"): v for k, v in cards.items()}})
    chance = np.random.default_rng(seed)
    first, *others = (chance.integers(1, 999, (36, 40), "i2") for _ in range(extensions + 1))
    header["EXTEND"] = True
    return to_bytes(fits.HDUList([fits.PrimaryHDU(first, header), *map(fits.ImageHDU, others)]))


def table_hdu(columns, name="", units=None, **cards):
    hdu = fits.table_to_hdu(Table(columns))
    hdu.header["EXTNAME"] = name
    for title, unit in (units or {}).items():
        hdu.header[f"TUNIT{list(columns).index(title) + 1}"] = unit
    hdu.header.update({key.replace("__", "-"): value for key, value in cards.items()})
    return hdu


def table_file(columns, name="", units=None, *, more=(), **cards):
    """Return an empty primary HDU, a binary table, and more HDUs."""
    return fits.HDUList([fits.PrimaryHDU(), table_hdu(columns, name, units, **cards), *more])
