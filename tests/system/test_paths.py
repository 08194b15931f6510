"""Paths of every system are handled alike on every system. pathlib is the reference."""

import os
from pathlib import PurePosixPath, PureWindowsPath

import pytest
from hypothesis import given
from hypothesis import strategies as st

from archive.system import local_paths, paths
from archive.system.windows import paths as windows
from tests.system.support import IS_WINDOWS, posix_only, windows_only

NAMES = st.lists(st.sampled_from(["a", "B", "M 31", "α", "x.fits"]), min_size=1, max_size=4)
ROOTS = {"/": PurePosixPath, "C:/": PureWindowsPath, "//nas/astro/": PureWindowsPath}


@given(st.sampled_from(list(ROOTS)), NAMES)
def test_a_path_is_split_and_joined_again(root, names):
    path = root + "/".join(names)
    folder, name = paths.split_path(path)
    assert (ROOTS[root](folder), name) == (ROOTS[root](path).parent, names[-1])
    assert paths.join_path(folder, name) == path
    assert paths.is_absolute(folder) and paths.is_within(path, folder)
    assert paths.is_windows_path(path.encode()) == (root != "/")


def test_a_backslash_in_a_stored_name_is_no_separator():
    assert paths.split_path(b"/data/a\\b.fits") == (b"/data", b"a\\b.fits")


@pytest.mark.parametrize(
    "ways",
    [
        {b"/data/a": b"a", b"/data/b/c": b"b/c"},
        {b"C:/data/a": b"a", b"C:/data": b"."},
        {b"C:/": b".", b"C:/data": b"data"},
        {b"//nas/astro/a": b"a", b"//nas/astro/b": b"b"},
        {b"C:/a": b"C/a", b"D:/": b"D", b"//nas/astro": b"nas/astro", b"/home/a": b"home/a"},
    ],
)
def test_folders_of_any_systems_have_a_common_parent(ways):
    parent = paths.common_parent(ways)
    assert {folder: paths.relative_path(folder, parent) for folder in ways} == ways


@pytest.mark.parametrize(
    ("stored", "native"),
    [
        ("C:/data/a.fits", r"\\?\C:\data\a.fits"),
        ("C:/", "\\\\?\\C:\\"),
        ("C:/data/con.", r"\\?\C:\data\con."),
        ("//nas/astro/a.fits", r"\\?\UNC\nas\astro\a.fits"),
        ("//./NUL", r"\\.\NUL"),
    ],
)
def test_windows_is_given_paths_that_may_be_long(stored, native):
    assert windows.to_native(stored) == native and windows.from_native(native) == stored


@given(st.lists(st.sampled_from(["con", "COM1", "nul", "a", ".", " ", ":", "?", "\\", "\n"])))
def test_a_changed_name_is_one_that_windows_allows(pieces):
    name = windows.make_legal_name("".join(pieces))
    assert not PureWindowsPath(name).is_reserved() and not name.endswith((".", " "))
    assert not set(name) & set('<>:"\\|?*\n') and windows.make_legal_name(name) == name


@pytest.mark.parametrize("name", ["console.fits", ".hidden", "M 31 α.fits.gz", "com10"])
def test_an_allowed_name_is_not_changed(name):
    assert windows.make_legal_name(name) == name


def test_files_that_this_system_would_confuse_get_paths_of_their_own():
    wanted = [b"n./a:b.fits", b"n./a_b.fits", b"n./A_B.fits", b"n./a:b.fits"]
    changed = [b"n_/a_b.fits", b"n_/a_b-2.fits", b"n_/A_B-3.fits", b"n_/a_b.fits"]
    assert list(map(local_paths.LegalPaths().choose, wanted)) == (changed if IS_WINDOWS else wanted)


def test_a_file_and_a_folder_do_not_share_a_path():
    wanted = [b"night/a.fits", b"night", b"day", b"day/a.fits", b"day/b.fits"]
    changed = [b"night/a.fits", b"night-2", b"day", b"day-2/a.fits", b"day-2/b.fits"]
    assert list(map(local_paths.LegalPaths().choose, wanted)) == changed


@posix_only
def test_the_longest_name_of_windows_can_be_written(tmp_path):
    name = local_paths.LegalPaths().choose(("α" * 200 + ".fits").encode()).decode()
    (tmp_path / name).write_bytes(b"")
    assert name.startswith("ααα") and name.endswith(".fits")


def test_a_typed_path_becomes_absolute(tmp_path, monkeypatch):
    (tmp_path / "night").mkdir()
    monkeypatch.chdir(tmp_path)
    wanted = os.fsencode((tmp_path / "night").resolve().as_posix())
    for typed in ("night", f"night{os.sep}", os.path.join(".", "night", "..", "night")):
        assert local_paths.locate(typed) == wanted
    assert local_paths.locate("") == b""


@posix_only
def test_a_typed_path_may_look_like_one_of_windows(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert local_paths.locate(f"/{tmp_path}/a") == os.fsencode(tmp_path / "a")
    assert local_paths.locate("C:/a") == os.fsencode(tmp_path / "C:/a")


@windows_only
def test_every_spelling_of_a_path_gives_the_same(tmp_path, monkeypatch):
    (path := tmp_path / "Night One").mkdir()
    spellings = [str(path).upper(), str(path).lower(), f"\\\\?\\{path}", f'{path}"', str(path)[2:]]
    monkeypatch.chdir(tmp_path.anchor)
    assert set(map(local_paths.locate, spellings)) == {os.fsencode(path.resolve().as_posix())}
