"""Facts about an FBX that Blender's importer passes over, from the elements that it has parsed."""

from typing import Any, Literal

import numpy as np

LINEAR_KEY = 1 << 2  # Among a key's flags.
BAKING_NOISE = 1e-3  # In an FBX's units: degrees, a scale, or mostly centimetres.
# Cameras and lights aim along other axes in an FBX: a quarter turn about this one of their own.
AIMING: dict[str, Literal["X", "Y"]] = {"CAMERA": "Y", "LIGHT": "X"}
_IMPORTED = (
    *(b"Lcl Translation", b"Lcl Rotation", b"Lcl Scaling"),
    *(b"DeformPercent", b"FocalLength", b"FocusDistance", b"DiffuseColor"),
)


def _child(element: Any, name: bytes) -> Any:
    return next((child for child in element.elems if child.id == name), None)


def _array(element: Any, name: bytes) -> np.ndarray:
    found = _child(element, name)
    return np.array(found.props[0] if found else ())


def name_of(element: Any) -> str:
    return str(element.props[-2].partition(b"\0\1")[0].decode(errors="replace"))


def key_values(curve: Any) -> np.ndarray:
    return _array(curve, b"KeyValueFloat")


def is_moving(values: np.ndarray) -> bool:
    return bool(len(values) and np.ptp(values) > BAKING_NOISE)


def stated_span(stack: Any) -> tuple[int, int]:
    """Of a take, in ticks; zero where the file does not say."""
    listed = _child(stack, b"Properties70")
    values = {each.props[0]: each.props[-1] for each in listed.elems} if listed else {}
    return values.get(b"LocalStart", 0), values.get(b"LocalStop", 0)


def bends_between_keys(curve: Any, frame_ticks: float) -> bool:
    """Whether it has stepped or cubic keys, and moves between two that are frames apart."""
    apart = np.diff(_array(curve, b"KeyTime")) > 1.5 * frame_ticks
    sparse = apart & (np.diff(key_values(curve)) != 0)
    return bool(
        sparse.any() and not (_array(curve, b"KeyAttrFlags").astype(int) & LINEAR_KEY).all()
    )


def unread_motion(root: Any) -> list[str]:
    """Animated properties that no action will hold, such as: Visibility of "Sword"."""
    objects, connections = _child(root, b"Objects"), _child(root, b"Connections")
    if not objects or not connections:
        return []
    by_id = {element.props[0]: element for element in objects.elems}
    # A curve is connected to an axis of a curve node, and that to a property of its owner.
    links = [
        (by_id[link.props[1]], by_id[link.props[2]], link.props[3])
        for link in connections.elems
        if link.props[0] == b"OP" and link.props[1] in by_id and link.props[2] in by_id
    ]
    labels = {
        node.props[0]: f'{prop.decode(errors="replace")} of "{name_of(owner)}"'
        for node, owner, prop in links
        if node.id == b"AnimationCurveNode" and prop not in _IMPORTED
    }
    unread = ((curve, labels[node.props[0]]) for curve, node, _ in links if node.props[0] in labels)
    return sorted({label for curve, label in unread if is_moving(key_values(curve))})
