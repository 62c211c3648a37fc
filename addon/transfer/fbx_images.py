"""Gets the images of materials into an exported FBX, and leaves the scene's own as they are."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from ...core.formats.fbx.objects import Objects
from ...core.listing import some
from ...core.notes import Notes
from .contents import used_images, used_materials

ALPHA_DEPTHS = (32, 128)  # The bits of a pixel, in an image that has an alpha channel.


@contextmanager
def color_images_linked(objects: list[Any], notes: Notes) -> Iterator[None]:
    """The exporter drops an image that reaches the shader through other nodes, such as a tint."""
    changed = set()
    with ExitStack() as undo:
        for material in used_materials(objects):
            tree = material.node_tree
            for shader in (node for node in tree.nodes if node.type == "BSDF_PRINCIPLED"):
                for socket in (shader.inputs["Base Color"], shader.inputs["Emission Color"]):
                    images = _image_nodes_before(socket)
                    if len(images) == 1 and socket.links[0].from_node not in images:
                        undo.callback(tree.links.new, socket.links[0].from_socket, socket)
                        tree.links.new(images.pop().outputs["Color"], socket)
                        changed.add(f'"{material.name}"')
        yield
    if changed:
        names = some(sorted(changed))
        notes.add(f"An FBX holds the color image, and not the nodes after it, of material {names}")


def _image_nodes_before(socket: Any) -> set[Any]:
    found = set()
    seen: set[Any] = set()
    pending = [socket]
    while pending:
        for node in {link.from_node for link in pending.pop().links} - seen:
            seen.add(node)
            if node.type == "TEX_IMAGE" and node.image:
                found.add(node)
            else:
                pending += node.inputs
    return found


def embed_images(file: Objects, objects: list[Any]) -> None:
    """Put each image into the file, under a name of its own. Readers unpack them by that name."""
    images = {image.name: image for image in used_images(objects)}
    taken = set()
    for video in (each for each in file.of_kind("Video") if each.name in images):
        name, content = _as_file(images[video.name])
        while name.lower() in taken:
            name = "_" + name
        taken.add(name.lower())
        if content:
            video.set_child("Content", "R", content)
        video.set_property("Path", "KString", "", "S", name.encode())
        textures = [each for each, _ in file.targets(video) if each.kind == "Texture"]
        for holder in (video, *textures):
            holder.set_child("Filename" if holder is video else "FileName", "S", name.encode())
            holder.set_child("RelativeFilename", "S", name.encode())


def _as_file(image: Any) -> tuple[str, bytes]:
    """Return the name and the content of an image's file. A missing one has no content."""
    name = bpy.path.basename(image.filepath)
    stem = bpy.path.clean_name(Path(name or image.name).stem)
    if image.size[0] and (image.source == "GENERATED" or image.is_dirty):
        return stem + ".png", _as_png(image)
    if image.packed_file:
        suffix = "jpg" if image.file_format == "JPEG" else image.file_format.lower()
        return name or f"{stem}.{suffix}", image.packed_file.data
    with suppress(OSError):
        return name, Path(bpy.path.abspath(image.filepath, library=image.library)).read_bytes()
    return name, b""


def _as_png(image: Any) -> bytes:
    pixels = np.empty(len(image.pixels), np.float32)
    image.pixels.foreach_get(pixels)
    copy: Any = bpy.data.images.new(
        "Kinepack image", *image.size, alpha=image.depth in ALPHA_DEPTHS
    )
    try:
        copy.pixels.foreach_set(pixels)
        copy.pack()
        return bytes(copy.packed_file.data)
    finally:
        bpy.data.images.remove(copy)
