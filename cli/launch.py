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

    sys.exit(main())
