"""Plays a clip on another skeleton with the same bone names."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..errors import KinepackError
from ..jobs import Job, run
from ..listing import some
from ..notes import Notes
from . import rotations
from .bone_axes import bone_axes, visible_tails
from .clip import Channel, Clip
from .curve import Curve
from .kinematics import local_poses
from .plain import Z_UP_TO_Y_UP
from .skeleton import Skeleton

SAME_AXES = 1e-4
BONE_AXES = "bone_axes"  # In the extras of a clip from `along_bones`.


def retarget(clip: Clip, target: Skeleton, scale: float = 1.0) -> tuple[Clip, list[str]]:
    notes = Notes()
    return run(retarget_job(clip, target, scale, notes)), list(notes)


def retarget_job(clip: Clip, target: Skeleton, scale: float, notes: Notes) -> Job[Clip]:
    """Return the clip on `target`, and note the bones that do not match.

    Each bone turns from its rest pose as the clip's does, whatever its roll and rotation mode.
    Locations are multiplied by `scale`. Where nothing differs, the curves pass through as they are.
    """
    source = clip.skeleton
    pairs = pair_nodes(source, target)
    animated = np.unique(clip.nodes).tolist()
    if not any(node in pairs for node in animated):
        raise KinepackError(
            f'{clip.name}: none of its bones, such as "{source.names[animated[0]]}", is on this rig'
        )
    source_axes, target_axes = rest_matrices(source)[:, :3, :3], rest_matrices(target)[:, :3, :3]
    local, own_curves = local_poses(clip, clip.values), clip.as_curves()
    channels: list[Channel] = []
    curves: list[Curve] = []
    for node in (node for node in animated if node in pairs):
        other = pairs[node]
        turn = target_axes[other].T @ source_axes[node]
        modes = source.rotation_modes[node], target.rotation_modes[other]
        aligned = np.allclose(turn, np.eye(3), atol=SAME_AXES)
        rows = np.flatnonzero(clip.nodes == node)
        for prop in dict.fromkeys(clip.props[rows].tolist()):
            unchanged = {
                "location": aligned,
                "rotation": aligned and modes[0] == modes[1],
            }
            if unchanged.get(prop, aligned or prop != "scale"):
                own = rows[clip.props[rows] == prop]
                channels += [replace(clip.channels[row], node=other) for row in own]
                curves += [
                    own_curves[row].scaled(scale if prop == "location" else 1) for row in own
                ]
            else:
                values = _converted(prop, local[:, node], turn, modes, scale)
                channels += [Channel(other, prop, index) for index in range(len(values))]
                curves += [Curve.linear(clip.times, row) for row in values]
        yield None

    missing = [source.names[node] for node in animated if node not in pairs]
    unused = [
        n for i, n in enumerate(target.names) if i not in pairs.values() and not target.is_object[i]
    ]
    lacks = {"Not on this rig": missing, "Not in the clip": unused}
    notes.extend(f"{what}: {some(names, 12)}" for what, names in lacks.items() if names)
    return (yield from rekeyed(clip, target, channels, curves))


def rekeyed(
    clip: Clip, skeleton: Skeleton, channels: list[Channel], curves: list[Curve]
) -> Job[Clip]:
    """A clip of these curves, sampled at the times that `clip` is."""
    values = np.empty((len(curves), len(clip.times)))
    for row, curve in enumerate(curves):
        values[row] = curve.at(clip.times)
        yield None
    bare = replace(clip, skeleton=skeleton, channels=tuple(channels), kept={})
    return replace(bare, values=values, curves=tuple(curves))


def along_bones(clip: Clip) -> Clip:
    """A capture with its joints turned as Blender turns their bones.

    Keys made for these channels stay the same keys in Blender. A capture's own would be baked.
    """
    skeleton, nodes = clip.skeleton, np.arange(len(clip.skeleton))
    if skeleton.up != "Y" or BONE_AXES in clip.extras:
        return clip
    tails = visible_tails(skeleton, clip.metres_per_unit)
    turns = np.tile(np.eye(4), (len(nodes) + 1, 1, 1))
    turns[:-1, :3, :3] = bone_axes(skeleton, nodes, tails)
    rest = turns[skeleton.parents].transpose(0, 2, 1) @ skeleton.rest @ turns[:-1]
    tails = np.outer(np.linalg.norm(tails, axis=1), [0, 1, 0])
    turned = retarget(clip, replace(skeleton, rest=rest, tails=tails))[0]
    return replace(turned, extras={BONE_AXES: True}).with_markers(clip.markers)


def pair_nodes(source: Skeleton, target: Skeleton) -> dict[int, int]:
    """Bones by name, and the object to the object."""
    bones = {name: node for node, name in enumerate(target.names) if not target.is_object[node]}
    objects = np.flatnonzero(target.is_object).tolist()
    pairs = {}
    for node, name in enumerate(source.names):
        if source.is_object[node] and objects:
            pairs[node] = objects[0]
        elif not source.is_object[node] and name in bones:
            pairs[node] = bones[name]
    return pairs


def rest_matrices(skeleton: Skeleton) -> Floats:
    """(nodes, 4, 4): in the armature's space, with Z up."""
    matrices = skeleton.in_armature().copy()
    if skeleton.up == "Y":
        matrices[:, :3] = Z_UP_TO_Y_UP.T @ matrices[:, :3]
    return matrices


def _converted(
    prop: str, pose: Floats, turn: Floats, modes: tuple[str, str], scale: float
) -> Floats:
    if prop == "location":
        return turn @ pose[:3] * scale
    if prop == "scale":  # Exact where the axes only swap, and for an even scale.
        return turn**2 @ pose[7:]
    if modes == ("QUATERNION", "QUATERNION"):  # Their signs stay, and so the way between frames.
        return np.vstack([pose[3], turn @ pose[4:7]])
    turned = np.einsum("ij,jks,lk->ils", turn, rotations.to_matrices(modes[0], pose[3:7]), turn)
    return rotations.from_matrices(modes[1], turned)[: rotations.component_count(modes[1])]
