"""Reads what a mesh's shape keys do, so that the core can play them without Blender."""

from collections.abc import Callable, Sequence
from typing import Any

import bpy
import numpy as np

from ...core.arrays import Floats
from ...core.jobs import Job
from ...core.measure.skin import ShapeValues
from . import compat
from .dependencies import plays_by_itself
from .temporary import setting

Shape = tuple[Any, str]  # The shape keys' data-block, and the name of one.


def animated_shapes(obj: Any) -> list[Shape]:
    """All of a mesh's relative shape keys if any action could set them, and else none."""
    keys = obj.data.shape_keys if obj.type == "MESH" else None
    if not (keys and keys.use_relative and keys.animation_data) or obj.show_only_shape_key:
        return []
    return [(keys, block.name) for block in keys.key_blocks[1:] if not block.mute]


def read_shapes(obj: Any, points: Callable[[], Floats]) -> Job[tuple[Floats, list[Floats]] | None]:
    """The vertices (vertices, 3) with every shape key off, and what each of them adds at 1.

    `points` gives the mesh as Blender now shows it, so modifiers such as subdivision are included.
    Returns None if the number of vertices depends on the shape.
    """
    blocks, shown = obj.data.shape_keys.key_blocks, {}
    for index, name in enumerate(blocks.keys()):
        with (
            setting(obj, "show_only_shape_key", True),
            setting(obj, "active_shape_key_index", index),
        ):
            shown[name] = points()
        yield None
    if len({len(each) for each in shown.values()}) > 1:
        return None
    names = [name for _, name in animated_shapes(obj)]
    offsets: list[Floats] = [shown[name] - shown[blocks[name].relative_key.name] for name in names]
    return shown[blocks[0].name], offsets


def shape_values(
    shapes: Sequence[Shape], channels: dict[tuple[Any, str], int], times: Floats
) -> ShapeValues | None:
    """`channels` gives the clip's channel for a data-block and a data path.

    The other shape keys play their active action. Returns None if drivers or the NLA have a say.
    """
    numbers, played, limits = [], np.zeros((len(shapes), len(times))), np.zeros((2, len(shapes)))
    owners = {owner for owner, _ in channels}
    for number, (keys, name) in enumerate(shapes):
        block, data = keys.key_blocks[name], keys.animation_data
        if len(data.drivers) or not plays_by_itself(data):
            return None
        path = f'key_blocks["{bpy.utils.escape_identifier(name)}"].value'
        numbers.append(channels.get((keys, path), -1))
        played[number], limits[:, number] = block.value, (block.slider_min, block.slider_max)
        if data.action and keys not in owners:
            fcurves = compat.fcurves(data.action, compat.slot_of(data))
            fcurve = fcurves.find(path) if len(fcurves) else None
            if fcurve and not fcurve.mute and not fcurve.is_empty:
                played[number] = [fcurve.evaluate(time) for time in times.tolist()]
    return ShapeValues(np.array(numbers, np.int64), times, played, limits)
