"""Times whole commands."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from typing import Any

COMMAND = "from kinepack.cli.launch import launch; launch()"
# A child's peak memory starts from its parent's, so a small process stands between the two.
LAUNCHER = """
import subprocess, sys
status = subprocess.call(sys.argv[1:])
if sys.platform == "linux":
    import resource
    print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * 1024 / 1e9)
else:
    print("nan")
sys.exit(status)
"""


@dataclass(frozen=True)
class Timing:
    cpu_seconds: float  # Workers included. Windows does not count those of child processes.
    wall_seconds: float
    peak_gigabytes: float  # Of the largest process. It is only known on Linux.
    reports: list[dict[str, Any]]

    def total(self, figure: str) -> Any:
        return sum(report[figure] for report in self.reports)


def time_command(*arguments: object) -> Timing:
    """Runs `kinepack ARGUMENTS --json` in a process of its own."""
    command = [sys.executable, "-P", "-c", COMMAND, *map(str, arguments), "--json"]
    before, start = os.times(), time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", LAUNCHER, *command], capture_output=True, encoding="utf-8"
    )
    after, wall_seconds = os.times(), time.perf_counter() - start
    if done.returncode:
        raise RuntimeError(done.stderr)
    user = after.children_user - before.children_user
    system = after.children_system - before.children_system
    *reports, peak = done.stdout.splitlines()
    return Timing(user + system, wall_seconds, float(peak), list(map(json.loads, reports)))
