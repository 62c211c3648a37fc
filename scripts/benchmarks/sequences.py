"""Runs 500 random sequences of edits, passes, saves and exports, and lists those that fail."""

import importlib
import sys
import tempfile
from pathlib import Path

import kinepack
from kinepack.addon.transfer import files

from .common import over_the_bound, table

COUNT = 500


def run() -> None:
    sys.path.append(str(Path(__file__).parents[2] / "tests"))
    sequences = importlib.import_module("random_sequences")
    kinepack.register()
    failures = []
    for seed in range(COUNT):
        files.start_empty()
        with tempfile.TemporaryDirectory() as folder:
            try:
                sequences.check(seed, Path(folder))
            except (AssertionError, RuntimeError) as error:
                failures.append(f"{error}. {error.__notes__[0]}")
    kinepack.unregister()
    over_the_bound.extend(failures)
    table("Random sequences", ["Sequences", "Failed"], [[COUNT, len(failures)]])
