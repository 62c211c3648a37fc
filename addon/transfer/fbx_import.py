"""Imports an FBX. Blender's importer brings the meshes and rigs, and the core plays the takes.

That importer joins keys with straight lines, skips lone axes, ignores inherit types and splits
layers, so its actions are not the file's motion.
"""

import tempfile
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from ...core.arrays import Floats
from ...core.formats.fbx.document import is_older_fbx, read_document
from ...core.formats.fbx.meshes import Mesh, read_meshes
from ...core.formats.fbx.nodes import affine, as_matrices
from ...core.formats.fbx.scene import read_scene
from ...core.formats.fbx.still import still_copy
from ...core.formats.fbx.takes import Take
from ...core.lengths import Length
from ...core.notes import Notes
from ..scene import compat
from ..scene.bindings import owners, players
from ..scene.temporary import evaluated
from . import bundled
from .contents import SAME_POSE, SAMPLED
from .fbx_actions import Action, ActionWriter
from .fbx_joints import SHELL_METRES, ImportedJoint, ImportedJoints, shell_gaps
from .takes import TAKE_NAME

MAX_CHECKED_TAKES = 8  # On the meshes too. More would seldom show more, and a dense skin is slow.


def import_fbx(path: Path, notes: Notes) -> None:
    """Import into an empty file. An owner plays its first take, and has the others stashed."""
    if is_older_fbx(path) and _has_newer_importer():
        return _import_older_version(path, notes)
    file = read_scene(path)
    _import_still(path)
    render: Any = bpy.context.scene.render  # type: ignore[union-attr]
    render.fps = max(round(file.clock.fps), 1)
    render.fps_base = render.fps / file.clock.fps

    joints = ImportedJoints(file)
    writer = ActionWriter(joints)
    meshes = read_meshes(file)
    written: list[Action] = []
    for number, take in enumerate(each for each in file.takes if each.curves):
        actions, worst_frame = writer.write(take, notes)
        for owner, action, slot in actions:
            compat.assign(owner.animation_data_create(), action, slot)
        frames = np.round(np.interp(SAMPLED, (0, 1), take.span))
        frames = np.append(np.clip(frames, *take.span), worst_frame)
        _check(joints, meshes if number < MAX_CHECKED_TAKES else [], take, frames, notes)
        for owner, _, _ in actions:
            owner.animation_data.action = None
        joints.rest()
        writer.rest()
        written += actions
    for owner, action, slot in written:
        if owner.animation_data.action:
            _stash(owner, action, slot)
        else:
            compat.assign(owner.animation_data, action, slot)
    bpy.context.scene.frame_set(1)  # type: ignore[union-attr]


def _has_newer_importer() -> bool:
    return "fbx_import" in dir(bpy.ops.wm)


def _import_still(path: Path) -> None:
    """Use the older importer, whose names scripts know, and else that of Blender 4.5 on."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "still.fbx")
        copy.write_bytes(still_copy(read_document(path)))
        try:
            bundled.call("import_scene.fbx", copy, use_image_search=False)
        except RuntimeError:
            if not _has_newer_importer():
                raise
            bundled.start_empty()
            bundled.call("wm.fbx_import", copy)
            if not bpy.data.objects:
                raise


def _import_older_version(path: Path, notes: Notes) -> None:
    bundled.call("wm.fbx_import", path)
    if not bpy.data.objects:
        raise RuntimeError("it found nothing in the file")
    by_name = {(o.id_type, o.name): o for obj in bpy.data.objects for o in owners(obj)}
    for action in bpy.data.actions:
        for slot, kind in compat.slots(action):
            owner = by_name.get((kind, slot[2:]))
            if owner and all(player.action != action for player in players(owner)):
                _stash(owner, action, slot)
    notes.add(
        "This FBX is older than version 7, so errors count from how Blender's importer plays it"
    )


def _stash(owner: Any, action: Any, slot: str) -> None:
    """Keep an action that is not playing in a muted NLA track, so that it is known whose it is."""
    track = owner.animation_data_create().nla_tracks.new()
    track.name = action.get(TAKE_NAME, action.name)
    track.mute = True
    compat.assign(track.strips.new(action.name, int(action.frame_range[0]), action), action, slot)


def _check(
    joints: ImportedJoints, meshes: list[Mesh], take: Take, frames: Floats, notes: Notes
) -> None:
    """Have Blender play a take, and name what it shows farthest from where the file has it."""
    scene: Any = bpy.context.scene
    values = take.values(frames)
    pose = joints.file.nodes.pose(values, len(frames))
    wanted = joints.wanted(pose)
    worlds = affine(np.eye(3) * joints.file.metres_per_unit) @ as_matrices(pose)
    shown = {joint.node: joint.obj for joint in joints.all if joint.obj.type == "MESH"}
    # The bones and the meshes tell how large the character is.
    places = [worlds[:, 0, :3, 3][joints.file.nodes.is_bone]]
    gaps: list[tuple[float, str]] = []
    with ExitStack() as undo:
        for obj in bpy.data.objects:
            undo.enter_context(evaluated(obj, scene))
        for sample, frame in enumerate(frames.tolist()):
            scene.frame_set(int(frame // 1), subframe=frame % 1)
            graph = bpy.context.evaluated_depsgraph_get()
            gaps += _joint_gaps({j: own[sample] for j, own in wanted.items()}, graph)
            for mesh in (each for each in meshes if each.node in shown):
                true = mesh.posed(worlds[:, sample], values, sample)
                found = _vertices(shown[mesh.node].evaluated_get(graph))
                if len(found) == len(true):
                    distance = float(np.linalg.norm(found - true, axis=1).max())
                    gaps.append((distance, f'mesh "{shown[mesh.node].name}"'))
                    places.append(true - true.mean(axis=0))
    size = max((float(np.ptp(each, axis=0).max()) for each in places if len(each)), default=0)
    rounding = 16 * float(np.spacing(np.float32(np.abs(worlds[..., 3]).max(initial=0))))
    distance, label = max(gaps, default=(0.0, ""))
    if distance > SAME_POSE * max(size, SHELL_METRES) + rounding:
        notes.add(
            f'Blender cannot show take "{take.name}" exactly: {label} is up to {Length(distance)} '
            "from where the file has it, and errors count from there"
        )


def _joint_gaps(wanted: dict[ImportedJoint, Floats], graph: Any) -> Iterator[tuple[float, str]]:
    for joint, matrix in wanted.items():
        posed = joint.obj.evaluated_get(graph)
        found = np.array(posed.matrix_world)
        if joint.bone:
            found = found @ np.array(posed.pose.bones[joint.bone].matrix)
        yield float(shell_gaps(matrix[None], found[None])[0]), f'"{joint.bone or joint.obj.name}"'


def _vertices(posed: Any) -> Floats:
    local = np.empty((len(posed.data.vertices), 3), np.float32)
    posed.data.vertices.foreach_get("co", local.ravel())
    world = np.array(posed.matrix_world)
    return local @ world[:3, :3].T + world[:3, 3]
