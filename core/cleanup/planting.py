"""The Feet step: decides which contacts to hold, holds them, and keeps what did good.

A stance is one limb's time on the ground. Only a stance that slides is touched, and its hold is
kept only if it takes most of the slide away. So other steps keep their keys, and a second clean-up
finds nothing to do.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..arrays import Floats, Mask, norms, runs
from ..errors import KinepackError
from ..jobs import Job
from ..measure.contacts import LOW, STILL_SPEED
from ..measure.foot_contacts import FootContacts
from ..motion import stretches
from ..motion.clip import Clip
from ..notes import Notes
from ..quality.limbs import ContactMark, Limb, Limbs
from ..quality.sampled import SampledMotion
from .controls import flat_stretches, hold_control, is_held
from .feet import EASE_SECONDS, MAX_SHIFT, ROUNDS, TurningLimb, near
from .groups import ChannelGroup
from .steps import CleanupSteps

# Lengths are shares of the rig's size.
MEANT_SLIDE = 0.15  # Each second. A planted foot drifts more slowly.
STEADY_SPEED = 0.01  # Each second. A foot that is faster at an end of its contact may be leaving.
# A stance slides if its joints travel this far, and as much again for each of these stretches.
LEAST_SLIDE, SLIDE_SECONDS = 0.001, 0.25
# A first hold is kept if it leaves at most this share of the slide. Later passes refine it while
# they gain less, and down to a smaller slide, so that the next clean-up does not start at the edge.
FIRST_GAIN, LATER_GAIN, LATER_SLIDE = 0.5, 0.85, 0.5
MAX_PASSES = 4


@dataclass(frozen=True, eq=False)
class _Stance:
    limb: Limb
    planted: Mask  # (the limb's sites, frames), false outside the stance
    forced: Mask  # (frames,): where the user has planted the foot
    counted: Mask  # (the limb's sites, looks - 1): the steps in which its slide is measured

    @property
    def frames(self) -> Mask:
        return self.planted.any(axis=0)

    def slide(self, contacts: FootContacts) -> float:
        """How far a planted joint travels along the floor, as a share of the rig's size."""
        steps = _steps(contacts)[self.limb.sites] * self.counted
        return float((steps.sum(axis=0) / np.maximum(self.counted.sum(axis=0), 1)).sum())


