"""Writes an FBX through Blender's exporter, take by take, and reads it back.

The exporter's own options give one take of the scene's range, or every action on every rig. So
Kinepack stands in for the function that chooses the takes, and leaves the baking to the exporter.
"""

import shutil
import tempfile
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from ...core.arrays import Floats
from ...core.files import replacing
from ...core.jobs import run
from ...core.listing import some
from ..scene.clips import metres_per_unit
from ..scene.temporary import collection_of
from . import bundled
from .contents import (
    Contents,
    differences,
    names_of,
    sampled_frames,
    scene_contents,
    scene_pose,
    things_of,
    used_images,
    used_materials,
)
from .fbx_elements import AIMING
from .model_import import import_fbx
from .omissions import left_behind, omissions
from .staging import ExportStage, instanced_by, scene_objects
from .takes import SAME_FRAME, TAKE_SPAN, SceneTake, distinct

ZERO_FRAME = 1  # Blender's importers put an FBX's time zero on this frame.
FINEST_STEP = 0.1  # Frames.
MOST_PARTS = 5  # Of a frame. Keys of 30, 60 and 120 fps fall on fifths of a frame of 24.
_CAMERA_PATHS = ("lens", "dof.focus_distance")


def export_fbx(path: Path) -> list[str]:
    """Returns notes. Afterwards the written file is open, in place of the one that was."""
    stage = ExportStage(scene_objects())
    takes = [take for take in stage.takes if any(map(_has_tracks, take.movers))]
    notes = [*omissions(stage, _CAMERA_PATHS), *left_behind(stage), *_limits(stage, takes)]
    notes += _link_color_images(stage.with_instanced)
    _pack_images(stage.with_instanced)
    with tempfile.TemporaryDirectory() as folder:
        written = Path(folder, path.name)  # Its name goes into the paths of its textures.
        with bundled.blaming(path, "Blender cannot export it"):
            sampled = {take: sampled_frames(_frames(take)) for take in takes}
            wanted = run(scene_contents(stage, sampled, metres_per_unit(stage.scene)))
            _write(written, stage, takes)
        seconds = {
            take.name: (sampled[take] - stage.zero_frame(take, ZERO_FRAME)) / stage.fps
            for take in takes
        }
        with bundled.blaming(path, "Blender cannot read what it exported"):
            notes += run(differences(wanted, _read_back(written, seconds)))
        with replacing(path) as temporary:
            shutil.copyfile(written, temporary)
    return notes


def _has_tracks(owner: Any) -> bool:
    return owner.id_type in ("OBJECT", "KEY", "CAMERA")


def _limits(stage: ExportStage, takes: list[SceneTake]) -> list[str]:
    notes = []
    if stepped := [f'"{take.name}"' for take in takes if len(take.key_frames[1])]:
        notes.append(f"Steps become ramps of one frame in an FBX: take {some(stepped)}")
    if rigs := [f'"{o.name}"' for obj in stage.objects for o in instanced_by(obj) if o.pose]:
        notes.append(f"Blender writes no rig of an instanced collection to an FBX: {some(rigs)}")
    return notes


def _link_color_images(objects: list[Any]) -> list[str]:
    """The exporter drops an image that reaches the shader through other nodes, such as a tint."""
    changed = []
    for material in used_materials(objects):
        tree = material.node_tree
        for shader in (node for node in tree.nodes if node.type == "BSDF_PRINCIPLED"):
            for socket in (shader.inputs["Base Color"], shader.inputs["Emission Color"]):
                images = _image_nodes_before(socket)
                if len(images) == 1 and socket.links[0].from_node not in images:
                    tree.links.new(images.pop().outputs["Color"], socket)
                    changed.append(f'"{material.name}"')
    if not changed:
        return []
    names = some(sorted(set(changed)))
    return [f"An FBX holds the color image, and not the nodes after it, of material {names}"]


