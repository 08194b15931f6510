"""Locks keep processes apart, and a file's writer is noticed."""

import _thread
import signal
import threading
from contextlib import closing

import pytest

from archive.system.local_paths import locate, locate_target
from archive.system.locks import LockFile, has_writer
from tests.support import put
from tests.system.support import held_exclusively, paused_after, windows_only

HOLD = """
from archive.system.locks import LockFile
held = LockFile(sys.argv[1], create=True)
held.lock(exclusive=sys.argv[2] == "True", warn=print, warn_after_seconds=60)
"""


def take(path, exclusive, when_kept_waiting):
    with closing(LockFile(path, create=False)) as file:
        file.lock(exclusive=exclusive, warn=when_kept_waiting, warn_after_seconds=0)


@pytest.mark.parametrize(("theirs", "ours"), [(True, True), (True, False), (False, True)])
def test_a_lock_is_waited_for_until_its_holder_is_killed(tmp_path, theirs, ours):
    path = locate_target(tmp_path / "lock")
    with paused_after(HOLD, path, theirs) as holder:
        take(path, ours, when_kept_waiting=holder.kill)
        assert holder.wait(timeout=30) != 0


def test_readers_share_a_lock_and_the_bytes_stay_free(tmp_path):
    path = locate_target(tmp_path / "lock")
    with paused_after(HOLD, path, False):
        take(path, False, when_kept_waiting=lambda: pytest.fail("it had to wait"))
        assert put(tmp_path / "lock", b"reserve").read_bytes() == b"reserve"


@pytest.fixture
def heeding_ctrl_c():
    """Let Ctrl-C take effect. A job that a script starts in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_ends_a_wait_and_leaves_no_lock_behind(tmp_path, heeding_ctrl_c):
    path = locate_target(tmp_path / "lock")
    with paused_after(HOLD, path, True), pytest.raises(KeyboardInterrupt):
        take(path, True, when_kept_waiting=threading.Timer(0.1, _thread.interrupt_main).start)
    with paused_after(HOLD, path, True) as next_holder:
        assert next_holder.poll() is None


@pytest.mark.parametrize(("mode", "is_writer"), [("ab", True), ("rb", False)])
def test_a_writer_is_seen_until_it_closes_the_file(tmp_path, mode, is_writer):
    path = put(tmp_path / "a.fits", b"a")
    with paused_after("held = open(*sys.argv[1:])", path, mode):
        assert has_writer(locate(path)) == is_writer
    assert not has_writer(locate(path)) and not has_writer(locate(tmp_path / "missing"))


@windows_only
def test_a_writer_that_shares_nothing_is_seen(tmp_path):
    with held_exclusively(path := put(tmp_path / "a.fits", b"a")):
        assert has_writer(locate(path))
