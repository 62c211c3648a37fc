"""Mends glitches by editing velocities, which is known as gradient-domain editing.

Objective: each step from one frame to the next stays as it was, except the glitch's own steps,
which take the velocity of the motion around them.
Constraint: the path rejoins the source within `REACH_SECONDS` of the glitch.

After a spike, a flip and back, or dropped frames, the new steps arrive about where the source is,
and only the bad frames change. After a jump they do not, and the difference is eased in around it.
"""

from functools import partial

import numpy as np
from scipy import ndimage

from ..arrays import Floats, Mask, norms
from ..kpk.foot_cleanup import eased
from ..quality.glitches import FLIP, Glitch
from ..quality.sampled import SampledMotion
from .bridges import Bridge, StepRepair, best_bridge, despiked, filled, steps_of
from .groups import ChannelGroup

REACH_SECONDS = 0.25
# Sizes are radians, or shares of the rig's size.
EASING = 20.0  # Per second squared: the acceleration with which a jump is eased in.
# A group takes part in a glitch if a step is this far off, and this many times its usual amount.
LEAST_THROW, THROW_FACTOR = 0.008, 3
PART_OF_IT = 0.4  # A step beside a glitch belongs to it if it is this share as far off.
BYSTANDER = 0.1  # A group that is this share as far off as the worst does not widen the change.
SHARP_STEPS = 3  # A longer pop is a burst of noise, and no jump.
CANCELS = 0.5  # A later jump is the way back if the two together miss by this share of the first.


