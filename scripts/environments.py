"""Makes and reuses the virtual environments that the scripts run in. Needs only Python itself."""

import hashlib
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
BPY_PYTHONS = ("3.13", "3.11")  # The only ones for which PyPI has Blender.
CORE_PYTHONS = ("3.11", "3.12", "3.13", "3.14")
# The lines of Blender that are tested, from the oldest that the manifest allows to the newest.
LINES = {
    # Blender 4.2 ships with NumPy 1.24, but its wheel leaves NumPy unpinned.
    "4.2": ("3.11", ["bpy==4.2.0", "numpy==1.24.*", "scipy==1.15.3", "PyWavelets==1.8.0"]),
    "4.5": ("3.11", ["bpy==4.5.*"]),
    "5.0": ("3.11", ["bpy==5.0.*"]),
    "5.3": ("3.13", ["bpy==5.3.*"]),
}


def under_ci() -> bool:
    """There, whatever is missing fails the run. Elsewhere what needs it is skipped."""
    return os.environ.get("CI", "").lower() not in ("", "0", "false")


def _candidates(version: str) -> Iterator[list[str]]:
    yield [sys.executable]
    for folder in os.get_exec_path():
        if found := shutil.which(f"python{version}", path=folder):
            yield [found]
    if launcher := shutil.which("py"):
        yield [launcher, f"-{version}"]
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    for python in sorted(pyenv.glob(f"versions/{version}.*/bin/python")):
        yield [str(python)]


def find_python(versions: "tuple[str, ...]") -> "list[str] | None":
    """The command of a Python of one of these versions, preferring the one that is running."""
    running = f"{sys.version_info[0]}.{sys.version_info[1]}"
    probe = "import sys, ensurepip; print('%d.%d' % sys.version_info[:2])"
    for version in sorted(versions, key=lambda version: version != running):
        for command in _candidates(version):
            answer = subprocess.run([*command, "-c", probe], capture_output=True, text=True)
            if answer.stdout.strip() == version:
                return command
    return None


def program(environment: Path, name: str) -> Path:
    """Where a virtual environment keeps a command."""
    return environment / (f"Scripts/{name}.exe" if os.name == "nt" else f"bin/{name}")


def line_environment(line: str) -> Path:
    version, pins = LINES[line]
    return environment(f"bpy{line}", [".[test]", *pins], (version,))


def environment(
    name: str, requirements: "list[str]", versions: "tuple[str, ...]" = BPY_PYTHONS
) -> Path:
    """The Python of `.venv-NAME`. A requirement such as ".[test]" installs this checkout."""
    folder = ROOT / f".venv-{name}"
    python = program(folder, "python")
    recipe = (ROOT / "pyproject.toml").read_bytes() + repr((str(ROOT), requirements)).encode()
    stamp, wanted = folder / "kinepack-stamp", hashlib.sha256(recipe).hexdigest()
    if python.exists() and stamp.exists() and stamp.read_text() == wanted:
        return python

    print(f"Setting up {folder.name}; this is needed only once.", file=sys.stderr, flush=True)
    if not python.exists():
        base = find_python(versions)
        if base is None:
            sys.exit(f"kinepack: install Python {' or '.join(versions)}, with venv, and try again")
        _run([*base, "-m", "venv", "--clear", str(folder)])
    words = [word for r in requirements for word in (["-e", r] if r.startswith(".") else [r])]
    _run([str(python), "-m", "pip", "install", "--quiet", "--no-compile", *words])
    stamp.write_text(wanted)
    return python


def _run(command: "list[str]") -> None:
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}kinepack: could not run {' '.join(command[1:])}")


def hand_over(command: "list[str]") -> None:
    """Become `command`, so that signals and the exit status are its own."""
    if os.name == "nt":
        sys.exit(subprocess.call(command))
    os.execv(command[0], command)
