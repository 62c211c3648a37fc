"""Installs Kinepack in each way that users do, outside the checkout, and compresses with it."""

import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from environments import BPY_PYTHONS, ROOT, find_python

# Runs in a Blender that has nothing but NumPy, so the extension must bring the rest.
IN_CLEAN_BLENDER = """
import importlib.util, json, runpy, sys, bpy
assert importlib.util.find_spec("scipy") is None
archive, batch = sys.argv[1:]
install = bpy.ops.extensions.package_install_files
install(filepath=archive, repo="user_default", enable_on_install=True)
bpy.ops.import_anim.bvh(filepath="walk.bvh", update_scene_fps=True)
for method, figure, most in (("KEYS", "keys_after", 3000), ("WAVELET", "file_bytes", 9000)):
    assert bpy.ops.kinepack.compress_action(method=method, tolerance=0.001) == {"FINISHED"}
    report = json.loads(bpy.context.object.animation_data.action.kinepack.report)
    assert report[figure] < most and 0 < report["max_error_mm"] <= 1, report
sys.argv = [batch, "--", "compress", "walk.bvh", "-o", "batch.blend"]
try:
    runpy.run_path(batch, run_name="__main__")
finally:
    bpy.ops.preferences.addon_disable(module="bl_ext.user_default.kinepack")
"""


def call(folder: Path, *command: object, **variables: str) -> str:
    words = ["env", *(f"{name}={value}" for name, value in variables.items()), *map(str, command)]
    done = subprocess.run(words, cwd=folder, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}Failed with status {done.returncode}: {words[1:4]}")
    return done.stdout


def fresh_environment(folder: Path, name: str, *requirements: str) -> Path:
    call(folder, *(find_python(BPY_PYTHONS) or [sys.executable]), "-m", "venv", name)
    call(folder, folder / name / "bin/pip", "install", "--quiet", "--no-compile", *requirements)
    return folder / name / "bin"


def compress(folder: Path, programs: Path, output: str) -> None:
    line = call(folder, programs / "kinepack", "compress", "walk.bvh", "-o", output, "--json")
    report = json.loads(line)
    if not (0 < report["max_error_mm"] <= report["tolerance_mm"] and (folder / output).exists()):
        sys.exit(f"Wrong result for {output}: {report}")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copy(ROOT / "examples" / "walk.bvh", folder)
        # Older versions of pip take a URL with extras only if it names a host.
        url = "git+" + ROOT.as_uri().replace("file://", "file://localhost", 1)

        programs = fresh_environment(folder, "core", "pip")
        call(folder, programs / "pip", "wheel", "--quiet", "--no-deps", url)
        call(folder, programs / "pip", "install", "--quiet", "--no-compile", *folder.glob("*.whl"))
        compress(folder, programs, "walk.kpk")
        print("The wheel works without Blender.")

        programs = fresh_environment(folder, "blender", f"kinepack[blender] @ {url}")
        compress(folder, programs, "walk.blend")
        print("kinepack[blender] works from a git URL.")

        wheels = ("kinepack", "scipy", "PyWavelets", "constriction", "tqdm")
        call(folder, programs / "pip", "uninstall", "--quiet", "--yes", *wheels)
        build = (ROOT / "scripts" / "build", "--platform", "linux-x64", "--output", folder)
        archive = call(folder, programs / "python", *build).strip()
        script = ("-c", IN_CLEAN_BLENDER, archive, ROOT / "scripts" / "batch.py")
        call(folder, programs / "python", *script, BLENDER_USER_RESOURCES=str(folder / "user"))
        if not (folder / "batch.blend").exists():
            sys.exit("scripts/batch.py wrote nothing")
        print("The extension installs into a Blender without SciPy, and compresses.")


if __name__ == "__main__":
    main()
