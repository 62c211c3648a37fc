"""Prints the tables under docs/benchmarks/ and draws their plots."""

import argparse
import importlib
import sys
from pathlib import Path

from .common import DATA, over_the_bound

# A part is a module with a function `run`.
PARTS = sorted(
    path.stem
    for path in Path(__file__).parent.glob("[!_]*.py")
    if "\ndef run(" in path.read_text("utf-8")
)

parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)} (default: all)")
parts = parser.parse_args().parts or PARTS
if unknown := set(parts) - set(PARTS):
    parser.error(f"no part called {', '.join(sorted(unknown))}")
if not (DATA / "data").is_dir():
    sys.exit(
        f"kinepack: there is no folder data/ in {DATA}. Set KINEPACK_DATA as docs/benchmarks.md "
        "explains, or run `scripts/benchmark quick`, which needs no data."
    )
for part in parts:
    importlib.import_module(f".{part}", __package__).run()
for result in over_the_bound:
    print(f"Over its tolerance: {result}")
sys.exit(bool(over_the_bound))
