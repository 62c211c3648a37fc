"""Reduces the tracks of one animation."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, corners, norms
from ..jobs import Job, part
from ..keys.effort import EFFORTS, Effort
from ..measure.bound import Bound, make_bound
from ..measure.effects import measure_effects
from ..measure.meter import ErrorMeter, Measurement
from ..measure.scope import changeable_channels, for_bones
from ..report import Report, make_report
from ..settings import Settings
from .fit import GameFit, Problem
from .sampled import SampledAnimation
from .scene import Scene
from .storage import MOST_ROUNDING, byte_size, short_rotations, with_shared_times
from .tracks import CUBIC, LINEAR, SHORT, STEP, Track, as_shorts, single, unit

# Shares of the tolerance that are set aside: for what lies between samples and for 32 bits,
HEADROOM = 0.02
MORPH_SHARE = 0.25  # and for morph targets where bones move too.
SPLINE_CHANCE = 1.5  # Splines get a full search if a quick one is within this factor of lines.
FINENESSES, CHECKED_PARTS = (1, 2, 5, 12), 6  # A result is checked at sixths of a frame.
HOPELESS = 1.5  # At a corner, a spline's error falls only as fast as the samples get closer.
WINDOW_VALUES = 400_000


@dataclass(frozen=True, eq=False)
class _Candidate:
    tracks: list[Track]
    bound: Bound
    measurement: Measurement
    fineness: int
    notes: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        return byte_size(self.tracks)


@dataclass(frozen=True, eq=False)
class _Animation:
    scene: Scene
    name: str
    tracks: list[Track]
    settings: Settings
    share: float  # Of the tolerance: what morph targets leave.

    def smallest(self, interpolation: str | None) -> Job[_Candidate]:
        """Smooth splines cannot follow sharp corners. Lines that are written as splines can."""
        effort, end = EFFORTS[self.settings.effort], 1 if interpolation == "linear" else 0.7
        lines = yield from part(self.reduce(True, effort), 0, end)
        tidied = [_tidied(track) for track in self.tracks]
        whole = [new if old.constant else old for old, new in zip(self.tracks, tidied, strict=True)]
        exact = min(tidied, whole, key=byte_size)
        if interpolation == "spline":
            plain = lines.tracks if lines else exact
            bent = [t.as_spline() if _is_free(t) and t.slopes is None else t for t in plain]
            lines = yield from self.measured(bent, lines.fineness if lines else 1)
        found = [lines] if lines and lines.measurement.relative_errors.max() <= self.share else []
        for own in dict.fromkeys([EFFORTS["fast"], effort] if interpolation != "linear" else []):
            most = SPLINE_CHANCE * found[0].size if found else np.inf
            splines = yield from part(self.reduce(False, own, most), end, 1)
            if not splines:
                break
            found.append(splines)
        unwanted = {"linear": CUBIC, "spline": LINEAR}.get(interpolation or "")
        suits = all(track.interpolation != unwanted for track in exact if _is_free(track))
        best = min(found, key=lambda each: each.size, default=None)
        if best and not (suits and byte_size(exact) <= best.size):
            return best
        note = f"The source's own keys were kept: no {interpolation} keys hold this tolerance"
        return replace((yield from self.measured(exact)), notes=() if suits else (note,))

    def reduce(
        self, straight: bool, effort: Effort, most_bytes: float = np.inf
    ) -> Job[_Candidate | None]:
        """If the result strays between the samples that it was fitted on, take them more finely."""
        curved = not straight or any(track.interpolation == CUBIC for track in self.tracks)
        parts = 2 if curved or _sparse(self.tracks) else 1
        for fineness in FINENESSES:
            sampled = SampledAnimation.of(self.scene, self.name, self.tracks, parts, fineness)
            bound = yield from make_bound(sampled.clip, self.settings, sampled.character)
            share = self.share - HEADROOM * fineness**0.5
            tracks = yield from _fit(sampled, bound, self.settings, effort, straight, share)
            if byte_size(tracks) > most_bytes:
                break
            found = yield from self.measured(tracks, fineness)
            relative_error = found.measurement.relative_errors.max() / self.share
            if relative_error <= 1:
                return found
            if not straight and relative_error * fineness > HOPELESS * FINENESSES[-1]:
                break
        return None

    def measured(self, tracks: list[Track], fineness: int = 1) -> Job[_Candidate]:
        sampled = SampledAnimation.of(self.scene, self.name, self.tracks, CHECKED_PARTS, fineness)
        plain = replace(self.settings, contacts=False)
        bound = yield from make_bound(sampled.clip, plain, sampled.character)
        return _Candidate(
            tracks,
            bound,
            (yield from ErrorMeter.on_samples(bound).read(sampled.played(tracks).values)),
            fineness,
        )


def reduce_animation(
    scene: Scene, name: str, tracks: list[Track], settings: Settings, interpolation: str | None
) -> Job[tuple[list[Track], Report]]:
    """Tracks come back in their order. Without an `interpolation`, the smaller one is used."""
    morphs = [track for track in tracks if track.path == "weights"]
    moves = [track for track in tracks if track.path != "weights"]
    shapes_move, bones_move = (not all(t.constant for t in own) for own in (morphs, moves))
    if not moves:  # The measure needs a node to follow.
        still = scene.default(morphs[0].node, "scale")[:, None].repeat(len(morphs[0].times), axis=1)
        moves = [Track(morphs[0].node, "scale", LINEAR, morphs[0].times, still)]
    morph_share = (MORPH_SHARE if bones_move else 1 - HEADROOM) * shapes_move
    animation = _Animation(scene, name, moves, settings, 1 - morph_share)

    best = yield from animation.smallest(interpolation)
    reduced, bound, measurement = best.tracks, best.bound, best.measurement

    limit = morph_share * float(bound.node_tolerances.min())
    thinned = [_thinned(track, scene.morph_reaches.get(track.node), limit) for track in morphs]
    report = make_report("keys", bound, measurement, bounded=True)
    report = replace(
        report,
        notes=(*report.notes, *best.notes),
        frames=SampledAnimation.of(scene, name, moves, 1).clip.whole_frames.size,
        worst_frame=round(report.worst_frame / best.fineness, 2),
        max_error_mm=report.max_error_mm
        + 1000 * scene.unit * max((e for _, e in thinned), default=0),
    )
    results = {False: iter(reduced), True: (track for track, _ in thinned)}
    return [next(results[track.path == "weights"]) for track in tracks], report


def _sparse(tracks: list[Track]) -> bool:
    """Whether a bone turns so far from key to key that the way between needs measuring."""
    turns = (unit(t.values) for t in tracks if t.path == "rotation" and t.interpolation == LINEAR)
    return any(
        np.abs((q[:, 1:] * q[:, :-1]).sum(axis=0)).min(initial=1) < np.cos(0.05) for q in turns
    )


def _tidied(track: Track) -> Track:
    if track.constant:
        return replace(track.only(np.zeros(1, int)), interpolation=LINEAR, slopes=None)
    return track.without_repeats()


def _fit(
    sampled: SampledAnimation,
    bound: Bound,
    settings: Settings,
    effort: Effort,
    straight: bool,
    share: float,
) -> Job[list[Track]]:
    clip, tracks = sampled.clip, [_tidied(track) for track in sampled.tracks]
    owners = np.repeat(np.arange(len(tracks)), [len(track.values) for track in tracks])
    settings = for_bones(settings, clip.skeleton.names)  # Another animation may move the rest.
    free = changeable_channels(clip, settings) & np.array([_is_free(t) for t in tracks])[owners]
    effects = yield from measure_effects(bound, clip.as_curves(), free)
    sensitivities, idle = effects.sensitivities, np.isin(np.arange(len(owners)), effects.idle)
    for number in np.flatnonzero(np.bincount(owners, ~idle) == 0).tolist():
        tracks[number] = replace(
            tracks[number].only(np.zeros(1, int)), interpolation=LINEAR, slopes=None
        )
        free[owners == number] = False
    if not free.any() or len(clip.times) < 3:
        return tracks

    turns = free & (clip.props == "rotation") & straight
    shorts, rounding = short_rotations(
        (sensitivities[turns] / bound.node_tolerances).reshape(-1, 4, len(clip.skeleton)), share
    )
    short = set(owners[turns][::4][shorts].tolist())
    channels = np.flatnonzero(free)
    leaders = np.searchsorted(owners[channels], owners[channels])
    key_times = [
        (sampled.tracks[n].times - sampled.seconds[0]) * clip.fps for n in owners[channels]
    ]
    problem = Problem(
        bound,
        channels,
        leaders,
        sensitivities,
        effects.max_deviations[channels],
        key_times,
        sampled.between,
        share - rounding,
    )
    frames = np.flatnonzero(~sampled.between)
    count = min(-(-len(channels) * len(clip.times) // WINDOW_VALUES), len(frames) // 8 + 1)
    cuts, windows = frames[np.linspace(0, len(frames) - 1, count + 1).astype(int)], []
    for number, (start, end) in enumerate(itertools.pairwise(cuts)):
        fit = GameFit(problem, slice(start, end + 1), straight)
        yield from part(fit.run(effort), number / count, (number + 1) / count)
        windows.append(fit.fitted())
    for number, parts in zip(
        np.unique(owners[channels]).tolist(), zip(*windows, strict=True), strict=True
    ):
        tracks[number] = _as_track(sampled, tracks[number], parts, straight, number in short)
    return with_shared_times(tracks, (np.bincount(owners, free) > 0).tolist())


def _is_free(track: Track) -> bool:
    """Not a step, and no scale that hides something."""
    hides = track.path == "scale" and np.abs(track.values).min() < 0.1 * np.abs(track.values).max()
    return len(track.times) > 1 and track.interpolation != STEP and not hides


def _as_track(
    sampled: SampledAnimation,
    source: Track,
    parts: tuple[tuple[Floats, Floats], ...],
    straight: bool,
    short: bool,
) -> Track:
    """Two windows share a key, which takes its slope in from the first and out from the second."""
    matrix, origin = sampled.scene.conversion(source.node, source.path)
    frames = np.concatenate([frames for frames, _ in parts])
    values, slopes = np.linalg.inv(matrix) @ np.concatenate([keys for _, keys in parts], axis=2)
    samples, firsts, counts = np.unique(
        np.searchsorted(sampled.clip.times, frames), return_index=True, return_counts=True
    )
    values = values[:, firsts] + origin
    slopes = np.array([slopes[:, firsts], slopes[:, firsts + counts - 1]]) * sampled.clip.fps
    if source.path == "rotation":  # The specification asks for keys of unit length.
        values, slopes = (as_shorts if short else unit)(values), slopes / norms(values)
    values, slopes = values if short else single(values), None if straight else single(slopes)
    times = single(sampled.seconds[samples])
    track = Track(
        source.node, source.path, LINEAR if straight else CUBIC, times, values, slopes, short
    )
    return track.only(np.flatnonzero(np.diff(times, prepend=-1) > 0))


def _thinned(track: Track, reaches: Floats | None, limit: float) -> tuple[Track, float]:
    """Morph weights, and the most that any vertex is then off. No key is moved in time."""
    track = _tidied(track)
    if track.interpolation != LINEAR or reaches is None or len(reaches) != len(track.values):
        return track, 0.0
    # A target that only changes normals still gets a say.
    reaches = np.maximum(reaches, 20 * limit)[:, None]
    rounding = float(reaches.sum()) / SHORT / 2
    short = rounding < MOST_ROUNDING * limit and np.abs(track.values).max() <= 1
    room = limit - rounding * short
    thinned = track.only(corners(track.times, track.values * reaches, room, order=1))
    if short:
        thinned = replace(thinned, values=np.rint(thinned.values * SHORT) / SHORT, short=True)
    return thinned, float(
        (np.abs(thinned.at(track.times) - track.values) * reaches).sum(axis=0).max()
    )
