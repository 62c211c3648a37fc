"""Turns the nodes and meshes of an FBX file into a skeleton and a skin.

The channels are FBX's own, so a fitted curve can go back into the file as it is. A node of the
core is a rest matrix, a translation, a rotation and a scale, in that order. Where an FBX node has
something between those, such as a pre-rotation or a pivot, it becomes a chain of up to four.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...formats.fbx.meshes import (
    SHAPE_PERCENT,
    Mesh,
    ShapeStage,
    camera_of,
    camera_view,
    read_meshes,
)
from ...formats.fbx.nodes import (
    PIVOTS,
    POST_ROTATION,
    PRE_ROTATION,
    ROTATION,
    SCALING,
    TRANSFORM,
    TRANSLATION,
    Nodes,
    affine,
    turn_matrices,
)
from ...formats.fbx.scene import Scene
from ...jobs import Job
from ...listing import some
from ...measure.meshes import FOCUS_DISTANCE, MorphTarget, skin_of
from ...measure.skin import Skin
from ...motion.skeleton import POSE_SLOTS, Skeleton
from ...notes import Notes

# The core's name for each property of a node that can be fitted, and the factor to its unit.
CHANNELS = {
    TRANSLATION: ("location", 1.0),
    ROTATION: ("rotation", np.pi / 180),
    SCALING: ("scale", 1.0),
}


@dataclass(frozen=True, eq=False)
class Rig:
    """What all the takes of a file share. An FBX node is called a model here, as in the file."""

    scene: Scene
    skeleton: Skeleton
    models: Ints  # (nodes,): the model that each node is a part of
    ends: Ints  # (models,): the last node of each, which is where the model is
    holders: dict[str, Ints]  # (models,) for each of CHANNELS: the node that has it, or -1
    moved: Mask  # (models,): those that some take can move
    skin: Skin | None  # The meshes that can move, and the corners of cameras' views.
    skin_without_cameras: Skin | None
    stages: list[ShapeStage]  # The shapes of both skins.
    shape_owners: dict[int, int]  # The model that each blend shape channel deforms, by identifier.


def make_rig(
    scene: Scene, notes: Notes, focus_distances: Mapping[str, float] | None = None
) -> Job[Rig]:
    """`focus_distances` has those that are known, in metres, by the name of the camera's node."""
    nodes = scene.nodes
    tracks = [track for take in scene.takes for track in take.tracks]
    moved = np.zeros(len(nodes), bool)
    translated = np.zeros(len(nodes), bool)
    for track in tracks:
        model = nodes.numbers.get(track.target.id)
        if model is not None and track.name in TRANSFORM:
            moved[model] = True
            translated[model] |= track.name == TRANSLATION and not track.is_still
    for model, parent in enumerate(nodes.parents.tolist()):
        moved[model] |= parent >= 0 and moved[parent]
    skeleton, models, holders = _skeleton(nodes, translated)
    ends = np.searchsorted(models, np.arange(len(nodes)), "right") - 1
    yield None

    shaped = {track.target for track in tracks if track.name == SHAPE_PERCENT}
    meshes = [
        mesh
        for mesh in read_meshes(scene)
        if moved[mesh.vertices.nodes].any() or any(each.channel in shaped for each in mesh.stages)
    ]
    views = _camera_views(scene, moved, focus_distances or {})
    plain = yield from _skin(meshes, ends, len(skeleton))
    skin = (yield from _skin(meshes + views, ends, len(skeleton))) if views else plain
    stages = [stage for mesh in meshes for stage in mesh.stages]
    owners = {stage.channel.id: mesh.node for mesh in meshes for stage in mesh.stages}
    if names := [f'"{nodes.models[m.node].name}"' for m in meshes if m.is_dual_quaternion]:
        notes.add(f"The dual quaternion skin of {some(names)} is measured as a linear one")
    _note_unplayed(scene, moved, notes)
    return Rig(scene, skeleton, models, ends, holders, moved, skin, plain, stages, owners)