class Planter:
    """Holds the motion while its feet are planted. `groups` are those that may change."""

    def __init__(
        self,
        motion: SampledMotion,
        limbs: Limbs,
        groups: list[ChannelGroup],
        freedom: Floats,
        steps: CleanupSteps,
        notes: Notes,
    ) -> None:
        self.motion = motion
        self.holds: dict[int, Floats] = {}  # The stretches in which each channel is held flat.
        self._limbs = limbs
        self._groups = groups
        self._freedom = freedom
        self._steps = steps
        self._notes = notes
        self._frames = motion.clip.whole_frames

    def free(self, mark: ContactMark, capture: Clip) -> Job[None]:
        """Give a limb its captured motion back."""
        values = self.motion.clip.values.copy()
        captured = capture.at(self._frames)
        share = near(self._marked(mark), self.motion.clip.fps) * self._freedom
        for group in self._groups_of(self._limb_of(mark)):
            group.blend(values, group.path(captured), share)
        self.motion = yield from self.motion.with_values(values)

    def plant(self) -> Job[None]:
        contacts = self._limbs.contacts(self.motion)
        on_the_spot = _ground_moves(contacts, self.motion)
        if on_the_spot and not self._steps.only_last_mark:
            self._notes.add("No feet were held: they slide as on a treadmill, or on the spot")
        elif not self._steps.only_last_mark:
            self._note_what_is_left(contacts)
        stuck = {limb: np.zeros(len(self._frames), bool) for limb in self._limbs.each}
        touched = {limb: np.zeros(len(self._frames), bool) for limb in self._limbs.each}
        for number in range(MAX_PASSES):
            stances = [
                stance
                for stance in self._stances(contacts, on_the_spot)
                if not stuck[stance.limb][stance.frames].all()
                and self._needs_holding(
                    stance, contacts, bool(touched[stance.limb][stance.frames].any())
                )
            ]
            if not stances:
                break
            held = yield from self._held(stances)
            after = self._limbs.contacts(held)
            values = held.clip.values.copy()
            for stance in stances:
                is_exact = stance.limb.control is not None or stance.forced.any()
                gain = LATER_GAIN if touched[stance.limb][stance.frames].any() else FIRST_GAIN
                allowed = stance.slide(contacts) * (1 if is_exact else gain)
                if stance.slide(after) > allowed + LEAST_SLIDE * is_exact:
                    stuck[stance.limb] |= stance.frames
                    self._take_back(stance, values)
                else:
                    touched[stance.limb] |= stance.frames
            self.motion = yield from held.with_values(values)
            contacts = self._limbs.contacts(self.motion)
            yield (number + 1) / MAX_PASSES
        self._finish(self._stances(contacts, on_the_spot), contacts)

    def _note_what_is_left(self, contacts: FootContacts) -> None:
        free = self._freedom[np.searchsorted(self._frames, contacts.times)] > 0
        meant = _meant_slides(contacts).any(axis=0) & free
        if meant.any():
            frame = contacts.times[meant.argmax()]
            self._notes.add(f"Slides that look meant were left, the first from frame {frame:g}")
        if not (contacts.planted.any() or self._steps.marks):
            self._notes.add("No feet were held: nothing is planted")

    def _stances(self, contacts: FootContacts, on_the_spot: bool) -> list[_Stance]:
        """List the contacts that may change, as they were found and as the user marked them."""
        found = contacts.planted & ~_meant_slides(contacts) & (not on_the_spot)
        on_frames = np.array([np.interp(self._frames, contacts.times, own) == 1 for own in found])
        looks = np.searchsorted(self._frames, contacts.times)
        steady = _without_quick_ends(found, contacts)
        reach = np.ones(2 * self._margin + 1, bool)
        stances = []
        for limb in self._limbs.each:
            planted, forced = self._overruled(limb, on_frames[limb.sites])
            planted &= self._freedom > 0
            if self._steps.only_last_mark:
                planted &= self._marked(self._steps.marks[-1])
                forced &= planted.any(axis=0)
            on_looks = planted[:, looks]
            counted = on_looks[:, 1:] & on_looks[:, :-1] & (steady[limb.sites] | forced[looks[1:]])
            # Contacts whose corrections would overlap are one stance.
            for start, end in runs(ndimage.binary_dilation(planted.any(axis=0), reach)):
                inside = np.zeros(len(self._frames), bool)
                inside[start:end] = True
                own = _Stance(limb, planted & inside, forced & inside, counted & inside[looks[1:]])
                if self._groups_of(limb) and self._is_aimed_at(own):
                    stances.append(own)
        return stances

    @property
    def _margin(self) -> int:
        """The frames on each side of a contact over which its correction dies away."""
        return int(max(EASE_SECONDS * self.motion.clip.fps, 2))

    def _overruled(self, limb: Limb, planted: Mask) -> tuple[Mask, Mask]:
        """Apply the user's marks. Also returns the frames on which they plant the foot."""
        forced = np.zeros(len(self._frames), bool)
        heights = self._limbs.paths(self.motion)[self.motion.up, limb.sites]
        for mark in self._steps.marks:
            marked = self._marked(mark)
            if marked.any() and self._limb_of(mark) is limb:
                first = heights[:, marked.argmax()]
                foot = first < first.min() + LOW * self.motion.size
                planted[:, marked] = foot[:, None] & mark.planted
                forced[marked] = mark.planted
        return planted, forced

    def _is_aimed_at(self, stance: _Stance) -> bool:
        if not self._steps.only_last_mark:
            return True
        mark = self._steps.marks[-1]
        return self._limb_of(mark) is stance.limb and bool(stance.forced[self._marked(mark)].any())

    def _marked(self, mark: ContactMark) -> Mask:
        return (self._frames >= mark.first) & (self._frames <= mark.last)

    def _limb_of(self, mark: ContactMark) -> Limb | None:
        limb = self._limbs.with_bone(mark.bone, self.motion.clip.skeleton.names)
        if limb is None and self._steps.only_last_mark and mark is self._steps.marks[-1]:
            raise KinepackError(f'bone "{mark.bone}" moves no foot or hand in this action')
        return limb

    def _groups_of(self, limb: Limb | None) -> list[ChannelGroup]:
        if limb is None:
            return []
        props = ("rotation",) if limb.control is None else ("location", "rotation")
        return [g for g in self._groups if g.prop in props and limb.moves[:, g.node].any()]

    def _flat(self, stance: _Stance) -> Mask:
        assert stance.limb.control is not None
        return flat_stretches(self.motion, stance.limb.control, stance.frames, stance.forced)

    def _needs_holding(self, stance: _Stance, contacts: FootContacts, again: bool = False) -> bool:
        control = stance.limb.control
        if control is not None:
            flats = runs(self._flat(stance) & (self._freedom == 1))
            if flats:
                return not all(is_held(self.motion, control, *each) for each in flats)
        seconds = int(stance.frames.sum()) / self.motion.clip.fps
        least = LEAST_SLIDE * (1 + seconds / SLIDE_SECONDS)
        return stance.slide(contacts) > least * (LATER_SLIDE if again else 1)

    def _held(self, stances: list[_Stance]) -> Job[SampledMotion]:
        motion = self.motion
        source = self._limbs.paths(motion)
        values = motion.clip.values.copy()
        turning = []
        for limb in dict.fromkeys(stance.limb for stance in stances):
            own = [stance for stance in stances if stance.limb is limb]
            planted = np.any([stance.planted for stance in own], axis=0)
            forced = np.any([stance.forced for stance in own], axis=0)
            groups, points = self._groups_of(limb), source[:, limb.sites]
            if limb.control is None:
                turning.append(TurningLimb.of(motion, limb, groups, points, planted, forced))
                continue
            flat = np.any([self._flat(stance) for stance in own], axis=0)
            speeds = norms(np.gradient(motion.heads[:, limb.control], axis=1)) * motion.clip.fps
            resting = (speeds < STILL_SPEED * motion.size) | ~forced
            hold_control(motion, values, groups, points, planted, flat, resting, self._freedom)
        for _ in range(ROUNDS if turning else 0):
            points = self._limbs.paths(motion)
            for each in turning:
                each.turn(motion, values, points[:, each.limb.sites], self._freedom)
                yield None
            motion = yield from motion.with_values(values.copy())
        return (yield from motion.with_values(values))

    def _take_back(self, stance: _Stance, values: Floats) -> None:
        frames = near(stance.frames, self.motion.clip.fps) > 0
        for group in self._groups_of(stance.limb):
            place = np.ix_(group.rows, frames)
            values[place] = self.motion.clip.values[place]

    def _finish(self, stances: list[_Stance], contacts: FootContacts) -> None:
        """Record the flat holds, and name the contacts that still slide."""
        sliding = [stance for stance in stances if self._needs_holding(stance, contacts)]
        if sliding:
            first = min(self._frames[stance.frames.argmax()] for stance in sliding)
            self._notes.add(
                f"In {len(sliding):,} of {len(stances):,} contacts the limb cannot take all the "
                f"slide out, the first from frame {first:g}"
            )
        for stance in stances:
            if stance.limb.control is not None and stance not in sliding:
                flat = self._flat(stance) & (self._freedom == 1)
                for group in self._groups_of(stance.limb):
                    is_level = ~np.diff(self.motion.clip.values[group.rows]).any(axis=0)
                    held = stretches.between(self._frames, is_level & flat[1:] & flat[:-1])
                    for row in group.rows.tolist():
                        self.holds[row] = stretches.union(
                            self.holds.get(row, stretches.NEVER), held
                        )


