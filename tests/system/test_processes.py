"""Processes are recognised, started with their exact arguments, and ended with their children."""

import json
import sys
import threading

import psutil
import pytest

from archive.ingest.commands import template
from archive.system import processes, programs
from tests.support import eventually, put
from tests.system.support import IS_WINDOWS, paused_after, windows_only

WRITE_ARGUMENTS = "import json, sys; sys.stderr.write(json.dumps(sys.argv[1:]))"
AWKWARD_NAMES = ["a b.fits", "a&exit 9", "!PATH!", "(a)^;b", "$(true)", "α'"]


def run(*arguments, seconds=60, note_slow=lambda token: None):
    return programs.run_program(arguments, {}, seconds, threading.Event(), note_slow)


def test_a_process_is_alive_until_it_is_killed():
    with paused_after("") as process:
        token = processes.new_process_token(process.pid)
        assert processes.is_process_alive(token)
        assert processes.find_running_pid(token) == process.pid
        assert processes.is_process_alive(token + "1") is False  # Its pid was used again.
        assert process.poll() is None
    assert processes.is_process_alive(token) is False


def test_nothing_is_known_of_a_process_of_another_system_on_this_host():
    host, pid, _ = processes.new_process_token().rsplit(":", 2)
    namespace = "4026531836" if IS_WINDOWS else "windows"
    assert processes.is_process_alive(f"{host}:{pid}:00-{namespace}-1") is None


def test_a_program_gets_its_arguments_as_text():
    result = run(sys.executable, "-c", WRITE_ARGUMENTS, *AWKWARD_NAMES, 'a"b\\')
    assert (result.status, json.loads(result.error_output)) == (0, [*AWKWARD_NAMES, 'a"b\\'])


@windows_only
def test_a_batch_file_gets_a_name_as_text_or_is_not_run(tmp_path):
    script = f'@"{sys.executable}" -c "{WRITE_ARGUMENTS}" %*\r\n'
    batch_file = str(put(tmp_path / "my steps.bat", script.encode()))
    result = run(batch_file, *AWKWARD_NAMES)
    assert (result.status, json.loads(result.error_output)) == (0, AWKWARD_NAMES)
    with pytest.raises(OSError, match="for a variable"):
        run(batch_file, "%PATH%.fits")


def test_a_program_is_ended_with_its_children(tmp_path):
    child = "import subprocess, sys; subprocess.run([sys.executable, '-c', 'while 1: pass'])"
    family = []

    def end_it(token):
        parent = psutil.Process(processes.find_running_pid(token))
        family.extend([parent, *eventually(parent.children)])
        programs.end_program(token)

    assert run(sys.executable, "-c", child, note_slow=end_it).status not in (0, None)
    eventually(lambda: not any(map(is_running, family)))


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    ("command", "is_code"),
    [
        ("cmd /c move {} done", True),
        ("PowerShell.exe Copy-Item {} done", True),
        ("pwsh -Command Get-ChildItem -File steps.ps1 {}", True),
        ("powershell -ExecutionPolicy Bypass -File steps.ps1 {}", False),
        ("cmd /c steps.bat", False),
    ],
)
def test_a_shell_of_windows_gets_no_path_as_code(command, is_code):
    assert template._has_path_in_script(command.split()) == is_code


@windows_only
def test_a_command_keeps_its_backslashes():
    command = r'"C:\Program Files\astap\astap.exe" -f {} -o \\nas\astro\#1'
    words = [r"C:\Program Files\astap\astap.exe", "-f", "{}", "-o", r"\\nas\astro\#1"]
    assert programs.split_command(command) == words
