import struct

import pytest
from astropy.io import fits

from archive import Archive, IncompleteError, IntegrityError, UsageError
from archive.examples import binary_files
from tests.support import count, execute, fitsverify_errors, names, needs_samples, put, run, samples


def test_an_edit_is_a_new_version_that_shares_the_data(sky, db, example_folder, tmp_path):
    sky.ingest(example_folder)
    source = example_folder / "desi/spectra-64-5299.fits"
    before = [count(sky, table) for table in ("store_chunks", "store_pieces", "store_batches")]
    many = {f"KEY{n}": n for n in range(40)}  # The header grows by a block.
    assert len(sky.edit(source, set={"OBSERVER": "x"}, dry_run=True)) == 1
    assert sky.show(source)["version"] == 1
    sky.edit(source, set={"OBSERVER": "O'Neil", "ESO LONG NAME": 1.5} | many)
    run("edit", source, "--set", "TUNIT4=day", "--delete", "TUNIT9", "--part", "FIBERMAP", db=db)
    assert [
        count(sky, table) for table in ("store_chunks", "store_pieces", "store_batches")
    ] == before
    assert names(sky.search(where="OBSERVER=O'Neil")) == [source.name]
    assert (
        len(sky.sql(f"SELECT * FROM desi_fibermap WHERE file_id = {sky.show(source)['id']}")) == 6
    )
    source.touch()
    sky.ingest(example_folder)
    assert [v["change"][:14] for v in sky.show(source)["versions"]] == [
        "ingested",
        "edited: OBSERV",
        "edited: TUNIT4",
    ]
    (path,) = sky.export(source, to=tmp_path / "new")
    with fits.open(path) as new, fits.open(source) as old:
        assert (new[0].header["ESO LONG NAME"], new[1].header["TUNIT4"]) == (1.5, "day")
        assert {hdu.verify_checksum() for hdu in new} == {1}
        assert [hdu.data.tobytes() for hdu in new[1:]] == [hdu.data.tobytes() for hdu in old[1:]]
    assert sky.export(source, to=tmp_path / "old", version=1)[0].read_bytes() == source.read_bytes()


def test_searches_see_an_edit_of_all_that_match(sky, example_folder):
    sky.ingest(example_folder)
    changes = sky.edit(object="M42", set=["OBJECT=0123", "EXPTIME=30"], delete="FILTER")
    assert (len(changes), len(sky.search(object="M42"))) == (6, 0)
    assert [(row["object"], row["exposure"]) for row in sky.search(object="123")] == [
        ("0123", 30)
    ] * 2
    assert len(sky.edit(object="123", set="EXPTIME=30")) == 0
    sky.edit("meteor.fits", set="M_MEANT=86400")
    assert sky.sql("SELECT mjd FROM omdx_frames WHERE frame = 6")["mjd"].tolist() == [40588]
    assert len(sky.sql("SELECT * FROM omdx_stars")) == 2


def test_binary_headers(sky, example_folder, tmp_path):
    sky.ingest(example_folder)
    sky.edit("frame0.pht", set=["OBJECT=η Car", "RA=10:30:00", "CRVAL2=21"], delete="CCDTEMP")
    sky.edit("fovc.dat", set={"RVALUE": 0.4})
    wanted = bytearray(
        (example_folder / "cmunipack/frame0.pht").read_bytes().replace(b"   20.0", b"   21.0")
    )
    struct.pack_into("<70sd", wanted, 36 + 320, "η Car".encode().ljust(70), 10.5)
    struct.pack_into("<d", wanted, 36 + 98, 1.7976931348623157e308)
    assert sky.export("frame0.pht", to=tmp_path)[0].read_bytes() == wanted
    assert len(sky.search(object="eta Car")) == 1
    assert sky.sql("SELECT MAX(dec) AS d FROM cmunipack_objects WHERE object_id = 1")["d"][
        0
    ] == pytest.approx(21)
    assert sky.export("fovc.dat", to=tmp_path)[0].read_bytes()[12:16] == struct.pack(">i", 400_000)


