"""A glTF file in, and a .kpk of its animations out, with no need for Blender."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...arrays import Floats
from ...errors import FileError
from ...formats.gltf.animations import Animation, read_animations
from ...formats.gltf.document import Document, malformed, read_document, without_meshopt
from ...formats.gltf.scene import read_animated_scene
from ...formats.gltf.tracks import CUBIC, STEP
from ...jobs import Job, part
from ...listing import some
from ...measure.bound import make_bound
from ...measure.character import Character
from ...measure.scope import check_bone_patterns
from ...measure.skin import ShapeValues
from ...methods import as_file, file_of
from ...motion.clip import Clip
from ...motion.curve import CONSTANT, Curve
from ...notes import Notes
from ...pipeline.loop import compress
from ...pipeline.request import Request
from ...report import Report
from ...settings import Settings
from ..markers import animation_markers
from .playback import Source, ThreePlayer, measure_playback
from .rig import read_rig
from .timing import frame_rate, key_seconds, rate_for_steps, samplings

READING_SHARE = 0.1  # Of the time, about.
SAMPLING_SHARE = 0.3  # Of the tolerance: what straight lines between the samples may use up.


def pack_gltf(
    path: Path, settings: Settings, only: str | None, notes: Notes
) -> Job[tuple[bytes, list[Report]]]:
    """Give the .kpk of a file's animations, or of the `only` one, and a report for each."""
    return (yield from pack_document(read_document(path), settings, only, notes))


def pack_document(
    document: Document, settings: Settings, only: str | None, notes: Notes
) -> Job[tuple[bytes, list[Report]]]:
    """Do the same for a file that has been read, or put together from several."""
    requests = yield from part(_requests(document, settings, only, notes), 0, READING_SHARE)
    results = yield from part(compress(requests, ThreePlayer()), READING_SHARE, 1)
    results = [as_file(result) for result in results]
    data = file_of(results)
    return data, [replace(result.report, file_bytes=len(data)) for result in results]


def _requests(
    document: Document, settings: Settings, only: str | None, notes: Notes
) -> Job[list[Request]]:
    with malformed(document.path):
        document = yield from without_meshopt(document)
        animations = yield from read_animations(document)
        chosen = _chosen(document, animations, only, notes)
        tracks = [track for each in animations for track in (*each.tracks, *each.fixed)]
        scene = yield from read_animated_scene(document, {track.node for track in tracks}, {})
        rig = read_rig(document, scene, tracks)
    notes.extend((*document.notes, *scene.meshes.notes))
    check_bone_patterns(settings, rig.skeleton.names)

    usual_rate = frame_rate(tracks)
    requests = []
    for number, name in chosen.items():
        own = [*animations[number].tracks, *animations[number].fixed]
        own.sort(key=lambda track: rig.channels_of(track)[0].node)
        request = yield from _request(Source(rig, own), name, frame_rate(own, usual_rate), settings)
        seconds = animation_markers(document.item("animations", number))
        markers = [(marker, time * request.clip.fps) for marker, time in seconds]
        requests.append(replace(request, clip=request.clip.with_markers(markers)))
        yield len(requests) / len(chosen)
    return requests


def _chosen(
    document: Document, animations: list[Animation], only: str | None, notes: Notes
) -> dict[int, str]:
    """Give the name of each animation to pack. One without a name gets that of three.js."""
    entries = document.json.get("animations", ())
    names = [str(entry.get("name") or f"animation_{n}") for n, entry in enumerate(entries)]
    asked = [
        number
        for number, name in enumerate(names)
        # Blender's importer has its own name for an animation that has none.
        if only in (None, name, None if entries[number].get("name") else f"Anim_{number}")
    ]
    if only is not None and not asked:
        raise FileError(
            document.path, f'it has no action "{only}" (it has: {some(names, 20) or "none"})'
        )
    for number in asked:
        animation = animations[number]
        if animation.other_channels > len(animation.fixed):
            notes.add(f'Left out of "{names[number]}": channels that move no node or morph target')
    chosen = {n: names[n] for n in asked if animations[n].tracks or animations[n].fixed}
    if not chosen:
        raise FileError(document.path, "no node or morph target in it is animated")
    return chosen


def _request(source: Source, name: str, fps: float, settings: Settings) -> Job[Request]:
    """Sample an animation no more finely than it needs."""
    is_curved = any(track.interpolation == CUBIC and not track.constant for track in source.tracks)
    keys = key_seconds(source.tracks)
    bound = None
    for frames, seconds in samplings(source.tracks, fps):
        clip = _clip(source, name, fps, frames, seconds)
        character = _character(source, clip)
        if not is_curved and np.isin(keys, seconds).all():
            break
        bound = bound or (yield from make_bound(clip, settings, character))
        measurement = yield from measure_playback(bound, source, clip)
        if measurement.relative_errors.max() <= SAMPLING_SHARE:
            break
    return Request(clip, settings, character, source=source)


def _clip(source: Source, name: str, fps: float, frames: Floats, seconds: Floats) -> Clip:
    rig = source.rig
    channels = tuple(channel for track in source.tracks for channel in rig.channels_of(track))
    values = source.at(seconds)
    fps = rate_for_steps(source.tracks, fps, frames, seconds)
    extras = {"gltf": {"paths": rig.paths} if rig.paths else {}}
    clip = Clip(name, rig.skeleton, channels, frames, values, fps, extras=extras)
    if not any(track.interpolation == STEP and not track.constant for track in source.tracks):
        return clip

    curves = list(clip.as_curves())
    owners = [track for track in source.tracks for _ in track.values]
    for channel, track in enumerate(owners):
        if track.interpolation == STEP and not track.constant:
            samples = np.union1d(0, np.searchsorted(seconds, track.times).clip(max=len(frames) - 1))
            curves[channel] = Curve.linear(frames[samples], values[channel, samples])
            curves[channel].interpolation[:] = CONSTANT
    return replace(clip, curves=tuple(curves))


def _character(source: Source, clip: Clip) -> Character:
    """Give the shell of every node that the animation moves, and all the scene's vertices."""
    rig = source.rig
    scene = rig.scene
    channels = np.full(len(scene.meshes.shapes), -1)
    first_channel = 0
    for track in source.tracks:
        for index in range(len(track.values)):
            shape = (track.node, track.first_index + index)
            if track.path == "weights" and shape in scene.meshes.shapes:
                channels[scene.meshes.shapes[shape]] = first_channel + index
        first_channel += len(track.values)
    defaults = np.outer(scene.meshes.shape_defaults, np.ones(len(clip.times)))
    unlimited = np.outer([-np.inf, np.inf], np.ones(len(channels)))

    measured = rig.skeleton.moved_by[:, clip.nodes].any(axis=1)
    scales = scene.scales[rig.scene_nodes]
    scales[list(rig.morphed.values())] = 1
    return Character(
        rig.skin,
        measured,
        size=float(rig.sizes[measured].max()),
        object_scales=scales,
        shape_values=ShapeValues(channels, defaults, unlimited),
        sizes=rig.sizes,
    )
