"""Several choices of key frames for one track, fitted and played all at once."""

import numpy as np
from scipy.linalg import solveh_banded

from ...arrays import Floats, Ints, Mask


class KeyLists:
    """The lists' keys lie end to end. Each list has the first and the last frame."""

    def __init__(self, keyed: Mask, seconds: Floats, frames: Ints) -> None:
        """`keyed` is (lists, frames), and `frames` are the samples that may take a key."""
        self.keyed = keyed
        self.frames = frames
        self.samples = frames[np.nonzero(keyed)[1]]  # (keys,)
        self.starts = np.append(0, np.cumsum(keyed.sum(axis=1)))
        # (lists, samples): the key before each sample, and how far it is from there to the next.
        before = np.searchsorted(frames, np.arange(len(seconds)), "right") - 1
        counted = np.cumsum(keyed).reshape(keyed.shape) - 1
        self.left = counted[:, np.minimum(before, len(frames) - 2)]
        times = seconds[self.samples]
        self.shares = (seconds - times[self.left]) / (times[self.left + 1] - times[self.left])

    def keys_of(self, number: int) -> slice:
        return slice(self.starts[number], self.starts[number + 1])

    def fit(self, misses: Floats) -> Floats:
        """Return (components, keys): the lines nearest to `misses` (components, lists, frames).

        This is least squares, with both ends held at zero so that a loop stays closed.
        """
        left, u = self.left[:, self.frames].ravel(), self.shares[:, self.frames].ravel()
        count = len(self.samples)

        def gathered(on_left: Floats, on_right: Floats) -> Floats:
            return np.bincount(left, on_left, count) + np.bincount(left + 1, on_right, count)

        bands = np.array([gathered((1 - u) ** 2, u**2), np.bincount(left, u * (1 - u), count)])
        sums = np.array([gathered(row.ravel() * (1 - u), row.ravel() * u) for row in misses])
        ends = np.append(self.starts[:-1], self.starts[1:] - 1)
        bands[1, ends] = bands[1, ends - 1] = sums[:, ends] = 0
        return solveh_banded(bands, sums.T, lower=True, check_finite=False).T
