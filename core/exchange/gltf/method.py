"""The game-ready mode of `keys`: a glTF file in, and the same file with less animation data out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ...errors import FileError
from ...formats.gltf.animations import Animation, read_animations
from ...formats.gltf.bare import without_mesh_channels, without_meshes
from ...formats.gltf.document import (
    MESHOPT_EXTENSIONS,
    Document,
    as_glb,
    byte_size_of,
    malformed,
    packing_of,
    read_document,
    without_meshopt,
)
from ...formats.gltf.rewrite import Changes, with_animations
from ...formats.gltf.scene import Scene, read_animated_scene
from ...formats.gltf.short_numbers import with_short_numbers
from ...formats.gltf.tracks import Track, single
from ...jobs import Job
from ...lengths import Length
from ...listing import some
from ...measure.scope import check_bone_patterns
from ...notes import Notes
from ...report import Report
from ...settings import Settings
from ...workers.pool import run_all
from .constants import unused_properties
from .reduce import reduce_animation

POSE_SECONDS = 2**-14  # The length that a clip of one moment gets, so that it can have two keys.
# Extensions that move nodes by rules of their own, which Kinepack does not play.
_UNPLAYED = (
    "VRMC_node_constraint",
    "VRMC_springBone",
    "KHR_interactivity",
    "KHR_physics_rigid_bodies",
)


@dataclass(frozen=True)
class ExportedFile:
    """What is known of a file that Blender has just exported."""

    shown: Path  # Its name in messages.
    unit: float = 1.0  # Metres.
    focus_distances: Mapping[str, float] = field(default_factory=dict)  # By camera object.
    fps: float | None = None
    # By glTF node: a bone's own tolerance, and in a rig without a skin its tip in its own space.
    tolerances: Mapping[int, Length] = field(default_factory=dict)
    tails: Mapping[int, Sequence[float]] = field(default_factory=dict)


def compress_gltf(
    path: Path, settings: Settings, only: str | None = None, export: ExportedFile | None = None
) -> Job[tuple[bytes, list[Report]]]:
    """Return the whole .glb, and a report for each animation, or for the `only` one.

    The `settings` have been through `methods.resolve`. Notes on the whole file are in the first.
    """
    export = export or ExportedFile(path)
    source = replace(read_document(path), path=export.shown)
    notes = Notes()
    data, (first, *others) = yield from compress_document(source, settings, only, notes, export)
    return data, [replace(first, notes=(*first.notes, *notes)), *others]


def compress_document(
    source: Document,
    settings: Settings,
    only: str | None,
    notes: Notes,
    export: ExportedFile | None = None,
) -> Job[tuple[bytes, list[Report]]]:
    """Do the same for a file that has been read, or put together."""
    web = settings.target == "web"
    with malformed(source.path):
        if not settings.meshes:
            was_animated = bool(source.json.get("animations"))
            source = without_mesh_channels(source, notes)
            if was_animated and not source.json["animations"]:
                raise FileError(source.path, "only its meshes are animated, so keep them in")
        plain = yield from without_meshopt(source)
        animations = yield from read_animations(plain)
        chosen = _chosen(source, animations, only)
        scene = yield from _read_scene(plain, animations, export or ExportedFile(source.path))
    check_bone_patterns(settings, scene.skeleton.names)
    unused = yield from unused_properties(scene, animations)

    alone = replace(settings, processes=1)
    tasks = [(scene, animations[number], alone, unused) for number in chosen]
    sizes = [sum(track.values.size for track in animations[n].tracks) for n in chosen]
    results = yield from run_all(reduce_animation, tasks, sizes, settings.processes)

    hold = _shortest_length([animations[number] for number in chosen])
    changes = {}
    for number, result in zip(chosen, results, strict=True):
        changes[number] = _finished(scene, animations[number], result.tracks, hold)
        yield None
    with malformed(source.path):
        document = with_short_numbers(source, scene) if web else plain
        if not settings.meshes:  # Only now, so that the tolerance holds on them.
            document = yield from without_meshes(document, notes)
        document, sizes_after = yield from with_animations(document, changes, web)
        data = as_glb(document)
        sizes_before = [_bytes_of(source, number) for number in chosen]
        _note_limits(source, document, scene, web, notes)

    reports = []
    for number, result, before in zip(chosen, results, sizes_before, strict=True):
        own = Notes(result.report.notes)
        if others := animations[number].other_channels:
            own.add(f"Left as they were: {others} channels of extensions")
        report = replace(
            result.report,
            notes=tuple(own),
            keys_after=sum(track.values.size for track in changes[number].values() if track),
            bytes_before=before,
            motion_bytes=sizes_after[number],
            file_bytes_before=source.size,
            file_bytes=len(data),
        )
        reports.append(report)
    return data, reports


def _read_scene(
    document: Document, animations: list[Animation], export: ExportedFile
) -> Job[Scene]:
    animated = {track.node for each in animations for track in each.played}
    scene = yield from read_animated_scene(document, animated, export.focus_distances)
    tolerances = {int(scene.numbers[node]): length for node, length in export.tolerances.items()}
    scene = replace(scene, unit=export.unit, fps=export.fps, tolerances=tolerances)
    return scene.with_tails(export.tails)


def _chosen(document: Document, animations: list[Animation], only: str | None) -> list[int]:
    chosen = [n for n, each in enumerate(animations) if only in (None, each.name) and each.tracks]
    if chosen:
        return chosen
    names = [each.name for each in animations]
    if only not in (None, *names):
        listed = ", ".join(names[:20]) or "none"
        raise FileError(document.path, f'it has no action "{only}" (it has: {listed})')
    if any(each.other_channels for each in animations):
        raise FileError(document.path, "only extensions animate it, and those stay as they are")
    raise FileError(document.path, "nothing in it is animated")


def _note_limits(source: Document, result: Document, scene: Scene, web: bool, notes: Notes) -> None:
    """Say what was not measured, and what an engine needs for a file that is meant for any."""
    notes.extend([*source.notes, *scene.meshes.notes])
    for name in filter(source.uses, _UNPLAYED):
        notes.add(f"What {name} adds to the motion is not measured")
    if web:
        return
    if result.uses(*MESHOPT_EXTENSIONS):
        notes.add("It was unpacked, as not every engine reads meshopt; the web target keeps that")
    required = result.json.get("extensionsRequired", ())
    if required := [name for name in required if name not in MESHOPT_EXTENSIONS]:
        notes.add(f"Like its source, the file loads only in an engine that has {some(required)}")


def _span(animation: Animation) -> tuple[float, float]:
    start = min(float(track.times[0]) for track in animation.tracks)
    end = max(float(track.times[-1]) for track in animation.tracks)
    if end == start:
        end += max(POSE_SECONDS, float(np.spacing(np.float32(start))))
    return start, float(np.float32(end))


def _shortest_length(animations: list[Animation]) -> float:
    """Return how long constant tracks last, so that every clip can use the same two times."""
    lengths = [end - start for start, end in map(_span, animations)]
    return min((each for each in lengths if each > 2 * POSE_SECONDS), default=np.inf)


def _finished(
    scene: Scene, animation: Animation, tracks: list[Track | None], hold: float
) -> Changes:
    """Give each track two keys or more, and the clip its source's start and end."""
    (start, end) = _span(animation)
    changes = dict(zip(animation.channels, tracks, strict=True))
    if not any(tracks):  # A clip needs a channel.
        first = animation.tracks[0]
        changes[animation.channels[0]] = first.held(scene.default(first.node, first.path))
    held_times = single(np.array([start, min(start + hold, end)]))
    if held_times[1] <= start:
        held_times[1] = end
    kept = {number: track for number, track in changes.items() if track}
    for number, track in kept.items():
        if len(track.times) == 1:
            kept[number] = replace(_padded(track, track.times.repeat(2)), times=held_times)
    times = np.concatenate([track.times[[0, -1]] for track in kept.values()])
    if times.min() > start or times.max() < end:
        number = min(kept, key=lambda n: kept[n].key_bytes * len(kept[n].times))
        held = kept[number].constant and len(kept[number].times) == 2
        own = np.zeros(0) if held else kept[number].times
        kept[number] = _padded(kept[number], np.union1d(own, [start, end]))
    return changes | kept


def _padded(track: Track, times: np.ndarray) -> Track:
    """Return the track with more keys before or after its own, where nothing moves."""
    padded = track.only(np.minimum(np.searchsorted(track.times, times), len(track.times) - 1))
    if padded.slopes is not None:
        padded.slopes[0][:, times <= track.times[0]] = 0
        padded.slopes[1][:, times >= track.times[-1]] = 0
        padded.slopes[..., ~np.isin(times, track.times)] = 0
    return replace(padded, times=times)


def _bytes_of(document: Document, animation: int) -> int:
    """Count an animation's bytes. An accessor in a packed view counts as its share of that."""
    samplers = document.json["animations"][animation]["samplers"]
    total = 0.0
    for index in {sampler[key] for sampler in samplers for key in ("input", "output")}:
        accessor = document.item("accessors", index)
        share = 1.0
        if "bufferView" in accessor:
            view = document.item("bufferViews", accessor["bufferView"])
            if packing := packing_of(view):
                share = packing["byteLength"] / view["byteLength"]
        total += share * byte_size_of(accessor)
    return round(total)
