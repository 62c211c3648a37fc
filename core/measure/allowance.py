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
    """Factors on a bound's limits. Both kinds multiply."""

    nodes: Floats  # (nodes,): for the whole clip
    times: Floats  # (samples,)
    local: Floats  # (nodes, samples)

    @classmethod
    def even(cls, nodes: Floats, times: Floats) -> "Allowance":
        """Factors that are the same at all times."""
        return cls(nodes, times, np.ones((len(nodes), len(times))))

    @classmethod
    def of(cls, factors: Floats, times: Floats) -> "Allowance":
        """Any factors (nodes, times)."""
        largest = factors.max(axis=1)
        return cls(largest, times, factors / largest[:, None])

    def local_at(self, times: Floats) -> Floats:
        """The local factors (nodes, times) on the samples nearest to any times."""
        return self.local[:, nearest(self.times, times)]

    def tightened(self, times: Floats, relative_errors: Floats, attempt: int) -> "Allowance":
        """The factors for another attempt, given the true errors (nodes, times) of the last."""
        errors = largest_near(self.times, times, relative_errors)
        excess = excess_over_aim(errors, attempt)
        overall = np.minimum(np.quantile(excess, 1 - WIDESPREAD, axis=1), MOST_TIGHTENING)
        overall = np.maximum(overall, 1 / AIM**attempt)
        if attempt >= EVERYWHERE_FROM:
            overall = np.maximum(overall, min(float(excess.max()), 2))
        excess = ndimage.maximum_filter1d(excess, 2 * NEAR_SAMPLES + 1)
        local = self.local / np.maximum(excess / overall[:, None], 1)
        return replace(
            self, nodes=self.nodes / overall, local=np.maximum(local, 1 / MOST_LOCAL_TIGHTENING)
        )


def excess_over_aim(errors: Floats, attempt: int) -> Floats:
    """Return the factors (nodes, samples) by which limits must fall after these relative errors."""
    excess = np.clip(errors / AIM ** (attempt + 1), 1, MOST_LOCAL_TIGHTENING)
    if attempt or excess.max() > MISPLACED_FROM:
        excess = np.broadcast_to(excess.max(axis=0), excess.shape)
    return excess


def largest_near(samples: Floats, times: Floats, errors: Floats) -> Floats:
    """(nodes, samples): the largest of the errors (nodes, times) that each sample is nearest to."""
    largest = np.zeros((len(errors), len(samples)))
    np.maximum.at(largest.T, nearest(samples, times), errors.T)
    return largest


def product(*allowances: Allowance | None) -> Allowance | None:
    """All these factors together, on the samples of the first. None stands for no factor."""
    given = [each for each in allowances if each is not None]
    if not given:
        return None
    total = given[0]
    for other in given[1:]:
        local = total.local * other.local_at(total.times)
        total = Allowance(total.nodes * other.nodes, total.times, local)
    return total
