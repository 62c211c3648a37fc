"""Reduces one animation. Its arguments are all that it needs, so a worker process can run it."""

import time
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats
from ...formats.gltf.animations import Animation
from ...formats.gltf.scene import Scene
from ...formats.gltf.storage import byte_size
from ...formats.gltf.tracks import CUBIC, LINEAR, STEP, Track
from ...jobs import Job, part
from ...keys.effort import EFFORTS
from ...lengths import Length
from ...measure.meter import Measurement
from ...measure.scope import changeable_channels, for_bones
from ...report import Report, check_holds, make_report
from ...settings import Settings
from .check import CHECKED_PARTS, PlaybackCheck
from .constants import Property, hold_still
from .fit import fit_tracks
from .grids import rounded
from .morphs import thin_morphs
from .sampled import sample
from .web_fit import WebFit

MORPH_SHARE = 0.25  # Of the tolerance, where bones move too.
CONSTANT_SHARE = 0.02  # Of the tolerance, for the rounding of each constant track for the web.
FINENESSES = (
    1,
    2,
    5,
    12,
)  # If a result is over between frames, they are taken so much more finely.
HOPELESS = 1.5  # At a corner, a spline's error falls only as fast as the samples get closer.
LEAST_GAIN = 0.8  # Finer frames that leave more of an error than this are given up.
KEEP_STEPS, KEEP_SLACK, KEEP_POWER = 7, 0.03, 0.55  # Keys go as about this power of the tolerance.


@dataclass(frozen=True, eq=False)
class ReducedAnimation:
    tracks: list[Track | None]  # For the source's, in their order. None is one that is not needed.
    report: Report

    @property
    def key_count(self) -> int:
        """As written: a track has at least two keys."""
        return sum(len(t.values) * max(len(t.times), 2) for t in self.tracks if t)


@dataclass(frozen=True, eq=False)
class _Candidate:
    tracks: list[Track]
    check: PlaybackCheck
    measurement: Measurement
    gone: set[int]  # The tracks that hold their default, and need not be written.
    fineness: int = 1
    notes: tuple[str, ...] = ()


def reduce_animation(
    scene: Scene, animation: Animation, settings: Settings, unused: set[Property]
) -> Job[ReducedAnimation]:
    """`unused` are the properties that no animation of the file changes."""
    start = time.perf_counter()
    reduce = _to_tolerance if settings.keep is None else _to_share
    result = yield from reduce(scene, animation, settings, unused)
    report = replace(
        result.report,
        keys_before=sum(track.values.size for track in animation.tracks),
        seconds=time.perf_counter() - start,
    )
    return replace(result, report=report)


def _to_share(
    scene: Scene, animation: Animation, settings: Settings, unused: set[Property]
) -> Job[ReducedAnimation]:
    """Seeks the tolerance that keeps the asked share of the keys, by a power law."""
    assert settings.keep is not None
    goal = settings.keep * sum(track.values.size for track in animation.tracks)
    size = float(scene.sizes[scene.numbers[[t.node for t in animation.tracks]]].max()) or 1.0
    share, tried = 1e-3, []
    for step in range(KEEP_STEPS):
        tolerance = Length(share * size * scene.unit)
        own = replace(settings, keep=None, tolerance=tolerance, shell=settings.shell_length)
        job = _to_tolerance(scene, animation, own, unused)
        result = yield from part(job, step / KEEP_STEPS, (step + 1) / KEEP_STEPS)
        over = max(result.key_count, 1) / goal
        tried.append((abs(np.log(over)), result))
        if tried[-1][0] < KEEP_SLACK:
            break
        share = float(np.clip(share * over ** (1 / KEEP_POWER), 1e-6, 0.1))
    best = min(tried, key=lambda each: each[0])[1]
    return replace(best, report=replace(best.report, tolerance_mm=None))


def _to_tolerance(
    scene: Scene, animation: Animation, settings: Settings, unused: set[Property]
) -> Job[ReducedAnimation]:
    best = yield from _Reduction(scene, animation, settings, unused).smallest()
    bound, measurement = best.check.bound, best.measurement
    report = make_report("keys", bound, measurement, bounded=True)
    report = replace(
        report,
        notes=(*report.notes, *best.notes),
        frames=(report.frames - 1) // best.fineness + 1,
        worst_frame=round(report.worst_frame / best.fineness, 2),
    )
    check_holds(replace(report, relative_errors=measurement.relative_errors))
    tracks = best.tracks[: len(animation.tracks)]
    return ReducedAnimation([None if n in best.gone else t for n, t in enumerate(tracks)], report)


