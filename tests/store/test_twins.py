"""These tests cover databases that share their arrays: clones, moves and restored databases."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import pytest

from archive import Archive, ArchiveError, DatabaseError, IntegrityError, UsageError
from archive.store.chunks import compact, init_arrays, owner_file, ownership, pack_index
from archive.store.chunks.location import open_object_store
from tests.sequences.places import PostgresDatabases, SqliteFiles
from tests.support import execute, frame, names, put, run, tree


class Scene:
    """A scene has the archive `main`, and any copies of its database.

    The archive holds a.fits and b.fits, in one pack each.
    """

    def __init__(self, databases, folder, arrays):
        self.databases, self.folder, self.arrays, self._opened = databases, folder, arrays, {}
        databases.create("main")
        self["main"].init(arrays=arrays)
        self.store("main", a=frame("M1", 1), b=frame("M2", 2))

    def __getitem__(self, name):
        return self._opened.setdefault(name, Archive(self.databases.address(name)))

    def close(self):
        for archive in self._opened.values():
            archive.close()

    def store(self, name, **files):
        for stem, content in files.items():
            self[name].ingest(put(self.folder / f"data/{stem}.fits", content))

    def clone(self, name, to):
        self.close()
        self.databases.clone(name, to)

    def rename(self, name, to):
        self.close()
        self.databases.rename(name, to)

    def swap(self, one, other):
        for name, to in ((one, "aside"), (other, one), ("aside", other)):
            self.rename(name, to)

    def packs(self):
        return {path.name for path in self.arrays.glob("*/*")}

    def sound_files(self, name):
        return sorted(set(names(self[name].files())) - set(names(self[name].verify())))


@pytest.fixture(params=["sqlite", "postgresql"])
def scene(request, tmp_path):
    databases = SqliteFiles(tmp_path)
    if request.param == "postgresql":
        databases = PostgresDatabases(request.getfixturevalue("cluster"))
    made = Scene(databases, tmp_path, tmp_path / "arrays")
    yield made
    made.close()
    for name in ("main", "twin", "moved"):
        databases.drop(name)


@pytest.fixture
def files(tmp_path):
    """Provide a scene on SQLite alone."""
    (tmp_path / "sky").mkdir()
    return Scene(SqliteFiles(tmp_path / "sky"), tmp_path, tmp_path / "arrays")


@pytest.fixture
def joins_soon(monkeypatch):
    monkeypatch.setattr(compact, "_MAX_SMALL_PACKS", 2)


def test_a_twin_reads_and_changes_nothing(scene, tmp_path, joins_soon):
    scene["main"].copy(tmp_path / "backup.db")
    scene.clone("main", "twin")
    old = scene.packs()
    scene.store("main", c=frame("M3", 3))
    assert not old & scene.packs()
    twin, before = scene["twin"], tree(scene.arrays)
    for change in (
        lambda: twin.ingest(tmp_path / "data"),
        lambda: twin.watch(tmp_path / "data"),
        lambda: twin.edit("a.fits", set="A=1"),
        lambda: twin.forget("a.fits", yes=True),
        lambda: twin.verify(heal_from=tmp_path / "backup.db"),
        lambda: twin.init(arrays=scene.arrays),
    ):
        with pytest.raises(DatabaseError, match="can only read.*archive copy.*--take-over"):
            change()
    assert "main" in twin.status()["arrays_note"] and not scene["main"].status()["arrays_note"]
    assert (scene.sound_files("twin"), tree(scene.arrays)) == (["a.fits", "b.fits"], before)
    twin.close()
    twin.copy(tmp_path / "own.db", arrays=tmp_path / "own arrays")


def test_a_twin_takes_over_but_deletes_only_what_it_knows(scene):
    scene.clone("main", "twin")
    scene.store("main", c=frame("M3", 3))
    run("init", "--take-over", db=scene.databases.address("twin"))
    scene["twin"].forget("a.fits", yes=True)
    assert (len(scene.packs()), scene.sound_files("main")) == (2, ["b.fits", "c.fits"])
    with pytest.raises(DatabaseError, match="can only read.*twin"):
        scene["main"].forget("b.fits", yes=True)


def test_a_twin_owns_a_copy_of_the_arrays(scene, tmp_path):
    scene.clone("main", "twin")
    own = shutil.copytree(scene.arrays, tmp_path / "own")
    scene["twin"].init(arrays=own)
    with pytest.raises(UsageError, match="another copy of this database owns"):
        scene["twin"].init(arrays=scene.arrays)
    scene["twin"].forget("a.fits", yes=True)
    scene["main"].forget("b.fits", yes=True)
    assert (scene.sound_files("twin"), scene.sound_files("main")) == (["b.fits"], ["a.fits"])
    assert len(scene.packs()) == len(list(own.glob("*/*"))) == 1


def test_a_twin_that_follows_moved_arrays_does_not_get_to_delete_them(scene, tmp_path):
    scene.clone("main", "twin")
    os.rename(scene.arrays, tmp_path / "new")
    scene["twin"].init(arrays=tmp_path / "new")
    scene["twin"].forget("a.fits", yes=True)
    scene["main"].init(arrays=tmp_path / "new", take_over=True)
    assert scene.sound_files("main") == ["a.fits", "b.fits"]


def test_a_renamed_database_stays_the_owner(scene):
    scene.clone("main", "twin")
    scene.rename("main", "moved")
    scene.databases.create("main")
    scene["main"].init()  # Another archive gets the name.
    scene["moved"].forget("a.fits", yes=True)
    assert (len(scene.packs()), scene.sound_files("moved")) == (1, ["b.fits"])
    with pytest.raises(DatabaseError, match="can only read.*moved"):
        scene["twin"].forget("b.fits", yes=True)


def test_a_database_whose_owner_is_gone_works_but_keeps_the_old_packs(scene, caplog):
    """A move to another disk, or a dump that is restored under another name, looks like this."""
    caplog.set_level("INFO")
    scene.clone("main", "moved")
    scene.databases.drop("main")
    scene.store("moved", c=frame("M3", 3))
    scene["moved"].forget("a.fits", "c.fits", yes=True)
    assert len(scene.packs()) == 2 and "`archive init --take-over` frees them" in caplog.text
    scene["moved"].init(take_over=True)
    assert (len(scene.packs()), scene.sound_files("moved")) == (1, ["b.fits"])


def test_a_copy_is_not_taken_for_the_owner_whose_inode_it_got(files, tmp_path):
    files.close()
    away = shutil.copy(tmp_path / "sky/main.db", tmp_path / "away.db")
    files.databases.drop("main")
    shutil.copy(away, tmp_path / "sky/twin.db")  # ext4 gives it the inode that was just freed.
    files["twin"].forget("a.fits", yes=True)
    assert len(Archive(away).verify()) == 0


def test_a_database_on_another_machine_cannot_tell_that_its_owner_is_gone(files, monkeypatch):
    files.clone("main", "twin")
    files.swap("main", "twin")
    files.databases.drop("twin")
    monkeypatch.setattr(ownership.socket, "gethostname", lambda: "laptop")
    with pytest.raises(DatabaseError, match="can only read.*main.db on "):
        files["main"].forget("a.fits", yes=True)


@pytest.mark.parametrize("copy", [shutil.copytree, shutil.move])
def test_an_archive_goes_anywhere_with_its_arrays(tmp_path, monkeypatch, copy):
    Scene(SqliteFiles(tmp_path / "here"), tmp_path, tmp_path / "here/arrays").close()
    copy(tmp_path / "here", tmp_path / "there")
    monkeypatch.setattr(ownership.socket, "gethostname", lambda: "laptop")
    with Archive(tmp_path / "there/main.db") as sky:
        sky.forget("a.fits", yes=True)
    assert len(list(tmp_path.glob("there/arrays/*/*"))) == 1


@pytest.mark.parametrize("link", ["to the arrays", "to the database"])
def test_a_link_makes_no_second_owner_and_no_backup(tmp_path, link):
    scene = Scene(SqliteFiles(tmp_path / "sky"), tmp_path, tmp_path / "sky/arrays")
    scene.close()
    os.symlink(shutil.move(scene.arrays, tmp_path / "disk"), scene.arrays)
    copy = shutil.copy if link == "to the arrays" else os.link
    shutil.copytree(tmp_path / "sky", tmp_path / "trial", symlinks=True, copy_function=copy)
    with Archive(tmp_path / "trial/main.db") as trial:
        with pytest.raises(DatabaseError, match="can only read"):
            trial.forget("a.fits", yes=True)
    with pytest.raises(UsageError, match="the same arrays|the archive itself"):
        scene["main"].copy(tmp_path / "trial/main.db")


def test_a_snapshot_of_hard_links_is_a_twin(tmp_path):
    Scene(SqliteFiles(tmp_path / "sky"), tmp_path, tmp_path / "sky/arrays").close()
    shutil.copytree(tmp_path / "sky", tmp_path / "snapshot", copy_function=os.link)
    with pytest.raises(DatabaseError, match="can only read"):
        Archive(tmp_path / "snapshot/main.db").ingest(tmp_path / "data")


def test_a_link_that_is_left_in_place_of_a_moved_database_is_no_rival(files, tmp_path):
    files.close()
    os.symlink(shutil.move(tmp_path / "sky", tmp_path / "moved"), tmp_path / "sky")
    Archive(tmp_path / "sky/main.db").forget("a.fits", yes=True)
    assert len(files.packs()) == 1


@pytest.mark.parametrize("extensions", [0, 1], ids=["with no new pack", "with a new pack"])
def test_a_database_that_was_put_back_spares_all_that_the_later_one_needs(scene, extensions):
    """The later file has the pixels of a.fits, so it needs a chunk that both databases know."""
    scene.clone("main", "twin")
    scene.store("main", c=frame("M3", 1, extensions))
    scene.swap("main", "twin")
    scene["main"].forget("a.fits", yes=True)
    scene.store("main", d=frame("M4", 4))
    scene["main"].forget("d.fits", yes=True)
    assert len(scene.packs()) == 2 + extensions
    scene.swap("main", "twin")
    assert scene.sound_files("main") == ["a.fits", "b.fits", "c.fits"]


@pytest.mark.parametrize("arrays", ["folder", "s3"], indirect=True)
def test_a_database_that_was_put_back_finds_its_chunks(tmp_path, arrays, joins_soon):
    scene = Scene(SqliteFiles(tmp_path), tmp_path, arrays)
    scene.clone("main", "twin")
    scene.store("main", c=frame("M3", 3))
    scene.swap("main", "twin")
    assert scene.sound_files("main") == ["a.fits", "b.fits"]
    scene.store("main", **{f"e{n}": frame("M5", n) for n in range(5, 9)})
    scene["main"].forget(path="*", yes=True)
    assert scene.sound_files("twin") == ["a.fits", "b.fits", "c.fits"]


def test_a_dump_that_was_taken_during_a_join_keeps_the_joined_pack(files, monkeypatch, tmp_path):
    finish = pack_index.finish_pack

    def dump_first(session, pack):
        if len(pack.places) > 1:
            with files["main"]._database.outside_transaction() as reader:
                reader.run(f"VACUUM INTO '{tmp_path}/sky/twin.db'")
        finish(session, pack)

    with monkeypatch.context() as joining:
        joining.setattr(compact, "_MAX_SMALL_PACKS", 2)
        joining.setattr(pack_index, "finish_pack", dump_first)
        files.store("main", c=frame("M3", 3))
    files.swap("main", "twin")
    execute(files["main"], "UPDATE store_packs SET created = 0")  # Its writer is long gone.
    files.store("main", d=frame("M4", 4))
    assert files.sound_files("main") == ["a.fits", "b.fits", "c.fits", "d.fits"]


@pytest.mark.parametrize("fault", ["cut short", "never filled"])
def test_init_vouches_for_no_place_with_a_broken_pack(files, tmp_path, fault):
    new = shutil.copytree(files.arrays, tmp_path / "new")
    pack = min(new.glob("*/*"))
    size = pack.stat().st_size
    put(pack, pack.read_bytes()[:999].ljust(size if fault == "never filled" else 0, b"\0"))
    with pytest.raises(UsageError, match="1 missing or cut short"):
        files["main"].init(arrays=new)
    shutil.rmtree(files.arrays)
    with pytest.raises(IntegrityError, match="now has its arrays in .*new, but some"):
        files["main"].init(arrays=new)
    assert len(files.sound_files("main")) == 1


@pytest.mark.parametrize("arrays", ["folder", "s3"], indirect=True)
def test_of_two_archives_that_see_a_vacant_place_only_one_gets_it(tmp_path, arrays, monkeypatch):
    create, second = owner_file.create_owner_file, Archive(tmp_path / "second.db")

    def overtaken(*given):
        monkeypatch.setattr(init_arrays, "create_owner_file", create)
        with ThreadPoolExecutor() as pool:
            pool.submit(second.init, arrays=arrays).result()
        create(*given)

    monkeypatch.setattr(init_arrays, "create_owner_file", overtaken)
    with pytest.raises(ArchiveError, match="belongs to another archive"):
        Archive(tmp_path / "first.db").init(arrays=arrays)
    owner = owner_file.read_owner_file(open_object_store(second._database, str(arrays))).owner
    assert owner.database == str(tmp_path / "second.db")
