"""Decides, before any fitting, what each curve must keep."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..jobs import Job
from ..measure.bound import Bound
from ..measure.effects import measure_effects
from ..measure.scope import changeable_channels, discrete_channels, stops_of
from ..measure.unflip import unflipped_curves
from ..motion.clip import Clip, nearest
from ..motion.curve import ON_KEY, Curve
from ..motion.loops import seam_signs
from ..settings import Settings
from .locks import Locks
from .sync import in_step, sync_groups

# One channel's hold is kept exactly from this length on. Shorter ones are rounding in a capture.
HOLD_SECONDS = 0.25


@dataclass(frozen=True, eq=False)
class Plan:
    bound: Bound
    locks: list[Locks]  # One for each channel.
    sensitivities: Floats  # (channels, nodes)
    max_deviations: Floats  # (channels,): how far each curve may leave its source
    kept_frames: Floats
    offsets: dict[int, Curve]  # Channels with modifiers: the source, to take their effect from.
    groups: Ints  # (channels,): the first of the channels with which each shares its key times
    frame_range: tuple[float, float]  # Nothing outside it may change.

    def in_step(self, curves: list[Curve]) -> list[Curve]:
        filled = in_step(curves, self.groups, *self.frame_range)
        for channel in self.offsets:  # A Cycles modifier repeats what lies between the end keys.
            times, ends = filled[channel].times, curves[channel].times[[0, -1]]
            filled[channel] = curves[channel].with_keys_at(np.unique(np.clip(times, *ends)))
        return filled

    def play(self, curves: list[Curve], times: Floats) -> Floats:
        """(channels, times): what Blender will make of these curves."""
        values = np.array([curve.keyed_at(times) for curve in curves]).reshape(-1, len(times))
        return self.with_modifiers(values, times)

    def with_modifiers(self, values: Floats, times: Floats) -> Floats:
        for channel, source in self.offsets.items():
            values[channel] += source.at(times) - source.keyed_at(times)
        return values


def make_plan(bound: Bound, settings: Settings, joins: list[float], tidy: bool) -> Job[Plan]:
    """`joins` are the frames at which a long take is cut into windows.

    With `tidy`, flips are taken out of the source and idle curves are cut to one key.
    """
    clip = bound.clip
    changeable = changeable_channels(clip, settings)
    offsets = {c: curve for c, curve in enumerate(clip.curves or ()) if curve.player}
    tidy = tidy and settings.frame_range is None
    curves = yield from unflipped_curves(bound, changeable & tidy)

    effects = yield from measure_effects(bound, curves, changeable)
    if tidy:
        for channel in _but_for_the_last_frame(effects.idle, curves):
            curves[channel] = curves[channel].select(slice(1))

    shortest_hold = max(HOLD_SECONDS * clip.fps, 2.0)
    locks = [Locks.of(curve, shortest_hold) for curve in curves]
    yield None
    kept_frames = clip.times[nearest(clip.times, np.array(settings.keep_frames, float))]
    stops, discrete = stops_of(clip, effects.moving), discrete_channels(clip)
    for channel, lock in enumerate(locks):
        if not changeable[channel]:
            lock.locked[:] = lock.needed[:] = True
        lock.locked |= discrete[channel]
        if clip.props[channel] == "scale":  # A scale of zero hides something: keep it exact.
            zero = lock.source.values == 0
            lock.locked |= zero[:-1] | zero[1:]
        for start, end in [*stops, *((join, join) for join in joins)]:
            lock.lock(start, end)
        lock.needed |= np.isin(lock.source.times, kept_frames)
        if lock.source.extrapolates:
            last = len(lock.source) - 1
            lock.slopes |= {0: lock.source.slope(0, -1), last: lock.source.slope(last, 1)}
            lock.needed[[min(1, last), max(last - 1, 0)]] = True
        if settings.frame_range:
            _keep_outside(lock, *settings.frame_range)
    _close_loop(clip, locks)
    moving = effects.moving & np.array([len(curve) > 1 for curve in curves])
    return Plan(
        bound,
        locks,
        effects.sensitivities,
        effects.max_deviations,
        kept_frames,
        offsets,
        sync_groups(clip, settings.sync, moving),
        settings.frame_range or (-np.inf, np.inf),
    )


def _but_for_the_last_frame(idle: Ints, curves: list[Curve]) -> Ints:
    """An idle curve keeps only its first key, but the action must not get shorter."""
    ends = np.array([curve.times[-1] for curve in curves])
    last = np.flatnonzero(ends == ends.max())
    return idle[idle != last[0]] if np.isin(last, idle).all() else idle


def _keep_outside(lock: Locks, start: float, end: float) -> None:
    """Leave all that is not wholly inside the range, and meet it without a kink."""
    times = lock.source.times
    inside = np.flatnonzero((times >= start - ON_KEY) & (times <= end + ON_KEY))
    lock.lock(-np.inf, start)
    lock.lock(end, np.inf)
    outside = np.ones(len(times), bool)
    outside[inside[1:-1]] = False
    lock.needed |= outside
    if len(inside) and inside[0] > 0:
        lock.slopes[int(inside[0])] = lock.source.slope(inside[0], -1)
    if len(inside) and inside[-1] < len(times) - 1:
        lock.slopes[int(inside[-1])] = lock.source.slope(inside[-1], 1)


def _close_loop(clip: Clip, locks: list[Locks]) -> None:
    """Give a cycle the same slope on both sides of its seam."""
    ends = np.array([lock.source.values[[0, -1]] for lock in locks])
    signs = seam_signs(clip, ends)
    if signs is None:
        return
    for lock, sign in zip(locks, signs.tolist(), strict=True):
        last = len(lock.source) - 1
        if last and not lock.slopes:
            out, into = lock.source.slope(0, 1), sign * lock.source.slope(last, -1)
            slope = out if lock.locked[0] else into if lock.locked[-1] else (out + into) / 2
            lock.slopes = {0: slope, last: sign * slope}


def guide_slopes(times: Floats, values: Floats) -> Floats:
    """Slopes (channels, samples) that follow the values but do not overshoot at a jump."""
    steps = np.diff(values) / np.diff(times)
    if steps.shape[1] < 2:
        return np.repeat(steps, 2, axis=1)
    steps = np.hstack([steps[:, 1:2], steps, steps[:, -2:-1]])
    before, after = steps[:, :-1], steps[:, 1:]
    size = np.minimum(np.abs(before + after) / 2, 2 * np.minimum(np.abs(before), np.abs(after)))
    return np.where(before * after > 0, np.sign(before) * size, 0)
