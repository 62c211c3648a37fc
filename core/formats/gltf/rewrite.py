"""Puts new tracks in a document's place of the old.

Accessors and buffer views are referred to by number. Those that the old animation leaves unused are
taken out, and the rest renumbered, only if Kinepack knows every extension in the file. Otherwise
all that stay keep their numbers, and the new ones take the numbers that fall free.
"""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from ...jobs import Job
from .document import MESHOPT, MESHOPT_EXTENSIONS, Document, byte_size_of, packing_of
from .meshes import DRACO, INSTANCING
from .streams import FLOAT, KeyStore
from .tracks import LINEAR, Track

# By a channel's number: its new track, or None if it goes. Other channels stay as they are.
Changes = dict[int, Track | None]
Reference = tuple[dict[str, Any], str]  # An object of the JSON, and its key that holds a number.
# How the names start of extensions that refer to no accessor or view, or only as handled here.
_KNOWN_EXTENSIONS = (
    *MESHOPT_EXTENSIONS, DRACO, INSTANCING, "KHR_materials_", "KHR_texture_", "EXT_texture_",
    "KHR_lights_punctual", "KHR_mesh_quantization", "KHR_animation_pointer", "KHR_node_visibility",
    "KHR_xmp", "VRM", "MSFT_texture_dds",
)  # fmt: skip
_COPIED = ("meshes", "skins", "nodes", "images", "bufferViews")


def with_animations(
    source: Document, changes: dict[int, Changes], packed: bool
) -> Job[tuple[Document, dict[int, int]]]:
    """`changes` are by the animation's number, and so are the bytes that each then takes."""
    content = source.json | {
        key: copy.deepcopy(source.json[key]) for key in _COPIED if key in source.json
    }
    yield None
    # Both of meshopt's extensions read these streams, so the file need not require a second one.
    store = KeyStore(packed, next(filter(source.uses, MESHOPT_EXTENSIONS), MESHOPT))
    new: list[Reference] = []
    used: dict[int, set[int]] = {number: set() for number in changes}
    content["animations"] = []
    old = list[Reference]()
    for number, animation in enumerate(source.json["animations"]):
        animation = dict(animation)
        content["animations"].append(animation)
        if number in changes:
            samplers = _rewrite(animation, changes[number], store)
        else:
            animation["samplers"] = [dict(sampler) for sampler in animation["samplers"]]
            samplers = [(sampler, False) for sampler in animation["samplers"]]
        for sampler, is_new in samplers:
            (new if is_new else old).extend([(sampler, "input"), (sampler, "output")])
            if is_new:
                used[number] |= {sampler["input"], sampler["output"]}
        yield None

    old += _mesh_references(content)
    free = _animation_accessors(source) - {holder[key] for holder, key in old}
    content["accessors"] = [
        each if index in free else copy.deepcopy(each)
        for index, each in enumerate(content["accessors"])
    ]
    document = replace(source, json=content, views=list(source.views))
    free_views = _release(document, free)
    yield None
    views = yield from store.views()
    renumber = all(name.startswith(_KNOWN_EXTENSIONS) for name in content.get("extensionsUsed", ()))

    kept = [each for index, each in enumerate(content["accessors"]) if index not in free]
    old_views = list(_view_references(content, kept))
    pairs = list(zip(content["bufferViews"], document.views, strict=True))
    pairs, places, new_places = _arranged(pairs, free_views, views, ({}, bytes(4)), renumber)
    content["bufferViews"], document.views[:] = [v for v, _ in pairs], [d for _, d in pairs]
    _renumber(old_views, places)
    _renumber([(accessor, "bufferView") for accessor in store.accessors], new_places)

    # Some engines refuse an accessor without data, so a spare one shows the first new value.
    spare = {"bufferView": new_places[0], "componentType": FLOAT, "count": 1, "type": "SCALAR"}
    content["accessors"], places, new_places = _arranged(
        content["accessors"], free, store.accessors, spare, renumber
    )
    _renumber(old, places)
    _renumber(new, new_places)
    return document, {n: round(sum(store.sizes[i] for i in own)) for n, own in used.items()}