def _meant_slides(contacts: FootContacts) -> Mask:
    """(sites, looks): the contacts that go so fast and far that they are meant to slide."""
    sliding = np.zeros_like(contacts.planted)
    level = np.delete(contacts.paths, contacts.up, axis=0) / contacts.size
    for site, planted in enumerate(contacts.planted):
        for start, end in runs(planted):
            travel = np.linalg.norm(level[:, site, end - 1] - level[:, site, start])
            seconds = (contacts.times[end - 1] - contacts.times[start]) / contacts.clip.fps
            sliding[site, start:end] = travel > max(MEANT_SLIDE * seconds, 4 * MAX_SHIFT)
    return sliding


def _steps(contacts: FootContacts) -> Floats:
    """(sites, looks - 1): how far each site moves along the floor, in rig sizes."""
    return norms(np.diff(np.delete(contacts.paths, contacts.up, axis=0))) / contacts.size


def _without_quick_ends(planted: Mask, contacts: FootContacts) -> Mask:
    """(sites, looks - 1): the planted steps, less those of a foot that is landing or leaving."""
    speeds = _steps(contacts) / np.diff(contacts.times) * contacts.clip.fps
    steady = np.zeros(speeds.shape, bool)
    for site, own in enumerate(planted[:, 1:] & planted[:, :-1]):
        for start, end in runs(own):
            limit = max(3 * np.median(speeds[site, start:end]), STEADY_SPEED)
            slow = start + np.flatnonzero(speeds[site, start:end] <= limit)
            steady[site, slow[0] : slow[-1] + 1] = True
    return steady


def _ground_moves(contacts: FootContacts, motion: SampledMotion) -> bool:
    """Tell a treadmill or a cycle on the spot, where even the slowest foot outruns the body."""
    feet = contacts.planted.any(axis=1)
    if not feet.any():
        return False
    speeds = _steps(contacts)[feet] / np.diff(contacts.times) * motion.clip.fps
    middle = np.median(np.delete(motion.heads[:, motion.bones], motion.up, axis=0), axis=1)
    body_speed = np.median(norms(np.diff(middle))) * motion.clip.fps / motion.size
    return bool(np.quantile(speeds.min(axis=0), 0.25) > max(MEANT_SLIDE, float(body_speed)))
