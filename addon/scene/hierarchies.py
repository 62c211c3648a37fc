"""Reads animated objects that are parented to each other as one skeleton, as bones would be."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.jobs import Job
from ...core.measure.body import rig_size, rigid_bind
from ...core.measure.character import Character
from ...core.measure.sensitivity import probe_samples
from ...core.measure.skin import Skin
from ...core.motion.clip import Clip
from ...core.motion.kinematics import forward
from ...core.motion.skeleton import Skeleton
from ...core.pipeline.hierarchy import joined_clip
from .bindings import sharers
from .clips import Source, read_skeleton
from .coverage import ancestors, hierarchy_is_plain, matrices_agree, rounding_slack
from .dependencies import Dependencies
from .isolation import take_down_scratch_scene
from .placements import placement_of
from .playback import scene_playing
from .points import has_geometry, joint_matrices, local_points


def find_hierarchies(
    sources: Sequence[Source], scene: Any, dependencies: Dependencies
) -> Job[list[list[Source]]]:
    """Groups of actions that move one tree of objects by parenting, which nothing else moves."""
    animated = {source.binding.object for source in sources}
    by_top: dict[Any, list[Source]] = {}
    for source in sources:
        line = [source.binding.object, *ancestors(source.binding.object)]
        by_top.setdefault([obj for obj in line if obj in animated][-1], []).append(source)
    found = []
    for top, group in by_top.items():
        if 1 < len(group) == len({source.binding.object for source in group}):
            plain = hierarchy_is_plain(top, group, dependencies)
            for source in group:
                plain = plain and _plays_as_keyed(source, scene)
                yield None
            if plain:
                found.append(group)
    return found


def _plays_as_keyed(source: Source, scene: Any) -> bool:
    """Alone, on its own frames, and standing still past its ends."""
    placement = placement_of(source.binding, scene, source.clip)
    return (
        placement.plays
        and not (placement.in_strip or placement.is_blended or placement.is_retimed)
        and not any(curve.player or curve.extrapolates for curve in source.clip.as_curves())
        and not sharers(source.binding)
    )


def read_hierarchy(
    sources: Sequence[Source], scene: Any, dependencies: Dependencies
) -> Job[tuple[Clip, Character] | None]:
    """One clip with the channels of all, in order. None if Blender poses the objects otherwise."""
    objects = dependencies.followers(source.binding.object for source in sources)
    objects.sort(key=lambda obj: len(ancestors(obj)))
    nodes = {obj: node for node, obj in enumerate(objects)}
    moved = [nodes[source.binding.object] for source in sources]
    clips = [source.clip for source in sources]
    clip = yield from joined_clip(clips, moved, _joined_skeleton(nodes))
    actions = {source.binding: source.binding.curves_in for source in sources}
    isolated = scene_playing(actions, objects, scene, dependencies)
    probes, poses = probe_samples(clip), []
    for time in clip.times[probes]:
        depsgraph = isolated.at(time)
        poses.append([joint_matrices(obj, depsgraph)[-1] for obj in objects])
        yield None
    depsgraph = isolated.at(clip.times[0])
    shapes = [
        local_points(obj.evaluated_get(depsgraph)) if has_geometry(obj) else np.zeros((0, 3))
        for obj in objects
    ]
    take_down_scratch_scene()
    yield None

    owners = np.repeat(np.arange(len(objects)), [len(points) for points in shapes])
    skin = Skin(rigid_bind(np.vstack(shapes), owners, len(objects)), owners, deformed=False)
    world = np.array(poses).transpose(2, 1, 3, 0)
    character = Character(skin if len(owners) else None)
    size = rig_size(clip, character)
    own = forward(clip, clip.values[:, probes]).world
    if not matrices_agree(own, world, rounding_slack(size, world)):
        return None
    return clip, replace(character, size=size)


def _joined_skeleton(nodes: dict[Any, int]) -> Skeleton:
    single = [read_skeleton(obj) for obj in nodes]
    rest = [single[0].rest[0], *(np.array(obj.matrix_parent_inverse) for obj in list(nodes)[1:])]
    return Skeleton(
        names=tuple(obj.name for obj in nodes),
        parents=np.array([nodes.get(obj.parent, -1) for obj in nodes]),
        rest=np.array(rest),
        tails=np.zeros((len(nodes), 3)),
        rotation_modes=tuple(obj.rotation_mode for obj in nodes),
        pose=np.vstack([skeleton.pose for skeleton in single]),
        connected=np.zeros(len(nodes), bool),
        is_object=np.ones(len(nodes), bool),
    )
