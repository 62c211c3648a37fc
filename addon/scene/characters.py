"""Describes a character to the core, and decides whether Blender has to pose it."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.jobs import run
from ...core.measure.body import VERTEX, make_body, rig_size, rigid_bind
from ...core.measure.character import Character
from ...core.motion.kinematics import forward
from ...core.settings import Settings
from .bindings import sharers
from .clips import Source
from .evaluator import RigEvaluator
from .shape_keys import shape_values
from .skins import Part, read_parts, skin_of, world_points

PROBES = 4
# The core's pose counts as Blender's within this share of the rig's size, plus rounding.
AGREEMENT = 2e-5
SkinCache = dict[Any, list[Part]]


def read_character(source: Source, scene: Any, settings: Settings, skins: SkinCache) -> Character:
    """`skins` saves reading the same skin for each of a rig's actions."""
    obj, clip = source.take.object, source.clip
    names, others = clip.skeleton.names, sharers(source.take)
    if obj not in skins:
        skins[obj] = read_parts(obj, scene, names)
    parts = skins[obj] + [part for other in others for part in read_parts(other, scene, names)]
    deformed = _is_skinned(obj, parts)
    measured = None
    if deformed and any(bone.use_deform for bone in obj.data.bones):
        measured = np.array([False, *(obj.data.bones[name].use_deform for name in names[1:])])
    channels = {(source.take.owner, path): n for n, (path, _) in enumerate(source.addresses)}
    shapes = shape_values([shape for part in parts for shape in part.shapes], channels, clip.times)
    character = Character(skin_of(parts, deformed), measured, shape_values=shapes)
    size = rig_size(clip, character)
    shell = settings.shell_length.in_units(size, clip.metres_per_unit)
    joints = [_joint_points(other, names, shell, _is_skinned(other, parts)) for other in others]
    character = replace(character, skin=skin_of(parts + [part for part, _ in joints], deformed))
    if not (parts or others or obj.parent or _has_rig_logic(source) or _is_layered(source)):
        return character

    evaluator = RigEvaluator(source, others, scene)

    def evaluate(values: Floats, times: Floats) -> tuple[Floats, Floats]:
        world = np.empty((len(times), len(names), 3, 4))
        vertices = np.full(
            (len(times), len(character.skin.owners) if character.skin else 0, 3), np.nan
        )
        for sample, time in enumerate(times):
            depsgraph, start = evaluator.pose(values[:, sample], time), 0
            world[sample] = _world_matrices(obj, names, depsgraph)
            posed = [_posed(part, depsgraph) for part in parts]
            for part, local in joints:
                matrices = _world_matrices(part.object, names, depsgraph)[part.owners]
                posed.append(np.einsum("nij,nj->ni", matrices[:, :, :3], local) + matrices[:, :, 3])
            for points in posed:
                vertices[sample, start : start + len(points)] = points
                start += len(points)
        return world.transpose(2, 1, 3, 0), vertices.transpose(2, 1, 0)

    probes = np.unique(np.linspace(0, len(clip.times) - 1, PROBES).astype(int))
    world, vertices = evaluate(clip.values[:, probes], clip.times[probes])
    own = forward(clip, clip.values[:, probes]).world
    slack = AGREEMENT * size + 8 * np.spacing(np.float32(np.abs(world[:, :, 3]).max()))
    scale = np.linalg.norm(world[:, 0, :3, -1], axis=0).mean() or 1.0
    bones_agree = not (others or _has_rig_logic(source)) and (
        np.abs(world - own)[:, :, 3].max() <= slack
        and np.abs(world - own)[:, :, :3].max() <= 5 * AGREEMENT * np.abs(own[:, :, :3]).max()
    )
    only_shapes = shapes and (shapes.channels >= 0).sum() == len(clip.channels)
    modelled = shapes and (source.take.owner == obj or only_shapes)
    if bones_agree and modelled and not _drives_skin(source, parts):
        body = make_body(clip, character, 0.0)
        carried = run(body.points(clip.values[:, probes], clip.times[probes]))
        if not (np.abs(vertices - carried[:, body.kinds == VERTEX]) > slack).any():
            return character
    scales = np.full(len(names), scale)
    return replace(
        character, evaluate=evaluate, bones_agree=bool(bones_agree), object_scales=scales
    )


