"""Takes out of an FBX file the keys and curves that make no difference to what it plays."""

from collections import Counter
from collections.abc import Collection

import numpy as np

from ...formats.fbx.curves import CUBIC, Keys
from ...formats.fbx.nodes import PIVOTS, SCALING
from ...formats.fbx.scene import Scene, scene_of
from ...formats.fbx.takes import StoredCurve, Take, Track
from ...notes import Notes
from .rig import CHANNELS


def shared_curves(scene: Scene) -> set[StoredCurve]:
    """Return the curves that drive more than one thing, and so cannot be fitted to any of them."""
    uses = Counter(stored for take in scene.takes for stored in take.curves)
    return {
        stored
        for stored, count in uses.items()
        if count > 1 or len(scene.objects.targets(stored.source)) > 1
    }


def without_repeats(stored: StoredCurve) -> Keys:
    """Return a curve's keys without those inside a hold. Every reader plays them the same."""
    keys = stored.keys
    if len(keys) < 3:
        return keys
    inside = stored.curve.flat[:-1] & stored.curve.flat[1:]
    if not stored.curve.is_flat:  # An automatic tangent depends on the keys beside it.
        inside &= not (keys.flags & CUBIC).any() and not keys.extrapolates
    return keys.only(np.concatenate([[True], ~inside, [True]]))


def remove_unconnected(scene: Scene, notes: Notes) -> None:
    """Remove the curves that drive no property. Mixamo writes as many of those as of others."""
    objects = scene.objects
    tracks = objects.of_kind("AnimationCurveNode")
    # Curve nodes can also stand in a tree, and those stay.
    unwanted = {
        track
        for track in tracks
        if all(each.kind == "AnimationLayer" and not name for each, name in objects.targets(track))
        and not objects.sources(track, "AnimationCurveNode")
    }
    curves = [
        curve
        for curve in objects.of_kind("AnimationCurve")
        if all(each in unwanted for each, _ in objects.targets(curve))
    ]
    if curves:
        objects.remove([*unwanted, *curves])
        notes.add(f"Removed, as they were connected to nothing: {len(curves):,} curves")


def remove_still_tracks(scene: Scene, chosen: Collection[int], notes: Notes) -> None:
    """Remove those of the `chosen` curve nodes that hold a node where it is anyway.

    One may go only if no take moves its property. Otherwise an engine that blends from such a take
    would leave the property where that take had put it.
    """
    scene = scene_of(scene.document)  # The keys have changed since it was read.
    moved = {
        track.address
        for take in scene.takes
        for track in take.tracks
        if take.is_layered or not track.is_still
    }
    # three.js splits the still matrix of a mirrored or pivoted node otherwise than its curves do.
    defaults = scene.nodes.defaults
    is_plain = (defaults[SCALING] > 0).all(axis=0)
    is_plain &= ~np.any([defaults[name] for name in PIVOTS], axis=(0, 1))
    plain = {scene.nodes.models[node] for node in np.flatnonzero(is_plain)}
    shared = shared_curves(scene)
    unwanted: list[Track] = []
    for take in scene.takes:
        still = [
            track
            for track in take.tracks
            if track.source.id in chosen
            and track.name in CHANNELS
            and track.target in plain
            and track.address not in moved
            and shared.isdisjoint(track.keyed)
            and len(scene.objects.targets(track.source)) == 2  # Its layer and its property.
        ]
        unwanted += _but_for_the_ends(take, still)
    if curves := [stored.source for track in unwanted for stored in track.keyed]:
        scene.objects.remove([*curves, *(track.source for track in unwanted)])
        notes.add(f"Removed, as they only repeated a node's own value: {len(curves):,} curves")


def _but_for_the_ends(take: Take, unwanted: list[Track]) -> list[Track]:
    """Spare what it takes to keep the first and the last key, since readers go by those."""
    moving = [track for track in take.tracks if track.name in CHANNELS and track.keyed]
    leaving = set(unwanted)
    for end, sign in ((0, -1), (-1, 1)):
        reaches = {t: max(sign * int(s.keys.ticks[end]) for s in t.keyed) for t in moving}
        farthest = max(reaches, key=lambda t: (reaches[t], t not in leaving), default=None)
        leaving.discard(farthest)
    return [track for track in unwanted if track in leaving]
