"""Installs Kinepack in each way that users do, outside the checkout, and compresses with it."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
import zipfile
from pathlib import Path

from environments import LINES, ROOT, find_python, line_environment, program, under_ci

# Runs in a Blender that can import nothing but NumPy, so the extension must bring the rest.
IN_CLEAN_BLENDER = """
import json, pathlib, runpy, sys
index, batch, packages = sys.argv[1:]
sys.path.append(packages)
import importlib.util, bpy
assert importlib.util.find_spec("scipy") is None
bpy.context.preferences.system.use_online_access = True
repositories = bpy.context.preferences.extensions.repos
repositories.new(name="Studio", module="studio", remote_url=index)
bpy.ops.extensions.repo_sync(repo_index=len(repositories) - 1)
bpy.ops.extensions.package_install(repo_index=len(repositories) - 1, pkg_id="kinepack")
bpy.ops.import_anim.bvh(filepath="walk.bvh", update_scene_fps=True)
for method, figure, most in (("KEYS", "keys_after", 3000), ("WAVELET", "file_bytes", 9000)):
    assert bpy.ops.kinepack.compress_action(method=method, tolerance=0.001) == {"FINISHED"}
    report = json.loads(bpy.context.object.animation_data.action.kinepack.report)
    assert report[figure] < most and 0 < report["max_error_mm"] <= 1, report
worker = importlib.import_module("bl_ext.studio.kinepack.core.workers.pool").start_worker()
while worker.alive and not worker.ready:
    list(worker.receive())
assert worker.ready, "a worker cannot start"
worker.end()
sys.argv = [batch, "--", "compress", "walk.bvh", "-o", "batch.blend", "--effort", "fast"]
try:
    runpy.run_path(batch, run_name="__main__")
finally:
    bpy.ops.preferences.addon_disable(module="bl_ext.studio.kinepack")
"""
# Plays the example's clips with the installed package, and with three.js beside it.
IN_CLEAN_NODE = """
import assert from "node:assert";
import { readFileSync } from "node:fs";
import { readKpk } from "kinepack";
import { KpkLoader } from "kinepack/three";
import { AnimationMixer, Vector3 } from "three";
import { GLTFLoader } from "three/addons/loaders/GLTFLoader.js";
const read = (name) => new Uint8Array(readFileSync(`${process.argv[1]}/${name}`)).buffer;
assert.equal((await readKpk(read("clips.kpk"))).length, 3);
const { scene } = await new GLTFLoader().parseAsync(read("character.glb"), "");
const clips = await new KpkLoader().parse(read("clips.kpk"), scene);
const mixer = new AnimationMixer(scene);
mixer.clipAction(clips.find((clip) => clip.name === "Wave")).play();
mixer.update(1.5);
const height = (name) => scene.getObjectByName(name).getWorldPosition(new Vector3()).y;
assert(height("RightHand") > height("LeftHand") + 0.5);
"""
# What Blender itself comes with. The rest of a test environment is hidden from it.
BLENDERS_OWN = "bpy numpy requests urllib3 idna certifi charset cattr attr typing_ext zstandard"


def call(folder: Path, *command: object, **variables: str) -> str:
    words = list(map(str, command))
    done = subprocess.run(
        words, cwd=folder, env=os.environ | variables, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(f"{done.stdout}{done.stderr}Failed with status {done.returncode}: {words[:2]}")
    return done.stdout


def compress(folder: Path, environment: Path, output: str) -> None:
    command = program(environment, "kinepack")
    report = json.loads(call(folder, command, "compress", "walk.bvh", "-o", output, "--json"))
    if not (0 < report["max_error_mm"] <= report["tolerance_mm"] and (folder / output).exists()):
        sys.exit(f"Wrong result for {output}: {report}")


def check_no_player(archive: Path) -> None:
    """The browser's player has a licence and a package of its own."""
    with zipfile.ZipFile(archive) as opened:
        names = [name.removeprefix("kinepack/") for name in opened.namelist()]
    if strays := [name for name in names if name.startswith(("web/", "node_modules/"))]:
        sys.exit(f"{archive.name} has {strays[0]}")


def check_npm(folder: Path) -> None:
    npm = shutil.which("npm")
    if npm is None and not under_ci():
        return print("Skipped the npm package: it needs npm.")
    tools = json.loads((ROOT / "package.json").read_text(encoding="utf-8"))["devDependencies"]
    (packed,) = json.loads(call(folder, npm, "pack", "--json", ROOT / "web"))
    (folder / "package.json").write_text("{}", encoding="utf-8")
    packages = (folder / packed["filename"], f"three@{tools['three']}")
    call(folder, npm, "install", "--ignore-scripts", "--no-audit", *packages)
    for name in ("LICENSE", "README.md", "types/index.d.ts", "types/three.d.ts"):
        (folder / "node_modules" / "kinepack" / name).stat()
    call(folder, "node", "--input-type=module", "--eval", IN_CLEAN_NODE, ROOT / "web" / "example")
    print("The npm package installs, and plays in three.js.")


def check_pip(folder: Path) -> None:
    # Older versions of pip take a URL with extras only if it names a host.
    url = "git+" + ROOT.as_uri().replace("file://", "file://localhost", 1)
    call(folder, *(find_python(("3.11", "3.13")) or [sys.executable]), "-m", "venv", "pip")
    environment = folder / "pip"
    pip = program(environment, "python"), "-m", "pip", "--quiet"
    call(folder, *pip, "wheel", "--no-deps", url)
    (wheel,) = folder.glob("*.whl")
    check_no_player(wheel)
    call(folder, *pip, "install", "--no-compile", wheel)
    compress(folder, environment, "walk.kpk")
    print("The wheel works without Blender.")

    call(folder, *pip, "uninstall", "--yes", "kinepack")
    call(folder, *pip, "install", "--no-compile", f"kinepack[blender] @ {url}")
    compress(folder, environment, "walk.blend")
    print("kinepack[blender] works from a git URL.")


def check_extension(folder: Path, line: str, index: str) -> None:
    """Has that line of Blender pick its zip from the repository."""
    version = LINES[line][0]
    bare = find_python((version,))
    if bare is None and not under_ci():
        return print(f"Skipped Blender {line}: it needs Python {version}.")
    packages = folder / f"packages-{line}"
    packages.mkdir()
    installed = next(line_environment(line).parent.parent.glob("**/site-packages"))
    for path in {path for name in BLENDERS_OWN.split() for path in installed.glob(f"{name}*")}:
        (packages / path.name).symlink_to(path)
    call(folder, *(bare or ()), "-m", "venv", "--without-pip", f"bare-{line}")
    script = ("-c", IN_CLEAN_BLENDER, index, ROOT / "scripts" / "batch.py", packages)
    profile = str(folder / f"user-{line}")
    call(
        folder, program(folder / f"bare-{line}", "python"), *script, BLENDER_USER_RESOURCES=profile
    )
    (folder / "batch.blend").unlink()  # Fails unless scripts/batch.py wrote it.
    print(f"Blender {line} picks its zip from the repository, and compresses.")


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        shutil.copy(ROOT / "examples" / "walk.bvh", folder)
        build = (ROOT / "scripts" / "build", "--platform", "linux-x64", "--output", folder / "dist")
        call(folder, sys.executable, *build)
        for archive in (folder / "dist").glob("*.zip"):
            check_no_player(archive)
        check_npm(folder)
        oldest, *_, newest = LINES
        for line in (oldest, newest):
            check_extension(folder, line, (folder / "dist" / "index.json").as_uri())
        check_pip(folder)


if __name__ == "__main__":
    main()