def _is_skinned(obj: Any, parts: list[Part]) -> bool:
    return any(part.object.type == "MESH" and part.object.find_armature() == obj for part in parts)


def _joint_points(
    rig: Any, names: tuple[str, ...], shell: float, skinned: bool
) -> tuple[Part, Floats]:
    """The shell and tail points of another rig that plays the same curves."""
    radius = shell / (np.abs(rig.matrix_world.to_scale()).mean() or 1)
    around = np.vstack([np.eye(3), -np.eye(3)]) * radius
    local, owners = [] if rig.pose else [*around], [] if rig.pose else [0] * 6
    for node, name in enumerate(names):
        if node and rig.pose and name in rig.pose.bones:
            tail = [] if skinned else [np.array([0, rig.data.bones[name].length, 0])]
            local += [*around, *tail]
            owners += [node] * (6 + len(tail))
    points, nodes = np.array(local).reshape(-1, 3), np.array(owners, int)
    return Part(rig, rigid_bind(points, nodes, len(names)), nodes), points


def _world_matrices(obj: Any, names: tuple[str, ...], depsgraph: Any) -> Floats:
    """(nodes, 3, 4)."""
    posed = obj.evaluated_get(depsgraph)
    matrices = np.tile(np.eye(4), (len(names), 1, 1))
    if posed.pose:
        flat = np.empty((len(posed.pose.bones), 4, 4), np.float32)
        posed.pose.bones.foreach_get("matrix", flat.ravel())
        places = {name: place for place, name in enumerate(posed.pose.bones.keys())}
        order = [places.get(name, 0) for name in names[1:]]
        matrices[1:] = flat[order].transpose(0, 2, 1)
    return (np.array(posed.matrix_world) @ matrices)[:, :3]


def _posed(part: Part, depsgraph: Any) -> Floats:
    """NaN where Blender has no points to give: a disabled object, or a changing vertex count."""
    if part.object.evaluated_get(depsgraph).is_evaluated and not part.object.hide_viewport:
        points = world_points(part.object, depsgraph)
        if len(points) == len(part.owners):
            return points
    return np.full((len(part.owners), 3), np.nan)


def _has_drivers(block: Any) -> bool:
    return bool(block and block.animation_data and len(block.animation_data.drivers))


def _has_rig_logic(source: Source) -> bool:
    """Whatever could bend the pose on a frame that no probe falls on."""
    obj = source.take.object
    bones = obj.pose.bones if obj.pose else ()
    deltas = (*obj.delta_location, *obj.delta_rotation_euler, *obj.delta_rotation_quaternion[1:])
    return (
        any(len(holder.constraints) for holder in (obj, *bones))
        or _has_drivers(obj)
        or _has_drivers(obj.data)
        or any(deltas)
        or any(scale != 1 for scale in obj.delta_scale)
        or any(path.startswith("delta_") for path, _ in source.addresses)
        or any(
            not (b.bone.use_inherit_rotation and b.bone.use_local_location)
            or b.bone.inherit_scale != "FULL"
            for b in bones
        )
        or any(_moves(above) for above in _ancestors(obj))
    )


def _ancestors(obj: Any) -> list[Any]:
    return [obj.parent, *_ancestors(obj.parent)] if obj.parent else []


def _moves(obj: Any) -> bool:
    data = obj.animation_data
    playing = data and (data.action or data.drivers or not all(t.mute for t in data.nla_tracks))
    return bool(playing or len(obj.constraints))


def _is_layered(source: Source) -> bool:
    data = source.take.owner.animation_data
    return bool(data) and (
        data.action_blend_type != "REPLACE"
        or data.action_influence != 1
        or not all(track.mute for track in data.nla_tracks)
    )


def _drives_skin(source: Source, parts: list[Part]) -> bool:
    obj = source.take.object
    bendy = obj.pose and any(b.use_deform and b.bbone_segments > 1 for b in obj.data.bones)
    keys = [getattr(part.object.data, "shape_keys", None) for part in parts if not part.shapes]
    return bool(parts) and bool(
        bendy
        or any(key and key.animation_data for key in keys)
        or any(part.object != obj and _moves(part.object) for part in parts)
    )