class Mender:
    """Holds the groups' paths while glitches are taken out of them.

    With each step of `boldness`, for glitches that an earlier attempt left, more frames and more
    groups of its limb count as part of a glitch.
    """

    def __init__(
        self, motion: SampledMotion, groups: list[ChannelGroup], kinematic: bool, boldness: int
    ) -> None:
        self._fps, self._first = motion.clip.fps, int(motion.clip.whole_frames[0])
        values = motion.clip.values
        self._last = values.shape[1] - 1
        self._reach = max(int(REACH_SECONDS * self._fps), 2)
        self._kinematic, self._boldness = kinematic, boldness
        self._names, self._moved_by = motion.clip.skeleton.names, motion.clip.skeleton.moved_by
        self._units = {group: group.unit(motion) for group in groups}
        self._paths = {
            group: group.path(values) / self._units[group]
            for group in groups
            if np.ptp(values[group.rows], axis=1).any()
        }
        self._edited: set[ChannelGroup] = set()

    def with_way_back(self, first: Glitch, others: list[Glitch]) -> list[Glitch]:
        """The glitches that are mended as one with `first`: a jump goes with the jump back."""
        later = [
            glitch
            for glitch in others
            if (glitch.kind, glitch.bone) == (first.kind, first.bone)
            if 0 <= glitch.span[0] - first.span[1] <= 2 * self._reach
        ]
        sharp = first.kind == "pop" and first.span[1] - first.span[0] <= SHARP_STEPS
        bridges = self._bridges([first])[2] if later and (sharp or first.kind == "flip") else {}
        if not bridges:
            return [first]
        group = max(bridges, key=lambda group: bridges[group].throw)
        for count in range(0 if bridges[group].returns else len(later)):
            fault = [first, *later[: count + 1]]
            together = self._bridges(fault)[2].get(group)
            if together and together.distance < CANCELS * bridges[group].distance:
                return fault
        return [first]

    def mend(self, fault: list[Glitch]) -> range:
        """Returns the frames that changed."""
        frames, bad, bridges = self._bridges(fault, distrust=fault[0].kind == "flip")
        if not bridges:
            return range(0)
        first, last = np.flatnonzero(bad)[[0, -1]] + [0, 1]
        least = BYSTANDER * max(bridge.throw for bridge in bridges.values())
        jumps = [b.distance for b in bridges.values() if b.throw > least and not b.returns]
        # The greatest acceleration of a smooth step is 6 times its height over its time squared.
        length = np.sqrt(6 * max(jumps, default=0) / EASING) * self._fps
        margin = max(int(np.ceil((length - (last - first)) / 2)), 0)
        start, end = max(first - margin, 0), min(last + margin, len(bad))
        shares = eased((np.arange(len(bad) + 1) - start) / (end - start))
        if bad[0] or bad[-1]:  # At an end of the take there is nothing to rejoin.
            shares[:], start, end = 0, first, last
        for group, bridge in bridges.items():
            own = self._paths[group][:, frames]
            own[:, start : end + 1] = bridge.closed(shares)[:, start : end + 1]
            self._edited.add(group)
        offset = self._first + frames.start
        return range(offset + start + (not bad[0]), offset + end + bool(bad[-1]))

    def write(self, values: Floats) -> None:
        for group in self._edited:
            group.put(values, self._paths[group] * self._units[group])

    def _bridges(
        self, fault: list[Glitch], distrust: bool = False
    ) -> tuple[slice, Mask, dict[ChannelGroup, Bridge]]:
        """The frames that may change, the bad steps between them, and the groups' bridges."""
        spans = np.array([glitch.span for glitch in fault]) - self._first
        spans = np.clip(spans, 0, self._last)
        start, end = max(spans.min() - self._reach, 0), min(spans.max() + self._reach, self._last)
        frames, bad = slice(start, end + 1), np.zeros(end - start, bool)
        wider = min(self._boldness, self._reach - 1)
        for before, after in spans - start:
            bad[max(before - wider, 0) : after + wider] = True
        if not bad.any() or (bad[0] and bad[-1]):
            return frames, bad, {}

        kind = fault[0].kind
        repair: StepRepair = partial(filled, fps=self._fps)
        if kind == "pop":
            repair = partial(despiked, fps=self._fps, boldness=self._boldness)
        throws = self._throws(fault[0], frames, bad, repair)
        if throws and kind in ("pop", "flip"):
            steps = [
                steps_of(group, self._paths[group][:, frames])
                for group in sorted(throws, key=throws.__getitem__, reverse=True)
                if throws[group] >= PART_OF_IT * max(throws.values())
            ]
            flipped = bad & (norms(steps[0]) > FLIP / 2)
            exact = kind == "flip" and flipped.any() and not self._boldness
            grown = np.any([_grown(bad, own) for own in steps], axis=0)
            # A bad step at an end of these frames stands for an end of the take.
            grown[0] &= start == 0 and not bad[-1]
            grown[-1] &= end == self._last and not grown[0]
            bad = flipped if exact else grown
        bridges = {
            group: best_bridge(group, self._paths[group][:, frames], bad, repair, distrust)
            for group in throws
        }
        return frames, bad, bridges

    def _throws(
        self, glitch: Glitch, frames: slice, bad: Mask, repair: StepRepair
    ) -> dict[ChannelGroup, float]:
        """The groups that take part, and how far off their worst step is.

        The cause is sought above and below the glitch's bone first. A child that makes up for its
        parent's jolt is there too. On a control rig it may be anywhere.
        """
        bone, whole_pose = self._names.index(glitch.bone), glitch.kind in ("t-pose", "frozen")
        in_line = self._moved_by[bone] | self._moved_by[:, bone]
        throws = {}
        for group, path in self._paths.items():
            steps = steps_of(group, path[:, frames])
            throw = float(norms(repair(steps, bad) - steps).max())
            least = max(LEAST_THROW, THROW_FACTOR * float(np.median(norms(np.diff(steps)))))
            if in_line[group.node]:
                least /= 2**self._boldness
            if whole_pose or throw > least:
                throws[group] = throw
        nearby = {group: throw for group, throw in throws.items() if in_line[group.node]}
        if whole_pose or (self._boldness and not self._kinematic):
            return throws
        return nearby or throws


def _grown(bad: Mask, steps: Floats) -> Mask:
    """With the steps nearby that are far off too, such as a slower way back from a spike."""
    off = norms(steps - ndimage.median_filter(steps, (1, 9), mode="mirror"))
    outlying = off > PART_OF_IT * off[bad].max()
    return bad | (outlying & ndimage.binary_dilation(bad, iterations=SHARP_STEPS))