def _rewrite(
    animation: dict[str, Any], changes: Changes, store: KeyStore
) -> list[tuple[dict[str, Any], bool]]:
    """Returns each sampler, and whether its accessors are the store's.

    Equal samplers are shared, but not for the web: with one for each channel, all clips have the
    same list of channels, which gzip stores once.
    """
    channels = []
    samplers = list[tuple[dict[str, Any], bool]]()
    numbers = dict[str, int]()
    for index, channel in enumerate(animation["channels"]):
        sampler = dict(animation["samplers"][channel["sampler"]])
        track = changes.get(index)
        if track:
            notes = {key: sampler[key] for key in ("extras", "extensions") if key in sampler}
            sampler = {"input": store.add_times(track), "output": store.add_values(track), **notes}
            if track.interpolation != LINEAR:
                sampler["interpolation"] = track.interpolation
        elif index in changes:
            continue
        number = len(samplers)
        if not store.packed:
            number = numbers.setdefault(repr((sampler, bool(track))), number)
        if number == len(samplers):
            samplers.append((sampler, bool(track)))
        channels.append(channel | {"sampler": number})
    animation |= {"channels": channels, "samplers": [sampler for sampler, _ in samplers]}
    return samplers


def _animation_accessors(document: Document) -> set[int]:
    samplers = (s for each in document.json["animations"] for s in each["samplers"])
    return {sampler[key] for sampler in samplers for key in ("input", "output")}


def _mesh_references(content: dict[str, Any]) -> Iterator[Reference]:
    """To accessors."""
    for primitive in _primitives(content):
        for attributes in (primitive["attributes"], *primitive.get("targets", ())):
            yield from ((attributes, name) for name in attributes)
        if "indices" in primitive:
            yield primitive, "indices"
    for skin in content.get("skins", ()):
        if "inverseBindMatrices" in skin:
            yield skin, "inverseBindMatrices"
    for node in content.get("nodes", ()):
        attributes = node.get("extensions", {}).get(INSTANCING, {}).get("attributes", {})
        yield from ((attributes, name) for name in attributes)


def _primitives(content: dict[str, Any]) -> Iterator[dict[str, Any]]:
    return (primitive for mesh in content.get("meshes", ()) for primitive in mesh["primitives"])


def _sparse_parts(accessors: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [a["sparse"][key] for a in accessors if "sparse" in a for key in ("indices", "values")]


def _view_references(
    content: dict[str, Any], accessors: list[dict[str, Any]]
) -> Iterator[Reference]:
    holders = [*accessors, *_sparse_parts(accessors), *content.get("images", ())]
    holders += [each.get("extensions", {}).get(DRACO, {}) for each in _primitives(content)]
    return ((holder, "bufferView") for holder in holders if "bufferView" in holder)


def _release(document: Document, free: set[int]) -> set[int]:
    """Cut the free accessors' bytes out of their views. Returns the views that are left empty."""
    accessors = document.json["accessors"]
    users = dict[int, list[dict[str, Any]]]()
    kept = [each for index, each in enumerate(accessors) if index not in free]
    gone = [document.item("accessors", index) for index in sorted(free)]
    for holder, key in _view_references(document.json, kept):
        users.setdefault(holder[key], []).append(holder)
    touched = {each["bufferView"] for each in (*gone, *_sparse_parts(gone)) if "bufferView" in each}
    for index in touched & users.keys():
        view = document.item("bufferViews", index)
        if "byteStride" in view or packing_of(view) or not all("type" in u for u in users[index]):
            continue
        data = bytearray()
        for accessor in users[index]:
            start = accessor.get("byteOffset", 0)
            size = byte_size_of(accessor)
            accessor["byteOffset"] = len(data)
            data += document.views[index][start : start + size] + bytes(-size % 4)
        document.views[index] = bytes(data)
    return touched - users.keys()


def _arranged(
    old: list[Any], free: set[int], new: list[Any], spare: Any, renumber: bool
) -> tuple[list[Any], dict[int, int], dict[int, int]]:
    """The `old` items that are not `free`, and the `new`. Returns where each of them went, too."""
    kept = [index for index in range(len(old)) if index not in free]
    places = {index: place if renumber else index for place, index in enumerate(kept)}
    taken = set(places.values())
    vacant = (place for place in range(len(old) + len(new)) if place not in taken)
    new_places = dict(zip(range(len(new)), vacant, strict=False))
    items = [spare] * (max([*taken, *new_places.values()]) + 1)
    for own, own_places in ((old, places), (new, new_places)):
        for index, place in own_places.items():
            items[place] = own[index]
    return items, places, new_places


def _renumber(references: list[Reference], places: dict[int, int]) -> None:
    for holder, key in references:
        holder[key] = places[holder[key]]
