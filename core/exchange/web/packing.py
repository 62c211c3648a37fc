"""A glTF file in, and a .kpk of its animations out, with no need for Blender."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...arrays import Floats
from ...errors import FileError
from ...formats.clip_names import find_clip
from ...formats.gltf.animations import Animation, read_animations
from ...formats.gltf.document import Document, malformed, read_document, without_meshopt
from ...formats.gltf.scene import read_animated_scene
from ...formats.gltf.tracks import STEP
from ...jobs import Job, part
from ...listing import some
from ...measure.bound import make_bound
from ...measure.character import Character
from ...measure.scope import check_bone_patterns
from ...measure.skin import ShapeValues
from ...methods import as_file, file_of
from ...motion.clip import Clip, check_size
from ...motion.curve import CONSTANT, Curve
from ...notes import Notes
from ...pipeline.loop import compress
from ...pipeline.request import Request
from ...report import Report
from ...settings import Settings
from ..gltf.method import ExportedFile
from ..markers import animation_markers
from .playback import Source, ThreePlayer, measure_playback
from .rig import read_rig
from .timing import Samples, frame_rate, rate_for_steps

READING_SHARE = 0.1  # Of the time, about.
SAMPLING_SHARE = 0.3  # Of the tolerance: what straight lines between the samples may use up.
MAX_REFINEMENTS = 10  # Each halves the gaps where they use up more.
# Scripts have counted the frames of a glTF file at this rate since it was packed through Blender.
NUMBERING_FPS = 24.0
FLIP_ANGLE = 2.8  # Radians from one sample to the next.


def pack_gltf(
    path: Path, settings: Settings, only: str | None, notes: Notes
) -> Job[tuple[bytes, list[Report]]]:
    """Give the .kpk of a file's animations, or of the `only` one, and a report for each."""
    return (yield from pack_document(read_document(path), settings, only, notes))


def pack_document(
    document: Document,
    settings: Settings,
    only: str | None,
    notes: Notes,
    export: ExportedFile | None = None,
) -> Job[tuple[bytes, list[Report]]]:
    """Do the same for a file that has been read, or put together from several."""
    reading = _requests(document, settings, only, notes, export or ExportedFile(document.path))
    requests = yield from part(reading, 0, READING_SHARE)
    results = yield from part(compress(requests, ThreePlayer()), READING_SHARE, 1)
    results = [as_file(result) for result in results]
    data = file_of(results)
    return data, [replace(result.report, file_bytes=len(data)) for result in results]


def _requests(
    document: Document, settings: Settings, only: str | None, notes: Notes, export: ExportedFile
) -> Job[list[Request]]:
    with malformed(document.path):
        document = yield from without_meshopt(document)
        animations = yield from read_animations(document)
        chosen = _chosen(document, animations, only, notes)
        tracks = [track for each in animations for track in each.played]
        animated = {track.node for track in tracks}
        scene = yield from read_animated_scene(document, animated, export.focus_distances)
        tolerances = {int(scene.numbers[n]): length for n, length in export.tolerances.items()}
        scene = replace(scene, unit=export.unit, tolerances=tolerances).with_tails(export.tails)
        rig = read_rig(document, scene, tracks)
    notes.extend((*document.notes, *scene.meshes.notes))
    check_bone_patterns(settings, rig.skeleton.names)

    usual_rate = export.fps or frame_rate(tracks)
    names_frames = export.fps is None and bool(settings.keep_frames or settings.frame_range)
    requests = []
    for number, name in chosen.items():
        own = sorted(animations[number].played, key=lambda track: rig.channels_of(track)[0].node)
        fps = frame_rate(own, usual_rate)
        if names_frames and fps != NUMBERING_FPS:
            notes.add(
                f"The frames that were given count {NUMBERING_FPS:g} a second, as in Blender, so "
                f'"{name}" is stored at that rate and not at its own of {fps:g}'
            )
            fps = NUMBERING_FPS
        request = yield from _request(Source(rig, own), name, fps, settings)
        requests.append(replace(request, clip=_labelled(request.clip, document, number)))
        yield len(requests) / len(chosen)
    return requests


def _labelled(clip: Clip, document: Document, number: int) -> Clip:
    """Add the animation's markers, and the name that three.js has for one without a name."""
    entry = document.item("animations", number)
    if not entry.get("name"):
        gltf = clip.extras["gltf"] | {"name": f"animation_{number}"}
        clip = replace(clip, extras={**clip.extras, "gltf": gltf})
    return clip.with_markers([(name, time * clip.fps) for name, time in animation_markers(entry)])


