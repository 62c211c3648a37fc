"""Prints the tables of docs/benchmarks.md and draws its plots. Fails if a target is missed."""

import argparse
import sys

from . import (
    classic,
    games,
    keys,
    library,
    packing,
    promise,
    quality,
    rigs,
    scaling,
    volumetric,
    vq,
)
from .common import DATA, missed

PARTS = {
    "keys": keys.run,
    "rigs": rigs.run,
    "bytes": packing.run,
    "vq": vq.run,
    "classic": classic.run,
    "games": games.run,
    "library": library.run,
    "quality": quality.run,
    "volumetric": volumetric.run,
    "promise": promise.run,
    "scaling": scaling.run,
}

parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
parser.add_argument("parts", nargs="*", metavar="PART", help=f"{', '.join(PARTS)} (default: all)")
parts = parser.parse_args().parts or list(PARTS)
if unknown := set(parts) - set(PARTS):
    parser.error(f"no part called {', '.join(sorted(unknown))}")
if not (DATA / "peers.tsv").exists():
    print(f"Skipped: no benchmark data in {DATA}. Set KINEPACK_DATA to its folder.")
    sys.exit(0)
for part in parts:
    PARTS[part]()
print("\n".join(f"Missed: {target}" for target in missed) or "Every target was met.")
sys.exit(bool(missed))
