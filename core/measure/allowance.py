"""The part of the tolerance that one clip may use, where it does not have all of it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..arrays import Floats
from ..motion.clip import nearest

# After a check has failed, errors are aimed at this share of their limit. Fitting again moves
# every error a little, so each further attempt aims lower by the same factor.
AIM = 0.92
NEAR_SAMPLES = 2  # An error can come back this far to either side.
# For the whole clip in one attempt, and on single frames in all. A far larger error is a jump, as
# where an IK chain snaps straight, and only keys that are as good as the source's mend it.
MOST_TIGHTENING, MOST_LOCAL_TIGHTENING = 8, 100
# A point this far over fails through other nodes than the one that owns it, so all are tightened.
MISPLACED_FROM = 1.6
# A node whose error is too large on this share of the samples is tightened on all of them.
WIDESPREAD = 0.1
EVERYWHERE_FROM = 3  # Attempts. Errors that keep turning up on new frames are met on all frames.


@dataclass(frozen=True, eq=False)
class Allowance:
    """Factors of at most 1 on a bound's limits. Both kinds multiply."""

    nodes: Floats  # (nodes,): for the whole clip
    times: Floats  # (samples,)
    local: Floats  # (nodes, samples)

    @classmethod
    def even(cls, nodes: Floats, times: Floats) -> "Allowance":
        return cls(nodes, times, np.ones((len(nodes), len(times))))

    def local_at(self, times: Floats) -> Floats:
        """(nodes, times)."""
        return self.local[:, nearest(self.times, times)]

    def tightened(self, times: Floats, relative_errors: Floats, attempt: int) -> "Allowance":
        """For another attempt, from the true `relative_errors` (nodes, times) of the last."""
        errors = np.zeros(self.local.shape)
        np.maximum.at(errors.T, nearest(self.times, times), relative_errors.T)
        excess = np.clip(errors / AIM ** (attempt + 1), 1, MOST_LOCAL_TIGHTENING)
        if attempt or excess.max() > MISPLACED_FROM:
            excess = np.broadcast_to(excess.max(axis=0), excess.shape)
        overall = np.minimum(np.quantile(excess, 1 - WIDESPREAD, axis=1), MOST_TIGHTENING)
        overall = np.maximum(overall, 1 / AIM**attempt)
        if attempt >= EVERYWHERE_FROM:
            overall = np.maximum(overall, min(excess.max(), 2))
        excess = ndimage.maximum_filter1d(excess, 2 * NEAR_SAMPLES + 1)
        local = self.local / np.maximum(excess / overall[:, None], 1)
        return replace(
            self, nodes=self.nodes / overall, local=np.maximum(local, 1 / MOST_LOCAL_TIGHTENING)
        )
