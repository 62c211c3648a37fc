"""Shortens the numbers of a file's nodes, for a smaller download.

Exporters write 17 digits of a 32-bit float, and the noise in them does not compress.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from .document import Document
from .scene import DEFAULTS, Scene

NEGLIGIBLE = 1e-6  # Metres. Rounding noise away never moves anything by as much.


def shortest(value: float) -> float:
    """Return the number with the fewest digits in JSON that is the same 32-bit float."""
    short = float(str(np.float32(value)))
    return int(short) if short.is_integer() and abs(short) < 1e15 else short


def with_short_numbers(document: Document, scene: Scene) -> Document:
    """Return the document with shorter translations, rotations and scales, and no default ones."""
    levers = (scene.skeleton.reaches + _mesh_reach(document, scene)) * scene.unit
    nodes = []
    for node, number in zip(document.json["nodes"], scene.numbers, strict=True):
        node = dict(node)
        for path in DEFAULTS.keys() & node.keys():
            values = node[path]
            if path == "translation":
                moves = [scene.scales[scene.skeleton.parents[number]] * scene.unit] * 3
            elif path == "rotation":
                moves = [2 * levers[number]] * 4
            else:
                moves = [levers[number] / max(abs(value), 1e-40) for value in values]
            node[path] = _without_noise(values, moves)
            if tuple(node[path]) == DEFAULTS[path]:
                del node[path]
        nodes.append(node)
    return replace(document, json=document.json | {"nodes": nodes})


def _without_noise(values: list[float], moves: list[float]) -> list[float]:
    """Round to the precision of the largest value, if that is negligible.

    `moves` are the metres by which a unit of each value moves anything.
    """
    noise = 2 * float(np.spacing(np.float32(max(map(abs, values)))))
    steps = (min(noise, NEGLIGIBLE / max(move, 1e-30)) for move in moves)
    decimals = (math.ceil(-math.log10(step)) for step in steps)
    return [shortest(round(value, places)) for value, places in zip(values, decimals, strict=True)]


def _mesh_reach(document: Document, scene: Scene) -> float:
    """Return about the farthest that a vertex is from its node, by the boxes that meshes state."""
    reach = 1.0
    for node, number in zip(document.json["nodes"], scene.numbers, strict=True):
        mesh: dict[str, Any] = document.item("meshes", node["mesh"]) if "mesh" in node else {}
        for primitive in mesh.get("primitives", ()):
            if "POSITION" in primitive["attributes"]:
                box = document.item("accessors", primitive["attributes"]["POSITION"])
                extent = max(map(abs, [0, *box.get("min", ()), *box.get("max", ())]))
                reach = max(reach, (1 if box.get("normalized") else extent) * scene.scales[number])
    return reach
