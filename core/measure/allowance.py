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
MOST_TIGHTENING = 8  # In one attempt. A far larger error is a jump, and says nothing of scale.
# A node whose error is too large on this share of the samples is tightened on all of them.
WIDESPREAD = 0.1
EVERYWHERE_FROM = 3  # This attempt on, counted from 0.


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
        excess = np.clip(errors / AIM ** (attempt + 1), 1, MOST_TIGHTENING)
        if attempt:  # A point can also fail through a node other than the one that owns it.
            excess = np.broadcast_to(excess.max(axis=0), excess.shape)
        # Errors that keep turning up on other frames are met on all of them.
        overall = np.quantile(excess, 1 if attempt >= EVERYWHERE_FROM else 1 - WIDESPREAD, axis=1)
        overall = np.maximum(overall, 1 / AIM**attempt)
        excess = ndimage.maximum_filter1d(excess, 2 * NEAR_SAMPLES + 1)
        local = self.local / np.maximum(excess / overall[:, None], 1)
        return replace(self, nodes=self.nodes / overall, local=local)
