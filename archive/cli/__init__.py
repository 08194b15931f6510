"""Thin commands over `Archive`. Exit status: 0 done, 1 done with faults, 2 could not run."""

import gc
import os
import sys


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # nothing here multiplies large matrices
    gc.disable()  # until the command starts: imports make many objects and no garbage
    from archive.cli.run import load_commands, run

    load_commands(sys.argv[1] if sys.argv[1:] else None)
    try:
        run()
    finally:
        gc.freeze()  # spares the interpreter a last collection over every imported module
