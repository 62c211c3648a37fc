"""What a fit works on: each channel's samples, and where it may or must have keys.

Channels lie end to end, so a sample is an index into the flattened (channels, samples) array.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints, Mask

# What may be done at a sample of a channel.
KEYED = 1  # It must have a key,
FIXED_VALUE = 2  # with the target's value,
FIXED_SLOPE = 4  # and with the guide's slope.
LOCKED = 8  # From here to the next sample the source's own keys play.
BARRED = 16  # It may not have a key.
OFF_FRAME = 32  # It may have one only if no whole frame will do.
AUTOMATIC = 64  # A key here gets its slope from Blender, as Auto Clamped handles do,
UNCLAMPED = 128  # or as Automatic ones do.


@dataclass(frozen=True, eq=False)
class Tracks:
    """What the splines are fitted to."""

    times: Floats  # (samples,)
    target: Floats  # (channels, samples)
    guide: Floats  # (channels, samples): the target's slope, without overshoot
    flags: Ints  # (channels, samples)
    straight: bool = False  # Lines in place of splines.
    # (channels,): where channels must share their key times, the first of each one's group.
    leaders: Ints | None = None
    # (channels, samples): the share of its price that a key is spared there; alike within a group.
    preferred: Floats | None = None
    broken: bool = False  # Whether a key's two slopes may differ, as with free handles.
    # (channels, samples): the squared change of the target's slope, where handles may follow it.
    corners: Floats | None = None

    def shared(self, rows: Floats) -> Floats:
        """Each of (channels, ...) summed over its group."""
        if self.leaders is None:
            return rows
        sums, groups = self._groups
        return (sums @ rows)[groups]

    @cached_property
    def _groups(self) -> tuple[sparse.csr_array, Ints]:
        assert self.leaders is not None
        groups, rows = np.unique(self.leaders, return_inverse=True)[1], np.arange(len(self.leaders))
        return sparse.csr_array((np.ones(len(rows)), (groups, rows))), groups

    @cached_property
    def flat_times(self) -> Floats:
        return np.tile(self.times, len(self.target))

    @cached_property
    def lattice(self) -> tuple[Ints, dict[int, Floats]] | None:
        """If all times are multiples of one step: each sample's multiple, and tables of powers.

        There is a table for each count of powers, with a row for each difference between multiples.
        """
        elapsed = self.times - self.times[0]
        for step in (np.diff(elapsed).min(initial=np.inf), 0.5, 0.1):
            ticks = np.round(elapsed / step)
            if ticks[-1] < 20 * len(ticks) and np.abs(ticks * step - elapsed).max() < 1e-5 * step:
                table = powers(np.arange(-ticks[-1], ticks[-1] + 1) * step, 7).T
                tables = {count: table[:, :count].copy() for count in (2, 3, 4, 7)}
                return np.tile(ticks.astype(np.int32), len(self.target)), tables
        return None

    @cached_property
    def _locked(self) -> Ints:
        """The samples on which the source's keys play. A fixed key is as good on a last one."""
        locked = self.flags & LOCKED > 0
        locked[:, -1] &= locked[:, -2]
        return np.flatnonzero(locked)

    def where_fitted(self, values: Floats) -> Floats:
        """`values` (channels, samples), but zero where the source's keys play."""
        if len(self._locked):
            values = values.copy()
            values.put(self._locked, 0)
        return values

    @cached_property
    def automatic(self) -> bool:
        return bool((self.flags & AUTOMATIC).any())

    @cached_property
    def open(self) -> Mask:
        """(channels, samples): where a key may be put."""
        return self.flags & (BARRED | OFF_FRAME) == 0

    @cached_property
    def off_frame(self) -> Mask | None:
        """(channels, samples): where one may be put if no whole frame will do."""
        off_frame = self.flags & (BARRED | OFF_FRAME) == OFF_FRAME
        return off_frame if off_frame.any() else None

    @cached_property
    def nearest_open(self) -> Ints:
        return _nearest_true(self.open | (self.flags & KEYED > 0))

    @cached_property
    def nearest_preferred(self) -> Ints:
        """Where a channel has none nearer, it is one of its ends."""
        assert self.preferred is not None
        return _nearest_true((self.open & (self.preferred > 0)) | (self.flags & KEYED > 0))


class Stretches:
    """Runs of samples, for sums over each run by the powers of the time since its origin."""

    def __init__(
        self, tracks: Tracks, origins: Ints, counts: Ints, starts: Ints | None = None
    ) -> None:
        """Without `starts`, the runs follow each other and cover all samples."""
        edges = np.zeros(len(counts) + 1, np.int32)
        np.cumsum(counts, out=edges[1:])
        self._samples = None
        if starts is not None:
            self._samples = np.repeat(starts - edges[:-1], counts)
            self._samples += np.arange(edges[-1])
        if tracks.lattice:
            ticks, self._tables = tracks.lattice
            rows = np.repeat(len(self._tables[7]) // 2 - ticks.take(origins), counts)
            rows += self._of(ticks)
        else:
            times = tracks.flat_times
            table = powers(self._of(times) - np.repeat(times.take(origins), counts), 7).T
            self._tables = {count: table[:, :count] for count in (2, 3, 4, 7)}
            rows = np.arange(edges[-1], dtype=np.int32)
        shape = (len(counts), len(self._tables[7]))
        self._summing = sparse.csr_array((np.empty(len(rows)), rows, edges), shape=shape)

    def _of(self, values: np.ndarray) -> np.ndarray:
        return values.ravel() if self._samples is None else values.take(self._samples)

    def sums(self, values: Floats, count: int) -> Floats:
        """(count, runs): of `values` (channels, samples) times the first 2, 3, 4 or 7 powers."""
        self._summing.data = self._of(values)
        return (self._summing @ self._tables[count]).T


def powers(x: Floats, count: int) -> Floats:
    """(count, n): from the 0th on."""
    found = np.empty((count, len(x)))
    found[0], found[1] = 1, x
    for power in range(2, count):
        np.multiply(found[power - 1], x, out=found[power])
    return found


def _nearest_true(mask: Mask) -> Ints:
    """For each place in the flattened mask."""
    true = np.flatnonzero(mask)
    edges = np.concatenate([[0], (true[:-1] + true[1:]) // 2 + 1, [mask.size]])
    return np.repeat(true, np.diff(edges))
