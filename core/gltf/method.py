"""The game-ready mode of `keys`: a glTF file in, and the same file with less animation data out."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from ..errors import FileError
from ..jobs import Job, part
from ..lengths import Length
from ..measure.scope import check_bone_patterns
from ..report import Report
from ..settings import Settings
from .document import Document, as_glb, malformed, read_document
from .reduce import reduce_animation
from .rewrite import Channels, with_animations, without_animations
from .scene import DEFAULTS, Scene, read_scene
from .tracks import SAME, Track, read_track

KEEP_STEPS, KEEP_SLACK, KEEP_POWER = 7, 0.03, 0.55  # Keys go as about this power of the tolerance.


@dataclass(frozen=True)
class ExportedFile:
    """What is known of a file that Blender has just exported."""

    shown: Path  # Its name in messages.
    unit: float = 1.0  # Metres.
    tolerances: Mapping[str, Length] = field(default_factory=dict)  # Of bones, which it may lack.
    left_out: tuple[str, ...] = ()  # Animations.


def compress_gltf(
    path: Path, settings: Settings, only: str | None = None, export: ExportedFile | None = None
) -> Job[tuple[bytes, list[Report]]]:
    """The whole .glb, and a report for each animation, or for the `only` one.

    The `settings` have been through `methods.resolve`.
    """
    export, document = export or ExportedFile(path), read_document(path)
    document, path = replace(document, path=export.shown), export.shown
    if export.left_out:
        document = without_animations(document, export.left_out)
    with malformed(path):
        scene, animations = read_scene(document), _read_animations(document)
    names = [
        str(each.get("name", f"Animation {n}"))
        for n, each in enumerate(document.json.get("animations", ()))
    ]
    chosen = [
        n for n, own in enumerate(animations) if only in (None, names[n]) and any(t for _, t in own)
    ]
    if not chosen:
        listed = f'it has no action "{only}" (it has: {", ".join(names[:20]) or "none"})'
        raise FileError(path, "nothing in it is animated" if only is None else listed)
    check_bone_patterns(settings, scene.skeleton.names)

    own = {
        k: v
        for k, v in export.tolerances.items()
        if k in scene.skeleton.names and k not in settings.bones
    }
    scene, settings = (
        replace(scene, unit=export.unit),
        replace(settings, bones={**own, **settings.bones}),
    )
    changes, reports, at_rest = {}, [], _always_at_rest(scene, animations)
    for done, number in enumerate(chosen):
        start, channels = time.perf_counter(), animations[number]
        tracks = [track for _, track in channels if track]
        job = _reduce(scene, names[number], tracks, settings)
        reduced, report = yield from part(job, done / len(chosen), (done + 1) / len(chosen))
        changes[number] = _finished(channels, reduced, at_rest)
        before, after = (
            sum(t.values.size for _, t in own if t) for own in (channels, changes[number])
        )
        others = sum(not track for _, track in channels)
        notes = (
            *settings.notes,
            *report.notes,
            *scene.notes,
            *[f"Left as they were: {others} channels of extensions"] * bool(others),
        )
        reports.append(
            replace(
                report,
                keys_before=before,
                keys_after=after,
                notes=notes,
                seconds=time.perf_counter() - start,
            )
        )
    with malformed(path):
        result = with_animations(document, changes)
        data, sizes = (
            as_glb(result),
            [(_bytes_of(document, n), _bytes_of(result, n)) for n in chosen],
        )
    return data, [
        replace(report, file_bytes=len(data), bytes_before=before, motion_bytes=after)
        for report, (before, after) in zip(reports, sizes, strict=True)
    ]


def _reduce(
    scene: Scene, name: str, tracks: list[Track], settings: Settings
) -> Job[tuple[list[Track], Report]]:
    if settings.keep is None:
        return (yield from reduce_animation(scene, name, tracks, settings, settings.interpolation))
    goal, share, tried = settings.keep * sum(track.values.size for track in tracks), 1e-3, []
    for step in range(KEEP_STEPS):
        own = replace(
            settings,
            keep=None,
            tolerance=Length(share * (scene.character.size or 1) * scene.unit),
            shell=settings.shell_length,
        )
        job = reduce_animation(scene, name, tracks, own, settings.interpolation or "linear")
        reduced, report = yield from part(job, step / KEEP_STEPS, (step + 1) / KEEP_STEPS)
        over = sum(track.values.size for track in reduced) / goal
        tried.append((abs(np.log(over)), reduced, replace(report, tolerance_mm=None)))
        if tried[-1][0] < KEEP_SLACK:
            break
        share = float(np.clip(share * over ** (1 / KEEP_POWER), 1e-6, 0.1))
    return min(tried, key=lambda each: each[0])[1:]


def _read_animations(document: Document) -> list[Channels]:
    animations = []
    for number, animation in enumerate(document.json.get("animations", ())):
        channels: Channels = []
        name, targets = animation.get("name", f"Animation {number}"), set()
        for channel in animation["channels"]:
            target, sampler = channel["target"], animation["samplers"][channel["sampler"]]
            track = None
            if "node" in target and target["path"] in (*DEFAULTS, "weights"):
                track = read_track(document, target["node"], target["path"], sampler, name)
                moves_matrix = (
                    "matrix" in document.item("nodes", track.node) and track.path != "weights"
                )
                if (track.node, track.path) in targets or moves_matrix:
                    raise FileError(
                        document.path,
                        f"{name}: node {track.node} is animated twice, or has a matrix",
                    )
                targets.add((track.node, track.path))
            channels.append((channel, track))
        animations.append(channels)
    return animations


def _always_at_rest(scene: Scene, animations: list[Channels]) -> set[tuple[int, str]]:
    """The properties that no animation changes.

    Only these may lose their tracks: some engines leave a property as the last clip left it.
    """
    at_rest: dict[tuple[int, str], bool] = {}
    for track in (t for channels in animations for _, t in channels if t and t.path != "weights"):
        default, value = scene.default(track.node, track.path), track.values[:, 0]
        sign = np.sign(default @ value) if track.path == "rotation" else 1
        same = (
            track.constant and np.abs(sign * value - default).max() <= SAME * np.abs(default).max()
        )
        at_rest[track.node, track.path] = at_rest.get((track.node, track.path), True) and bool(same)
    return {key for key, same in at_rest.items() if same}


def _finished(channels: Channels, reduced: list[Track], at_rest: set[tuple[int, str]]) -> Channels:
    """Without the tracks that do nothing, but starting and ending when the source did."""
    ends = np.array([track.times[[0, -1]] for _, track in channels if track])
    start, end, results = ends[:, 0].min(), ends[:, 1].max(), iter(reduced)
    paired = [(channel, track and next(results)) for channel, track in channels]
    kept = [(c, t) for c, t in paired if not t or (t.node, t.path) not in at_rest]
    kept += [next(pair for pair in paired if pair[1])] * (not any(track for _, track in kept))
    tracks = [
        (track.key_bytes * len(track.times), number, track)
        for number, (_, track) in enumerate(kept)
        if track
    ]
    if min(t.times[0] for *_, t in tracks) > start or max(t.times[-1] for *_, t in tracks) < end:
        _, number, track = min(tracks, key=lambda each: each[:2])
        times = np.union1d(track.times, [start, end])
        padded = track.only(np.minimum(np.searchsorted(track.times, times), len(track.times) - 1))
        if padded.slopes is not None:  # Nothing moves outside the track's own keys.
            padded.slopes[0][:, times <= track.times[0]] = padded.slopes[1][
                :, times >= track.times[-1]
            ] = 0
            padded.slopes[..., ~np.isin(times, track.times)] = 0
        kept[number] = kept[number][0], replace(padded, times=times)
    return kept


def _bytes_of(document: Document, animation: int) -> int:
    samplers = document.json["animations"][animation]["samplers"]
    return sum(map(document.byte_size, {s[key] for s in samplers for key in ("input", "output")}))
