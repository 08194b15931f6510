"""The commands are thin layers over `Archive`.

One exits with 0 if it is done, with 1 if it is done but met faults, and with 2 if it could not run.
"""

import gc
import os
import sys


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # No command multiplies large matrices.
    gc.disable()  # Imports make many objects and no garbage. The command enables it again.
    from archive.cli.run import load_commands, run
    from archive.system import console

    console.prepare_streams()
    load_commands(sys.argv[1] if sys.argv[1:] else None)
    try:
        run()
    finally:
        gc.freeze()  # This spares the interpreter a last collection over every imported module.