def _chosen(
    document: Document, animations: list[Animation], only: str | None, notes: Notes
) -> dict[int, str]:
    """Give the name of each animation to pack. One without a name gets that of Blender."""
    entries = document.json.get("animations", ())
    names = [str(entry.get("name") or f"Anim_{n}") for n, entry in enumerate(entries)]
    found = find_clip(only, names)
    asked = [number for number, name in enumerate(names) if only is None or name == found]
    if only is not None and not asked:
        raise FileError(
            document.path, f'it has no action "{only}" (it has: {some(names, 20) or "none"})'
        )
    for number in asked:
        animation = animations[number]
        if animation.other_channels > len(animation.fixed):
            notes.add(f'Left out of "{names[number]}": channels that move no node or morph target')
    chosen = {n: names[n] for n in asked if animations[n].played}
    if not chosen:
        raise FileError(document.path, "no node or morph target in it is animated")
    return chosen


def _request(source: Source, name: str, fps: float, settings: Settings) -> Job[Request]:
    """Sample an animation no more finely than it needs."""
    samples = Samples.even(source.tracks, fps)
    clip = _clip(source, name, fps, samples)
    is_exact = (
        len(clip.times) == len(samples.frames) and np.isin(samples.keys, samples.seconds).all()
    )
    if len(clip.times) > 1 and (source.is_curved or not is_exact):
        bound = yield from make_bound(clip, settings, _character(source, clip))
        for refinement in range(MAX_REFINEMENTS):
            measurement = yield from measure_playback(bound, source, clip)
            too_far = measurement.relative_errors.max(axis=0) > SAMPLING_SHARE
            if not too_far.any():
                break
            samples = (
                samples.refined_at(measurement.times[too_far])
                if refinement
                else samples.on_all_keys()
            )
            clip = _clip(source, name, fps, samples)
    if len(flips := _flips(clip)):
        clip = _clip(source, name, fps, samples.refined_at(flips))
    return Request(clip, settings, _character(source, clip), source=source)


def _flips(clip: Clip) -> Floats:
    """Find the middle of each gap in which a bone makes nearly half a turn.

    The slightest error can send it the other way round, unless a sample says which way it goes.
    """
    flipping = np.zeros(len(clip.times) - 1, bool)
    for components in clip.rotation_channels.values():
        quaternions = clip.values[list(components.values())]
        cosines = (quaternions[:, :-1] * quaternions[:, 1:]).sum(axis=0)
        flipping |= np.abs(cosines) < np.cos(FLIP_ANGLE / 2)
    return ((clip.times[:-1] + clip.times[1:]) / 2)[flipping]


def _clip(source: Source, name: str, fps: float, samples: Samples) -> Clip:
    rig = source.rig
    frames = samples.frames
    seconds = samples.seconds
    check_size(len(frames), sum(len(track.values) for track in source.tracks))
    channels = tuple(channel for track in source.tracks for channel in rig.channels_of(track))
    values = source.at(seconds)
    fps = rate_for_steps(source.tracks, fps, frames, seconds)
    extras = {"gltf": {"paths": rig.paths} if rig.paths else {}}
    clip = Clip(name, rig.skeleton, channels, frames, values, fps, rig.scene.unit, extras=extras)
    if not any(track.interpolation == STEP and not track.constant for track in source.tracks):
        return clip.on_all_frames()

    curves = list(clip.as_curves())
    owners = [track for track in source.tracks for _ in track.values]
    for channel, track in enumerate(owners):
        if track.interpolation == STEP and not track.constant:
            keyed = np.union1d(0, np.searchsorted(seconds, track.times).clip(max=len(frames) - 1))
            curves[channel] = Curve.linear(frames[keyed], values[channel, keyed])
            curves[channel].interpolation[:] = CONSTANT
    return replace(clip, curves=tuple(curves)).on_all_frames()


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
    defaults = scene.meshes.shape_defaults[:, None]
    unlimited = np.outer([-np.inf, np.inf], np.ones(len(channels)))

    measured = rig.skeleton.moved_by[:, clip.nodes].any(axis=1)
    scales = scene.scales[rig.scene_nodes]
    scales[list(rig.morphed.values())] = 1
    return Character(
        rig.skin,
        measured,
        size=float(rig.sizes[measured].max()),
        object_scales=scales,
        shape_values=ShapeValues(channels, np.zeros(1), defaults, unlimited),
        sizes=rig.sizes,
        tolerances={
            node: scene.tolerances[own]
            for node, own in enumerate(rig.scene_nodes.tolist())
            if own in scene.tolerances
        },
    )
