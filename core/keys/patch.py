"""The stretches of a fit in which the bound is still broken, as a small fit of their own.

Its unknowns are changes to the splines. A key stays as it is if it shapes anything outside the
stretches, so all that already keeps the bound there goes on keeping it.
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..arrays import Mask
from ..jobs import Job
from .solver import Solver, State
from .spline import Knots
from .tracks import BARRED, FIXED_SLOPE, FIXED_VALUE, KEYED


def stretches_around(fit: Solver, state: State, reach: float) -> Mask:
    """(samples,): those within `reach` mean gaps between keys of one that fails.

    A curve that is itself too far off needs two of its own keys on either side.
    """
    count, at = len(fit.tracks.times), fit.knots.at
    width = 2 * round(reach * fit.tracks.target.size / len(at)) + 1
    near = ndimage.maximum_filter1d(state.failing, min(width, 2 * count))
    for key in np.unique(np.searchsorted(at, np.flatnonzero(state.deviations > 1), "right") - 1):
        row_start = at[key] - at[key] % count
        first, last = at.take([key - 1, key + 2], mode="clip") - row_start
        near[max(first, 0) : last + 1] = True
    return near


class Patch(Solver):
    def __init__(self, fit: Solver, state: State, samples: Mask) -> None:
        super().__init__(fit.channels, np.zeros((fit.channels.max() + 1, 0)))
        self._fit, self._samples = fit, np.flatnonzero(samples)
        self.body, self.sensitivities = fit.body, fit.sensitivities
        self.rng, self.usual_weights = fit.rng, fit.usual_weights
        self.limits, self.deviation_limits = self._cut(fit.limits), self._cut(fit.deviation_limits)
        self._values, self._source = self._cut(fit._values), self._cut(fit._source)
        self._offsets = self._cut(state.offsets)

        keyed = np.zeros(fit.tracks.target.shape, bool)
        keyed.put(fit.knots.at, True)
        self._keyed = keyed = self._cut(keyed)
        edges = self._cut(ndimage.maximum_filter1d(~samples, 3))
        at = np.flatnonzero(keyed | edges)
        # An edge that cuts a segment gets a key too, and that segment cannot change.
        cuts = ~keyed.take(at)
        cut_segments = cuts | np.append(cuts[1:], False)
        fixed = cut_segments | np.append(False, cuts[:-1]) | edges[at % len(edges)]
        frozen = np.repeat(cut_segments, np.diff(at, append=keyed.size)).reshape(keyed.shape)
        flags = self._cut(fit.tracks.flags)
        flags[frozen] |= BARRED
        flags.put(at[fixed], flags.take(at[fixed]) | KEYED | FIXED_VALUE | FIXED_SLOPE)

        times, zeros, preferred = (
            self._cut(fit.tracks.times),
            np.zeros(flags.shape),
            fit.tracks.preferred,
        )
        self.tracks = replace(
            fit.tracks,
            times=times,
            target=zeros,
            guide=zeros,
            flags=flags,
            corners=None if fit.tracks.corners is None else self._cut(fit.tracks.corners),
            preferred=None if preferred is None else self._cut(preferred),
        )
        self.knots = Knots(self.tracks, at)
        self.keys = np.zeros(self.knots.prior.shape)
        self._first_keys = at
        if fit.overshoot is not None:
            movable = ~frozen
            movable.put(at[fixed], False)
            source, checked = self._cut(fit.overshoot.source), self._cut(fit.overshoot.checked)
            self.overshoot = replace(fit.overshoot, source=source, checked=checked & movable)

    def _cut(self, values: np.ndarray) -> np.ndarray:
        return values.take(self._samples, -1)

    def state(self) -> Job[State]:
        return (yield from self._state(self._offsets + self.knots.spread(self.keys)))

    def apply(self) -> None:
        """Make the changes to the whole fit."""
        fit, old = self._fit, self._fit.knots
        rows, samples = np.divmod(self.knots.at, len(self._samples))
        places = rows * len(fit.tracks.times) + self._samples[samples]
        real = self._keyed.take(self.knots.at) | ~np.isin(self.knots.at, self._first_keys)
        fit.knots = knots = Knots(fit.tracks, np.union1d(old.at, places[real]))
        fit.keys = (
            old.sample(fit.keys, fit.rows(knots.at), knots.times)
            if len(knots) > len(old)
            else fit.keys.copy()
        )
        fit.keys[np.searchsorted(knots.at, places[real])] += self.keys[real]
