"""The curves that are being thinned, as rows of samples, and what a choice of keys plays."""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...measure.bound import Bound
from ...measure.classic import angles_per_unit, length_factors
from ...measure.scope import changeable_channels, exact_channels
from ...motion.clip import nearest
from ...motion.curve import BEZIER, LINEAR, Curve, solve_rising
from ...motion.flips import without_flips
from ...motion.handles import handles
from ...settings import Settings


@dataclass(frozen=True, eq=False)
class SampledCurves:
    bound: Bound
    curves: list[Curve]  # Of all the clip's channels; those that are no track stay so.
    channels: Ints  # (tracks,)
    values: Floats  # (tracks, samples)
    keyed: Mask  # Where the source has keys. The methods only remove.
    fixed: Mask  # Two keys at each end, as in the paper, and the frames that were asked for.
    interpolation: str
    may_change: Mask  # (channels,): the tracks, and the constant curves, which keep one key

    @classmethod
    def of(cls, bound: Bound, settings: Settings) -> "SampledCurves":
        clip, changeable = bound.clip, changeable_channels(bound.clip, settings)
        free = ~exact_channels(clip, changeable)
        free &= [not (curve.player or curve.extrapolates) for curve in clip.as_curves()]
        curves = without_flips(clip, free, np.ones(len(clip.times) - 1, bool))
        may_change = free.copy()
        still = np.flatnonzero(free & [curve.is_flat for curve in curves])
        free[still] = False
        last = int(np.argmax([curve.times[-1] for curve in curves]))
        reached = any(curves[c].times[-1] == curves[last].times[-1] for c in np.flatnonzero(free))
        for channel in still:  # The action must not get shorter.
            both = channel == last and not reached
            curves[channel] = curves[channel].select(np.unique([0, (len(curves[last]) - 1) * both]))

        channels = np.flatnonzero(free)
        keyed, fixed = np.zeros((2, len(channels), len(clip.times)), bool)
        for row, channel in enumerate(channels):
            samples = nearest(clip.times, curves[channel].times)
            keyed[row, samples] = fixed[row, samples[:2]] = fixed[row, samples[-2:]] = True
        keyed[:, [0, -1]] = fixed[:, [0, -1]] = True
        asked = nearest(clip.times, np.array(settings.keep_frames, float))
        fixed[:, asked] = keyed[:, asked]
        values = np.array([curves[c].at(clip.times) for c in channels]).reshape(keyed.shape)
        interpolation = settings.interpolation or "catmull-rom"
        return cls(bound, curves, channels, values, keyed, fixed, interpolation, may_change)

    @property
    def weights(self) -> Floats:
        """(tracks,): the length factor, per unit of the channel."""
        clip = self.bound.clip
        return (length_factors(clip) * angles_per_unit(clip))[self.channels]

    def keys(self, kept: Mask) -> tuple[Floats, Mask]:
        """(2, keys) of time and value, track after track, and which are the first of theirs."""
        samples = np.nonzero(kept)[1]
        return np.stack([self.bound.clip.times[samples], self.values[kept]]), samples == 0

    def play(self, kept: Mask) -> Floats:
        """(tracks, samples). Only the samples that lost their key need working out."""
        keys, firsts = self.keys(kept)
        gone = np.flatnonzero(~kept)
        before = gone - np.arange(len(gone)) - 1
        span = np.diff(keys, axis=1)
        u = (self.bound.clip.times[gone % kept.shape[1]] - keys[0, before]) / span[0, before]
        values = self.values.copy()
        if self.interpolation == "linear":
            values.flat[gone] = keys[1, before] + u * span[1, before]
            return values
        back, out = handles(keys, firsts, self.interpolation == "catmull-rom")
        back, out = back[:, 1:], out[:, :-1]
        cubics = np.array([3 * out, 3 * (span - back - 2 * out), 3 * (out + back) - 2 * span])
        if self.interpolation == "catmull-rom" and len(gone):
            x1, x2, x3 = (cubics[:, 0] / span[0]).take(before, axis=1)
            u = solve_rising(x1, x2, x3, u)
        c1, c2, c3 = cubics[:, 1].take(before, axis=1)
        values.flat[gone] = keys[1, before] + u * (c1 + u * (c2 + u * c3))
        return values

    def reduced(self, kept: Mask) -> tuple[Curve, ...]:
        """In 32 bits, as Blender stores them. A curve that would lose no key stays as it is."""
        curves = list(self.curves)
        for channel, own, values in zip(self.channels, kept, self.values, strict=True):
            if own.sum() < len(curves[channel]):
                keys = np.stack([self.bound.clip.times[own], values[own]])
                curves[channel] = interpolated(keys, self.interpolation)
        return tuple(curves)


def interpolated(keys: Floats, interpolation: str) -> Curve:
    """From (2, keys) of time and value."""
    keys, count = keys.astype(np.float32).astype(float), keys.shape[1]
    back, out = handles(keys, np.arange(count) == 0, interpolation == "catmull-rom")
    left, right = (p.T.astype(np.float32).astype(float) for p in (keys - back, keys + out))
    kind = LINEAR if interpolation == "linear" else BEZIER
    return Curve(keys.T, left, right, np.full(count, kind, np.uint8))
