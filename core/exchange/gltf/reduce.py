"""Takes one animation through the pipeline. A worker process can run it from its arguments."""

import time
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...formats.gltf.animations import Animation
from ...formats.gltf.scene import Scene
from ...formats.gltf.tracks import LINEAR, Track, single, subdivided
from ...jobs import Job, part
from ...lengths import Length
from ...measure.bound import make_bound
from ...measure.scope import note_surplus
from ...notes import Notes
from ...pipeline.attempt import Attempt, Finding
from ...pipeline.loop import compress
from ...pipeline.request import Request
from ...report import Report
from ...settings import Settings
from .check import PlaybackCheck
from .constants import Property, losslessly_reduced
from .fitter import TrackFitter, TrackResult
from .playback import file_sizes, frames_of, sized_character
from .sampled import SampledAnimation, is_curved, sample

# A gap is split if a line leaves the source's splines by more than this share of the tolerance. It
# is small because the parts of an S-curve can be eight times as far off as the square law says.
CHORD_SHARE = 0.1
MAX_SPLIT = 32
KEEP_STEPS = 7  # Tolerances that are tried for a share of the keys.
KEEP_SLACK = 0.03  # How near to that share is near enough.
KEEP_POWER = 0.55  # Keys fall as about this power of the tolerance.


@dataclass(frozen=True, eq=False)
class ReducedAnimation:
    tracks: list[Track | None]  # For the source's, in their order. None is one that is not needed.
    report: Report
    free: list[int]  # The tracks that the settings let change.


class AnimationRequest(Request):
    """Its clip has been sampled for engines already, and the fit counts on just those samples."""

    def on_played_times(self) -> Request:
        return self


class EnginePlayer:
    """The pipeline's `Player`. A fit has already measured its tracks as engines play them."""

    def play(
        self, attempts: Sequence[Attempt], fresh: Collection[Attempt]
    ) -> Job[Mapping[Attempt, Finding]]:
        yield None
        return {a: a.result.finding for a in fresh if isinstance(a.result, TrackResult)}


def reduce_animation(
    scene: Scene, animation: Animation, settings: Settings, unused: set[Property]
) -> Job[ReducedAnimation]:
    """Reduce the animation. `unused` are the properties that no animation of the file changes."""
    start = time.perf_counter()
    if all(track.path == "weights" or track.constant for track in animation.played):
        settings = replace(settings, contacts=False)  # A face that stands still is no planted foot.
    reduce = _to_tolerance if settings.keep is None else _to_share
    result = yield from reduce(scene, animation, settings, unused)
    report = replace(
        result.report,
        keys_before=sum(track.values.size for track in animation.tracks),
        seconds=time.perf_counter() - start,
    )
    return replace(result, report=report)


def _to_tolerance(
    scene: Scene, animation: Animation, settings: Settings, unused: set[Property]
) -> Job[ReducedAnimation]:
    sampled = yield from _sampled(scene, animation, settings)
    count = len(animation.tracks)
    request = AnimationRequest(sampled.clip, settings, sized_character(scene, sampled.clip))
    free = [n for n in np.unique(sampled.owners[request.free]).tolist() if n < count]
    fitter = TrackFitter(sampled, free, unused)
    [result] = yield from compress([replace(request, fit=fitter.fit)], EnginePlayer())
    fitted = {n: result.tracks[n] for n in free} if isinstance(result, TrackResult) else {}
    tracks = [
        fitted[number] if number in fitted else losslessly_reduced(scene, track, unused)
        for number, track in enumerate(animation.tracks)
    ]
    return ReducedAnimation(tracks, result.report, free)


def _sampled(scene: Scene, animation: Animation, settings: Settings) -> Job[SampledAnimation]:
    """Sample the animation, with frames close enough for lines to follow its splines."""
    tracks = animation.played
    splines = settings.interpolation == "spline"
    frames, fps = frames_of(scene, tracks)
    sampled = yield from sample(scene, animation.name, tracks, frames, fps, splines)
    if splines or not any(map(is_curved, animation.tracks)):
        return sampled

    bound = yield from make_bound(sampled.clip, settings, sized_character(scene, sampled.clip))
    check = yield from PlaybackCheck.of(sampled, bound, splines)
    chords = [
        Track(t.node, t.path, LINEAR, frames, t.at(frames)) if is_curved(t) else t
        for t in animation.tracks
    ]
    measurement = yield from check.measure([*chords, *animation.fixed])
    gaps = np.searchsorted(sampled.seconds, frames[:-1])
    errors = np.maximum.reduceat(measurement.relative_errors.max(axis=0), gaps)
    # A chord's error falls with the square of its length.
    parts = np.clip(np.ceil(np.sqrt(errors / CHORD_SHARE)), 1, MAX_SPLIT)
    frames = np.unique(single(subdivided(frames, parts)))
    return (yield from sample(scene, animation.name, tracks, frames, fps, splines))


def _to_share(
    scene: Scene, animation: Animation, settings: Settings, unused: set[Property]
) -> Job[ReducedAnimation]:
    """Seek the tolerance that keeps the asked share of the keys that may change."""
    assert settings.keep is not None
    nodes = scene.numbers[[track.node for track in animation.tracks]]
    size = float(file_sizes(scene, animation.tracks)[nodes].max())
    share = 1e-3
    tried = []
    for step in range(KEEP_STEPS):
        tolerance = Length(share * size * scene.unit)
        own = replace(settings, keep=None, tolerance=tolerance, shell=settings.shell_length)
        job = _to_tolerance(scene, animation, own, unused)
        result = yield from part(job, step / KEEP_STEPS, (step + 1) / KEEP_STEPS)
        asked = settings.keep * sum(animation.tracks[n].values.size for n in result.free)
        kept = sum(_written_keys(result.tracks[n]) for n in result.free)
        excess = max(kept, 1) / max(asked, 1)
        tried.append((abs(np.log(excess)), kept, result))
        if tried[-1][0] < KEEP_SLACK:
            break
        share = float(np.clip(share * excess ** (1 / KEEP_POWER), 1e-6, 0.1))
    _, kept, best = min(tried, key=lambda each: each[0])
    notes = Notes(best.report.notes)
    note_surplus(kept, round((1 + KEEP_SLACK) * asked), notes)
    return replace(best, report=replace(best.report, tolerance_mm=None, notes=tuple(notes)))


def _written_keys(track: Track | None) -> int:
    """Count the track's values in the file, where it has at least two keys."""
    return len(track.values) * max(len(track.times), 2) if track else 0
