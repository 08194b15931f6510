"""Real files are compared with their own bytes and with what astropy reads."""

import csv
import warnings

import numpy as np
import pytest
from astropy.io import fits

from archive.formats.fits.cards import parse_header
from tests.support import SAMPLES, SHARED, names, needs_samples, samples, tree

pytestmark = [needs_samples, pytest.mark.filterwarnings("ignore")]
FITS_SAMPLES = samples("desi", "eso", "fits", "omdx", "quirks")


def test_every_sample_comes_back_identical(sampled, tmp_path):
    sampled.export(to=tmp_path / "out")
    found, wanted = tree(tmp_path / "out"), tree(SAMPLES)
    assert found.keys() == wanted.keys()
    assert [name for name in wanted if found[name] != wanted[name]] == []
    assert (tmp_path / "out/fits/xte_test.evt.gz").read_bytes()[:2] == b"\x1f\x8b"


def test_the_main_searches(sampled):
    assert names(sampled.search(object="NGC 4151")) == [
        "FOSy19g0309t_c2f.fits", "HRSz0yd020fm_c2f.fits", "IUElwp25637mxlo.fits",
        "NICMOSn4hk12010_mos.fits", "UITfuv2582gc.fits", "WFPC2u5780205r_c0fx.fits", "tst0014.fits",
    ]  # fmt: skip
    spectra = sampled.search(object="EX Lup")
    assert (len(spectra), len(set(spectra["instrument"]))) == (4, 2)
    assert names(sampled.files(healpix="64/5299")) == ["spectra-64-5299.fits"]


def unmet(sky, table):
    """Return the lines of an expected.tsv that the archive contradicts, and their total."""
    with open(table, encoding="utf-8") as stream:
        rows = list(csv.DictReader(stream, delimiter="\t"))
    wrong = []
    for row in rows:
        path, place = f"*/{row['file']}", f"{row['ra']} {row['dec']}".strip()
        found = sky.search(path=path, object=row["object"] or None)
        checks = {"found": len(found) > 0}
        if row["mjd_start"] and found:
            miss = abs(found["mjd_start"][0] - float(row["mjd_start"])) * 86400
            checks["start"] = miss <= float(row["within_s"])
        if row["exposure"] and found:
            checks["exposure"] = abs(found["exposure"][0] / float(row["exposure"]) - 1) <= 1e-3
        if row.get("band") and found:
            checks["band"] = found["band"][0] == row["band"]
        if place:
            checks["cone"] = len(sky.files(path=path, near=place)) == 1
        if place and row.get("why"):  # these give the position itself, not a point of the image
            near = sky.search(path=path, object=row["object"] or None, near=place)
            checks["position"] = len(near) > 0 and min(near["separation"]) < 2
        if row.get("not_near"):
            checks["elsewhere"] = not sky.files(path=path, near=row["not_near"])
        wrong += [(row["file"], name) for name, passed in checks.items() if not passed]
    return wrong, len(rows)


def test_every_expectation(sampled):
    wrong, count = unmet(sampled, SHARED / "expected.tsv")
    assert (wrong, count > 60) == ([], True)


@pytest.mark.parametrize(("folder", "files"), [("wild", "files"), ("faults/headers", ".")])
def test_every_expectation_of_other_fields(lite, folder, files):
    table = SHARED / folder / "expected.tsv"
    named = {line.partition("\t")[0] for line in table.read_text().splitlines()[1:]}
    assert lite.ingest(*(SHARED / folder / files / name for name in named)).not_archived == 0
    wrong, count = unmet(lite, table)
    assert (wrong, count > 20) == ([], True)


