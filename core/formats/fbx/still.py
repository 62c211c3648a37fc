"""Makes the copy of an FBX file from which Blender's importer takes the meshes and the rigs.

The copy is binary, which every Blender reads, and has no animation. Its nodes and shapes are marked
with their identifiers, because Blender changes names that are too long or occur twice.
"""

import os
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np

from .binary import binary_bytes
from .elements import NAME_SEPARATOR, Document
from .meshes import shapes_of
from .new_takes import ANIMATION_KINDS
from .nodes import PIVOTS, TRANSLATION, Nodes, affine
from .objects import FbxObject, text_of
from .scene import Scene, scene_of

NODE_MARK = "kinepack_node"  # The custom property that holds a node's number.


def shape_mark(shape: FbxObject) -> str:
    """Return the name that a shape has in the copy."""
    return f"kinepack_shape_{shape.id}"


def still_copy(document: Document) -> bytes:
    """Return the copy's content. The document is used up."""
    scene = scene_of(document)
    objects = scene.objects
    objects.remove([each for kind in ANIMATION_KINDS for each in objects.of_kind(kind)])
    for number, model in enumerate(scene.nodes.models):
        model.set_property(NODE_MARK, "int", "U", "I", number)
        _remove_pivots(scene.nodes, number)
    for channel in objects.of_kind("Deformer"):
        if channel.subtype == "BlendShapeChannel":
            _mark_shapes(scene, channel)
    for kind in ("Video", "Texture"):
        for image in objects.of_kind(kind):
            _make_path_absolute(image, document.path.absolute().parent)
    return binary_bytes(replace(document, footer=document.footer or bytes(176)))


def _remove_pivots(nodes: Nodes, node: int) -> None:
    """Blender's newer importer would move a node's origin to its pivot, and add helpers."""
    if not any(nodes.defaults[name][:, node].any() for name in PIVOTS):
        return
    model, parent = nodes.models[node], nodes.parents[node]
    above = nodes.at_rest[parent] if parent >= 0 else affine(nodes.to_z_up)
    place = (np.linalg.pinv(above) @ nodes.at_rest[node])[:3, 3]
    model.set_property(TRANSLATION, TRANSLATION, "A", "DDD", *place.tolist())
    for name in PIVOTS:
        model.set_property(name, "Vector3D", "", "DDD", 0.0, 0.0, 0.0)


def _mark_shapes(scene: Scene, channel: FbxObject) -> None:
    """Blender's importer refuses in-betweens, so each becomes a channel of its own."""
    objects = scene.objects
    shapes = list(shapes_of(scene, channel).values())
    for shape in shapes:
        _rename(shape, shape_mark(shape))
    if len(shapes) == 1:
        _rename(channel, shape_mark(shapes[0]))
        return
    deformers = [each for each, _ in objects.targets(channel)]
    objects.remove([channel])
    for shape in shapes:
        own = objects.add("Deformer", "SubDeformer", shape_mark(shape), "BlendShapeChannel")
        own.set_child("FullWeights", "d", np.array([100.0]))
        objects.connect(shape, own)
        for deformer in deformers:
            objects.connect(own, deformer)


def _rename(target: FbxObject, name: str) -> None:
    identifier, full_name, subtype = target.element.values[:3]
    class_name = full_name.partition(NAME_SEPARATOR)[2]
    target.element.change("LSS", identifier, name.encode() + NAME_SEPARATOR + class_name, subtype)


def _make_path_absolute(image: FbxObject, folder: Path) -> None:
    """The copy lies in another folder, so an image beside the original must be named in full."""
    full_name = "FileName" if image.element.child("FileName") else "Filename"
    stated = (text_of(image.element.value_of(name)) for name in ("RelativeFilename", full_name))
    paths = [PureWindowsPath(each) for each in stated if each and "\0" not in each]
    if not paths:
        return
    candidates = [folder / each.as_posix() for each in paths]
    # As Blender does, look for an image that has moved in the folders beside the file.
    subfolders = sorted(filter(os.path.isdir, folder.glob("*")))
    candidates += [each / paths[0].name for each in (folder, *subfolders)]
    found = next(filter(os.path.isfile, candidates), candidates[0])
    image.set_child("RelativeFilename", "S", b"")
    image.set_child(full_name, "S", os.fsencode(found))
