"""Describes a character to the core, and decides whether Blender has to pose it."""

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints, norms
from ...core.jobs import Job, run
from ...core.measure.body import VERTEX, make_body, rig_size, rigid_bind
from ...core.measure.character import Character
from ...core.measure.sensitivity import probe_samples
from ...core.motion.clip import Clip
from ...core.motion.kinematics import forward
from ...core.settings import Settings
from .bindings import sharers
from .clips import Source
from .coverage import bones_are_plain, followers_are_plain, matrices_agree, rounding_slack
from .dependencies import Dependencies
from .evaluator import RigEvaluator
from .placements import Placement, placement_of
from .points import GEOMETRY, INSTANCES, PointSet, joint_matrices, point_sets, read_points
from .shape_keys import shape_values
from .skins import Part, read_parts, skin_of
from .stage import restore_scene

BATCH_SECONDS, LARGEST_BATCH = 0.03, 8  # Of poses between two pauses.
# What the actions of one run can share: each rig's parts and skin, and the scene's dependencies.
SkinCache = dict[Any, Any]


@dataclass(frozen=True, eq=False)
class Cast:
    """Everything that one binding's curves move."""

    character: Character
    placement: Placement
    objects: list[Any]
    # The node that each point belongs to, for an object and a kind of its points.
    owners: dict[tuple[Any, int], Ints]


def dependencies_of(scene: Any, skins: SkinCache) -> Dependencies:
    if scene not in skins:
        skins[scene] = Dependencies()
    found: Dependencies = skins[scene]
    return found


def read_character(source: Source, scene: Any, settings: Settings, skins: SkinCache) -> Character:
    """All at once. In a job that must not hold the window, use `read_cast`."""
    return run(read_cast(source, scene, settings, skins)).character


def read_cast(source: Source, scene: Any, settings: Settings, skins: SkinCache) -> Job[Cast]:
    """Call `restore_scene` when done with the character, which may have Blender pose it."""
    restore_scene()
    binding, clip, dependencies = source.take, source.clip, dependencies_of(scene, skins)
    obj, others = binding.object, sharers(binding)
    placement = placement_of(binding, clip, scene)
    objects = dependencies.followers([obj, binding.owner, *others])
    parts, character = yield from _carried(source, others, scene, skins)
    owners = {(part.object, GEOMETRY): part.owners for part in parts}
    plain_bones = not others and not placement.is_layer and bones_are_plain(source)
    if (
        plain_bones
        and objects == [obj]
        and not (parts or obj.parent or _shows_more(obj, placement))
    ):
        return Cast(character, placement, objects, owners)

    evaluator = RigEvaluator(source, placement, scene, dependencies, objects)
    size = rig_size(clip, character)
    shell = settings.shell_length.in_units(size, clip.metres_per_unit)
    sets = point_sets(objects, shell, evaluator.pose(clip.values[:, -1], clip.times[-1]))
    carried = [PointSet(part.object, GEOMETRY) for part in parts]
    extra = [each for each in sets if _is_extra(each, obj, owners)]
    reader = _Reader(evaluator, obj, clip, carried + extra)
    probes = probe_samples(clip)
    world, points = yield from reader.probe(probes, [len(part.owners) for part in parts])
    if extra:
        parts = list(parts)
        for each, own in zip(extra, points[len(carried) :], strict=True):
            parts.append((yield from _attached(each, own, world, clip, each.object in others)))
            owners[each.object, each.kind] = parts[-1].owners
        skin = skin_of(parts, bool(character.skin and character.skin.deformed))
        character = replace(character, skin=skin, size=size)
        yield None

    slack = rounding_slack(size, world)
    own = forward(clip, clip.values[:, probes]).world
    bones_agree = plain_bones and matrices_agree(own, world, slack)
    plain = bones_agree and followers_are_plain(source, objects, parts, character, dependencies)
    if not (plain and (yield from _skin_agrees(clip, character, probes, points, slack))):
        scale = np.linalg.norm(world[:, 0, :3, -1], axis=0).mean() or 1.0
        character = replace(
            character,
            evaluate=reader.evaluate,
            bones_agree=bones_agree,
            object_scales=np.full(len(clip.skeleton), scale),
            batch=reader.batch,
        )
    restore_scene()
    return Cast(character, placement, objects, owners)


def _shows_more(obj: Any, placement: Placement) -> bool:
    """Whether an object that nothing follows may yet move in a way that its joints do not show."""
    return placement.is_blended or obj.type not in ("ARMATURE", "EMPTY") or obj.is_instancer


def _is_extra(points: PointSet, obj: Any, carried: dict[tuple[Any, int], Ints]) -> bool:
    """Whether neither the core's own joints nor a carried part stands for these points."""
    if points.kind == INSTANCES:
        return True
    if (points.object, GEOMETRY) in carried and points.object.type != "ARMATURE":
        return False
    return points.object != obj or points.kind == GEOMETRY


