"""Brings a BVH capture into Blender, with the bones and keys that Blender's importer gives."""

import gc
import tempfile
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from ...core.formats.bvh_writer import write_bvh
from ...core.motion.clip import Channel, Clip
from ...core.motion.kinematics import forward
from ...core.motion.plain import Z_UP_TO_Y_UP
from ...core.motion.rotations import euler_axes
from ...core.notes import Notes
from ...core.silence import silence
from ..scene import compat
from . import bundled
from .importing import import_clips

AGREEMENT = 1e-4  # Of the farthest joint's distance from the origin. Blender poses in 32 bits.


def import_capture(clip: Clip, notes: Notes) -> None:
    """Import a capture into an empty file.

    The importer takes few of the forms that BVH files have, so it is given a clean copy. Where it
    still fails or misplaces a joint, as with bones too short for Blender, Kinepack builds the rig.
    """
    bundled.start_empty()
    with silence():
        names = []
        with suppress(RuntimeError):
            names = _import_copy(clip)
        if not (names and _plays_rightly(clip, names)):
            bundled.start_empty()
            names = import_clips([clip], bpy.context)[0].data.bones.keys()
    if lost := sorted(set(clip.skeleton.names) - set(names)):
        notes.add(f'Blender shortened {len(lost)} of the bones\' names, such as "{lost[0]}"')


def _import_copy(clip: Clip) -> list[str]:
    """Returns the bones' names.

    The importer reads in the locale's code page, and loses track of a name that Blender shortens.
    So the joints are numbered in the copy, and get their names afterwards.
    """
    numbered = _placeholders(clip.skeleton.names)
    copy = _with_whole_channels(replace(clip, skeleton=replace(clip.skeleton, names=numbered)))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "capture.bvh")
        write_bvh(path, copy)
        bundled.call(
            "import_anim.bvh", path, global_scale=clip.metres_per_unit, update_scene_fps=True
        )
    gc.collect()  # The importer's lists, as large as the action, are held only by cycles.
    rig: Any = bpy.context.object
    data, names = rig.animation_data, []
    rig.name = rig.data.name = data.action.name = clip.name
    curves = compat.fcurves(data.action, compat.slot_of(data))
    groups = {curve.group.name: curve.group for curve in curves if curve.group}
    for placeholder, name in zip(numbered, clip.skeleton.names, strict=True):
        bone = rig.data.bones[placeholder]
        bone.name = name
        names.append(bone.name)
        if placeholder in groups:
            groups[placeholder].name = bone.name
    scene: Any = bpy.context.scene
    scene.frame_end = scene.frame_start + len(clip.times) - 1
    return names


def _placeholders(names: tuple[str, ...]) -> tuple[str, ...]:
    """Names that any Blender takes stay."""
    prefix = "joint_"
    while any(name.startswith(prefix) for name in names):
        prefix += "_"
    return tuple(
        name if name.isascii() and len(name) < 60 else f"{prefix}{node}"
        for node, name in enumerate(names)
    )


def _with_whole_channels(clip: Clip) -> Clip:
    """The importer takes a joint's three rotations or none, and a missing position for zero."""
    rows = {channel: row for row, channel in enumerate(clip.channels)}
    channels = []
    for node, prop in dict.fromkeys((channel.node, channel.prop) for channel in clip.channels):
        listed = euler_axes(clip.skeleton.rotation_modes[node])[2::-1]
        channels += [Channel(node, prop, i) for i in (listed if prop == "rotation" else range(3))]
    if len(channels) == len(clip.channels):
        return clip
    values = np.vstack([clip.values, np.zeros(len(clip.times))])
    values = values[[rows.get(channel, -1) for channel in channels]]
    return replace(clip, channels=tuple(channels), values=values, curves=None)


def _plays_rightly(clip: Clip, names: list[str]) -> bool:
    scene: Any = bpy.context.scene
    rig: Any = bpy.context.object
    for sample in (len(clip.times) - 1, len(clip.times) // 2, 0):
        scene.frame_set(scene.frame_start + sample)
        heads = forward(clip, clip.values[:, [sample]]).world[:, :, 3, 0].T
        wanted = heads @ Z_UP_TO_Y_UP * clip.metres_per_unit
        found = np.array([rig.pose.bones[name].head for name in names])
        if not np.abs(found - wanted).max() <= AGREEMENT * np.abs(wanted).max():
            return False
    return True
