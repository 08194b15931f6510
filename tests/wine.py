"""This module installs a wheel of Skyledger into a Windows Python under Wine.

It needs Wine, binutils and micromamba. Everything goes into the folder `wine` of this Python's
environment, and is kept for the next run.
"""

import os
import platform
import shutil
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
HOME = Path(sys.prefix, "wine")
PYTHON, PREFIX = HOME / "python", HOME / "prefix"
VERSION = "3.11"
TEST_PACKAGES = ("httpx", "hypothesis", "pytest")


class UnavailableError(Exception):
    """This machine cannot run a Windows Python. The message says why."""


def _require_tools():
    if (platform.system(), platform.machine()) != ("Linux", "x86_64"):
        raise UnavailableError("Wine is set up only on Linux for x86-64")
    if missing := [tool for tool in ("wine", "micromamba", "as", "ld") if not shutil.which(tool)]:
        raise UnavailableError(f"these are not installed: {', '.join(missing)}")


def environment(**more):
    inherited = {
        name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "WINE"))
    }
    return inherited | {
        "WINEPREFIX": str(PREFIX),
        "WINEDEBUG": "-all",
        "WINEPATH": f"{windows_path(PYTHON)};{windows_path(PYTHON / 'Library/bin')}",
        # Wine must offer no downloads and no debugger, and numpy needs Microsoft's C runtime.
        "WINEDLLOVERRIDES": "mscoree,mshtml,winemenubuilder.exe,winedbg.exe=;ucrtbase=n,b",
        "LC_ALL": "C.UTF-8",
        **more,
    }


def windows_path(path):
    return "Z:" + str(path).replace("/", "\\")


def _call(*command, **options):
    subprocess.run([*map(str, command)], check=True, stdin=subprocess.DEVNULL, **options)


def _call_quietly(*command, **more):
    # Wine's services outlive the command, and would keep a pipe open.
    _call(*command, env=environment(**more), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def _supply_random_bytes():
    """Build the library from which Rust, and so pcodec, takes random bytes. Wine 8 lacks it."""
    with tempfile.TemporaryDirectory() as scratch:
        exports = [
            "LIBRARY bcryptprimitives.dll",
            "EXPORTS",
            "ProcessPrng=advapi32.SystemFunction036",
        ]
        Path(scratch, "exports.def").write_text("\n".join(exports) + "\n")
        _call("as", "-o", "elf.o", os.devnull, cwd=scratch)
        _call("objcopy", "--output-target=pe-x86-64", "elf.o", "coff.o", cwd=scratch)
        link = ["ld", "-m", "i386pep", "--shared", "--entry=0", "exports.def", "coff.o"]
        _call(*link, "-o", PYTHON / "bcryptprimitives.dll", cwd=scratch)


def _create():
    shutil.rmtree(HOME, ignore_errors=True)
    HOME.mkdir()
    where = ["--prefix", PYTHON, "--platform", "win-64", "--channel", "conda-forge"]
    _call("micromamba", "create", "--quiet", "--yes", *where, f"python={VERSION}")
    _supply_random_bytes()
    builtin_runtime = {"WINEDLLOVERRIDES": "mscoree,mshtml,winemenubuilder.exe="}
    _call_quietly("wine", "winecfg", "-v", "win10", **builtin_runtime)
    _call_quietly("wineserver", "--wait")


def _install_wheel():
    """Install as pip would on Windows. No package may need a compiler."""
    with tempfile.TemporaryDirectory() as scratch:
        build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", scratch]
        _call(*build, cwd=ROOT, stdout=subprocess.DEVNULL)
        (wheel,) = Path(scratch).iterdir()
        _call(
            *(sys.executable, "-m", "uv", "pip", "install", "--quiet", "--link-mode=copy"),
            *("--python-platform=windows", f"--python-version={VERSION}", "--only-binary=:all:"),
            *("--target", PYTHON / "Lib/site-packages", "--reinstall-package=skyledger"),
            *(f"{wheel}[parquet,server]", *TEST_PACKAGES),
        )


def set_up():
    _require_tools()
    if not (finished := HOME / "finished").exists():
        try:
            _create()
        except subprocess.CalledProcessError as error:
            raise UnavailableError(f"{error.cmd[0]} failed while it was set up") from None
        finished.touch()
    _install_wheel()


@contextmanager
def running(devices):
    """Keep Wine up during the block. `devices` gives the folder for names such as d: or unc/a/b."""
    for name, folder in devices.items():
        link = PREFIX / "dosdevices" / name
        link.parent.mkdir(parents=True, exist_ok=True)
        link.unlink(missing_ok=True)
        link.symlink_to(folder)
    _call_quietly("wineserver", "--persistent")
    try:
        _call_quietly("wine", "cmd", "/c", "exit")
        yield
    finally:
        _call_quietly("wineserver", "--kill")


def python(*arguments, cwd, status=0, **variables):
    """Run the Windows Python, check its exit status, and return what it printed."""
    done = subprocess.run(
        ["wine", PYTHON / "python.exe", *map(str, arguments)],
        cwd=cwd,
        env=environment(**variables),
        input="",
        capture_output=True,
        encoding="utf-8",
        errors="replace",
        timeout=900,
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done
