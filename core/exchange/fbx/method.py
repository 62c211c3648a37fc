"""An FBX file in, and the same file with fewer keys out."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ...errors import FileError
from ...formats.clip_names import find_clip
from ...formats.fbx.curves import Keys, write_keys
from ...formats.fbx.document import document_bytes, read_document
from ...formats.fbx.elements import Document
from ...formats.fbx.meshes import SHAPE_PERCENT
from ...formats.fbx.nodes import TRANSFORM
from ...formats.fbx.scene import Scene, scene_of
from ...formats.fbx.takes import StoredCurve, Take, Track
from ...jobs import Job, part
from ...lengths import Length
from ...listing import some
from ...measure.bound import matching
from ...measure.scope import check_bone_patterns
from ...methods import resolve, unused_note
from ...motion.clip import Clip
from ...motion.curve import BEZIER
from ...notes import Notes
from ...pipeline.loop import compress
from ...pipeline.request import Request
from ...report import Report, blank_report
from ...settings import Settings
from .clips import Binding, TakeClip, take_clip
from .player import FbxPlayer
from .pruning import remove_still_tracks, remove_unconnected, shared_curves, without_repeats
from .rig import Rig, make_rig
from .straight import for_straight_keys

# Curved keys that are on average more frames apart were set by hand. Straight ones would be more.
HAND_KEY_GAP = 3


@dataclass(frozen=True)
class KnownFromBlender:
    """What a scene says about the file that was baked from it."""

    tolerances: Mapping[str, Length] = field(default_factory=dict)  # Of bones, by their names.
    focus_distances: Mapping[str, float] = field(default_factory=dict)  # In metres, by camera.
    # By take, what must be added to a frame of the scene to give the file's.
    frame_offsets: Mapping[str, float] = field(default_factory=dict)


def compress_fbx(
    path: Path, settings: Settings, only: str | None, notes: Notes
) -> Job[tuple[bytes, list[Report]]]:
    """Return the whole file, and a report for each take or for the `only` one."""
    settings = fbx_settings(settings)
    document = read_document(path)
    yield None
    return (yield from compress_document(document, settings, only, notes))


def fbx_settings(settings: Settings) -> Settings:
    """Check the settings, and choose the kind of keys that an FBX gets from the keys method."""
    if settings.method != "keys":
        return resolve(settings)
    # Handles are asked for only by someone who wants curved keys.
    if settings.interpolation == "spline" or (settings.handles and not settings.interpolation):
        return resolve(
            replace(settings, interpolation="spline", handles=settings.handles or "free")
        )
    notes = list(settings.notes)
    if settings.poses:  # All bones then share their keys anyway.
        return resolve(replace(settings, interpolation=settings.interpolation or "linear"))
    if settings.sync == "channel":
        notes.append(unused_note("straight keys in an FBX share the times of their bone"))
    sync = "pose" if settings.sync == "pose" else "bone"
    interpolation = settings.interpolation or "linear"
    return resolve(replace(settings, interpolation=interpolation, sync=sync, notes=notes))


def compress_document(
    document: Document,
    settings: Settings,
    only: str | None,
    notes: Notes,
    known: KnownFromBlender | None = None,
) -> Job[tuple[bytes, list[Report]]]:
    """Change the document's curves in place. The `settings` are those of `fbx_settings`."""
    # The curves that only a bake has made are nothing that the user could miss.
    removal_notes = Notes() if known else notes
    known = known or KnownFromBlender()
    original = document_bytes(document)
    scene = scene_of(document)
    takes = _chosen_takes(scene, only, notes)
    rig = yield from make_rig(scene, notes, known.focus_distances)
    names = rig.skeleton.names
    check_bone_patterns(settings, names)
    stored = {k: v for k, v in known.tolerances.items() if k in names and k not in settings.bones}
    settings = replace(settings, bones={**stored, **settings.bones})

    shared = shared_curves(scene)
    is_straight = settings.method == "keys" and settings.interpolation == "linear"
    player = FbxPlayer(for_all_readers=is_straight and settings.aim == "tolerance")
    requests = []
    for take in (each for each in takes if each.curves and not each.is_layered):
        own = _shifted(settings, known.frame_offsets.get(take.name, 0))
        if request := _request(take_clip(rig, take), own, shared, notes):
            if player.for_all_readers:
                request = yield from for_straight_keys(request)
            requests.append(request)
        yield None
    results = yield from part(compress(requests, player), 0, 0.95)
    reports = {r.source.take: result.report for r, result in zip(requests, results, strict=True)}

    new_keys = {s: keys for each in player.deliveries.values() for s, keys in each.keys.items()}
    tracks = [track for take in takes if not take.is_layered for track in take.tracks]
    tracks = [track for track in tracks if _is_chosen(track, settings) and not settings.frame_range]
    _write_curves(tracks, new_keys)
    yield None
    if only is None and settings.only_bones is None and settings.frame_range is None:
        remove_unconnected(scene, notes)
    remove_still_tracks(scene, {track.source.id for track in tracks}, removal_notes)
    data = document_bytes(document)
    after = {take.source.id: take for take in scene_of(document).takes}
    if len(data) > len(original):
        notes.add(
            "The file was left as it was, since these keys would take more bytes than its own"
        )
        data, after, reports = original, {take.source.id: take for take in takes}, {}
    return data, [
        replace(
            reports.get(take) or _unchanged_report(rig, take, settings),
            keys_before=_key_count(take),
            keys_after=_key_count(after[take.source.id]),
            file_bytes_before=document.size or len(original),
            file_bytes=len(data),
        )
        for take in takes
    ]


