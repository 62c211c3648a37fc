"""The `kinepack` command as pip installs it."""

import os
import sys


def launch() -> None:
    # The matrices are small, so more BLAS threads only burn a core. This must precede NumPy.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")
    from .main import main

    sys.exit(main())
