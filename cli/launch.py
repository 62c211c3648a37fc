"""The `kinepack` command as pip installs it."""

import os
import signal
import sys
from contextlib import suppress

# The matrices are small, so more BLAS threads only burn a core. This must precede NumPy.
ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def launch() -> None:
    os.environ.update(ONE_THREAD | os.environ)
    # Before and after `main` there is nothing to clean up, so Ctrl-C may simply end the process.
    if signal.getsignal(signal.SIGINT) != signal.SIG_IGN:
        signal.signal(signal.SIGINT, _end_at_once)
    from ..core.silence import reserve_output
    from .main import main

    reserve_output()
    status = main()
    if "bpy" in sys.modules and sys.modules["bpy"].app.version < (4, 3):
        # As a module, Blender 4.2 crashes while Python shuts down, once it has handled a glTF file.
        with suppress(OSError):
            sys.stdout.flush()
        os._exit(status)
    sys.exit(status)


def _end_at_once(number: int, _frame: object) -> None:
    os.write(2, b"kinepack: interrupted\n")
    os._exit(128 + number)