def prune_document(document: Document) -> None:
    """Take out of a baked file the keys and curves that change nothing, and fit none."""
    scene = scene_of(document)
    tracks = [track for take in scene.takes for track in take.tracks]
    _write_curves(tracks, {})
    remove_still_tracks(scene, {track.source.id for track in tracks}, Notes())


def _chosen_takes(scene: Scene, only: str | None, notes: Notes) -> list[Take]:
    """Choose by a take's name, or by the name of an action that Blender makes of it."""
    path = scene.document.path
    names = [take.name for take in scene.takes]
    name = find_clip(only, names)
    takes = [take for take in scene.takes if only is None or take.name == name]
    if only is not None and not takes:
        listed = some(names, 20) or "none"
        raise FileError(path, f'it has no action "{only}" (it has: {listed})')
    if not takes or not len(scene.nodes):
        raise FileError(path, "nothing in it is animated")
    for take in takes:
        if take.is_layered:
            notes.add(f'Left as it was, take "{take.name}": it has layers. Merge them first')
        elif not take.curves:
            notes.add(f'Take "{take.name}" has no keys')
    return takes


def _shifted(settings: Settings, frames: float) -> Settings:
    kept = [frame + frames for frame in settings.keep_frames]
    limits = settings.frame_range
    shifted = (limits[0] + frames, limits[1] + frames) if limits else None
    return replace(settings, keep_frames=kept, frame_range=shifted)


def _is_chosen(track: Track, settings: Settings) -> bool:
    patterns = settings.only_bones
    return patterns is None or any(matching([track.target.name], each) for each in patterns)


def _request(
    source: TakeClip, settings: Settings, shared: set[StoredCurve], notes: Notes
) -> Request | None:
    """Return the request for a take, or None if none of its curves can be fitted."""
    free: list[int] = []
    left: dict[str, list[str]] = {}
    for binding in source.bindings:
        track = binding.track
        if why := _why_left(source, binding, settings, shared):
            left.setdefault(why, []).append(track.label)
        elif _is_chosen(track, settings):
            free += [binding.rows.start + axis for axis, each in enumerate(track.curves) if each]
    for why, labels in left.items():
        notes.add(f'Left as it was in take "{source.take.name}", {some(labels, 3)}: {why}')
    if not free:
        return None
    settings = replace(settings, only_bones=None, only_channels=free)
    return Request(source.clip, settings, source.character, source=source)


def _why_left(
    source: TakeClip, binding: Binding, settings: Settings, shared: set[StoredCurve]
) -> str:
    """Return the reason why a track must stay as it is, or "" if it may be fitted."""
    track = binding.track
    if not shared.isdisjoint(track.keyed):
        return "its curves also drive something else"
    if any(stored.keys.steps_to_next.any() for stored in track.keyed):
        return "it steps to the next key's value"
    if binding.exceeds_limits(source.clip):
        return "it goes past the node's limits, which not every reader applies"
    if settings.method == "keys" and settings.interpolation == "linear":
        for curve in (stored.curve for stored in track.keyed):
            bends = (curve.interpolation[:-1] == BEZIER) & ~curve.flat
            if bends.any() and np.diff(curve.times)[bends].mean() > HAND_KEY_GAP:
                return "straight keys would be more than its curved ones, which some readers ignore"
    return ""


def _write_curves(tracks: list[Track], new_keys: dict[StoredCurve, Keys]) -> None:
    """Write the fitted keys. The other curves of the `tracks` lose only what they repeat."""

    def content(stored: StoredCurve) -> bytes:
        return stored.keys.ticks.tobytes() + stored.keys.values.tobytes()

    # Blender writes each blend shape's curve a second time, as a property of its mesh.
    shapes = [(t.target.name, s) for t in tracks if t.name == SHAPE_PERCENT for s in t.keyed]
    twins = {(name, content(s)): new_keys[s] for name, s in shapes if s in new_keys}
    for track in tracks:
        for stored in (each for each in track.keyed if each not in new_keys):
            keys = twins.get((track.name, content(stored))) or without_repeats(stored)
            # Readers pair the axes of a rotation, and blend between the keys of any of them.
            is_apart = track.name not in TRANSFORM or all(s.curve.is_flat for s in track.keyed)
            if is_apart and len(keys) < len(stored.keys):
                write_keys(stored.source, keys)
    for stored, keys in new_keys.items():
        write_keys(stored.source, keys)


def _key_count(take: Take) -> int:
    return sum(len(stored.keys) for stored in take.curves)


def _unchanged_report(rig: Rig, take: Take, settings: Settings) -> Report:
    frames = take.frames if take.curves else np.ones(1)
    clip = Clip(
        take.name, rig.skeleton, (), frames, np.zeros((0, len(frames))), rig.scene.clock.fps
    )
    return replace(blank_report(settings.method, clip), notes=tuple(settings.notes))
