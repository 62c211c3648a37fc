"""Times whole commands, of this checkout or of release 1."""

import compileall
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from dataclasses import dataclass
from functools import cache
from typing import Any

from environments import ROOT

RELEASE_1 = "8ccd415"
COMMAND = "from kinepack.cli.launch import launch; launch()"


@dataclass(frozen=True)
class Timing:
    cpu_seconds: float  # Workers included. Windows does not count those of child processes.
    wall_seconds: float
    reports: list[dict[str, Any]]

    def total(self, figure: str) -> Any:
        return sum(report[figure] for report in self.reports)


@cache
def _release_1_folder() -> tempfile.TemporaryDirectory[str]:
    folder = tempfile.TemporaryDirectory()
    command = ["git", "archive", "--prefix=kinepack/", RELEASE_1]
    archive = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder.name, filter="data")
    compileall.compile_dir(folder.name, quiet=1)
    return folder


def release_1_variables() -> dict[str, str]:
    """The environment variables with which Python imports release 1 as `kinepack`."""
    return os.environ | {"PYTHONPATH": _release_1_folder().name}


def time_command(*arguments: object, release_1: bool = False) -> Timing:
    """Runs `kinepack ARGUMENTS --json` in a process of its own."""
    command = [sys.executable, "-P", "-c", COMMAND, *map(str, arguments), "--json"]
    variables = release_1_variables() if release_1 else None
    before, start = os.times(), time.perf_counter()
    done = subprocess.run(command, env=variables, capture_output=True, encoding="utf-8")
    after, wall_seconds = os.times(), time.perf_counter() - start
    if done.returncode:
        raise RuntimeError(done.stderr)
    user = after.children_user - before.children_user
    system = after.children_system - before.children_system
    return Timing(user + system, wall_seconds, list(map(json.loads, done.stdout.splitlines())))
