"""What a scene or a written file holds, in terms by which the two can be compared."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import PurePosixPath
from typing import Any

import bpy
import numpy as np
from scipy.spatial import KDTree

from ...core.arrays import Floats
from ...core.jobs import Job, part
from ...core.lengths import Length
from ...core.listing import some
from ...core.notes import Notes
from .staging import ExportStage, bone_matrices
from .takes import SceneTake

SAMPLED = (0, 0.43, 1)  # Shares of a take's length.
SAMPLED_VERTICES = 400  # Of each mesh.
SAME_POSE = 1e-4  # Of the size of what moves: a tenth of the default tolerance.
AXIS_LENGTH = 0.03  # Of that size: how far out a joint's turn is measured.
Part = tuple[str, str]  # An object's name, and a bone's or "".


@dataclass(frozen=True, eq=False)
class SampledPose:
    """In world space, in metres and with Z up."""

    matrices: dict[Part, Floats]  # (4, 4)
    vertices: dict[str, Floats]  # (vertices, 3), by the object's name


@dataclass(frozen=True, eq=False)
class Contents:
    things: set[tuple[str, str]]  # Each a kind, such as "mesh" or "shape key", and a name.
    images: list[set[str]]  # The names that each goes by.
    seconds: dict[str, float]  # Each take's length.
    poses: dict[str, list[SampledPose]]  # Each take's, on its `sampled_frames`.


def sampled_frames(baked: Floats) -> Floats:
    """A few of the frames that were baked. Between those, a file only interpolates."""
    return baked[np.unique(np.round(np.array(SAMPLED) * (len(baked) - 1)).astype(np.int64))]


def scene_contents(
    stage: ExportStage, takes: dict[SceneTake, Floats], unit: float
) -> Job[Contents]:
    """What a file should hold of these takes, each with its `sampled_frames`.

    `unit` is the metres in one of the scene's units.
    """
    poses = {}
    for done, take in enumerate(takes):
        objects = _decided_by(take, stage)

        def read(graph: Any, objects: list[Any] = objects) -> SampledPose:
            return scene_pose(objects, graph, unit, SAMPLED_VERTICES)

        job = stage.sample(take, takes[take], read)
        poses[take.name] = yield from part(job, done / len(takes), (done + 1) / len(takes))
    seconds = {take.name: (take.last - take.first) / stage.fps for take in takes}
    images = [names_of(image) for image in used_images(stage.with_instanced)]
    return Contents(things_of(stage.objects), images, seconds, poses)


def _decided_by(take: SceneTake, stage: ExportStage) -> list[Any]:
    """The objects that this take moves, except those that also need an idle take."""
    shown = take.movers.union(*(t.movers for t in stage.takes if t.playing))
    idle = frozenset[Any]().union(*(t.movers for t in stage.takes)) - shown
    found = []
    for obj in stage.objects:
        causes, above = {getattr(obj.data, "shape_keys", None), obj.find_armature()}, obj
        while above:
            causes.add(above)
            above = above.parent
        if causes & take.movers and not causes & idle:
            found.append(obj)
    return found


def scene_pose(objects: list[Any], graph: Any, unit: float, most: int | None = None) -> SampledPose:
    """With at `most` so many vertices of each mesh."""
    matrices, vertices = {}, {}
    for obj in objects:
        posed = obj.evaluated_get(graph)
        world = np.diag([unit, unit, unit, 1]) @ np.array(posed.matrix_world)
        if obj.type == "MESH":
            local = np.empty((len(posed.data.vertices), 3), np.float32)
            posed.data.vertices.foreach_get("co", local.ravel())
            corners = np.empty(len(posed.data.loops), np.int32)  # Files drop loose vertices.
            posed.data.loops.foreach_get("vertex_index", corners)
            local = local[corners[:: len(corners) // most + 1]] if most else local
            vertices[obj.name] = local @ world[:3, :3].T + world[:3, 3]
        elif obj.pose:
            for name, matrix in zip(obj.pose.bones.keys(), bone_matrices(posed), strict=True):
                matrices[obj.name, name] = world @ matrix
        elif obj.type in ("EMPTY", "CAMERA", "LIGHT") and not obj.instance_collection:
            matrices[obj.name, ""] = world
    return SampledPose(matrices, vertices)


def things_of(objects: Iterable[Any]) -> set[tuple[str, str]]:
    things = set()
    for obj in objects:
        kind = obj.type.lower() if obj.type in ("MESH", "CAMERA", "LIGHT") else "object"
        things |= {(kind, obj.name), ("object", obj.name)}
        if obj.pose:
            things |= {("bone", bone.name) for bone in obj.data.bones if bone.use_deform}
        if obj.type == "MESH" and obj.data.shape_keys:
            things |= {("shape key", name) for name in obj.data.shape_keys.key_blocks.keys()[1:]}
    return things


def used_materials(objects: Iterable[Any]) -> set[Any]:
    """Those with nodes."""
    materials = {slot.material for obj in objects for slot in obj.material_slots}
    return {material for material in materials if material and material.node_tree}


def used_images(objects: Iterable[Any]) -> list[Any]:
    images = {image for each in used_materials(objects) for image in _images(each.node_tree)}
    return sorted(images, key=lambda image: image.name)


def _images(tree: Any) -> Iterator[Any]:
    for node in tree.nodes:
        if not any(socket.is_linked for socket in node.outputs):
            continue
        if node.type == "TEX_IMAGE" and node.image:
            yield node.image
        elif node.type == "GROUP" and node.node_tree:
            yield from _images(node.node_tree)


def names_of(image: Any) -> set[str]:
    """Exporters name an image after itself or after its file."""
    names = (image.name, bpy.path.basename(image.filepath))
    return {PurePosixPath(name).stem or name for name in names if name}


def note_differences(wanted: Contents, found: Contents, notes: Notes) -> Job[bool]:
    """Note each way in which a written file is not what the scene was. Tell if a pose is off."""
    missing = wanted.things - found.things
    named = {name for kind, name in missing if kind in ("mesh", "camera", "light")}
    missing -= {("object", name) for name in named}
    for kind in sorted({kind for kind, _ in missing}):
        names = sorted(f'"{name}"' for other, name in missing if other == kind)
        notes.add(f"The written file lacks the {kind} {some(names)}")
    # Images that share a texture, as roughness and metalness do, get their names joined.
    written = "\n".join(name for names in found.images for name in names)
    lost = [f'"{min(names)}"' for names in wanted.images if not any(n in written for n in names)]
    if lost:
        notes.add(f"The written file lacks the image {some(lost)}")
    off = {}
    for name, seconds in wanted.seconds.items():
        if name not in found.seconds:
            notes.add(f'The written file lacks the clip "{name}"')
        elif abs(found.seconds[name] - seconds) > 1e-3:
            lengths = f"{found.seconds[name]:.3f} s in the written file, and {seconds:.3f} s"
            notes.add(f'Clip "{name}" lasts {lengths} in the source')
        elif worst := max(map(_farthest, wanted.poses[name], found.poses[name])):
            off[name] = worst
        yield None
    if off:
        name = max(off, key=lambda name: off[name])
        distance, label = off[name]
        others = f", and {len(off) - 1} more clips differ" if len(off) > 1 else ""
        notes.add(
            f"Apart from compression, the written file has {label} up to {Length(distance)} "
            f'from where Blender shows it in clip "{name}"{others}'
        )
        if any(map(_is_stretched, wanted.poses[name])):
            notes.add("The format cannot hold a turned bone under a stretched one exactly")
    return bool(off)


def _is_stretched(pose: SampledPose) -> bool:
    """Whether a bone is scaled unevenly. In its space, its children's matrices then have shear."""
    bones = (matrix for (_, bone), matrix in pose.matrices.items() if bone)
    scales = (np.linalg.norm(matrix[:3, :3], axis=0) for matrix in bones)
    return any(np.ptp(scale) > 10 * SAME_POSE * scale.max() for scale in scales)


