"""This module runs a function in a child process that has little memory and processor time."""

import json
import os
import resource
import subprocess
import sys
from importlib import import_module

from archive import ArchiveError
from tests.support import ROOT

MEMORY_BYTES = 600 << 20
PROCESSOR_SECONDS = 60


def outcomes(function, cases, *arguments):
    """Return, by the name of each case, what `function(case, *arguments)` gives or says."""
    given = json.dumps([function.__module__, function.__name__, list(cases), *map(str, arguments)])
    done = subprocess.run(
        [sys.executable, "-m", __name__, given],
        cwd=ROOT,
        env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},  # Each thread would reserve memory.
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def _main():
    resource.setrlimit(resource.RLIMIT_DATA, (MEMORY_BYTES, MEMORY_BYTES))
    resource.setrlimit(resource.RLIMIT_CPU, (PROCESSOR_SECONDS, PROCESSOR_SECONDS))
    module, name, cases, *arguments = json.loads(sys.argv[1])
    function, found = getattr(import_module(module), name), {}
    for case in cases:
        print(case, file=sys.stderr, flush=True)  # A failure then shows which case it was.
        try:
            found[case] = function(case, *arguments)
        except ArchiveError as error:
            found[case] = str(error)
    print(json.dumps(found))


if __name__ == "__main__":
    _main()
