"""The pages that show a terminal: each command runs, and prints the lines that the page shows."""

import os
import re
import shlex
import subprocess

import pytest

from tests.support import ROOT, run


def steps(page):
    blocks = re.findall(r"```console\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)
    return [
        step.splitlines() for block in blocks for step in re.split(r"^\$ ", block, flags=re.M)[1:]
    ]


def printed_by(command, folder):
    program, *arguments = shlex.split(command, comments=True)
    if program != "archive":
        listed = subprocess.check_output(command, shell=True, cwd=folder, text=True)
        return " ".join(listed.split())
    status = 1 if command.endswith("# exits with 1") else 0
    done = run(*arguments, status=status, cwd=folder, env=dict(os.environ))
    assert done.stdout + done.stderr and "Nothing" not in done.stderr, command
    return (done.stdout + done.stderr).replace(str(folder), "…")


@pytest.mark.parametrize("page", ["searching.md", "observers.md"])
def test_the_page_is_true(page, tmp_path):
    assert len(steps(page)) > 12
    for command, *shown in steps(page):
        if command == "cat stars.csv":  # the reader writes this one
            (tmp_path / "stars.csv").write_text("\n".join(shown))
            continue
        printed = [line.split() for line in printed_by(command, tmp_path).splitlines()]
        missing = [line for line in shown if line != "…" and line.split() not in printed]
        assert missing == [], command
