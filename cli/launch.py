"""The `kinepack` command as pip installs it."""

import os
import sys

# The matrices are small, so more BLAS threads only burn a core. This must precede NumPy.
ONE_THREAD = dict.fromkeys(
    ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def launch() -> None:
    os.environ.update(ONE_THREAD | os.environ)
    from .main import main

    status = main()
    if "bpy" in sys.modules and sys.modules["bpy"].app.version < (4, 3):
        # As a module, Blender 4.2 crashes while Python shuts down, once it has handled a glTF file.
        sys.stdout.flush()
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)
