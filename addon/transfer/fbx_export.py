"""Writes an FBX. Blender's exporter writes the still scene, and the core adds the takes.

The exporter's own options give one take of the scene's range, or every action on every rig.
"""

import tempfile
from contextlib import ExitStack
from pathlib import Path

import bpy
import numpy as np

from ...core.arrays import Floats
from ...core.exchange.fbx.method import KnownFromBlender, compress_document, prune_document
from ...core.files import write_bytes
from ...core.formats.fbx.document import document_bytes, parse_document
from ...core.formats.fbx.elements import Document
from ...core.formats.fbx.meshes import read_meshes
from ...core.formats.fbx.new_takes import ANIMATION_KINDS
from ...core.formats.fbx.nodes import (
    AIMS,
    ROTATION,
    SCALING,
    TRANSLATION,
    affine,
    aim_of,
    as_matrices,
)
from ...core.formats.fbx.scene import scene_of
from ...core.jobs import Job, part, run
from ...core.listing import some
from ...core.motion import rotations
from ...core.motion.transforms import Transforms, in_space_of
from ...core.notes import Notes
from ...core.report import Report
from ..scene.clips import metres_per_unit
from ..scene.temporary import collection_of, setting
from . import bundled
from .baking import Baker, baked_frames
from .contents import (
    Contents,
    SampledPose,
    note_differences,
    sampled_frames,
    scene_contents,
)
from .fbx_images import color_images_linked, embed_images
from .fbx_takes import ExportedScene, frame_offset, write_take
from .omissions import note_left_behind, note_omissions
from .staging import ExportStage, instanced_by, scene_objects
from .takes import SceneTake

BAKING_SHARE = 0.3  # Of the progress bar. The rest is for reducing.


def export_fbx_job(
    shown: Path, baker: Baker, only: str | None = None
) -> Job[tuple[bytes, list[Report]]]:
    """Bake and reduce the baker's stage. Its settings are those of `fbx_settings`."""
    stage = baker.stage
    document = yield from part(bake_fbx(shown, baker), 0, BAKING_SHARE)
    settings, tolerances = baker.remaining()
    cameras = (obj for obj in stage.with_instanced if obj.type == "CAMERA")
    unit = metres_per_unit(stage.scene)
    known = KnownFromBlender(
        tolerances={bone: length for (_, bone), length in tolerances.items()},
        focus_distances={obj.name: obj.data.dof.focus_distance * unit for obj in cameras},
        frame_offsets={take.name: frame_offset(take) for take in stage.takes},
    )
    job = compress_document(document, settings, only, baker.notes, known)
    return (yield from part(job, BAKING_SHARE, 1))


def export_fbx(path: Path) -> list[str]:
    """Write the whole scene with no loss, and return the notes."""
    baker = Baker(ExportStage(scene_objects()), Notes())
    document = run(bake_fbx(path, baker))
    prune_document(document)
    write_bytes(path, document_bytes(document))
    note_left_behind(baker.stage, baker.notes)
    return list(baker.notes)


def bake_fbx(shown: Path, baker: Baker) -> Job[Document]:
    """Return a file with a key on every sample, which messages call `shown`.

    The first step is the call into Blender's exporter, the only one that cannot be cut short.
    """
    stage = baker.stage
    kinds = ("OBJECT", "KEY", "CAMERA")
    takes = [take for take in stage.takes if any(o.id_type in kinds for o in take.movers)]
    data = _export_still(shown, stage, takes, baker.notes)
    yield None
    document = parse_document(data, shown)
    scene = _exported_scene(document, stage)
    _correct_still(scene)
    embed_images(scene.file.objects, stage.with_instanced)
    scene = _exported_scene(document, stage)
    for done, take in enumerate(takes):
        shares = 0.9 * done / len(takes), 0.9 * (done + 1) / len(takes)
        yield from part(write_take(scene, take, baker), *shares)
    scene.file.objects.update_counts(ANIMATION_KINDS if takes else ())
    document = parse_document(document_bytes(document), shown)
    yield None

    note_omissions(stage, baker.notes, [key for take in takes for key in scene.other_tracks(take)])
    if rigs := [f'"{o.name}"' for obj in stage.objects for o in instanced_by(obj) if o.pose]:
        baker.notes.add(f"Blender writes no rig of an instanced collection to an FBX: {some(rigs)}")
    sampled = {take: sampled_frames(baked_frames(take)) for take in takes}
    wanted = yield from part(scene_contents(stage, sampled, metres_per_unit(stage.scene)), 0.9, 1)
    found = yield from _contents(_exported_scene(document, stage), sampled)
    yield from note_differences(wanted, found, baker.notes)
    return document


