"""Errors carry their parts as fields, and a mistake in our code is not taken for damage."""

import pickle

import pytest

from archive import ArchiveError, IncompleteError, NotFoundError, UsageError
from archive.errors import Message
from archive.formats.fits import Fits
from tests.support import count, execute, frame, put

MISTAKES = {
    "attribute": lambda *_: [].lenght,
    "attribute of None": lambda *_: None.name,
    "name": lambda *_: eval("undefined"),
    "key": lambda *_: {}["NAXIS"],
    "type": lambda *_: 1 + "1",
}


@pytest.fixture
def two_files(sky, data):
    for seed, name in enumerate("ab"):
        put(data / f"{name}.fits", frame("M31", seed))
    sky.ingest(data)
    return sky


def assert_called_a_mistake(messages, sky):
    assert len(messages) == 2
    for message in messages:
        assert "mistake in its own code" in message and "heals" not in message
    assert count(sky, "store_suspects") == 0


def test_the_fields_survive_the_way_from_a_worker():
    error = UsageError("takes an angle", file="a.fits", option="--radius", remedy="Write 5arcsec")
    copy = pickle.loads(pickle.dumps(error))
    assert str(copy) == "a.fits: --radius takes an angle. Write 5arcsec"
    fields = copy.file, copy.option, copy.cause, copy.remedy
    assert fields == ("a.fits", "--radius", "takes an angle", "Write 5arcsec")
    assert pickle.loads(pickle.dumps(IncompleteError([error.message]))).file == "a.fits"


def test_an_error_takes_what_any_exception_takes():
    assert str(ArchiveError()) == ""
    assert ArchiveError("plain", 2).args == ("plain", 2)


def test_a_message_loses_only_the_part_that_is_replaced():
    message = Message("is it still being copied?", file="a.fits", remedy="Wait")
    assert Message(message, file=None) == "is it still being copied? Wait"


def test_an_error_about_a_stored_file_names_it_once(two_files, data):
    with pytest.raises(NotFoundError) as caught:
        two_files.header("a.fits", "SCI")
    assert caught.value.file == str(data / "a.fits")
    assert "a.fits" not in caught.value.cause and str(caught.value).count("a.fits") == 1


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_in_a_rule_marks_no_file(two_files, tmp_path, monkeypatch, mistake):
    monkeypatch.setattr(Fits, "check", MISTAKES[mistake])
    errors = [one.error for one in two_files.iter_export(to=tmp_path / "out")]
    assert_called_a_mistake(errors, two_files)
    assert_called_a_mistake(list(two_files.validate()["message"]), two_files)


@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_in_the_reading_of_observations_marks_no_file(two_files, monkeypatch, mistake):
    monkeypatch.setattr(Fits, "index", MISTAKES[mistake])
    assert_called_a_mistake([one.problem for one in two_files.iter_verify()], two_files)


@pytest.mark.parametrize("cell", ["store_parts SET data_size", "store_pieces SET digest"])
def test_a_cell_of_the_wrong_type_is_still_damage(lite, data, tmp_path, cell):
    put(data / "a.fits", frame("M31", 1))
    lite.ingest(data)
    execute(lite, f"UPDATE {cell} = 'many'")
    (result,) = lite.iter_export(to=tmp_path / "out")
    assert "heals it" in result.error
    assert count(lite, "store_suspects") == 1
