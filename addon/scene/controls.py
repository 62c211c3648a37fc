"""Finds the control that an animator would take hold of to move a bone that is hidden."""

from typing import Any

import numpy as np

from ...core.arrays import Floats
from .bindings import Binding
from .clips import bone_path, rotation_path
from .points import joint_matrices

NUDGE = 0.01  # Radians, or a share of the bone's length.
MIN_EFFECT = 0.1  # A control must move the bone by this share of what the strongest one does.


def is_visible(pose_bone: Any) -> bool:
    """Whether the bone is shown in Pose Mode."""
    bone = pose_bone.bone
    shown = not bone.collections or any(each.is_visible_effectively for each in bone.collections)
    return shown and not getattr(pose_bone, "hide", bone.hide)


def control_of(binding: Binding, name: str, layer: Any) -> Any:
    """The bone itself if it is a keyed one that can be seen, or else its nearest such control.

    A control is a bone whose nudge moves this one, in the pose of the current frame.
    """
    rig = binding.object
    target = rig.pose.bones[name]
    keyed = {fcurve.data_path.rpartition(".")[0] for fcurve in binding.fcurves}
    controls = [b for b in rig.pose.bones if is_visible(b) and bone_path(b.name) in keyed]
    if target in controls:
        return target
    before = _ends(rig, target, layer)
    effects = [np.abs(_nudged(rig, each, target, layer) - before).max() for each in controls]
    layer.update()
    least = MIN_EFFECT * max(effects, default=0)
    moving = [each for each, effect in zip(controls, effects, strict=True) if effect > least]
    return min(moving, key=lambda each: (each.head - target.head).length, default=target)


def _nudged(rig: Any, control: Any, target: Any, layer: Any) -> Floats:
    rotation = rotation_path(control.rotation_mode)
    turned = np.array(getattr(control, rotation)) + NUDGE
    moved = np.array(control.location) + NUDGE * target.length
    before = tuple(getattr(control, rotation)), tuple(control.location)
    setattr(control, rotation, turned)
    control.location = moved
    try:
        return _ends(rig, target, layer)
    finally:
        setattr(control, rotation, before[0])
        control.location = before[1]


def _ends(rig: Any, bone: Any, layer: Any) -> Floats:
    """(2, 3): the bone's head and tail, in world space."""
    layer.update()
    matrix = joint_matrices(rig, layer.depsgraph)[rig.pose.bones.find(bone.name)]
    return np.array([matrix[:, 3], matrix @ (0, bone.length, 0, 1)])
