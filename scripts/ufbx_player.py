"""Plays an FBX file in ufbx, which shares no code with Kinepack, for the tests and benchmarks.

Its Python bindings are young and can crash when they free a scene. So it runs in a process of its
own, which frees nothing.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

SHELL_METRES = 0.03


class Played(NamedTuple):
    """One take, in metres and in the file's own axes."""

    matrices: dict[str, np.ndarray]  # (times, 3, 4) by the node's name
    vertices: dict[str, np.ndarray]  # (times, vertices, 3) by the node's name


def play(path: Path, take: str, seconds: Any, meshes: bool = False) -> Played:
    """Play a take at these times."""
    asked = json.dumps([str(path), take, list(map(float, seconds)), meshes])
    command = [sys.executable, __file__]
    answer = subprocess.run(command, input=asked, stdout=subprocess.PIPE, text=True, check=True)
    matrices, vertices = json.loads(answer.stdout)
    return Played(
        {name: np.array(rows).reshape(-1, 4, 3).swapaxes(1, 2) for name, rows in matrices.items()},
        {name: np.array(rows) for name, rows in vertices.items()},
    )


def distance_mm(first: Played, second: Played) -> float:
    """Return the largest distance of any node, of the points around it, and of any vertex."""
    gaps = [second.vertices[name] - own for name, own in first.vertices.items()]
    for name, own in first.matrices.items():
        gap = second.matrices[name] - own
        scale = np.linalg.norm(own[:, :, :3], axis=1).mean(axis=1)[:, None, None]
        around = SHELL_METRES * gap[:, :, :3] / scale
        gaps += [(gap[:, :, 3:] + sign * around).swapaxes(1, 2) for sign in (-1, 1)]
    return 1000 * max(float(np.linalg.norm(gap, axis=-1).max()) for gap in gaps)


def _answer(path: str, take: str, seconds: list[float], meshes: bool, kept: list[Any]) -> Any:
    import ufbx

    scene = ufbx.load_file(path, ignore_geometry=not meshes, ignore_embedded=True)
    stacks = list(scene.anim_stacks)
    animation = next(stack for stack in stacks if stack.name == take).anim
    kept += [scene, stacks, animation]
    unit = scene.settings.unit_meters
    matrices: dict[str, list[Any]] = {}
    vertices: dict[str, list[Any]] = {}
    for second in seconds:
        posed = ufbx.evaluate_scene(scene, animation, second, evaluate_skinning=meshes)
        nodes = list(posed.nodes)
        kept += [posed, nodes]
        for node in (each for each in nodes if not each.is_root):
            matrices.setdefault(node.name, []).append(
                (unit * np.array(node.node_to_world)).tolist()
            )
            if meshes and node.mesh:
                kept += [node.mesh, node.mesh.skinned_position, node.mesh.skinned_position.values]
                points = np.array([tuple(point) for point in kept[-1]])
                if node.mesh.skinned_is_local:
                    to_world = np.array(node.geometry_to_world).reshape(4, 3)
                    points = points @ to_world[:3] + to_world[3]
                vertices.setdefault(node.name, []).append((unit * points).tolist())
    return matrices, vertices


if __name__ == "__main__":
    never_freed: list[Any] = []
    path, take, seconds, meshes = json.load(sys.stdin)
    print(json.dumps(_answer(path, take, seconds, meshes, never_freed)), flush=True)
    os._exit(0)