def _farthest(wanted: SampledPose, found: SampledPose) -> tuple[float, str] | tuple[()]:
    """The largest distance and what is that far off, or nothing if the poses are the same."""
    heads = [matrix[None, :3, 3] for matrix in wanted.matrices.values()]
    points = np.vstack([np.zeros((0, 3)), *heads, *wanted.vertices.values()])
    if not len(points):
        return ()
    size, distances = float(np.ptp(points, axis=0).max()) or 1.0, []
    for name, bone in wanted.matrices.keys() & found.matrices.keys():
        a, b = (_markers(pose.matrices[name, bone], size) for pose in (wanted, found))
        label = f'bone "{bone}"' if bone else f'"{name}"'
        distances.append((float(np.linalg.norm(a - b, axis=0).max()), label))
    trees: dict[int, KDTree] = {}  # A player may give every mesh the vertices of all.
    for name in wanted.vertices.keys() & found.vertices.keys():
        if len(wanted.vertices[name]) and len(found.vertices[name]):
            # Exporters split and reorder vertices, so each is measured to the nearest.
            own = found.vertices[name]
            if id(own) not in trees:
                trees[id(own)] = KDTree(own, balanced_tree=False)
            tree = trees[id(own)]
            distances.append((float(tree.query(wanted.vertices[name])[0].max()), f'mesh "{name}"'))
    rounding = 16 * float(np.spacing(np.float32(np.abs(points).max())))
    return max((d for d in distances if d[0] > SAME_POSE * size + rounding), default=())


def _markers(matrix: Floats, size: float) -> Floats:
    """(3, 3): a point on each of its axes."""
    lengths = np.linalg.norm(matrix[:3, :3], axis=0)
    axes = matrix[:3, :3] / np.where(lengths > 1e-6, lengths, np.inf)
    return matrix[:3, 3:] + AXIS_LENGTH * size * axes
