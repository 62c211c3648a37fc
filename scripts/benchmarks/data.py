"""Checks the benchmarks' files against the list in docs/benchmarks/data.csv."""

import csv
import hashlib

from environments import ROOT

from .common import DATA


def run() -> None:
    with (ROOT / "docs" / "benchmarks" / "data.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    same = 0
    for row in rows:
        path = DATA / "data" / row["file"]
        source = f"{row['path_in_repository']} in {row['github_repository']}"
        if not path.exists():
            print(f"Missing: {row['file']}, which is {source}")
        elif hashlib.sha256(path.read_bytes()).hexdigest() != row["sha256"]:
            print(f"Has other content: {row['file']}, which is {source}")
        else:
            same += 1
    print(f"{same} of {len(rows)} files are those that the docs' figures were measured on.")