def _carried(
    source: Source, others: list[Any], scene: Any, skins: SkinCache
) -> Job[tuple[list[Part], Character]]:
    """The character as far as the core can pose it: its skin, and what hangs from its bones."""
    obj, clip = source.take.object, source.clip
    names, key = clip.skeleton.names, (obj, *others)
    if key not in skins:
        parts = []
        for each in key:
            parts += yield from read_parts(each, names, scene, dependencies_of(scene, skins))
        deformed = any(p.object.type == "MESH" and p.object.find_armature() == obj for p in parts)
        skins[key] = parts, skin_of(parts, deformed)
        yield None
    parts, skin = skins[key]
    measured = None
    if skin and skin.deformed and any(bone.use_deform for bone in obj.data.bones):
        measured = np.array([False, *(obj.data.bones[name].use_deform for name in names[1:])])
    channels = {(source.take.owner, path): n for n, (path, _) in enumerate(source.addresses)}
    shapes = shape_values([shape for part in parts for shape in part.shapes], channels, clip.times)
    return parts, Character(skin, measured, shape_values=shapes)


class _Reader:
    """Reads the nodes and the points off Blender's pose."""

    def __init__(self, evaluator: RigEvaluator, obj: Any, clip: Clip, sets: list[PointSet]) -> None:
        self._evaluator, self._object, self._clip, self._sets = evaluator, obj, clip, sets
        places = {name: n for n, name in enumerate(obj.pose.bones.keys())} if obj.pose else {}
        self._order = [-1, *(places[name] for name in clip.skeleton.names[1:])]
        self._counts: list[int] = []
        self.batch = LARGEST_BATCH

    def probe(self, samples: Ints, counts: list[int]) -> Job[tuple[Floats, list[Floats]]]:
        """The source's world matrices, and each set's points (3, points, samples).

        `counts` are those of the first sets. The others are as long as on the last sample.
        """
        poses, seconds = [], np.inf
        for sample in samples:
            start = time.perf_counter()
            poses.append(self._pose(self._clip.values[:, sample], self._clip.times[sample]))
            seconds = min(seconds, time.perf_counter() - start)
            yield None
        self.batch = int(np.clip(BATCH_SECONDS / (seconds + 1e-6), 1, LARGEST_BATCH))
        self._counts = counts + [len(points) for points in poses[-1][1][len(counts) :]]
        world, vertices = self._stacked(poses)
        return world, np.split(vertices, np.cumsum(self._counts), axis=1)[:-1]

    def evaluate(self, values: Floats, times: Floats) -> tuple[Floats, Floats]:
        return self._stacked([self._pose(*each) for each in zip(values.T, times, strict=True)])

    def _pose(self, values: Floats, time: float) -> tuple[Floats, list[Floats]]:
        depsgraph = self._evaluator.pose(values, time)
        world = joint_matrices(self._object, depsgraph)[self._order]
        return world, read_points(self._sets, depsgraph)

    def _stacked(self, poses: list[tuple[Floats, list[Floats]]]) -> tuple[Floats, Floats]:
        """NaN where Blender has other points than it had, so that they follow their nodes."""
        vertices = np.full((len(poses), sum(self._counts), 3), np.nan)
        starts = np.cumsum([0, *self._counts])[:-1]
        for sample, (_, sets) in enumerate(poses):
            for points, start, count in zip(sets, starts, self._counts, strict=True):
                if len(points) == count:
                    vertices[sample, start : start + count] = points
        world = np.array([world for world, _ in poses])
        return world.transpose(2, 1, 3, 0), vertices.transpose(2, 1, 0)


def _attached(
    each: PointSet, points: Floats, world: Floats, clip: Clip, plays_too: bool
) -> Job[Part]:
    """Binds each of a follower's points (3, points, probes) to the node that it keeps nearest to.

    The joints of a rig that plays the same curves belong to the nodes of their own names.
    """
    names, count = clip.skeleton.names, points.shape[1]
    owners, local, least = np.zeros(count, int), np.zeros((count, 3)), np.full(count, np.inf)
    nodes = np.arange(len(names))
    if plays_too and each.object.pose and each.bones is not None and each.local is not None:
        bones = each.object.pose.bones.keys()
        own = np.array([names.index(name, 1) if name in names[1:] else 0 for name in bones] + [0])
        owners, local, nodes = own[each.bones], each.local, nodes[:0]
    for node in nodes:
        matrices = world[:, node]
        at_last = np.linalg.pinv(matrices[:, :3, -1]) @ (points[..., -1] - matrices[:, 3:, -1])
        carried = np.einsum("ijs,jn->ins", matrices[:, :3], at_last) + matrices[:, None, 3]
        strays = np.sqrt(np.nan_to_num(norms(points - carried))).sum(axis=1)
        nearer = strays < least
        owners[nearer], local[nearer], least[nearer] = node, at_last.T[nearer], strays[nearer]
        yield None
    return Part(each.object, rigid_bind(local, owners, len(names)), owners)


def _skin_agrees(
    clip: Clip, character: Character, probes: Ints, points: list[Floats], slack: float
) -> Job[bool]:
    if not points:
        return True
    yield None
    body = make_body(clip, character, 0.0)
    carried = yield from body.points(clip.values[:, probes], clip.times[probes])
    return not (np.abs(np.hstack(points) - carried[:, body.kinds == VERTEX]) > slack).any()
