"""Describes a character to the core, and decides whether Blender has to pose it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.arrays import Floats, Ints
from ...core.jobs import Job
from ...core.measure.body import make_body, rig_size, rigid_bind
from ...core.measure.character import Character
from ...core.measure.scope import discrete_channels
from ...core.measure.sensitivity import probe_samples
from ...core.measure.skin import Skin
from ...core.motion.clip import Clip
from ...core.motion.kinematics import forward
from ...core.pipeline.placement import Placement
from ...core.settings import Settings
from .attachments import attached_by_name, attached_by_response
from .bindings import sharers
from .clips import Source
from .coverage import (
    bones_are_plain,
    followers_are_plain,
    is_only_carried_along,
    is_plain_skinning,
    is_rigid_body,
    matrices_agree,
    rounding_slack,
)
from .dependencies import Dependencies
from .evaluator import PoseReader, RigEvaluator
from .isolation import take_down_scratch_scene
from .placements import placement_of
from .points import GEOMETRY, INSTANCES, JOINTS, PointSet, local_points, point_sets
from .shape_keys import shape_values
from .skins import Part, read_parts, skin_of

NUDGE = 0.01  # Radians, or a share of a channel's range.
# What the actions of one run can share: each rig's parts and skin, and the scene's dependencies.
SkinCache = dict[Any, Any]


@dataclass(frozen=True, eq=False)
class MovedObjects:
    """Everything that one binding's curves move."""

    source: Source
    character: Character
    placement: Placement
    objects: list[Any]
    # The node that each point belongs to, for an object and a kind of its points.
    owners: dict[tuple[Any, int], Ints]
    # Where Blender poses the character for some objects' sake, and the core has the nodes right:
    # those objects. A check of them as the scene plays can then do instead of all that posing.
    uncovered: list[Any] | None = None
    follower_points: int = 0  # How many vertices, at the end of the skin, it does not carry itself.


def dependencies_of(scene: Any, skins: SkinCache) -> Dependencies:
    if scene not in skins:
        skins[scene] = Dependencies()
    found: Dependencies = skins[scene]
    return found


def read_moved_objects(
    source: Source, scene: Any, settings: Settings, skins: SkinCache
) -> Job[MovedObjects]:
    """Find all that the source moves. The character may have Blender pose it."""
    take_down_scratch_scene()
    binding, dependencies = source.binding, dependencies_of(scene, skins)
    obj, others = binding.object, sharers(binding)
    placement = placement_of(binding, scene, source.clip)
    objects = dependencies.followers([obj, binding.owner, *others])
    if objects == [obj] and not (others or placement.is_blended) and is_rigid_body(source):
        vertices = local_points(obj)
        on_object = np.zeros(len(vertices), np.int64)
        skin = Skin(rigid_bind(vertices, on_object, 1), on_object, deformed=False)
        return MovedObjects(
            source, Character(skin), placement, objects, {(obj, GEOMETRY): on_object}
        )
    parts, character = yield from _carried(source, others, scene, skins)
    moved = MovedObjects(
        source, character, placement, objects, {(p.object, GEOMETRY): p.owners for p in parts}
    )
    plain_bones = not others and not placement.is_layer and bones_are_plain(source)
    alone = objects == [obj] and not (parts or obj.parent or _shows_more(obj, placement))
    if plain_bones and alone:
        return moved

    # Where nothing but plain skinning is at work, what held for one action holds for the next.
    key = "covered", binding.owner, settings.shell_length
    skinning_only = (
        plain_bones
        and is_plain_skinning(source, objects)
        and followers_are_plain(source, objects, parts, character, dependencies)
    )
    if skinning_only and key in skins:
        known: MovedObjects = skins[key]
        character = replace(known.character, shape_values=character.shape_values)
        return replace(moved, character=character, owners=known.owners)
    moved = yield from _probed(moved, source, parts, plain_bones, scene, settings, dependencies)
    take_down_scratch_scene()
    if skinning_only and moved.character.evaluate is None:
        skins[key] = moved
    return moved


