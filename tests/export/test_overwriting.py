"""No command writes over an original, the archive, or a file of the same run."""

import os
import shutil
import subprocess
from functools import partial

import pytest

from archive import Archive, IncompleteError, UsageError
from tests.support import frame, image, need, put, table_file, tree

# The first driver gives a file one inode, and the second gives it one for each spelling.
CASELESS = {
    "ntfs": (["mkntfs", "-FQq"], ["-t", "lowntfs-3g", "-o", "ignore_case"]),
    "exfat": (["mkfs.exfat"], ["-t", "exfat-fuse", "-o", "loop"]),
}


@pytest.fixture(params=CASELESS)
def caseless(request, tmp_path, mount):
    """Return a folder on a disk that ignores case."""
    (program, *options), mounting = CASELESS[request.param]
    program = need(shutil.which(program, path=f"{os.defpath}:/usr/sbin:/sbin"), program)
    os.truncate(disk := put(tmp_path / "disk.img", b""), 32 << 20)
    subprocess.run([program, *options, disk], check=True, capture_output=True)
    return mount(*mounting, disk)


def test_an_original_is_known_in_any_spelling(lite, data, caseless):
    original = put(caseless / "Astro/M31.fits", frame("M31", 1))
    lite.ingest(original, index_only=True)
    lite.ingest(put(data / "m31.FITS", frame("M42", 2)))
    variants = [partial(lite.export, repair=True), partial(lite.export, layout="{name}")]
    for write in (lite.export, lite.extract, *variants):
        with pytest.raises(IncompleteError, match="archived original"):
            write(object="M42", to=caseless / "astro", force=True)
    with pytest.raises(UsageError, match="archived original"):
        lite.files(output=caseless / "ASTRO/m31.fits")
    assert list(tree(caseless).values()) == [frame("M31", 1)]


def test_the_archive_is_known_in_any_spelling(data, caseless):
    (caseless / "Sky").mkdir()
    with Archive(caseless / "Sky/Archive.db") as sky:
        sky.init(arrays=caseless / "Arrays")
        sky.ingest(put(data / "a.fits", image(1, (200, 200))), workers=1)
        (pack,) = (path.relative_to(caseless) for path in caseless.rglob("*.pack"))
        for name in ("Sky/Archive.db", "Sky/Archive.db-wal", "Sky/Archive.db-journal", str(pack)):
            target = caseless / name.swapcase()
            sky.ingest(rival := put(data / target.name, frame("M1", 1)), workers=1)
            with pytest.raises(IncompleteError, match="archive itself"):
                sky.export(rival, to=target.parent, force=True)
            with pytest.raises(UsageError, match="database or its arrays"):
                sky.files(output=target)
        assert len(sky.verify()) == 0
        assert "archive itself" in sky.verify(caseless / "SKY", originals=True)["problem"][-1]


def test_no_exported_file_replaces_another(lite, data, caseless):
    for n, name in enumerate(["a.fits", "A.fits", "night/b.fits", "Night/b.fits"]):
        put(data / name, frame("M1", n))
    lite.ingest(data)
    for _ in range(2):  # The second run finds the files of the first.
        results = list(lite.iter_export(to=caseless / "out", force=True))
        written = [result for result in results if result.target]
        assert len(written) == 2
        assert all(one.target.read_bytes() == (data / one.source).read_bytes() for one in written)
        assert all("just written" in one.error for one in results if not one.target)
    lite.export(to=caseless / "flat", layout="{name}")
    assert sorted(tree(caseless / "flat").values()) == sorted(tree(data).values())


def test_names_that_a_disk_tells_apart_are_separate_files(lite, data, tmp_path):
    out = tmp_path / "DATA"
    for n, name in enumerate(["a.fits", "A.fits", "\u00e9.fits", "e\u0301.fits"]):
        put(data / name, frame("M1", n))
        put(out / name, b"stale")
    lite.ingest(data)
    lite.export(to=out, force=True)
    assert tree(out) == tree(data)


def test_a_file_is_restored_only_over_its_own_original(sky, data, tmp_path):
    sky.ingest(own := put(data / "a.fits", frame("M1", 1)))
    sky.ingest(other := put(tmp_path / "other/a.fits", frame("M2", 2)), index_only=True)
    with pytest.raises(IncompleteError, match="archived original"):
        sky.export(own, to=other.parent, force=True)
    put(own, b"spoilt")
    sky.export(own, to=data, force=True)
    assert (own.read_bytes(), other.read_bytes()) == (frame("M1", 1), frame("M2", 2))


def test_an_original_that_was_ingested_through_a_link_is_kept(lite, data, tmp_path):
    in_folder = put(tmp_path / "disk/a.fits", frame("M1", 1))
    alone = put(tmp_path / "other/b.fits", frame("M2", 2))
    (data / "disk").symlink_to(in_folder.parent)
    (data / "b.fits").symlink_to(alone)
    lite.ingest(data, index_only=True)
    for path in (in_folder, alone, data / "b.fits"):
        with pytest.raises(UsageError, match="archived original"):
            lite.files(output=path)


def test_rows_do_not_replace_their_plot(lite, data, caseless):
    columns = {"MJD": [60000.0, 60001.0], "MAG": [12.0, 12.5]}
    lite.ingest(put(data / "a.fits", table_file(columns, OBJECT="Algol")))
    with pytest.raises(UsageError, match="replace the plot"):
        lite.lightcurve(object="Algol", plot=caseless / "a.png", output=caseless / "A.PNG")
    assert (caseless / "a.png").read_bytes().startswith(b"\x89PNG")
