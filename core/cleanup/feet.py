"""Holds planted feet still, which is known as footskate clean-up.

Objective: the least speed along the floor of the joints that are planted.
Constraint: only the limbs turn, a hinge only about its own axis, and the changes are smooth.
Method: two steps in turn. A banded least-squares fit gives each joint a path that stands still
during its contacts. The decoder's damped least squares then turns the limb toward those paths.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage
from scipy.spatial.transform import Rotation

from ..arrays import Floats, Ints, Mask, cross, norms, runs
from ..jobs import Job
from ..kpk.foot_cleanup import damped_turns, eased
from ..measure.foot_contacts import FootContacts, site_paths
from ..motion import rotations
from ..motion.clip import Clip
from ..motion.kinematics import Poses, carried_points, forward
from .groups import ChannelGroup

ROUNDS = 4
EASE_SECONDS = 0.15  # In the air, a correction dies away over this long.
KNEE_SECONDS = 0.04  # A knee's turn is blurred by this, or it would kick as a contact ends.
KNEE_REACH = 0.35  # A knee carries more than this share of its limb's length, and an ankle less.
HOLD_SECONDS = 3.0  # A foot may creep to where the source has it over about this long.
AIR_STIFFNESS = 0.003  # Against 1 for a planted joint's speed.
MOST_SHIFT = 0.03  # Of the rig's size. No joint is pulled farther from where the source has it.
STILL = 1e-4  # A limb that is this near to where it should be is left alone.
MEANT_SLIDE = 0.15  # Of the rig's size, each second. A planted foot drifts more slowly.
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


def ground_moves(contacts: FootContacts) -> bool:
    """As on a treadmill, or in a cycle on the spot: even the slowest foot outruns the hips."""
    clip, tops = contacts.clip, np.unique(contacts.limbs)

    def speeds(paths: Floats) -> Floats:
        steps = norms(np.diff(np.delete(paths, contacts.up, axis=0))) / contacts.size
        return steps / np.diff(contacts.times) * clip.fps

    hips = speeds(site_paths(clip, tops, np.zeros((len(tops), 3)), contacts.times))
    slowest = np.quantile(speeds(contacts.paths).min(axis=0), 0.25)
    return bool(slowest > max(MEANT_SLIDE, float(np.median(hips))))


def meant_slides(contacts: FootContacts) -> Mask:
    """(sites, looks): the contacts that go so fast and far that they are meant to slide."""
    sliding = np.zeros_like(contacts.planted)
    level = np.delete(contacts.paths, contacts.up, axis=0) / contacts.size
    for site, planted in enumerate(contacts.planted):
        for start, end in runs(planted):
            travel = np.linalg.norm(level[:, site, end - 1] - level[:, site, start])
            seconds = (contacts.times[end - 1] - contacts.times[start]) / contacts.clip.fps
            sliding[site, start:end] = travel > max(MEANT_SLIDE * seconds, 4 * MOST_SHIFT)
    return sliding


def hold_feet(contacts: FootContacts, groups: list[ChannelGroup], freedom: Floats) -> Job[Floats]:
    """The values of `contacts.clip`, which is sampled on its whole frames, with its feet held.

    Only `groups` change, and no frame whose `freedom` (frames,) is 0.
    """
    clip, up = contacts.clip, contacts.up
    values, tips = clip.values.copy(), clip.skeleton.tails[contacts.nodes] * contacts.tips[:, None]
    planted = _on_frames(contacts.planted & ~meant_slides(contacts), contacts.times, clip.times)
    weights = np.array([_near(own, clip.fps) for own in planted])
    axis_weights = np.where(np.arange(3) == up, HEIGHT_WEIGHT, 1)[:, None, None]
    limbs = [
        (sites, joints)
        for top in np.unique(contacts.limbs)
        if planted[sites := np.flatnonzero(contacts.limbs == top)].any()
        if (joints := _joints(clip, groups, top, contacts.nodes[sites]))
    ]
    source = site_paths(clip, contacts.nodes, tips, clip.times)
    for round_ in range(ROUNDS):
        poses = forward(clip, values)
        points = carried_points(poses.world, contacts.nodes, tips)
        for sites, joints in limbs:
            shifts = np.stack([_shifts(points[:, s], planted[s], clip.fps) for s in sites], axis=1)
            offsets = points[:, sites] + shifts - source[:, sites]
            offsets[up] = 0
            offsets /= (1 + (norms(offsets) / (MOST_SHIFT * contacts.size)) ** 4) ** 0.25
            misses = source[:, sites] + offsets - points[:, sites]
            if norms(misses).max() < STILL * contacts.size:
                continue
            spins = [joint.spins(poses, clip) for joint in joints]
            counts = [own.shape[1] for own in spins]
            nodes = np.repeat([joint.group.node for joint in joints], counts)
            moves = clip.skeleton.moved_by[np.ix_(contacts.nodes[sites], nodes)]
            arms = (points[:, sites, None] - poses.world[:, None, nodes, 3]) * moves[:, :, None]
            reaches = clip.skeleton.reaches[nodes]
            knees = (nodes != nodes[0]) & (reaches > KNEE_REACH * reaches[0])
            own_weights = axis_weights * weights[sites]
            angles = freedom * _turns(np.hstack(spins), arms, misses, own_weights, knees, clip.fps)
            for joint, own in zip(joints, np.split(angles, np.cumsum(counts)[:-1]), strict=True):
                joint.turn(values, own)
            yield (round_ + 1) / ROUNDS
    return values


def _turns(
    spins: Floats, arms: Floats, misses: Floats, weights: Floats, knees: Mask, fps: float
) -> Floats:
    """As `damped_turns`, but the `knees` (axes,) turn smoothly, and the others make up for that."""
    angles = damped_turns(spins, arms, misses, weights)
    angles[knees] = ndimage.gaussian_filter1d(angles[knees], KNEE_SECONDS * fps)
    by_knees = (cross(spins[:, None, knees], arms[:, :, knees]) * angles[knees]).sum(axis=2)
    angles[~knees] = damped_turns(spins[:, ~knees], arms[:, :, ~knees], misses - by_knees, weights)
    return angles


def _on_frames(planted: Mask, looks: Floats, frames: Floats) -> Mask:
    return np.array([np.interp(frames, looks, own) == 1 for own in planted.astype(float)])


def _near(planted: Mask, fps: float) -> Floats:
    """(frames,): 1 during a contact, and falling to 0 in the air."""
    if not planted.any():
        return np.zeros(len(planted))
    return eased(1 - ndimage.distance_transform_edt(~planted) / max(EASE_SECONDS * fps, 2))


def _shifts(path: Floats, planted: Mask, fps: float) -> Floats:
    """(3, frames): what to add to a joint's path so that it stands still while it is planted.

    They minimise its squared steps while planted, plus a little of their own size and steps.
    """
    held = planted[1:] & planted[:-1]
    links = np.where(held, 1, AIR_STIFFNESS)
    springs = np.where(
        planted, 1 / (HOLD_SECONDS * fps) ** 2, AIR_STIFFNESS / (EASE_SECONDS * fps / 2) ** 2
    )
    diagonal = springs + np.append(links, 0) + np.append(0, links)
    pulls = np.diff(np.diff(path) * held, prepend=0, append=0)
    return linalg.solveh_banded(np.array([np.append(0, -links), diagonal]), pulls.T).T


def _joints(clip: Clip, groups: list[ChannelGroup], top: int, sites: Ints) -> list[_LimbJoint]:
    """From the limb's first bone to its sites. One that never turns in the source is rigid."""
    moved_by, joints = clip.skeleton.moved_by, list[_LimbJoint]()
    between = moved_by[:, top] & moved_by[sites].any(axis=0)
    for group in groups:
        if not between[group.node] or not np.ptp(clip.values[group.rows], axis=1).max() > 1e-5:
            continue
        if group.is_angles:
            joints.append(_LimbJoint(group, None))
        elif group.is_quaternion:
            hinge = _hinge_axis(group.path(clip.values), clip.fps) if joints else None
            joints.append(_LimbJoint(group, np.eye(3) if hinge is None else hinge))
    return joints


def _hinge_axis(path: Floats, fps: float) -> Floats | None:
    """(3, 1): the axis about which a rotation (4, frames) turns, if there is only one."""
    turns = Rotation.from_quat(path.T)
    lag = int(np.clip(HINGE_SECONDS * fps, 1, len(turns) - 1))
    steps = (turns[lag:] * turns[:-lag].inv()).as_rotvec()
    variances, axes = np.linalg.eigh(steps.T @ steps)
    return axes[:, 2:] if variances[1] < HINGE**2 * variances[2] else None