@dataclass(frozen=True, eq=False)
class _Reduction:
    scene: Scene
    animation: Animation
    settings: Settings
    unused: set[Property]

    @property
    def _splines(self) -> bool:
        return self.settings.interpolation == "spline"

    @property
    def _web(self) -> bool:
        return self.settings.target == "web"

    def smallest(self) -> Job[_Candidate]:
        """The best fit that holds, or else the source's own keys."""
        check = yield from self._check(1)
        found = yield from part(self._fit(check, straight=True), 0, 0.4 if self._splines else 1)
        if self._splines:
            found = yield from part(self._as_splines(check, found), 0.4, 1)
        exact = self._exact(check)
        unwanted = LINEAR if self._splines else CUBIC
        suits = all(track.interpolation != unwanted for track in exact if _is_free(track))
        if found and (self._web or not suits or byte_size(found.tracks) < byte_size(exact)):
            return found
        measurement = yield from check.measure(exact)
        if not measurement.holds:  # Not even the noise in constant tracks may go.
            exact = check.sampled.tracks
            measurement = yield from check.measure(exact)
        still, gone = self._hold_still(check)
        gone = {n for n in gone if np.array_equal(exact[n].values, still[n].values)}
        kind = "spline" if self._splines else "linear"
        note = f"The source's own keys were kept: no {kind} keys hold this tolerance"
        return _Candidate(exact, check, measurement, gone, notes=() if suits else (note,))

    def _check(self, fineness: int) -> Job[PlaybackCheck]:
        tracks, name = [*self.animation.tracks, *self.animation.fixed], self.animation.name
        sampled = yield from sample(
            self.scene, name, tracks, CHECKED_PARTS, fineness, self._splines
        )
        return (yield from PlaybackCheck.of(sampled, self.settings))

    def _changeable(self, check: PlaybackCheck) -> list[int]:
        sampled = check.sampled
        settings = for_bones(self.settings, self.scene.skeleton.names)
        numbers = np.unique(sampled.owners[changeable_channels(sampled.clip, settings)])
        return numbers[numbers < len(self.animation.tracks)].tolist()

    def _hold_still(self, check: PlaybackCheck) -> tuple[dict[int, Track], set[int]]:
        tracks = check.sampled.tracks
        numbers = [n for n in self._changeable(check) if tracks[n].path != "weights"]
        return hold_still(check, numbers, self.unused)

    def _exact(self, check: PlaybackCheck) -> list[Track]:
        """The source's keys, but for repeats. Those stay where that lets tracks share times."""
        still, tidied, whole = self._hold_still(check)[0], [], []
        for number, track in enumerate(self.animation.tracks):
            tidied.append(still.get(number) or track.without_repeats())
            whole.append(track if len(tidied[-1].times) > 1 else tidied[-1])
        return [*min(tidied, whole, key=byte_size), *self.animation.fixed]

    def _fit(self, check: PlaybackCheck, straight: bool) -> Job[_Candidate | None]:
        """None if no fit holds."""
        before = np.inf
        for fineness in FINENESSES:
            own = check if fineness == 1 else (yield from self._check(fineness))
            found = yield from self._fit_once(own, straight, fineness)
            if found.measurement.holds:
                return found
            over = float(found.measurement.relative_errors.max())
            if over > before or (not straight and over * fineness > HOPELESS * FINENESSES[-1]):
                break
            before = max(LEAST_GAIN * over, HOPELESS)
        return None

    def _fit_once(self, check: PlaybackCheck, straight: bool, fineness: int) -> Job[_Candidate]:
        sources, (still, gone) = check.sampled.tracks, self._hold_still(check)
        free = [n for n in self._changeable(check) if n not in still and _is_free(sources[n])]
        morphs = [n for n in free if self._is_thinned(sources[n])]
        free = [n for n in free if sources[n].path != "weights"]
        share = MORPH_SHARE if free else 0.94
        tracks, spent = yield from thin_morphs(check, morphs, share, self._web)
        for number in set(range(len(self.animation.tracks))) - {*free, *morphs}:
            tracks[number] = still.get(number) or tracks[number].without_repeats()
            if self._web and number in still.keys() - gone and _can_round(tracks[number]):
                gain = float(check.gains(tracks[number]).max())
                tracks[number] = rounded(tracks[number], gain, CONSTANT_SHARE / fineness**2)
        yield None
        if not free:
            measurement = yield from check.measure(tracks)
        elif self._web and not self._splines:
            tracks, measurement = yield from WebFit(check, tracks, free).run(spent)
        else:
            effort = EFFORTS[self.settings.effort]
            tracks, measurement = yield from fit_tracks(check, tracks, free, effort, straight)
        return _Candidate(tracks, check, measurement, gone, fineness)

    def _is_thinned(self, track: Track) -> bool:
        """Whether these are morph weights whose effect is known."""
        offsets: Floats | None = self.scene.meshes.morph_offsets.get(track.node)
        if track.path != "weights" or offsets is None or offsets.shape[2] != len(track.values):
            return False
        return not (self._splines and track.interpolation == CUBIC)

    def _as_splines(self, check: PlaybackCheck, lines: _Candidate | None) -> Job[_Candidate | None]:
        """Smooth splines cannot follow sharp corners. Lines that are written as splines can."""
        found = [(yield from self._fit(check, straight=False))]
        if lines:
            changeable = self._changeable(check)
            bent = [
                t.as_spline() if n in changeable and _is_free(t) and t.path != "weights" else t
                for n, t in enumerate(lines.tracks)
            ]
            found.append(
                replace(lines, tracks=bent, measurement=(yield from lines.check.measure(bent)))
            )
        holding = [each for each in found if each and each.measurement.holds]
        return min(holding, key=lambda each: byte_size(each.tracks), default=None)


def _is_free(track: Track) -> bool:
    """It moves, but not in steps, and is no scale that hides something."""
    hides = track.path == "scale" and np.abs(track.values).min() < 0.1 * np.abs(track.values).max()
    return not track.constant and track.interpolation != STEP and not hides


def _can_round(track: Track) -> bool:
    """A scale that hides something stays exact."""
    return track.path != "scale" or bool(np.abs(track.values).min() > 1e-6)
