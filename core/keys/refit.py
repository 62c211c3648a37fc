"""Fits the values and handles of given keys to a reference again, and leaves their times.

Objective: the largest error of any point. Constraint: the keys that were not chosen, and the values
that are pinned, stay. Method: reweighted least squares as in `search.py`, and then `minimax.py`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, Mask, following, preceding
from ..jobs import Job, part
from ..measure.bound import Bound
from ..measure.effects import measure_effects
from ..measure.meter import measure_clip
from ..motion import stretches
from ..motion.clip import merge_times, nearest
from ..motion.curve import AUTO, AUTO_CLAMPED, BEZIER, FREE, LINEAR, Curve
from ..motion.curve_chain import CurveChain, curves_at
from ..motion.loops import seam_signs
from ..motion.splicing import with_modifiers
from ..report import Result
from . import minimax, search
from .budget import MIN_SCALE
from .effort import EFFORTS, Effort
from .method import as_result
from .overshoot import MOST_DEVIATION, overshoot_limits
from .plan import guide_slopes
from .solver import Solver, State
from .sources import without_flips
from .spline import Knots, LeastSquares
from .tracks import AUTOMATIC, FIXED_SLOPE, FIXED_VALUE, KEYED, LOCKED, UNCLAMPED, Tracks

NEAR_TURN = (
    2  # Samples. A level key that is this near a turning point of the reference stays level.
)


def refit(
    bound: Bound,
    edited: Sequence[Curve],
    chosen: Sequence[Mask],
    pinned: Sequence[Mask],
    effort: str = "normal",
) -> Job[Result]:
    """Return the `edited` curves, one for each channel, fitted to the bound's clip.

    Only the `chosen` keys of each curve change, and of those that are `pinned` only the handles.
    """
    clip, curves = bound.clip, list(edited)
    unflipped = yield from without_flips(bound, [stretches.ALWAYS] * len(curves))
    # The keys may have been fitted to the reference with its flips taken out, or with them.
    targets = list(map(_nearer, curves, clip.as_curves(), unflipped))
    wanted = [
        len(curve) > 1 and bool(own.any()) and not (curve.is_flat and target.is_flat)
        for curve, own, target in zip(curves, chosen, targets, strict=True)
    ]
    channels = np.flatnonzero(np.array(wanted) & ~np.isin(np.arange(len(curves)), list(clip.kept)))
    if len(channels):
        masks = (np.concatenate([each[c] for c in channels.tolist()]) for each in (chosen, pinned))
        effects = yield from measure_effects(bound, targets, np.array(wanted))
        fit = Refit(bound, channels, effects.sensitivities, effects.max_deviations)
        yield from fit.lay_out(curves, targets, *masks)
        yield from part(fit.run(EFFORTS[effort]), 0, 0.9)
        for channel, curve in zip(channels.tolist(), fit.curves().curves(), strict=True):
            curves[channel] = with_modifiers(curve, edited[channel])
    result = clip.with_curves(tuple(curves))
    measurement = yield from part(measure_clip(bound, result), 0.9, 1)
    return as_result(bound, result, measurement, bounded=False)


def _nearer(curve: Curve, first: Curve, second: Curve) -> Curve:
    if first is second:
        return first
    return min(first, second, key=lambda each: np.abs(each.at(curve.times) - curve.values).sum())


class Refit(Solver):
    """A fit whose knots are given keys. Errors are taken from the curves as Blender plays them."""

    def __init__(
        self, bound: Bound, channels: Ints, sensitivities: Floats, max_deviations: Floats
    ) -> None:
        super().__init__(channels, sensitivities)
        self._bound = bound
        self._max_deviations = max_deviations[channels, None]
        self.body = bound.body.only(bound.body.outline)

    def lay_out(
        self, edited: list[Curve], targets: list[Curve], chosen: Mask, pinned: Mask
    ) -> Job[None]:
        """Set up the fit. The masks have an entry for each key of the fitted channels."""
        bound, rows = self._bound, self.channels.tolist()
        self._edited = chain = CurveChain.of([edited[channel] for channel in rows])
        times = merge_times(bound.clip.times, chain.times)
        self._values = curves_at(edited, times)
        played = self._values[rows]
        target = np.array([targets[channel].at(times) for channel in rows])
        self._values[rows] = target
        target = target - (played - chain.at(times))  # Less what modifiers add.
        self._source = yield from self.body.points(bound.clip.at(times).astype(bound.dtype), times)
        self.limits = bound.limits(self.body, times)
        self.deviation_limits = np.repeat(self._max_deviations, len(times), axis=1)

        segments = chain.interpolation[chain.leads_on]
        straight = bool((segments == LINEAR).sum() > (segments == BEZIER).sum())
        broken = not straight and bool((chain.handle_types == FREE).mean() > 0.3)
        flags = np.zeros(target.shape, np.uint8)
        self.tracks = Tracks(
            times, target, guide_slopes(times, target), flags, straight, broken=broken
        )
        self._at = chain.numbers * len(times) + nearest(times, chain.times)
        self._set_keys(chosen, pinned)

    def _set_keys(self, chosen: Mask, pinned: Mask) -> None:
        """Set the flags, the knots, and the keys as they are now."""
        chain, tracks, at = self._edited, self.tracks, self._at
        shaped = chain.leads_on & (chain.interpolation == (LINEAR if tracks.straight else BEZIER))
        inner = shaped & preceding(shaped)
        reference = tracks.target.take(at)
        holds = chain.flat & (reference == following(reference))
        stays = ~chosen | holds | preceding(holds) | self._on_seams()
        # A key on an end or beside a step shapes what the fit does not see, so it gets no leeway.
        values = np.where(stays | pinned | inner, chain.values, reference)
        arriving, leaving = _slopes(chain, -1), _slopes(chain, 1)
        turning = [
            tracks.guide.take(at + n, mode="clip") == 0 for n in range(-NEAR_TURN, NEAR_TURN + 1)
        ]
        level = (arriving == 0) & (leaving == 0) & np.any(turning, axis=0)
        kinked = ~np.isclose(arriving, leaving, rtol=1e-2, atol=1e-6) & inner
        fixed_slope = stays | level | (kinked & (not tracks.broken))
        automatic = np.isin(chain.handle_types, (AUTO, AUTO_CLAMPED)).all(axis=1)
        follows = automatic & inner & (not (tracks.straight or tracks.broken))
        fixed_slope = (fixed_slope | automatic) & ~follows
        self._reshaped = ~stays & ~(kinked & fixed_slope) | follows
        self._follows = follows

        flags = KEYED | FIXED_VALUE * (stays | pinned | ~inner) | FIXED_SLOPE * fixed_slope
        flags |= follows * (AUTOMATIC | UNCLAMPED * (chain.handle_types[:, 0] == AUTO))
        tracks.flags[:, [0, -1]] = KEYED | FIXED_VALUE | FIXED_SLOPE
        tracks.flags.put(at, flags)
        before = np.maximum(chain.keys_before(tracks.times), chain.firsts[:, None] - 1)
        tracks.flags[~shaped.take(before)] |= LOCKED
        self.knots = Knots(tracks, np.flatnonzero(tracks.flags & KEYED))
        self._own = np.searchsorted(self.knots.at, at)
        self.keys = self.knots.prior.copy()
        present = np.stack([values, np.where(shaped, leaving, arriving), arriving], axis=1)
        self.keys[self._own] = present[:, : self.keys.shape[1]]
        self.knots.prior = np.where(self.knots.free > 0, self.knots.prior, self.keys)

    def _on_seams(self) -> Mask:
        """Return the end keys of a loop, and of curves that extrapolate."""
        chain, clip = self._edited, self._bound.clip
        fixed = chain.extrapolates | (seam_signs(clip, clip.values[:, [0, -1]]) is not None)
        return fixed[chain.numbers] & ~(chain.leads_on & preceding(chain.leads_on))

    def curves(self) -> CurveChain:
        """Return the fitted channels' curves. A reshaped key's handles reach a third of the way."""
        chain, fitted = self._edited, self.keys[self._own]
        keys = np.stack([chain.times, fitted[:, 0].astype(np.float32)], axis=1)
        after = np.where(chain.leads_on, following(chain.times) - chain.times, 0)
        before = preceding(after)
        after, before = np.where(after > 0, after, before), np.where(before > 0, before, after)
        handles = []
        for own, slopes, reach in (
            (chain.left, fitted[:, -1], -before / 3),
            (chain.right, fitted[:, 1], after / 3),
        ):
            ends = (chain.times + reach).astype(np.float32)
            heights = keys[:, 1] + slopes * np.where(self._follows, reach, ends - chain.times)
            reshaped = self._reshaped[:, None] & (not self.tracks.straight)
            placed = np.where(
                reshaped, np.stack([ends, heights], axis=1), own + (keys - chain.keys)
            )
            handles.append(placed.astype(np.float32).astype(float))
        return replace(chain, keys=keys, left=handles[0], right=handles[1])

    def state(self) -> Job[State]:
        return (yield from self._state(self.curves().at(self.tracks.times) - self.tracks.target))

    def run(self, effort: Effort) -> Job[None]:
        """Fit the keys. They end no farther off than they were."""
        points = np.full(self.limits.shape, effort.first_weight, self.limits.dtype)
        curves = np.full(self.tracks.target.shape, effort.pull)
        multipliers = search.Multipliers(points, curves, np.ones(len(self.channels)))
        as_edited = self.obeying_handles(self.keys)
        self.weigh((yield from self.source_state()), points, points, curves)
        self.begin(LeastSquares(self.knots, self.weights))
        self._rescale(minimax.reach((yield from self.state())))
        for round_ in range(effort.rounds // 2 + 1):
            state = yield from self.state()
            if round_:
                search.reweigh(multipliers, minimax.scaled(state, minimax.reach(state)), effort)
            self.weigh(state, multipliers.points, multipliers.points, multipliers.curves)
            self.refit(effort.steps)
        yield from minimax.even_out(self, multipliers, effort, 2 * effort.rounds)

        best = minimax.Best()
        for keys in (as_edited, self.keys):
            self.keys = keys
            best.offer(self, (yield from self.state()), multipliers)
        best.restore(self, multipliers)

    def _rescale(self, factor: float) -> None:
        """Widen the limits to what is in reach. A rotation still stays near its reference."""
        farthest = MOST_DEVIATION * overshoot_limits(self._bound.clip)[self.channels, None]
        factor = max(factor, MIN_SCALE)
        self.limits = self.limits * factor
        self.deviation_limits = np.minimum(self.deviation_limits * factor, farthest)
        self.usual_weights = None


def _slopes(chain: CurveChain, side: int) -> Floats:
    """Return the slope of each key's left (-1) or right (+1) handle."""
    run, rise = ((chain.left if side < 0 else chain.right) - chain.keys).T
    return np.divide(rise, run, out=np.zeros(len(run)), where=run != 0)