def _exported_scene(document: Document, stage: ExportStage) -> ExportedScene:
    file = scene_of(document)
    scale = metres_per_unit(stage.scene) / file.metres_per_unit
    return ExportedScene(file, stage.with_instanced, scale)


def _export_still(shown: Path, stage: ExportStage, takes: list[SceneTake], notes: Notes) -> bytes:
    with ExitStack() as undo:
        path = Path(undo.enter_context(tempfile.TemporaryDirectory()), "still.fbx")
        undo.enter_context(bundled.blaming(shown, "Blender cannot export it"))
        undo.enter_context(color_images_linked(stage.with_instanced, notes))
        undo.enter_context(stage.set_up())
        collection = undo.enter_context(collection_of(stage.objects, stage.scene))
        # The exporter writes the pose, and a rig without a skin has no other rest pose.
        for rig in (obj for obj in stage.objects if obj.pose):
            if any(rig in take.movers for take in takes):
                undo.enter_context(setting(rig.data, "pose_position", "REST"))
        bpy.context.evaluated_depsgraph_get()
        bundled.call(
            "export_scene.fbx",
            path,
            collection=collection.name,
            add_leaf_bones=False,
            bake_anim=False,
            use_custom_props=True,
            path_mode="STRIP",
        )
        return path.read_bytes()


def _correct_still(scene: ExportedScene) -> None:
    """Mend what the exporter could not know, or gets wrong."""
    nodes = scene.file.nodes
    for node, (obj, bone) in scene.joints.items():
        model = nodes.models[node]
        if obj.hide_viewport and not bone:  # It was enabled to be exported.
            model.set_property("Visibility", "Visibility", "A", "D", 0.0)
        parent = nodes.parents[node]
        if parent >= 0 and nodes.models[parent].subtype in AIMS:
            # It turns a camera or a light to FBX's axes, and does not turn their children back.
            local = in_space_of(nodes.at_rest[[parent]], nodes.at_rest[[node]])
            parts = Transforms.of(aim_of(nodes.models[parent]) @ local)
            turn = rotations.to_matrices("QUATERNION", parts.rotation.T[[3, 0, 1, 2]])
            degrees = np.degrees(rotations.from_matrices("XYZ", turn)[:3, 0])
            own = {TRANSLATION: parts.translation[0], ROTATION: degrees, SCALING: parts.scale[0]}
            for name, values in own.items():
                model.set_property(name, name, "A", "DDD", *values.tolist())


def _contents(scene: ExportedScene, sampled: dict[SceneTake, Floats]) -> Job[Contents]:
    """Return what the file holds, as the core plays it on these frames of the scene."""
    file = scene.file
    models = file.nodes.models
    own = {node: joint for node, joint in scene.joints.items() if not scene.is_instance(node)}
    meshes = [mesh for mesh in read_meshes(file) if mesh.node in own]
    things = {("bone", bone) if bone else ("object", obj.name) for obj, bone in own.values()}
    things |= {(models[node].subtype.lower(), obj.name) for node, (obj, _) in own.items()}
    things |= {("shape key", stage.channel.name) for mesh in meshes for stage in mesh.stages}
    images = [{v.name} for v in file.objects.of_kind("Video") if v.element.value_of("Content")]

    by_name = {take.name: take for take in file.takes if take.curves}
    seconds = {
        name: (take.span[1] - take.span[0]) / file.clock.fps for name, take in by_name.items()
    }
    poses: dict[str, list[SampledPose]] = {}
    to_metres = affine(np.eye(3) * file.metres_per_unit)
    for take in (each for each in sampled if each.name in by_name):
        frames = sampled[take]
        values: dict[tuple[int, str], Floats] = {}
        for each in [*(other for other in sampled if other.playing), take]:  # As the scene has it.
            if each.name in by_name:
                values |= by_name[each.name].values(frames + frame_offset(each))
        worlds = to_metres @ as_matrices(file.nodes.pose(values, len(frames)))
        for sample, world in enumerate(worlds.swapaxes(0, 1)):
            matrices = {
                (obj.name, bone): world[node] @ aim_of(models[node])
                for node, (obj, bone) in own.items()
            }
            vertices = {own[m.node][0].name: m.posed(world, values, sample) for m in meshes}
            poses.setdefault(take.name, []).append(SampledPose(matrices, vertices))
            yield None
    return Contents(things, images, seconds, poses)