def test_refusals_change_nothing(lite, example_folder):
    lite.ingest(example_folder)
    refused = {
        "m42_V.fits": [
            "NAXIS1=3",
            "BZERO=0",
            "EXPTIME=long",
            "DATE-OBS=2024-13-01",
            "OBJECT=é",
            "EQUINOX=J2000",
            "TUNIT1=m",
            "A B=" + "x" * 70,
        ],
        "catalogue.fits": ["TFORM2=E", "TTYPE1=X"],
        "ex_lup.fits": ["PRODCATG=SCIENCE.IMAGE", "NELEM=1"],
        "meteor.fits": ["M_FCNT=1"],
        "frame0.pht": [
            "REVISION=3",
            "RA=150",
            "WIDTH=1.5",
            "FILTER=" + "é" * 36,
            "NEW=1",
            "NOBJECTS=1",
        ],
        "fovc.dat": ["NRECBL=1", "IDFOVC=3000000000", "RVALUE=-1", "BYTEORDR=little"],
    }
    for name, changes in refused.items():
        for change in changes:
            with pytest.raises(UsageError, match=name):
                lite.edit(name, set=change)
    with pytest.raises(UsageError, match="name the files"):
        lite.edit(set="A=1")
    assert set(lite.files()["version"]) == {1}
    with pytest.raises(IncompleteError, match="fovc.dat"):
        lite.edit(object="HIP 32349", set="NOTE=x")
    assert lite.header("meteor.fits")["NOTE"] == "x"


def test_an_edit_does_not_bless_damaged_rows(lite, example_folder):
    lite.ingest(example_folder / "images")
    execute(lite, "UPDATE store_parts SET padding = ?", b"x")
    with pytest.raises(IntegrityError):
        lite.edit("sirius.fits", set="A=1")


@needs_samples
def test_edited_samples_pass_fitsverify(lite, data, tmp_path):
    sound = [
        path
        for path in samples("desi", "eso", "fits", "omdx", "quirks")
        if not fitsverify_errors(path)
    ]
    for path in sound:
        put(data / path.name, path.read_bytes())
    lite.ingest(data)
    lite.edit(path="*", set=["OBSERVER=someone", "NOTE=" + "a long text " * 9, "HISTORY=edited"])
    paths = lite.export(to=tmp_path / "out")
    assert len(paths) == len(sound) > 60
    assert {path.name: found for path in paths if (found := fitsverify_errors(path))} == {}
    assert not any(rule.endswith("sum") for rule in lite.validate()["rule"])


def test_records_of_hipparcos(sky, example_folder, tmp_path):
    sky.ingest(example_folder / "hipparcos")
    source = (example_folder / "hipparcos/fovc.dat").read_bytes()
    crossings = binary_files.simulate_fovc_records()
    sky.edit("fovc.dat", rows="fmtime_s=80000600", cell="beta1=12.5")
    changed = crossings[1][:76] + struct.pack(">i", 125_000) + crossings[1][80:]
    (path,) = sky.export("fovc.dat", to=tmp_path / "cell")
    assert path.read_bytes() == source.replace(crossings[1], changed)
    with pytest.raises(UsageError, match="mjd is worked out from other columns"):
        sky.edit("fovc.dat", cell="mjd=1")
    with pytest.raises(UsageError, match="no longer be recognised as STAR"):
        sky.edit("star.dat", cell=["idstar=-1", "postyp=-1"])
    assert len(sky.edit(object="HIP 27989", delete_rows=True)) == 11
    assert not len(sky.search(object="HIP 27989"))
    left = [crossing for n, crossing in enumerate(crossings) if n % 3 != 1]
    raw = sky.export("fovc.dat", to=tmp_path)[0].read_bytes()
    assert (raw[20:24], raw[24:]) == (struct.pack(">i", len(left)), b"".join(left))
    assert "error" not in sky.validate()["severity"]


def test_stars_and_apertures_of_cmunipack(sky, example_folder, tmp_path):
    sky.ingest(example_folder / "cmunipack/frame0.pht")
    old = sky.table(1, "MEASUREMENTS")
    sky.edit(1, near="150 20", radius="2arcsec", cell={"magnitude": 9.5, "object_id": 70})
    found = sky.sql("SELECT magnitude FROM cmunipack_measurements WHERE object_id = 70")
    assert found["magnitude"].tolist() == [9.5, 9.5]
    (cut,) = sky.extract(rows="magnitude<10", to=tmp_path / "cut")
    sky.edit(1, rows="magnitude<10", delete_rows=True)
    sky.edit(1, rows="aperture_id=1", delete_rows=True)
    (edited,) = sky.export(to=tmp_path)
    with Archive(tmp_path / "again.db") as again:
        again.ingest(cut, edited)
        assert list(again.table(cut, "OBJECTS")["object_id"]) == [70]
        left = old[(old["object_id"] != 1) & (old["aperture_id"] != 1)]
        assert again.table(edited, "MEASUREMENTS").pformat() == left.pformat()
        assert "error" not in again.validate()["severity"]
