"""Thin commands over `Archive`. Exit status: 0 done, 1 done with faults, 2 could not run."""

import gc
import os


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # nothing here multiplies large matrices
    gc.disable()  # imports make many objects and no garbage
    from archive.cli.running import run

    gc.freeze()
    gc.set_threshold(50_000)  # rows are many, short-lived and free of cycles
    gc.enable()
    try:
        run()
    finally:
        gc.freeze()  # spares the interpreter a last collection over every imported module
