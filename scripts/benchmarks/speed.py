"""The wait for whole commands on skins, faces and many actions."""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from scipy import ndimage

from kinepack.addon.scene import compat
from kinepack.addon.scene.keyframes import write_samples
from kinepack.addon.transfer import files
from kinepack.core.silence import silence

from .common import DATA, judged, table
from .timing import Timing, time_command

RIGS = DATA / "data" / "rigs"
SKINS = (0, 30_000, 300_000)


def skinned_atlas(folder: Path, vertices: int) -> Path:
    path = folder / f"atlas-{vertices}.blend"
    command = [sys.executable, DATA / "tools" / "skinned_take.py", RIGS / "atlas.fbx", path]
    subprocess.run([*map(str, command), str(vertices)], capture_output=True, check=True)
    return path


def synthetic_face(path: Path, shapes: int = 52, frames: int = 600) -> Path:
    """A head of 8,000 vertices. Each shape key moves a patch, and rests between its bursts."""
    rng = np.random.default_rng(0)
    with silence():
        bpy.ops.wm.read_factory_settings(use_empty=True)
    bpy.ops.mesh.primitive_uv_sphere_add(segments=100, ring_count=80, radius=0.1)
    head: Any = bpy.context.object
    rest = np.array([vertex.co for vertex in head.data.vertices])
    head.shape_key_add(name="Basis")
    data = head.data.shape_keys.animation_data_create()
    compat.assign(data, *compat.new_action("Face", head.data.shape_keys))
    for centre in rng.choice(rest[rest[:, 1] < -0.04], shapes):
        key = head.shape_key_add(from_mix=False)
        falloff = np.maximum(1 - ((rest - centre) ** 2).sum(axis=1) / 0.04**2, 0) ** 2
        moved = rest + falloff[:, None] * rng.normal(scale=0.006, size=3)
        key.data.foreach_set("co", moved.ravel())
        wander = ndimage.gaussian_filter1d(rng.normal(size=frames), 6)
        values = np.clip(0.3 * wander / wander.std() + rng.normal(scale=0.003, size=frames), 0, 1)
        curve = compat.new_fcurve(data.action, compat.slot_of(data), key.path_from_id("value"), 0)
        write_samples(curve, np.arange(1.0, frames + 1), values, 1)
    files.save_blend(path)
    return path


def compress(source: Path, output: Path, *options: str) -> Timing:
    jobs = () if "--jobs" in options else ("--jobs", "1")
    return time_command("compress", source, "-o", output, *options, *jobs)


def skins(sources: list[Path], folder: Path) -> None:
    rows = []
    for name, suffix in (("`keys`", ".blend"), ("`wavelet`", ".kpk")):
        output = folder / f"result{suffix}"
        seconds = [compress(source, output, "--tolerance", "1mm").cpu_seconds for source in sources]
        rows.append([name, *(f"{spent:.1f} s ({spent / seconds[0]:.2f})" for spent in seconds)])
    header = ["Method", *(f"{vertices:,} vertices" for vertices in SKINS)]
    table("atlas.fbx within 1 mm (times the bare skeleton)", header, rows)


def at_the_default_tolerance(characters: dict[str, Path], folder: Path) -> None:
    rows = []
    result = folder / "result.blend"
    for name, source in characters.items():
        timing = compress(source, result)
        if name.startswith("atlas"):
            judged(source, result, timing.reports[0]["tolerance_mm"])
        rows.append([name, f"{timing.cpu_seconds:.1f} s", timing.total("keys_after")])
    table("To a .blend, at the default tolerance", ["Character", "CPU time", "Keys"], rows)


def two_cores(folder: Path) -> None:
    source, output = RIGS / "KayKit_Knight.glb", folder / "knight.blend"
    one, two = (compress(source, output, "--jobs", jobs) for jobs in ("1", "2"))
    rows = []
    for jobs, timing in ((1, one), (2, two)):
        faster = one.wall_seconds / timing.wall_seconds
        rows.append(
            [jobs, f"{timing.wall_seconds:.1f} s", f"{faster:.2f}", timing.total("keys_after")]
        )
    table("The Knight's 76 actions, by the clock", ["Jobs", "Wait", "Times faster", "Keys"], rows)


def run() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        atlases = [skinned_atlas(folder, vertices) for vertices in SKINS]
        skins(atlases, folder)
        characters = {
            "atlas.fbx with 30,000 vertices": atlases[1],
            "RobotExpressive": RIGS / "RobotExpressive.glb",
            "A synthetic face of 52 shape keys": synthetic_face(folder / "face.blend"),
        }
        at_the_default_tolerance(characters, folder)
        two_cores(folder)