def _image_nodes_before(socket: Any) -> set[Any]:
    found, seen, pending = set(), set[Any](), [socket]
    while pending:
        for node in {link.from_node for link in pending.pop().links} - seen:
            seen.add(node)
            if node.type == "TEX_IMAGE" and node.image:
                found.add(node)
            else:
                pending += node.inputs
    return found


def _pack_images(objects: list[Any]) -> None:
    """The exporter embeds only what is in a file or packed, and one image of each file name."""
    taken = set()
    for image in used_images(objects):
        if not image.size[0] or image.library:
            continue
        if image.source == "GENERATED":
            image.pixels[0] = image.pixels[0]  # Blender packs a made image only once it is changed.
        if image.source in ("FILE", "GENERATED") and not image.packed_file:
            image.pack()
        name = bpy.path.basename(image.filepath)
        if not name:
            suffix = ".jpg" if image.file_format == "JPEG" else f".{image.file_format.lower()}"
            name = bpy.path.clean_name(Path(image.name).stem) + suffix
        while name.lower() in taken:
            name = "_" + name
        taken.add(name.lower())
        if image.packed_file:
            image.filepath_raw = f"//{name}"


def _write(path: Path, stage: ExportStage, takes: list[SceneTake]) -> None:
    disabled = [obj for obj in stage.objects if obj.hide_viewport]

    def bake_takes(_: Any, data: Any) -> tuple[list[Any], set[Any], float, float]:
        stacks = [stack for take in takes if (stack := _bake(exporter, data, stage, take))]
        animated = {
            (element, prop)
            for stack in stacks
            for element, (_, nodes) in stack[1].items()
            for prop in nodes
        }
        # The exporter now writes the pose, and a rig without a skin has no other rest pose.
        for obj in stage.objects:
            if obj.pose and any(obj in take.movers for take in takes):
                obj.data.pose_position = "REST"
        stage.show(stage.scene.frame_current)
        for obj in disabled:  # They were enabled to be baked, and an FBX says that they are not.
            obj.hide_viewport = True
        first = min((stack[4] for stack in stacks), default=0)
        return stacks, animated, first, max((stack[5] for stack in stacks), default=0)

    with (
        stage.set_up(),
        collection_of(stage.objects, stage.scene) as collection,
        bundled.standing_in(
            "io_scene_fbx.export_fbx_bin", "fbx_animations", bake_takes
        ) as exporter,
        bundled.standing_in("io_scene_fbx.fbx_utils", "ObjectWrapper.fbx_object_matrix", _placed),
    ):
        bundled.call(
            "export_scene.fbx",
            path,
            collection=collection.name,
            add_leaf_bones=False,
            bake_anim_simplify_factor=0,
            use_custom_props=True,
            path_mode="COPY",
            embed_textures=True,
        )


def _placed(original: Any, obj: Any, data: Any, *given: Any, **named: Any) -> Any:
    """The exporter turns a camera or a light to FBX's axes, and does not turn its children back."""
    matrix, parent = original(obj, data, *given, **named), obj.parent
    kind = parent.bdata.type if parent and parent.is_object else None
    if kind in AIMING and obj.has_valid_parent(data.objects) and not named.get("global_space"):
        return Matrix.Rotation(-np.pi / 2, 4, AIMING[kind]) @ matrix
    return matrix