def _probed(
    moved: MovedObjects,
    source: Source,
    parts: list[Part],
    plain_bones: bool,
    scene: Any,
    settings: Settings,
    dependencies: Dependencies,
) -> Job[MovedObjects]:
    """With all other followers' points, and posed by Blender where the core's pose differs."""
    obj, clip, character, owners = source.binding.object, source.clip, moved.character, moved.owners
    evaluator = RigEvaluator(source, moved.placement, scene, dependencies, moved.objects)
    size = rig_size(clip, character)
    shell = settings.shell_length.in_units(size, clip.metres_per_unit)
    yield None
    sets = point_sets(moved.objects, shell, evaluator.pose(clip.values[:, -1], clip.times[-1]))
    carried = [PointSet(part.object, GEOMETRY) for part in parts]
    extra = [each for each in sets if _is_extra(each, obj, owners)]
    reader = PoseReader(evaluator, obj, clip, carried + extra, [len(p.owners) for p in parts])
    probes = probe_samples(clip)
    values, times = clip.values[:, probes], clip.times[probes]
    world, points = yield from reader.probe(values, times)
    slack = rounding_slack(size, world)
    if extra:
        nudged_world, nudged = yield from reader.probe(values + _nudges(clip), times)
        parts, twins = list(parts), sharers(source.binding)
        for number, each in enumerate(extra, len(carried)):
            if each.object in twins and each.object.pose and each.kind == JOINTS:
                parts.append(attached_by_name(each, clip.skeleton.names))
            else:
                poses = (world, points[number]), (nudged_world, nudged[number])
                parts.append((yield from attached_by_response(each.object, *poses, slack)))
            owners = owners | {(each.object, each.kind): parts[-1].owners}
        skin = skin_of(parts, bool(character.skin and character.skin.deformed))
        character = replace(character, skin=skin, size=size)
        yield None

    count = sum(len(part.owners) for part in parts[len(carried) :])
    moved = replace(moved, character=character, owners=owners, follower_points=count)
    bones_agree = plain_bones and matrices_agree(forward(clip, values).world, world, slack)
    uncovered = None
    if bones_agree:
        differing = yield from _differing(clip, character, parts, probes, points, slack)
        uncovered = []
        for each in moved.objects:
            plain = followers_are_plain(source, [each], parts, character, dependencies)
            if each in differing or not plain:
                uncovered.append(each)
            yield None
        if not uncovered:
            return moved
    elif is_only_carried_along(source) and not sharers(source.binding):
        uncovered = moved.objects
    scale = np.linalg.norm(world[:, 0, :3, -1], axis=0).mean() or 1.0
    character = replace(
        character,
        evaluate=reader.evaluate,
        bones_agree=bones_agree,
        object_scales=np.full(len(clip.skeleton), scale),
        batch=reader.batch,
    )
    return replace(moved, character=character, uncovered=uncovered)


def _nudges(clip: Clip) -> Floats:
    """(channels, 1): a small change to each that moves, with any sign."""
    signs = np.random.default_rng(0).choice([-1, 1], len(clip.channels))
    spans = np.ptp(clip.values, axis=1)
    sizes = NUDGE * np.where(clip.props == "rotation", spans > 0, spans)
    return (signs * sizes * ~discrete_channels(clip))[:, None]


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
    obj, clip = source.binding.object, source.clip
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
    channels = {(source.binding.owner, path): n for n, (path, _) in enumerate(source.addresses)}
    shapes = shape_values([shape for part in parts for shape in part.shapes], channels, clip.times)
    return parts, Character(skin, measured, shape_values=shapes)


def _differing(
    clip: Clip,
    character: Character,
    parts: list[Part],
    probes: Ints,
    points: list[Floats],
    slack: float,
) -> Job[set[Any]]:
    """The objects whose `points` (3, points, probes) the core puts elsewhere than Blender does."""
    found: set[Any] = set()
    if not parts:
        return found
    body = make_body(clip, character, 0.0)
    for column, sample in enumerate(probes):
        yield None
        carried = yield from body.points(clip.values[:, [sample]], clip.times[[sample]])
        start = len(body.owners) - len(body.vertices)
        for part, true in zip(parts, points, strict=True):
            own = carried[:, start : start + len(part.owners), 0]
            if (np.abs(true[:, :, column] - own) > slack).any():
                found.add(part.object)
            start += len(part.owners)
    return found
