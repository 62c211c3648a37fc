"""A file's skeleton and clips alone, for a character whose meshes are in another file."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...jobs import Job
from ...listing import some
from ...notes import Notes
from .animations import POINTER, VRM_ANIMATION
from .document import MESHOPT_EXTENSIONS, Document
from .streams import FLOAT

_KEPT_PARTS = ("asset", "scene", "scenes", "cameras", "extras")
_KEPT_EXTENSIONS = (POINTER, VRM_ANIMATION, "KHR_lights_punctual", "KHR_node_visibility")
# How the names start of extensions that have no meaning without meshes.
_MESH_EXTENSIONS = (
    *MESHOPT_EXTENSIONS, "KHR_materials_", "KHR_texture_", "EXT_texture_", "KHR_mesh_", "EXT_mesh_",
    "KHR_draco_",
)  # fmt: skip


def without_mesh_channels(document: Document, notes: Notes) -> Document:
    """Return the document without the channels that glTF allows only where there is a mesh."""
    animations = []
    changed = []
    for number, animation in enumerate(document.json.get("animations", ())):
        kept = [channel for channel in animation["channels"] if not _needs_mesh(channel["target"])]
        if len(kept) < len(animation["channels"]):
            changed.append(f'"{animation.get("name", number)}"')
        samplers = [animation["samplers"][channel["sampler"]] for channel in kept]
        channels = [channel | {"sampler": place} for place, channel in enumerate(kept)]
        if kept:
            animations.append(animation | {"channels": channels, "samplers": samplers})
    if changed:
        notes.add(
            f"Left out with the meshes: how morph targets or materials move in {some(changed)}"
        )
    return replace(document, json=document.json | {"animations": animations})


def _needs_mesh(target: dict[str, Any]) -> bool:
    pointer = target.get("extensions", {}).get(POINTER, {}).get("pointer", "")
    in_mesh = pointer.startswith(("/meshes/", "/materials/")) or "/weights" in pointer
    return target["path"] == "weights" or in_mesh


def without_meshes(document: Document, notes: Notes) -> Job[Document]:
    """Return the nodes, skins and animations alone. A skin tells engines which nodes are bones."""
    source = document.json
    content = {key: source[key] for key in _KEPT_PARTS if key in source}
    content |= _kept_extensions(source) | {"accessors": [], "bufferViews": []}
    views: list[bytes] = []
    numbers: dict[int, int] = {}

    def copied(holder: dict[str, Any], *keys: str) -> dict[str, Any]:
        """Return the holder with the accessors under these keys in views of their own."""
        for index in {holder[key] for key in keys if key in holder} - numbers.keys():
            old = document.item("accessors", index)
            kept = ("count", "type") if old["type"] != "SCALAR" else ("count", "type", "min", "max")
            accessor = {"bufferView": len(views), "componentType": FLOAT}
            numbers[index] = len(views)
            content["accessors"].append(accessor | {key: old[key] for key in kept if key in old})
            content["bufferViews"].append({})
            views.append(document.array(index).astype(np.dtype("<f4")).tobytes())
        return holder | {key: numbers[holder[key]] for key in keys if key in holder}

    dropped = ("mesh", "skin", "weights", "extensions")
    content["nodes"] = [
        {key: value for key, value in node.items() if key not in dropped} | _kept_extensions(node)
        for node in source["nodes"]
    ]
    if "skins" in source:
        content["skins"] = [copied(skin, "inverseBindMatrices") for skin in source["skins"]]
    content["animations"] = []
    for animation in source["animations"]:
        samplers = [copied(sampler, "input", "output") for sampler in animation["samplers"]]
        content["animations"].append(animation | {"samplers": samplers})
        yield None

    for key in ("extensionsUsed", "extensionsRequired"):
        content[key] = [name for name in source.get(key, ()) if name in _KEPT_EXTENSIONS]
    used = source.get("extensionsUsed", ())
    if lost := [name for name in used if not name.startswith(_KEPT_EXTENSIONS + _MESH_EXTENSIONS)]:
        notes.add(f"Left out with the meshes: {some(lost)}")
    return replace(document, json=content, views=views)


def _kept_extensions(holder: dict[str, Any]) -> dict[str, Any]:
    extensions = holder.get("extensions", {})
    kept = {name: value for name, value in extensions.items() if name in _KEPT_EXTENSIONS}
    return {"extensions": kept} if kept else {}