def _bake(exporter: Any, data: Any, stage: ExportStage, take: SceneTake) -> Any:
    """The exporter's record of one take: (key, curves, layer's key, name, first and last frame)."""
    frames = _frames(take)
    step = float(frames[1] - frames[0]) if len(frames) > 1 else 1.0
    data = data._replace(
        settings=data.settings._replace(bake_anim_step=step),
        data_cameras={
            o: key for o, key in data.data_cameras.items() if o.bdata.data in take.movers
        },
        data_deformers_shape={
            mesh: shapes
            for mesh, shapes in data.data_deformers_shape.items()
            if mesh.shape_keys in take.movers
        },
    )
    objects = {obj for obj in data.objects if obj.is_object and obj.bdata in take.movers}
    with stage.playing(take):
        baked = exporter.fbx_animations_do(
            data, None, take.first, take.last + 1e-4, True, objects=objects, force_keep=True
        )
    if baked is None:
        return None
    start = take.first - stage.zero_frame(take, ZERO_FRAME)
    ticks = round(start / stage.fps * exporter.FBX_KTIME)
    curves = {}
    for element, (unused, nodes) in baked[1].items():
        # The exporter's keys become the file's identifiers, which must differ between takes.
        own = {
            prop: (f"{key}|{take.name}", _delayed(channels, ticks, take.name), label)
            for prop, (key, channels, label) in nodes.items()
        }
        curves[element] = unused, own
    stack, layer = (f"{baked[place]}|{take.name}" for place in (0, 2))
    return stack, curves, layer, take.name.encode(), *_span(take, stage)


def _span(take: SceneTake, stage: ExportStage) -> tuple[float, float]:
    """The first and last frame that the file states for a take, counted from its time zero."""
    first, last = take.first, take.last
    if take.bindings and (stated := take.bindings[0].action.get(TAKE_SPAN)):
        first, last = (ZERO_FRAME + second * stage.fps for second in stated)
    zero = stage.zero_frame(take, ZERO_FRAME)
    return first - zero, last - zero


def _delayed(channels: dict[str, Any], ticks: int, take: str) -> dict[str, Any]:
    return {
        name: (f"{key}|{take}", default, (times + ticks, values), written)
        for name, (key, default, (times, values), written) in channels.items()
    }


def _frames(take: SceneTake) -> Floats:
    """Those to bake, which must be evenly spaced.

    They are the keys if those are so. Else they are the whole frames, divided as far as it takes
    to have the keys among them, or failing that at least as many as there are frames or keys.
    """
    keys = distinct(np.append(take.key_frames[0], [take.first, take.last]))
    keys = keys[(keys > take.first - SAME_FRAME) & (keys < take.last + SAME_FRAME)]
    gaps, length = np.diff(keys), take.last - take.first
    if len(gaps) and np.ptp(gaps) < 4 * SAME_FRAME and FINEST_STEP < gaps[0] < 1:
        return np.linspace(take.first, take.last, len(keys))
    for parts in range(1, MOST_PARTS + 1):
        if np.abs(keys - np.round(keys * parts) / parts).max() < SAME_FRAME:
            return np.linspace(take.first, take.last, round(length * parts) + 1)
    steps = np.ceil(np.clip(len(gaps), length, MOST_PARTS * length))
    return np.linspace(take.first, take.last, int(steps) + 1)


def _read_back(path: Path, seconds: dict[str, Floats]) -> Contents:
    """With each take's poses at these times."""
    bundled.start_empty()
    import_fbx(path)
    stage = ExportStage(scene_objects())
    for rig in (obj for obj in stage.objects if obj.pose):
        _disconnect_bones(rig)
    lengths, poses = {}, {}
    for take in stage.takes:
        if take.name in seconds:
            lengths[take.name] = (take.last - take.first) / stage.fps
            frames = ZERO_FRAME + seconds[take.name] * stage.fps
            job = stage.sample(take, frames, lambda graph: scene_pose(stage.objects, graph, 1.0))
            poses[take.name] = run(job)
    loaded: Any = bpy.data.images
    images = [names_of(image) for image in loaded if image.packed_file and image.size[0]]
    return Contents(things_of(stage.objects), images, lengths, poses)


def _disconnect_bones(rig: Any) -> None:
    """The importer connects bones that touch, and so ignores the locations that the file has."""
    rig.hide_viewport = False
    bpy.context.view_layer.objects.active = rig  # type: ignore[union-attr]
    bpy.ops.object.mode_set(mode="EDIT")
    for bone in rig.data.edit_bones:
        bone.use_connect = False
    bpy.ops.object.mode_set(mode="OBJECT")
