"""This module takes earlier releases from git, and runs them in processes of their own."""

import os
import subprocess
import sys

import pytest

from tests.support import ROOT

COMMITS = {"0001": "1e7c14a", "0002": "8cab80a"}  # By the revision that each writes.


class Release:
    def __init__(self, revision, folder):
        command = ["git", "archive", COMMITS[revision], "archive", "migrations"]
        packed = subprocess.run(command, cwd=ROOT, capture_output=True)
        if packed.returncode:
            pytest.skip(f"this checkout lacks the commit {COMMITS[revision]}")
        subprocess.run(["tar", "-x"], cwd=folder, input=packed.stdout, check=True)
        self.revision, self._folder = revision, folder

    def start(self, program, *arguments):
        """Start Python code in which `archive` is this release, with pipes to talk to it."""
        return subprocess.Popen(
            [sys.executable, "-c", program, *map(str, arguments)],
            cwd=self._folder,  # which Python searches first
            env=os.environ | {"PYTHONPATH": str(ROOT)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )

    def run(self, program, *arguments):
        with self.start(program, *arguments) as process:
            printed, _ = process.communicate(timeout=300)
        assert process.returncode == 0
        return printed
