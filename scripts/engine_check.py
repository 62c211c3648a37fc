"""Has the Khronos validator and three.js check a .glb, under Node."""

import json
import shutil
import subprocess
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).resolve().parent / "engine"


def install() -> bool:
    """Whether Node and the packages are there now."""
    npm = shutil.which("npm")
    if npm and not (FOLDER / "node_modules").exists():
        command = [npm, "install", "--silent", "--no-package-lock", "--ignore-scripts"]
        subprocess.run(command, cwd=FOLDER, check=True)
    return bool(npm)


def check(source: Path, result: Path, peers_within_mm: float | None = None) -> dict[str, Any]:
    more = [str(peers_within_mm)] if peers_within_mm else []
    command = ["node", str(FOLDER / "check.js"), str(source), str(result), *more]
    done = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
    return dict(json.loads(done.stdout.splitlines()[-1]))
