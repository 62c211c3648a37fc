"""Puts new tracks in a document's place of the old.

Every accessor and buffer view that stays keeps its number, since extensions that Kinepack does not
know may refer to it. New ones take the numbers that the old animation leaves free.
"""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from .document import WIDTHS, Document
from .tracks import LINEAR, SHORT, Track

# A channel as it is in the JSON, and its new track, or None to leave it as it is.
Channels = list[tuple[dict[str, Any], Track | None]]
_FLOAT, _SHORT = 5126, 5122


def animation_accessors(document: Document) -> set[int]:
    samplers = (s for each in document.json.get("animations", ()) for s in each["samplers"])
    return {sampler[key] for sampler in samplers for key in ("input", "output")}


def with_animations(source: Document, changes: dict[int, Channels]) -> Document:
    """`changes` are by the animation's number."""
    document = Document(source.path, copy.deepcopy(source.json), list(source.views))
    content, pending = document.json, list[tuple[dict[str, Any], Track]]()
    for number, channels in changes.items():
        animation, samplers = content["animations"][number], []
        for channel, track in channels:
            old = animation["samplers"][channel["sampler"]]
            samplers.append(
                {k: v for k, v in old.items() if not track or k in ("extras", "extensions")}
            )
            pending += [(samplers[-1], track)] if track else []
        animation["samplers"] = samplers
        animation["channels"] = [c | {"sampler": n} for n, (c, _) in enumerate(channels)]
    kept = {
        s[k]
        for a in content["animations"]
        for s in a["samplers"]
        for k in ("input", "output")
        if k in s
    }
    free = animation_accessors(source) - kept - set(_other_accessors(content))
    views = _release(document, free)

    view = min(views, default=len(document.views))
    slots, data, known = sorted(free, reverse=True), bytearray(), dict[tuple[bytes, str], int]()

    def add(values: np.ndarray, kind: str, **more: Any) -> int:
        identity = values.tobytes(), kind + repr(sorted(more))
        if identity not in known:
            known[identity] = index = slots.pop() if slots else len(content["accessors"])
            accessor: dict[str, Any] = {
                "bufferView": view,
                "byteOffset": len(data),
                "componentType": _FLOAT,
            }
            accessor |= {"count": values.size // WIDTHS[kind], "type": kind, **more}
            content["accessors"][index : index + 1] = [accessor]
            data.extend(identity[0] + bytes(-values.nbytes % 4))
        return known[identity]

    for sampler, track in pending:
        times = track.times.astype("<f4")
        sampler["input"] = add(times, "SCALAR", min=[float(times[0])], max=[float(times[-1])])
        kind = "SCALAR" if track.path == "weights" else f"VEC{len(track.values)}"
        rows = (
            track.values.T
            if track.slopes is None
            else np.array([track.slopes[0], track.values, track.slopes[1]]).transpose(2, 0, 1)
        )
        if track.short:
            sampler["output"] = add(
                np.rint(rows * SHORT).astype("<i2"), kind, componentType=_SHORT, normalized=True
            )
        else:
            sampler["output"] = add(rows.astype("<f4"), kind)
        if track.interpolation != LINEAR:
            sampler["interpolation"] = track.interpolation
    if data:
        content["bufferViews"][view : view + 1], document.views[view : view + 1] = (
            [{}],
            [bytes(data)],
        )
        views.discard(view)
    _fill(content["accessors"], set(slots), {"componentType": _FLOAT, "count": 1, "type": "SCALAR"})
    _fill(content["bufferViews"], views, {})
    _fill(document.views, views, bytes(4))
    for number in changes:
        _merge_samplers(content["animations"][number])
    return document


def without_animations(source: Document, names: tuple[str, ...]) -> Document:
    animations = source.json.get("animations", [])
    gone: dict[int, Channels] = {
        n: [] for n, each in enumerate(animations) if each.get("name") in names
    }
    document = with_animations(source, gone) if gone else source
    if gone:
        document.json["animations"] = [
            each for each in document.json["animations"] if each["channels"]
        ]
    return document


def _other_accessors(content: dict[str, Any]) -> Iterator[int]:
    for primitive in (p for mesh in content.get("meshes", ()) for p in mesh["primitives"]):
        for attributes in (primitive["attributes"], *primitive.get("targets", ())):
            yield from attributes.values()
        yield primitive.get("indices", -1)
    yield from (skin.get("inverseBindMatrices", -1) for skin in content.get("skins", ()))
    for node in content.get("nodes", ()):
        yield from (
            node.get("extensions", {})
            .get("EXT_mesh_gpu_instancing", {})
            .get("attributes", {})
            .values()
        )


def _release(document: Document, free: set[int]) -> set[int]:
    """Cut the free accessors' bytes out of their views. Returns the views that are left empty."""
    accessors, users = document.json["accessors"], dict[int, list[int]]()
    for index, accessor in enumerate(accessors):
        users.setdefault(accessor.get("bufferView", -1), []).extend([index] * (index not in free))
    sparse = (a["sparse"] for a in accessors if "sparse" in a)
    whole = {each[key]["bufferView"] for each in sparse for key in ("indices", "values")} | {-1}
    touched = {accessors[index].get("bufferView", -1) for index in free} - whole
    for view in touched:
        if "byteStride" not in document.json["bufferViews"][view]:
            data = bytearray()
            for index in users[view]:
                start, size = accessors[index].get("byteOffset", 0), document.byte_size(index)
                accessors[index]["byteOffset"] = len(data)
                data += document.views[view][start : start + size] + bytes(-size % 4)
            document.views[view] = bytes(data)
    return {view for view in touched if not users[view]}


def _fill(items: list[Any], unused: set[int], filler: object) -> None:
    """Drop the unused ones at the end, and make the others as small as is valid."""
    while len(items) - 1 in unused:
        items.pop()
    for index in unused:
        items[index : index + 1] = [filler] * (index < len(items))


def _merge_samplers(animation: dict[str, Any]) -> None:
    numbers: dict[str, int] = {}
    samplers, animation["samplers"] = animation["samplers"], []
    for channel, sampler in zip(animation["channels"], samplers, strict=True):
        channel["sampler"] = numbers.setdefault(repr(sampler), len(numbers))
        if channel["sampler"] == len(animation["samplers"]):
            animation["samplers"].append(sampler)