def same(ours, theirs):
    if theirs.dtype == object:
        return all(same(np.asarray(a), np.asarray(b)) for a, b in zip(ours, theirs, strict=True))
    if theirs.dtype.kind in "US":
        if ours.shape != theirs.shape:  # astropy splits a variable-length string into letters
            return str(ours).replace(" ", "") == "".join(theirs.astype(str).flat).replace(" ", "")
        return [t.partition("\0")[0].rstrip() for t in theirs.astype(str).flat] == list(
            np.asarray(ours).flat
        )
    known = ~np.ma.getmaskarray(ours).ravel()
    ours, theirs = np.asarray(ours).ravel()[known], theirs.ravel()[known]
    if ours.dtype.kind in "fc":
        scale = np.abs(theirs[np.isfinite(theirs)]).max(initial=0)
        return np.allclose(ours, theirs, rtol=1e-6, atol=1e-7 * scale, equal_nan=True)
    return np.array_equal(ours, theirs)


def with_implied_points(hdu, title, values):
    """astropy reads 12345 in F6.2 as 12345, where the standard has 123.45."""
    column = hdu.columns[title] if title in hdu.columns.names else None
    if column is None or not column.format.precision:
        return values
    spelled = np.asarray(hdu.data.view(np.ndarray)[title])
    zero = column.bzero or 0
    implied = (values - zero) / 10**column.format.precision + zero
    return np.where(np.char.find(spelled, b".") < 0, implied, values)


def test_values_agree_with_astropy(sampled):
    wrong, compared = [], 0
    for path in FITS_SAMPLES:
        name = f"{path.parent.name}/{path.name}"
        with fits.open(path, memmap=False) as hdus:
            for n, hdu in enumerate(hdus):
                try:
                    data = hdu.data
                    table = isinstance(hdu, fits.BinTableHDU | fits.TableHDU)
                    columns = (
                        [np.asarray(data.field(i)) for i in range(len(data.names))] if table else []
                    )
                except Exception:
                    continue  # astropy cannot read it
                if isinstance(hdu, fits.GroupsHDU):
                    blanked = np.ma.masked_invalid(
                        sampled.array(name, n)
                    )  # astropy ignores BLANK here
                    pairs = {"data": (blanked, np.asarray(data.data))}
                    groups = sampled.table(name, n)
                    pairs |= {p: (groups[p], data.par(p)) for p in data.parnames}
                elif table:
                    ours = list(sampled.table(name, n).columns.values())
                    pairs = {
                        a.name: (a, b) for a, b in zip(ours[: len(columns)], columns, strict=True)
                    }
                    if isinstance(hdu, fits.TableHDU):  # astropy reads a blank or null field as 0
                        pairs = {
                            k: (np.ma.masked_invalid(a), with_implied_points(hdu, k, b))
                            if a.dtype.kind == "f"
                            else (a, b)
                            for k, (a, b) in pairs.items()
                        }
                elif data is not None and hdu.is_image and data.size:
                    pairs = {"all": (sampled.array(name, n), data)}
                    pairs["last"] = sampled.array(name, n, rows=[-1]), data[-1:]
                    assert pairs["all"][0].shape == data.shape
                else:
                    continue
                compared += len(pairs)
                wrong += [(name, n, key) for key, pair in pairs.items() if not same(*pair)]
    assert compared > 2000
    assert wrong == []


def test_cards_agree_with_astropy():
    compared = 0
    for path in FITS_SAMPLES:
        with fits.open(path, disable_image_compression=True) as hdus, warnings.catch_warnings():
            for card in (card for hdu in hdus for card in hdu.header.cards):
                image = card._image
                try:
                    value = card.rawvalue
                except fits.VerifyError:
                    continue
                if image and "?" not in image and (image[8:10] == "= " or image[:8] == "HIERARCH"):
                    ours = parse_header(image.encode())[0].value
                    assert ours == (None if value is fits.card.UNDEFINED else value), (path, image)
                    compared += 1
    assert compared > 15000


def test_every_header_reaches_astropy(sampled):
    for path in FITS_SAMPLES:
        header = sampled.header(f"{path.parent.name}/{path.name}")
        assert header["SIMPLE"] is True
        assert len(list(header.values())) == len(header)
    assert sampled.header("decimal_comma.fits")["EXPTIME"] == 1.5
