"""FBX to FBX: the size beside Blender's own exporter, the error in ufbx, and the time taken."""

import os
import re
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from ufbx_player import Played, distance_mm, play

from kinepack.core.formats.fbx.curves import write_keys
from kinepack.core.formats.fbx.document import document_bytes
from kinepack.core.formats.fbx.scene import read_scene
from kinepack.core.formats.fbx.takes import Take
from kinepack.core.silence import silence

from .common import DATA, over_the_bound, table
from .timing import COMMAND, time_command

ATLAS = DATA / "data" / "rigs" / "atlas.fbx"
TOLERANCE_MM = 1.0
OPTIONS = ("--tolerance", f"{TOLERANCE_MM}mm", "--no-contacts", "--jobs", "1")
KINDS = ("linear", "spline")
SIMPLIFY_RANGE = (0.01, 10.0)  # The exporter's Simplify is searched between these.
SIMPLIFY_STEPS = 6
# The peer is not measured on cameras or mirrored nodes, since its importer gives them other axes.
CAMERAS = re.compile("Camera|Producer")


def run() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rows = [_sizes(path, folder) for path in sorted((DATA / "data").glob("*/*.fbx"))]
        header = ["", "Source", "Blender"]
        for kind in ("Straight", "Spline"):
            header += [kind, "Times smaller", "Error, mm", "CPU, s"]
        table("Bytes at 1 mm, without contacts", header, rows)
        _scaling(folder)


def _played(path: Path, take: Take, fps: float, name: str | None = None) -> Played:
    frames = np.arange(np.ceil(take.span[0]), take.span[1] + 0.5)
    return play(path, name or take.name, (frames - 1) / fps, meshes=name is None)


def _sizes(path: Path, folder: Path) -> list[object]:
    scene = read_scene(path)
    fps = scene.clock.fps
    sources = {take: _played(path, take, fps) for take in scene.takes if take.curves}
    size = path.stat().st_size
    row: list[object] = [path.stem, size]
    # Blender's exporter can write just one take at the times that it had.
    row.append(_peer(path, *next(iter(sources.items())), fps, folder) if len(sources) == 1 else "")
    for kind in KINDS:
        result = folder / "result.fbx"
        timing = time_command("compress", path, "-o", result, "--interpolation", kind, *OPTIONS)
        errors = [distance_mm(own, _played(result, take, fps)) for take, own in sources.items()]
        error = max(errors, default=0.0)
        if error > TOLERANCE_MM:
            over_the_bound.append(f"{path.name} with {kind} keys: {error:.3f} mm")
        after = result.stat().st_size
        row += [after, f"{size / after:.2f}", f"{error:.2f}", f"{timing.cpu_seconds:.1f}"]
    return row


def _peer(path: Path, take: Take, source: Played, fps: float, folder: Path) -> object:
    """Return the bytes of the smallest file from Blender that keeps to the tolerance."""
    with silence():
        bpy.ops.wm.read_factory_settings(use_empty=True)
        bpy.ops.import_scene.fbx(filepath=str(path), anim_offset=0)
    scene: Any = bpy.context.scene
    scene.frame_start, scene.frame_end = (round(frame) - 1 for frame in take.span)
    result = folder / "peer.fbx"
    bones = {
        name: own
        for name, own in source.matrices.items()
        if not CAMERAS.search(name) and np.linalg.det(own[0, :, :3]) > 0
    }

    def error_mm(simplify: float) -> float:
        with silence():
            bpy.ops.export_scene.fbx(
                filepath=str(result),
                add_leaf_bones=False,
                bake_anim_use_all_actions=False,
                bake_anim_use_nla_strips=False,
                bake_anim_use_all_bones=False,
                bake_anim_force_startend_keying=False,
                bake_anim_simplify_factor=simplify,
            )
        if not read_scene(result).takes:  # It has simplified everything away.
            return np.inf
        return distance_mm(Played(bones, {}), _played(result, take, fps, scene.name))

    low, high = SIMPLIFY_RANGE
    if (least := error_mm(low)) > TOLERANCE_MM:
        return f"{least:,.1f} mm off" if least < np.inf else "no take"
    best = result.stat().st_size
    for _ in range(SIMPLIFY_STEPS):
        middle = (low * high) ** 0.5
        if error_mm(middle) <= TOLERANCE_MM:
            best = min(best, result.stat().st_size)
            low = middle
        else:
            high = middle
    return best


def _repeated(path: Path, times: int, result: Path) -> Path:
    """Write a file whose first take plays forward and backward, so many times in all."""
    scene = read_scene(path)
    take = scene.takes[0]
    start, end = scene.clock.ticks(np.array(take.span))
    for stored in take.curves:
        keys = stored.keys
        forward = np.arange(len(keys))
        rows = [forward[::-1] if n % 2 else forward for n in range(times)]
        since = [end - keys.ticks[::-1] if n % 2 else keys.ticks - start for n in range(times)]
        ticks = np.concatenate([start + n * (end - start) + own for n, own in enumerate(since)])
        ticks, kept = np.unique(ticks, return_index=True)
        write_keys(stored.source, replace(keys.only(np.concatenate(rows)[kept]), ticks=ticks))
    result.write_bytes(document_bytes(scene.document))
    return result


def _scaling(folder: Path) -> None:
    if sys.platform != "linux":
        return print("Skipped the long take: its memory is measured as Linux counts it.")
    rows = []
    for times in (1, 10):
        source = _repeated(ATLAS, times, folder / "long.fbx")
        row: list[object] = [f"atlas, {times} times"]
        for kind in KINDS:
            arguments = ["compress", source, "-o", folder / "result.fbx", "--interpolation", kind]
            command = [sys.executable, "-P", "-c", COMMAND, *map(str, arguments), *OPTIONS]
            with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
                _, status, usage = os.wait4(process.pid, 0)
            if status:
                raise RuntimeError(f"compressing {row[0]} failed")
            ratio = source.stat().st_size / (folder / "result.fbx").stat().st_size
            row += [f"{ratio:.2f}", f"{usage.ru_utime + usage.ru_stime:.1f}", usage.ru_maxrss >> 10]
        rows.append(row)
    figures = ("times smaller", "CPU, s", "memory, MB")
    header = ["", *(f"{kind}: {name}" for kind in ("Straight", "Spline") for name in figures)]
    table("A take of ten times the frames", header, rows)
