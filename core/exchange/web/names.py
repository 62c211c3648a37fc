"""The names by which a .kpk finds the nodes and morph targets of a glTF file.

They are the names that Blender's importer gives, so a clip fits the character in Blender too. For
a node that no name tells apart, the .kpk also holds a path, which the player follows.
"""

from collections import Counter
from collections.abc import Iterable
from typing import Any

from ...arrays import Ints
from ...formats.gltf.document import Document


def unique_names(document: Document, nodes: Iterable[int]) -> dict[int, str]:
    """Name these glTF nodes. Where a name repeats, the later ones get a number."""
    names: dict[int, str] = {}
    taken: set[str] = set()
    for node in nodes:
        wanted = _own_name(document, node).replace("\0", "") or f"Node_{node}"
        name = wanted
        repeats = 0
        while name in taken:
            repeats += 1
            name = f"{wanted}.{repeats:03}"
        names[node] = name
        taken.add(name)
    return names


def paths_to(document: Document, parents: Ints, nodes: Iterable[int]) -> dict[int, list[Any]]:
    """Give a path, as docs/format.md defines it, to each of these nodes that needs one."""
    names = [_own_name(document, node) for node in range(len(parents))]
    counts = Counter(names)
    scenes = document.json.get("scenes", ())
    roots = {root: scene["nodes"] for scene in scenes for root in scene.get("nodes", ())}

    def path_to(node: int) -> list[Any]:
        steps: list[Any] = []
        while node >= 0 and not (names[node] and counts[names[node]] == 1):
            parent = int(parents[node])
            siblings = roots.get(node, [node])
            if parent >= 0:
                siblings = document.item("nodes", parent)["children"]
            later = siblings[siblings.index(node) + 1 :]
            steps.append([names[node], sum(names[other] == names[node] for other in later)])
            node = parent
        return [names[node] if node >= 0 else None, *reversed(steps)]

    paths = {node: path_to(node) for node in nodes}
    return {node: path for node, path in paths.items() if len(path) > 1}


def weight_property(document: Document, node: int, target: int) -> str:
    """Give the data path of the shape key that a node's morph target is in Blender."""
    entry = document.item("nodes", node)
    extras = document.item("meshes", entry["mesh"]).get("extras") if "mesh" in entry else None
    listed = extras.get("targetNames") if isinstance(extras, dict) else None
    name = f"target_{target}"
    if isinstance(listed, list) and target < len(listed) and listed.count(listed[target]) == 1:
        name = str(listed[target]).replace("\0", "")
    escaped = name.replace("\\", "\\\\").replace('"', '\\"')
    return f'key_blocks["{escaped}"].value'


def _own_name(document: Document, node: int) -> str:
    return str(document.item("nodes", node).get("name") or "")
