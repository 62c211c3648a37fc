"""The animations of a glTF file, with whatever in them moves a node or a morph target."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from ...errors import FileError
from ...jobs import Job
from .document import Document
from .scene import PROPS
from .tracks import Track, read_track

POINTER, VRM_ANIMATION = "KHR_animation_pointer", "VRMC_vrm_animation"
_NODE_POINTER = re.compile(r"/nodes/(\d+)/(translation|rotation|scale|weights)(?:/(\d+))?")
_MESH_POINTER = re.compile(r"/meshes/(\d+)/weights(?:/(\d+))?")


@dataclass(frozen=True, eq=False)
class Animation:
    name: str
    tracks: list[Track]  # Those that may be reduced.
    channels: list[int]  # The number of each one's channel in the file.
    # What other channels move. These stay as they are in the file, but play along when measuring.
    fixed: list[Track]
    other_channels: int = 0  # How many there are, including those that move nothing.

    @property
    def played(self) -> list[Track]:
        """All the tracks, with the fixed ones last."""
        return [*self.tracks, *self.fixed]


def read_animations(document: Document) -> Job[list[Animation]]:
    animations = []
    signals = _signal_nodes(document)
    for number, entry in enumerate(document.json.get("animations", ())):
        name = str(entry.get("name", f"Animation {number}"))
        tracks = []
        channels = []
        fixed = list[Track]()
        for index, channel in enumerate(entry["channels"]):
            target = channel["target"]
            sampler = entry["samplers"][channel["sampler"]]
            if "node" not in target or target["path"] not in PROPS:
                fixed += _pointed_at(document, target, sampler, name)
            elif target["node"] in signals:
                fixed.append(read_track(document, target["node"], target["path"], sampler, name))
            else:
                tracks.append(read_track(document, target["node"], target["path"], sampler, name))
                channels.append(index)
            yield None
        _check_targets(document, name, [*tracks, *fixed])
        others = len(entry["channels"]) - len(tracks)
        animations.append(Animation(name, tracks, channels, fixed, others))
    return animations


def _signal_nodes(document: Document) -> set[int]:
    """In a .vrma, the nodes whose values are an expression's weight or the gaze, not a place."""
    vrm = document.json.get("extensions", {}).get(VRM_ANIMATION, {})
    kinds = (vrm.get("expressions", {}).get(kind, {}) for kind in ("preset", "custom"))
    signals = [vrm.get("lookAt", {}), *(each for kind in kinds for each in kind.values())]
    return {signal["node"] for signal in signals if "node" in signal}


def _pointed_at(
    document: Document, target: dict[str, Any], sampler: dict[str, Any], name: str
) -> Iterator[Track]:
    pointer = target.get("extensions", {}).get(POINTER, {}).get("pointer", "")
    if found := _NODE_POINTER.fullmatch(pointer):
        nodes = [int(found[1])]
        path = found[2]
        index = found[3]
    elif found := _MESH_POINTER.fullmatch(pointer):
        path = "weights"
        index = found[2]
        nodes = [
            number
            for number, node in enumerate(document.json["nodes"])
            if node.get("mesh") == int(found[1]) and "weights" not in node
        ]
    else:
        return
    for node in nodes:
        yield replace(read_track(document, node, path, sampler, name), first_index=int(index or 0))


def _check_targets(document: Document, name: str, tracks: list[Track]) -> None:
    targets = set()
    for track in tracks:
        target = (track.node, track.path, track.first_index)
        has_matrix = "matrix" in document.item("nodes", track.node) and track.path != "weights"
        if target in targets or has_matrix:
            raise FileError(
                document.path, f"{name}: node {track.node} is animated twice, or has a matrix"
            )
        targets.add(target)
