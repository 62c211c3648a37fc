"""Holds a planted foot by turning its limb, which is known as footskate clean-up.

Objective: the least speed along the floor of the joints that are planted.
Constraint: only the limb turns, a hinge only about its own axis, and the changes are smooth.
Method: two steps in turn. A banded least-squares fit gives each joint a path that stands still
during its contacts. The decoder's damped least squares then turns the limb toward those paths.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage
from scipy.spatial.transform import Rotation

from ..arrays import Floats, Mask, cross, norms
from ..kpk.foot_cleanup import damped_turns, eased
from ..motion import rotations
from ..motion.clip import Clip
from ..motion.kinematics import Poses, local_poses
from ..quality.limbs import Limb
from ..quality.sampled import SampledMotion
from .groups import ChannelGroup

ROUNDS = 4
EASE_SECONDS = 0.15  # In the air, a correction dies away over this long.
KNEE_SECONDS = 0.04  # A knee's turn is blurred by this, or it would kick as a contact ends.
KNEE_REACH = 0.35  # A knee carries more than this share of its limb's length, and an ankle less.
HOLD_SECONDS = 3.0  # A foot may creep to where the source has it over about this long.
AIR_STIFFNESS = 0.003  # Against 1 for a planted joint's speed.
MAX_SHIFT = 0.03  # Of the rig's size. One pass pulls no joint farther, unless the user planted it.
STILL = 1e-4  # A limb that is this near to where it should be is left alone.
HEIGHT_WEIGHT = 0.5  # Height is what a straight leg cannot correct.
HINGE = 0.15  # A joint is one if it turns this much less about its other axes.
HINGE_SECONDS = 0.1  # Turns are taken over this long, so that noise does not hide a hinge.


@dataclass(frozen=True, eq=False)
class _LimbJoint:
    """A bone that may turn."""

    group: ChannelGroup
    axes: Floats | None  # (3, 1 or 3) before its own rotation, or None for its channels' own axes

    def spins(self, poses: Poses, clip: Clip) -> Floats:
        """(3, axes, frames): its axes in world space."""
        node, skeleton = self.group.node, clip.skeleton
        parent = poses.world[:, skeleton.parents[node], :3]
        frames = np.einsum("ijs,jk->iks", parent, skeleton.rest[node, :3, :3])
        if self.axes is None:
            indices = [clip.channels[row].index for row in self.group.rows]
            own = rotations.rates(self.group.mode, poses.local[3:7, node])[:, indices]
            spins = np.einsum("ijs,jks->iks", frames, own)
        else:
            spins = np.einsum("ijs,jk->iks", frames, self.axes)
        handedness = np.sign(np.linalg.det(frames.transpose(2, 0, 1)))
        return spins * handedness / np.maximum(norms(spins), 1e-30)

    def turn(self, values: Floats, angles: Floats) -> None:
        """By `angles` (axes, frames), in place."""
        path = self.group.path(values)
        if self.axes is None:
            self.group.put(values, path + angles)
        else:
            turned = Rotation.from_rotvec((self.axes @ angles).T) * Rotation.from_quat(path.T)
            self.group.put(values, turned.as_quat().T)


@dataclass(frozen=True, eq=False)
class TurningLimb:
    """A limb, with the sites of it that are to stand still."""

    limb: Limb
    joints: list[_LimbJoint]
    source: Floats  # (3, sites, frames): where its sites were before any turn
    planted: Mask  # (sites, frames)
    forced: Mask  # (frames,): where the user has planted it, so that height is held too

    @classmethod
    def of(
        cls,
        motion: SampledMotion,
        limb: Limb,
        groups: list[ChannelGroup],
        source: Floats,
        planted: Mask,
        forced: Mask,
    ) -> "TurningLimb":
        """A bone that never turns in the source is rigid, and one below the contacts is idle."""
        clip = motion.clip
        useful = limb.moves[planted.any(axis=1)].any(axis=0)
        joints: list[_LimbJoint] = []
        for group in groups:
            if not (useful[group.node] and np.ptp(clip.values[group.rows], axis=1).max() > 1e-5):
                continue
            if group.is_angles:
                joints.append(_LimbJoint(group, None))
            elif group.is_quaternion:
                hinge = _hinge_axis(group.path(clip.values), clip.fps) if joints else None
                joints.append(_LimbJoint(group, np.eye(3) if hinge is None else hinge))
        return cls(limb, joints, source, planted, forced)

    def turn(self, motion: SampledMotion, values: Floats, points: Floats, freedom: Floats) -> None:
        """Do one round on `values`, in place. The sites are now at `points`."""
        clip = motion.clip
        used = self.planted.any(axis=1)
        points = points[:, used]
        misses = self._goals(motion, points, used) - points
        if not self.joints or norms(misses).max() < STILL * motion.size:
            return
        poses = Poses(local_poses(clip, values), motion.played.world)
        spins = [joint.spins(poses, clip) for joint in self.joints]
        counts = [own.shape[1] for own in spins]
        nodes = np.repeat([joint.group.node for joint in self.joints], counts)
        moves = self.limb.moves[np.ix_(used, nodes)]
        arms = (points[:, :, None] - poses.world[:, None, nodes, 3]) * moves[:, :, None]
        reaches = clip.skeleton.reaches[nodes]
        knees = (nodes != nodes[0]) & (reaches > KNEE_REACH * reaches[0])
        weights = np.array([near(own, clip.fps) for own in self.planted[used]])
        axis_weights = np.where(np.arange(3) == motion.up, HEIGHT_WEIGHT, 1)[:, None, None]
        angles = _turns(np.hstack(spins), arms, misses, axis_weights * weights, knees, clip.fps)
        angles *= freedom * (weights.max(axis=0) > 0)
        for joint, own in zip(self.joints, np.split(angles, np.cumsum(counts)[:-1]), strict=True):
            joint.turn(values, own)

    def _goals(self, motion: SampledMotion, points: Floats, used: Mask) -> Floats:
        """(3, used sites, frames): where the sites should be."""
        fps = motion.clip.fps
        shifts = [
            still_shifts(np.diff(points[:, site]), own[1:] & own[:-1], own, fps)
            for site, own in enumerate(self.planted[used])
        ]
        source = self.source[:, used]
        offsets = points + np.stack(shifts, axis=1) - source
        limited = offsets.copy()
        limited[motion.up] = 0
        limited /= (1 + (norms(limited) / (MAX_SHIFT * motion.size)) ** 4) ** 0.25
        return source + limited + near(self.forced, fps) * (offsets - limited)


def _turns(
    spins: Floats, arms: Floats, misses: Floats, weights: Floats, knees: Mask, fps: float
) -> Floats:
    """As `damped_turns`, but the `knees` (axes,) turn smoothly, and the others make up for that."""
    angles = damped_turns(spins, arms, misses, weights)
    angles[knees] = ndimage.gaussian_filter1d(angles[knees], KNEE_SECONDS * fps)
    by_knees = (cross(spins[:, None, knees], arms[:, :, knees]) * angles[knees]).sum(axis=2)
    angles[~knees] = damped_turns(spins[:, ~knees], arms[:, :, ~knees], misses - by_knees, weights)
    return angles


def near(planted: Mask, fps: float) -> Floats:
    """(frames,): 1 during a contact, and falling to 0 in the air."""
    if not planted.any():
        return np.zeros(len(planted))
    return eased(1 - ndimage.distance_transform_edt(~planted) / max(EASE_SECONDS * fps, 2))


def still_shifts(
    steps: Floats, held: Mask, planted: Mask, fps: float, pinned: Mask | None = None
) -> Floats:
    """(3, frames): what to add to a path so that its `held` `steps` (3, frames - 1) vanish.

    The shifts minimise the squares of those steps, plus a little of their own size and steps. On
    `pinned` frames they are zero.
    """
    links = np.where(held, 1, AIR_STIFFNESS)
    springs = np.where(
        planted, 1 / (HOLD_SECONDS * fps) ** 2, AIR_STIFFNESS / (EASE_SECONDS * fps / 2) ** 2
    )
    if pinned is not None:
        springs[pinned] = 1e12
    diagonal = springs + np.append(links, 0) + np.append(0, links)
    pulls = np.diff(steps * held, prepend=0, append=0)
    return linalg.solveh_banded(np.array([np.append(0, -links), diagonal]), pulls.T).T


def _hinge_axis(path: Floats, fps: float) -> Floats | None:
    """(3, 1): the axis about which a rotation (4, frames) turns, if there is only one."""
    turns = Rotation.from_quat(path.T)
    lag = int(np.clip(HINGE_SECONDS * fps, 1, len(turns) - 1))
    steps = (turns[lag:] * turns[:-lag].inv()).as_rotvec()
    variances, axes = np.linalg.eigh(steps.T @ steps)
    return axes[:, 2:] if variances[1] < HINGE**2 * variances[2] else None
