"""Installs and runs the Node tools with which the project's JavaScript is linted and tested."""

import gzip
import json
import shutil
import subprocess
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
PACKAGES = ROOT / "node_modules"


def install() -> bool:
    """Install what the root's package.json lists, and say whether there is an npm to do it."""
    npm = shutil.which("npm")
    wanted = (ROOT / "package.json").read_text(encoding="utf-8")
    stamp = PACKAGES / "kinepack-stamp"
    if npm and not (stamp.exists() and stamp.read_text(encoding="utf-8") == wanted):
        command = [npm, "install", "--silent", "--no-package-lock", "--ignore-scripts"]
        subprocess.run(command, cwd=ROOT, check=True)
        stamp.write_text(wanted, encoding="utf-8")
    return bool(npm)


def tool(name: str) -> str:
    """Give the path of an installed command, such as eslint."""
    return shutil.which(name, path=PACKAGES / ".bin") or name


def run_node(script: Path, *arguments: object, given: Any = None) -> Any:
    """Run a script that may read JSON from its input, and return the JSON that it prints."""
    command = ["node", str(script), *map(str, arguments)]
    done = subprocess.run(
        command, input=json.dumps(given), stdout=subprocess.PIPE, encoding="utf-8", check=True
    )
    return json.loads(done.stdout)


def play(*pairs: tuple[Path, Path]) -> Any:
    """For each glTF file and .kpk, give the error in three.js, and the clips of both."""
    return run_node(ROOT / "scripts" / "web" / "play.js", given=[list(map(str, p)) for p in pairs])


def download_size(exports: str) -> int:
    """Give the bytes of a module of this text when it is bundled, minified and gzipped."""
    command = [tool("esbuild"), "--bundle", "--minify", "--format=esm", "--external:three"]
    done = subprocess.run(
        command, input=exports.encode(), stdout=subprocess.PIPE, cwd=ROOT, check=True
    )
    return len(gzip.compress(done.stdout))