def _skeleton(nodes: Nodes, translated: Mask) -> tuple[Skeleton, Ints, dict[str, Ints]]:
    """Return the skeleton, the model of each of its nodes, and the `Rig.holders`."""
    names: list[str] = []
    models: list[int] = []
    parents: list[int] = []
    rests: list[Floats] = []
    ends = np.zeros(len(nodes), np.int64)
    holders: dict[str, Ints] = {name: np.full(len(nodes), -1, np.int64) for name in CHANNELS}
    for model, parent in enumerate(nodes.parents.tolist()):
        chain = _chain(nodes, model, bool(translated[model]))
        for place, (rest, held) in enumerate(chain):
            name = nodes.models[model].name
            for each in held:
                holders[each][model] = len(names)
            parents.append(len(names) - 1 if place else ends[parent] if parent >= 0 else -1)
            names.append(name if place == len(chain) - 1 else f"{name} (pivot {place + 1})")
            models.append(model)
            rests.append(rest if parents[-1] >= 0 else affine(nodes.to_z_up) @ rest)
        ends[model] = len(names) - 1

    orders = tuple(nodes.orders[model] for model in models)
    tails = np.zeros((len(names), 3))
    skeleton = Skeleton.at_rest(tuple(names), np.array(parents), np.array(rests), tails, orders)
    for name in (ROTATION, SCALING):
        prop, factor = CHANNELS[name]
        slots = POSE_SLOTS[prop] + np.arange(3)
        skeleton.pose[holders[name][:, None], slots] = factor * nodes.defaults[name].T
    return replace(skeleton, is_object=~nodes.is_bone[models]), np.array(models), holders


def _chain(nodes: Nodes, model: int, is_translated: bool) -> list[tuple[Floats, list[str]]]:
    """Return a model's nodes, each as its rest matrix and the properties that it holds.

    A location counts from the model's own translation, which is in the first rest matrix.
    """
    own = {name: values[:, model] for name, values in nodes.defaults.items()}
    turn_offset, turn_pivot, scale_offset, scale_pivot = (own[name] for name in PIVOTS)
    start = affine(shift=own[TRANSLATION] + turn_offset + turn_pivot)
    pre_rotation = affine(turn_matrices(own[PRE_ROTATION]))
    if not own[PRE_ROTATION].any():
        chain = [(start, [TRANSLATION, ROTATION])]
    elif is_translated:
        chain = [(start, [TRANSLATION]), (pre_rotation, [ROTATION])]
    else:
        chain = [(start @ pre_rotation, [ROTATION])]
    to_scale_pivot = scale_offset + scale_pivot - turn_pivot
    if own[POST_ROTATION].any() or to_scale_pivot.any():
        post_rotation = affine(turn_matrices(own[POST_ROTATION]).T)
        chain.append((post_rotation @ affine(shift=to_scale_pivot), []))
    chain[-1][1].append(SCALING)
    if scale_pivot.any():
        chain.append((affine(shift=-scale_pivot), []))
    return chain


def _camera_views(scene: Scene, moved: Mask, focus_distances: Mapping[str, float]) -> list[Mesh]:
    views = []
    for node in np.flatnonzero(moved).tolist():
        model = scene.nodes.models[node]
        if camera := camera_of(scene, model):
            metres = focus_distances.get(model.name, FOCUS_DISTANCE)
            views.append(camera_view(scene, node, camera, metres / scene.metres_per_unit))
    return views


def _skin(meshes: list[Mesh], ends: Ints, node_count: int) -> Job[Skin | None]:
    binds = []
    morphs: list[MorphTarget] = []
    first_vertex = 0
    for mesh in meshes:
        vertices = replace(mesh.vertices, nodes=ends[mesh.vertices.nodes])
        binds.append(vertices.bind(vertices.positions, 4, node_count))
        for offsets in vertices.targets:
            morphs.append((len(morphs), first_vertex, vertices.bind(offsets, 3, node_count)))
            yield None
        first_vertex += len(vertices.positions)
    return (yield from skin_of(binds, morphs, node_count)) if binds else None


def _note_unplayed(scene: Scene, moved: Mask, notes: Notes) -> None:
    """Name what would move nodes in the program that made the file, and is not played here."""
    constraints = [each for each in scene.objects.of_kind("Constraint") if each.number("Active")]
    if names := [f'"{each.name}"' for each in constraints]:
        notes.add(f"What constraints add to the motion is not measured: {some(names)}")
    aimed = []
    for node, model in enumerate(scene.nodes.models):
        for target, name in scene.objects.sources(model, "Model"):
            if name == "LookAtProperty" and moved[[node, scene.nodes.numbers[target.id]]].any():
                aimed.append(f'"{model.name}"')
    if aimed:
        notes.add(f"The turn toward a look-at target is not measured: {some(aimed)}")
