"""Reads an action into the core's clip."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import bpy
import numpy as np

from ...core.arrays import Floats
from ...core.errors import KinepackError
from ...core.jobs import Job
from ...core.listing import some
from ...core.motion.clip import MAX_VALUE, Channel, Clip, check_size, merge_times, with_whole_frames
from ...core.motion.curve import BEZIER, CONSTANT, ON_KEY, Curve
from ...core.motion.curve_chain import curves_at, groups_of
from ...core.motion.rotations import component_count
from ...core.motion.skeleton import Skeleton
from .bindings import Binding
from .keyframes import fingerprint, read_curves

_ROTATION_PATHS = {"QUATERNION": "rotation_quaternion", "AXIS_ANGLE": "rotation_axis_angle"}
Address = tuple[str, int]  # An F-curve's data path and index.


class IdleActionError(KinepackError):
    """An action has no curve that plays. Among others, that is only worth a note."""


@dataclass(frozen=True)
class Source:
    binding: Binding
    clip: Clip
    addresses: list[Address]  # Of each channel.
    other_keys: int  # On the curves that do not play.
    fingerprint: str  # Of the keys when they were read.


def rotation_path(mode: str) -> str:
    return _ROTATION_PATHS.get(mode, "rotation_euler")


def bone_path(name: str) -> str:
    return f'pose.bones["{bpy.utils.escape_identifier(name)}"]'


def metres_per_unit(scene: Any) -> float:
    units = scene.unit_settings
    return 1.0 if units.system == "NONE" else float(units.scale_length)


def ordered_bones(obj: Any) -> list[Any]:
    """Pose bones, each after its parent."""
    ordered: list[Any] = []
    pending = [bone for bone in obj.pose.bones if not bone.parent][::-1] if obj.pose else []
    children: dict[str, list[Any]] = {}
    for bone in obj.pose.bones if obj.pose else ():
        if bone.parent:
            children.setdefault(bone.parent.name, []).append(bone)
    while pending:
        ordered.append(pending.pop())
        pending += children.get(ordered[-1].name, [])[::-1]
    return ordered


def read_skeleton(obj: Any) -> Skeleton:
    """The object is node 0, and its bones follow."""
    bones = ordered_bones(obj)
    nodes = {bone.name: node for node, bone in enumerate(bones, 1)}
    parents = np.array([-1, *(nodes[bone.parent.name] if bone.parent else 0 for bone in bones)])
    in_object = np.array([np.eye(4), *(bone.bone.matrix_local for bone in bones)])
    rest = np.linalg.inv(in_object[parents]) @ in_object
    rest[0] = obj.parent.matrix_world @ obj.matrix_parent_inverse if obj.parent else np.eye(4)
    holders = [obj, *bones]
    pose = [
        (*h.location, *(*getattr(h, rotation_path(h.rotation_mode)), 0)[:4], *h.scale)
        for h in holders
    ]
    return Skeleton(
        names=tuple(holder.name for holder in holders),
        parents=parents,
        rest=rest,
        tails=np.array([(0, 0, 0), *((0, bone.bone.length, 0) for bone in bones)], float),
        rotation_modes=tuple(holder.rotation_mode for holder in holders),
        pose=np.array(pose, float),
        connected=np.array([False, *(bone.bone.use_connect for bone in bones)]),
        is_object=np.arange(len(holders)) == 0,
    )


def channel_address(skeleton: Skeleton, channel: Channel) -> Address:
    if channel.prop not in ("location", "rotation", "scale"):
        return channel.prop, channel.index
    node = channel.node
    name = (
        rotation_path(skeleton.rotation_modes[node]) if channel.prop == "rotation" else channel.prop
    )
    prefix = "" if skeleton.is_object[node] else bone_path(skeleton.names[node]) + "."
    return prefix + name, channel.index


def _transform_channels(skeleton: Skeleton) -> dict[Address, Channel]:
    channels = (
        Channel(node, prop, index)
        for node, mode in enumerate(skeleton.rotation_modes)
        for prop, count in (("location", 3), ("rotation", component_count(mode)), ("scale", 3))
        for index in range(count)
    )
    return {channel_address(skeleton, channel): channel for channel in channels}


def read_source(binding: Binding, scene: Any) -> Job[Source]:
    """Read the curves of a binding that play, and note those that do not."""
    keys = fingerprint(binding.fcurves)
    skeleton = read_skeleton(binding.object)
    transforms = _transform_channels(skeleton) if binding.owner == binding.object else {}
    bone_nodes = {bone_path(name): node for node, name in enumerate(skeleton.names) if node}
    channels, curves, addresses, kept = [], list[Curve](), [], {}
    unused: dict[str, list[str]] = {}
    other_keys = 0
    frame_range = tuple(binding.curves_in.frame_range)  # Blender looks through all curves for it.
    for stored in _stored_curves(binding):
        if stored is None:
            yield None
            continue
        address, fcurve, keyed = stored
        path, index = address
        value = current_value(binding.owner, address)
        muted = fcurve.mute or (fcurve.group and fcurve.group.mute)
        if value is None or muted or fcurve.is_empty:
            why = "muted" if muted else "no keys" if fcurve.is_empty else "not on this rig"
            unused.setdefault(why, []).append(f"{path}[{index}]")
            other_keys += len(fcurve.keyframe_points)
            continue
        if address in transforms:
            channels.append(transforms[address])
        else:
            node = next((n for p, n in bone_nodes.items() if path.startswith(p)), 0)
            channels.append(Channel(node, path, index))
        curve, why_kept = _read(binding, fcurve, keyed, isinstance(value, float), *frame_range)
        if why_kept:
            kept[len(curves)] = why_kept
        curves.append(curve)
        addresses.append(address)
    if not curves:
        raise IdleActionError(
            f'{binding.action.name}: none of its curves plays on "{binding.object.name}"'
        )

    warnings = tuple(f"Left as it was, {some(paths, 3)}: {why}" for why, paths in unused.items())
    if bpy.app.autoexec_fail:
        warnings += ("This file's scripts are off, so drivers that need them were not measured",)
    fps = scene.render.fps / scene.render.fps_base
    times = _sample_times(binding, curves)
    values = np.empty((len(curves), len(times)))
    for rows in groups_of([len(times)] * len(curves)):
        with np.errstate(all="ignore"):  # A NaN is refused by name once the clip stands.
            values[rows] = curves_at(curves[rows], times)
        yield None
    clip = Clip(binding.action.name, skeleton, tuple(channels), times, values, fps)
    clip = replace(
        clip,
        metres_per_unit=metres_per_unit(scene),
        curves=tuple(curves),
        kept=kept,
        warnings=warnings,
    )
    clip = clip.with_markers((each.name, each.frame) for each in binding.curves_in.pose_markers)
    clip.check_finite()
    return Source(binding, clip, addresses, other_keys, keys)


def _stored_curves(binding: Binding) -> Iterator[tuple[Address, Any, Curve] | None]:
    """Yield each F-curve with its address and its keys, and None wherever a job may pause."""
    addresses = [(fcurve.data_path, fcurve.array_index) for fcurve in binding.fcurves]
    sizes = [len(fcurve.keyframe_points) for fcurve in binding.fcurves]
    for group in groups_of(sizes):
        fcurves = _find(binding, addresses[group])
        yield from zip(addresses[group], fcurves, read_curves(fcurves), strict=True)
        yield None


def current_value(owner: Any, address: Address) -> Any:
    """What a curve animates, or None if there is no such thing."""
    try:
        value = owner.path_resolve(address[0])
        value = value if isinstance(value, float | int | str) else value[address[1]]
    except (ValueError, IndexError, TypeError, KeyError):
        return None
    return value if isinstance(value, float | int | str) else None


def _find(binding: Binding, addresses: list[Address]) -> list[Any]:
    """Look F-curves up afresh, since the user may delete curves while a job pauses."""
    fcurves = binding.fcurves
    found = [fcurves.find(path, index=index) for path, index in addresses] if fcurves else [None]
    if None in found:
        raise KinepackError(f"{binding.action.name}: the action was edited meanwhile")
    return found


def _read(
    binding: Binding, fcurve: Any, curve: Curve, is_float: bool, first: float, last: float
) -> tuple[Curve, str]:
    """Return the curve as it plays, and the reason if it has to stay as it is.

    `curve` has the F-curve's keys, and the frames are the action's ends.
    """
    address = fcurve.data_path, fcurve.array_index

    def play(times: Floats) -> Floats:
        evaluate = _find(binding, [address])[0].evaluate
        return np.fromiter(map(evaluate, times.tolist()), float, len(times))

    if not len(curve) and len(fcurve.sampled_points):
        samples = np.empty((len(fcurve.sampled_points), 2), np.float32)
        fcurve.sampled_points.foreach_get("co", samples.ravel())
        curve = Curve.linear(*samples.T.astype(float))
    elif not len(curve):
        start = np.array([first])
        return replace(Curve.linear(start, play(start)), player=play), "it has no keys"
    if not np.abs(curve.times).max() < MAX_VALUE:
        raise KinepackError(f"{binding.action.name}: a key of {address[0]} is on no real frame")
    if (curve.times[1:] - curve.times[:-1]).min(initial=1) <= 2 * ON_KEY:
        times = merge_times(np.zeros(0), curve.times)
        return replace(Curve.linear(times, play(times)), player=play), "two keys share a frame"

    modifiers = [modifier for modifier in fcurve.modifiers if not modifier.mute]
    repeats = curve.times[0] > first + ON_KEY or curve.times[-1] < last - ON_KEY
    if modifiers or not is_float or curve.interpolation.max() > BEZIER:
        curve = replace(curve, player=play)
    if fcurve.lock or (fcurve.group and fcurve.group.lock):
        return curve, "locked"
    if not is_float and (curve.interpolation[:-1] != CONSTANT).any():
        return curve, "a whole number or a switch"
    for modifier in modifiers:
        if not (_only_adds(modifier) or (modifier.type == "CYCLES" and not repeats)):
            return (
                curve,
                f"its {modifier.type.replace('_', ' ').title()} modifier depends on its keys",
            )
    return curve, ""


def must_stay(fcurve: Any) -> bool:
    """Whether the user has muted or locked a curve, or put a modifier on it that reads its keys."""
    holders = [fcurve, fcurve.group] if fcurve.group else [fcurve]
    modifiers = [each for each in fcurve.modifiers if not each.mute and each.type != "CYCLES"]
    return any(each.mute or each.lock for each in holders) or not all(map(_only_adds, modifiers))


def _only_adds(modifier: Any) -> bool:
    if modifier.type == "NOISE":
        return bool(modifier.blend_type != "MULTIPLY")
    return modifier.type in ("GENERATOR", "FNGENERATOR") and bool(modifier.use_additive)


def _sample_times(binding: Binding, curves: list[Curve]) -> Floats:
    distinct = {curve.times.tobytes(): curve.times for curve in curves}
    keyed = np.concatenate(list(distinct.values()))
    keyed = np.append(keyed, binding.curves_in.frame_range)
    try:
        check_size(np.ptp(keyed) + 1, len(curves))
    except KinepackError as error:
        raise KinepackError(f"{binding.action.name}: {error}") from error
    return with_whole_frames(keyed)
