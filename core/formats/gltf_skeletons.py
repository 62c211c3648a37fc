"""Finds the skeletons of a glTF file that has no skin, as clip libraries and .vrma files are.

glTF marks a node as a joint only by listing it in a skin. Without one, Blender makes an object of
every joint.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

from ..jobs import run
from ..notes import Notes
from .gltf.document import Document, as_glb, malformed, read_document, without_meshopt

# A skeleton may hold a prop or two. A machine has a mesh for about every node that moves.
ANIMATED_NODES_PER_PROP = 4


def glb_with_skeletons(path: Path, notes: Notes) -> bytes | None:
    """The file as a .glb with a skin for each of its skeletons, or None if it needs none."""
    document = read_document(path)
    with malformed(path):
        skins = [] if document.json.get("skins") else _skins(document)
        if not skins:
            return None
        notes.extend(document.notes)
        plain = run(without_meshopt(document))
        return as_glb(replace(plain, json=plain.json | {"skins": skins}))


def _skins(document: Document) -> list[dict[str, Any]]:
    nodes = document.json.get("nodes", [])
    animated = {
        channel["target"].get("node")
        for animation in document.json.get("animations", ())
        for channel in animation["channels"]
    }
    children = {child for node in nodes for child in node.get("children", ())}
    skins = []
    for root in sorted(set(range(len(nodes))) - children):
        tree = _tree(document, root)
        joints = [number for number in tree if not _shows_something(nodes[number])]
        props = len(tree) - len(joints)
        if root not in animated:  # Then it is the armature, and its idle leaves are no joints.
            below = nodes[root].get("children", ())
            idle = {n for n in below if n not in animated and not nodes[n].get("children")}
            joints = [number for number in joints if number != root and number not in idle]
        if len(joints) > 1 and len(animated.intersection(joints)) > ANIMATED_NODES_PER_PROP * props:
            skins.append({"joints": joints})
    return skins


def _tree(document: Document, root: int) -> list[int]:
    found = {root: None}
    waiting = [root]
    while waiting:
        for child in document.item("nodes", waiting.pop()).get("children", ()):
            if child not in found:
                found[child] = None
                waiting.append(child)
    return list(found)


def _shows_something(node: dict[str, Any]) -> bool:
    return "mesh" in node or "camera" in node or "KHR_lights_punctual" in node.get("extensions", {})
