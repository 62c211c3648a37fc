"""Adds takes to an FBX document."""

from collections.abc import Sequence

import numpy as np

from .curves import Clock, Keys, write_keys
from .elements import Element
from .nodes import ROTATION, SCALING, TRANSLATION
from .objects import FbxObject, Objects
from .takes import AXES

KEY_VERSION = 4009
ANIMATION_KINDS = ("AnimationStack", "AnimationLayer", "AnimationCurveNode", "AnimationCurve")
_SHORT_NAMES = {TRANSLATION: "T", ROTATION: "R", SCALING: "S"}


def add_take(objects: Objects, clock: Clock, name: str, span: tuple[float, float]) -> FbxObject:
    """Add a take from its first to its last frame, and return its layer, which is empty.

    Once all takes have their tracks, call `objects.update_counts(ANIMATION_KINDS)`.
    """
    start, stop = clock.ticks(np.array(span, float)).tolist()
    stack = objects.add("AnimationStack", "AnimStack", name)
    listed = [Element("FileName", "S", (name.encode() + b".tak",))]
    for prefix in ("Local", "Reference"):
        stack.set_property(prefix + "Start", "KTime", "", "L", start)
        stack.set_property(prefix + "Stop", "KTime", "", "L", stop)
        listed.append(Element(prefix + "Time", "LL", (start, stop)))
    objects.document.section("Takes").children.append(
        Element("Take", "S", (name.encode(),), listed)
    )
    layer = objects.add("AnimationLayer", "AnimLayer", name)
    objects.connect(layer, stack)
    return layer


def add_track(
    objects: Objects, layer: FbxObject, target: FbxObject, name: str, curves: Sequence[Keys]
) -> None:
    """Animate the property `name` with one curve, or with one for each of three axes."""
    track = objects.add("AnimationCurveNode", "AnimCurveNode", _SHORT_NAMES.get(name, name))
    objects.connect(track, layer)
    objects.connect(track, target, name)
    for axis, keys in zip(AXES if len(curves) > 1 else [f"d|{name}"], curves, strict=True):
        first_value = float(keys.values[0])
        track.set_property(axis, "Number", "A", "D", first_value)
        curve = objects.add("AnimationCurve", "AnimCurve", "")
        curve.set_child("Default", "D", first_value)
        curve.set_child("KeyVer", "I", KEY_VERSION)
        write_keys(curve, keys)
        objects.connect(curve, track, axis)
