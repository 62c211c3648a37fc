"""What the repair of `keys` needs to know about glTF tracks."""

import numpy as np

from ...arrays import Mask, norms, runs
from ...formats.gltf.tracks import unit
from ...jobs import Job
from ...keys.effort import Effort
from ...keys.search import Multipliers
from ...keys.settling import settle
from ...keys.tracks import FIXED_VALUE, KEYED
from ...measure.meter import Measurement
from .track_fit import HEADROOM, TrackFit

WIDEST_TURN = 2.0  # Radians between two keys, however little hangs from the node.


class TrackAdapter:
    """The `CurveAdapter` of a `TrackFit`."""

    max_passes = 8

    def __init__(self, fit: TrackFit) -> None:
        self.fit = fit

    def settle(self, multipliers: Multipliers, effort: Effort, rounds: int | None) -> Job[bool]:
        """Settle the fit, once no rotation has a gap that engines would blend differently."""
        while self._split_wide_gaps():
            yield from self.fit.refresh()
        return (yield from settle(self.fit, multipliers, effort, rounds))

    def _split_wide_gaps(self) -> bool:
        """Demand a key amid each wide gap that has room for one. Return whether there was any."""
        fit = self.fit
        fitted = dict(zip(fit.free.rows, fit.fitted(), strict=True))
        split = False
        for number, widest in fit.free.widest_turns.items():
            frames, keys = fitted[number]
            rows = fit.free.rows[number]
            places = np.searchsorted(fit.check.sampled.clip.times, frames)
            chords = norms(np.diff(unit(keys[0])))
            for gap in np.flatnonzero(chords > 2 * np.sin(min(widest, WIDEST_TURN) / 4)):
                start, end = places[gap : gap + 2]
                room = start + 1 + np.flatnonzero(fit.flags[rows.start, start + 1 : end] == 0)
                if len(room):
                    fit.flags[rows, room[len(room) // 2]] = KEYED
                    split = True
        return split

    def measure(self) -> Job[Measurement]:
        fit = self.fit
        return fit.check.measure(fit.free.as_tracks(fit.check.sampled, [fit.fitted()]))

    def samples_to_watch(self, measurement: Measurement, effort: Effort) -> Mask:
        return measurement.relative_errors.max(axis=0) > 1 - HEADROOM

    def recalibrate(self, measurement: Measurement) -> Job[bool]:
        """Lower the limits where a watched point fails, as it can when blended by components."""
        fit = self.fit
        state = yield from fit.state()
        errors = measurement.relative_errors[:, fit.watched_samples]
        shares = fit.shares[:, fit.watched_samples]
        failing = errors > 1
        unwatched = ~fit.watched_points & (measurement.point_errors > 1 - HEADROOM)
        failing[fit.check.bound.body.owners[unwatched]] = False
        seen = fit.body.largest_per_node(state.relative_errors) * shares
        room = np.maximum(seen - (errors - 1) - HEADROOM, shares / 2)
        fit.shares[:, fit.watched_samples] = np.where(failing, room, shares)
        return bool(failing.any())

    def restore_source(self, measurement: Measurement) -> Job[bool]:
        """Key the source's values on every channel, between the frames around each failure."""
        fit = self.fit
        between = fit.check.sampled.between
        frames = np.flatnonzero(~between)
        pinned = np.zeros(fit.flags.shape, bool)
        for start, end in runs(measurement.relative_errors.max(axis=0) > 1):
            after_start, after_end = np.searchsorted(frames, (start, end)).tolist()
            first, last = frames[np.clip([after_start - 1, after_end], 0, len(frames) - 1)]
            pinned[:, first : last + 1] = True
        pinned &= ~between if fit.free.straight else fit.watched_samples
        for row in np.flatnonzero((pinned & fit.in_wide_gaps).any(axis=1)):
            for start, end in runs(fit.in_wide_gaps[row]):
                if pinned[row, start:end].any():
                    pinned[row, start:end] = False
                    pinned[row, [start - 1, end]] = True
        flags = np.where(pinned, KEYED | FIXED_VALUE, fit.flags).astype(np.uint8)
        if np.array_equal(flags, fit.flags):
            return False
        fit.flags = flags
        yield from fit.refresh()
        return True
