"""The pipeline's fit of a glTF animation: it sorts the tracks, and hands each to its search."""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats
from ...formats.gltf.storage import byte_size
from ...formats.gltf.tracks import CUBIC, LINEAR, STEP, Track
from ...jobs import Job
from ...keys.effort import EFFORTS
from ...measure.bound import Bound
from ...measure.meter import Measurement
from ...measure.scope import exact_channels
from ...pipeline.attempt import Finding
from ...report import Result, make_report
from ...settings import Settings
from .check import PlaybackCheck
from .constants import Property, idle_tracks
from .fit import fit_tracks
from .grids import rounded
from .morphs import thinned
from .sampled import SampledAnimation
from .web_fit import WebFit

# Of the tolerance: for morph weights where bones move too, and where they are alone.
MORPH_SHARE, LONE_MORPH_SHARE = 0.22, 0.85
FEW_KEYS = 8  # Nobody expects a track of no more keys to be reduced.
CONSTANT_SHARE = 0.02  # Of the tolerance, for the rounding of each constant track for the web.


@dataclass(frozen=True, eq=False, kw_only=True)
class TrackResult(Result):
    """Its clip is still the source's."""

    tracks: list[Track | None]  # None stands for one that holds its default, and is not written.
    finding: Finding


class TrackFitter:
    """Fits one animation as often as the pipeline asks, each time to tighter limits."""

    def __init__(self, sampled: SampledAnimation, free: list[int], unused: set[Property]) -> None:
        """Only the `free` tracks may change. No animation changes the `unused` properties."""
        self._sampled = sampled
        self._free = free
        self._unused = unused
        self._search: _Search | None = None

    def fit(self, bound: Bound, settings: Settings) -> Job[Result]:
        """Fit once. The first bound is the promise, and a later one's allowance is the aim."""
        if self._search is None:
            splines = settings.interpolation == "spline"
            check = yield from PlaybackCheck.of(self._sampled, bound, splines)
            self._search = _Search(check, settings, self._free, self._unused)
        shares = np.ones((len(bound.clip.skeleton), len(bound.clip.times)))
        if allowance := bound.body.character.allowance:
            shares = allowance.nodes[:, None] * allowance.local_at(bound.clip.times)
        return (yield from self._search.run(shares))


class _Search:
    """A free track is idle, a bone's that moves, a morph's that moves, or else stays exact."""

    def __init__(
        self, check: PlaybackCheck, settings: Settings, free: list[int], unused: set[Property]
    ) -> None:
        sampled = check.sampled
        sources = sampled.tracks
        self._check = check
        self._free = free
        self._effort = EFFORTS[settings.effort]
        self._splines = settings.interpolation == "spline"
        self._web = settings.target == "web"
        self._web_fit: WebFit | None = None

        bones = [n for n in free if sources[n].path != "weights"]
        self._idle = idle_tracks(check, bones, unused)
        self._gone = {n for n in self._idle if (sources[n].node, sources[n].path) in unused}
        # A morph target that stays at 0 does not make the other targets of its track exact.
        exact = exact_channels(sampled.clip, np.isin(sampled.owners, bones))
        self._exact = set(sampled.owners[exact].tolist())
        moving = [n for n in free if not sources[n].constant and sources[n].interpolation != STEP]
        self._bones = [n for n in moving if n not in self._exact and n not in self._idle]
        self._morphs = [n for n in moving if self._is_known_morph(sources[n])]

    def _is_known_morph(self, track: Track) -> bool:
        """Return whether these are morph weights whose effect is known, and that become lines."""
        offsets = self._check.sampled.scene.meshes.morph_offsets.get(track.node)
        if track.path != "weights" or offsets is None or offsets.shape[2] != len(track.values):
            return False
        return not (self._splines and track.interpolation == CUBIC)

    def run(self, shares: Floats) -> Job[TrackResult]:
        """Fit to these `shares` (nodes, samples) of the limits, or take the source's own keys."""
        tracks, measurement = yield from self._fitted(shares)
        own = self._own_keys()
        suits = self._splines or all(
            own[n].interpolation != CUBIC for n in (*self._bones, *self._morphs)
        )
        # The repair ends on the source's values, so tighter limits cannot mend what it has left.
        stuck = not measurement.holds and self._bones and (self._splines or not self._web)
        if not stuck and (self._web or not suits or byte_size(tracks) < byte_size(own)):
            return self._result(tracks, measurement)
        result = self._result(own, (yield from self._check.measure(own)))
        if not stuck and all(len(own[n].times) <= FEW_KEYS for n in self._bones):
            return result
        why = "no other keys hold" if stuck else "no smaller keys hold"
        note = f"The source's own keys were kept: {why} this tolerance"
        return replace(result, report=replace(result.report, notes=(*result.report.notes, note)))

    def _fitted(self, shares: Floats) -> Job[tuple[list[Track], Measurement]]:
        check = self._check
        tracks = list(check.sampled.tracks)
        morph_share = float(shares.min()) * (MORPH_SHARE if self._bones else LONE_MORPH_SHARE)
        for number in self._morphs:
            tracks[number] = yield from thinned(check, tracks[number], morph_share, self._web)
        only_morphs = list(tracks)
        for number in set(self._free) - {*self._bones, *self._morphs}:
            tracks[number] = self._idle.get(number) or tracks[number].without_repeats()
            if self._web and number in self._idle and number not in self._gone | self._exact:
                gain = float(check.gains(tracks[number]).max())
                tracks[number] = rounded(tracks[number], gain, CONSTANT_SHARE)
        yield None

        if not self._bones:
            return tracks, (yield from check.measure(tracks))
        if self._splines or not self._web:
            straight = not self._splines
            return (yield from fit_tracks(check, tracks, self._bones, self._effort, straight))
        if self._morphs:
            spent = (yield from check.measure(only_morphs)).relative_errors
            shares = np.maximum(shares - spent, shares / 2)
        self._web_fit = self._web_fit or WebFit(check, self._bones)
        return (yield from self._web_fit.run(tracks, shares))

    def _own_keys(self) -> list[Track]:
        """Return the source's keys without repeats, unless those let tracks share their times."""
        whole = list(self._check.sampled.tracks)
        tidied = list(whole)
        for number in self._free:
            tidied[number] = self._idle.get(number) or whole[number].without_repeats()
            if len(tidied[number].times) == 1:
                whole[number] = tidied[number]
        tracks = min(tidied, whole, key=byte_size)
        for number in self._bones:
            if self._splines and tracks[number].interpolation == LINEAR:
                tracks[number] = tracks[number].as_spline()
        return tracks

    def _result(self, tracks: list[Track], measurement: Measurement) -> TrackResult:
        bound = self._check.bound
        return TrackResult(
            bound.clip,
            make_report("keys", bound, measurement, bounded=True),
            tracks=[None if n in self._gone else track for n, track in enumerate(tracks)],
            finding=Finding.of(bound, measurement),
        )
