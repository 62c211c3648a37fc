"""A character's limbs, what moves each of them, and where they are planted.

On a plain skeleton the hierarchy tells all that. On a control rig it tells nothing, so each
animated control is nudged once, to see which joints follow it.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, Mask, norms, runs
from ..errors import SettingsError
from ..jobs import Job
from ..measure.character import Character
from ..measure.contacts import planted
from ..measure.foot_contacts import LIMB_SHARE, LOOKS_PER_SECOND, FootContacts, limb_sites
from ..motion.kinematics import carried_points
from .sampled import SampledMotion

NUDGE = 0.01  # Radians, or a share of the rig's size.
FOLLOWS = 0.7  # A joint is carried by an IK control if it makes this share of the control's move.
STIRS = 0.01  # What moves by less than this share of a nudge has not moved.


@dataclass(frozen=True)
class ContactMark:
    """The user's word that a foot is planted, or is free, on a range of frames."""

    bone: str  # Any bone of the limb, or its IK control.
    first: int
    last: int
    planted: bool

    def __post_init__(self) -> None:
        if not self.first < self.last:
            raise SettingsError("the frame range must end after it starts")


@dataclass(frozen=True, eq=False)
class Limb:
    """It is moved either by the place of an IK control, or by turning its bones."""

    sites: Ints
    moves: Mask  # (its sites, nodes): the nodes of the limb whose curves move each site
    control: int | None = None


@dataclass(frozen=True, eq=False)
class Limbs:
    """A site is a joint or the tip of a last bone, as in `FootContacts`."""

    nodes: Ints  # (sites,)
    tips: Mask  # (sites,)
    each: list[Limb]

    def paths(self, motion: SampledMotion) -> Floats:
        """(3, sites, frames): where the sites are."""
        return _site_points(motion, motion.played.world, self.nodes, self.tips)

    def contacts(self, motion: SampledMotion) -> FootContacts:
        clip = motion.clip
        stride = max(round(clip.fps / LOOKS_PER_SECOND), 1)
        paths = self.paths(motion)[..., ::stride]
        down = planted(paths, np.zeros_like(self.tips), clip.fps / stride, motion.size, motion.up)
        numbers = np.zeros(len(self.nodes), np.int64)
        for number, limb in enumerate(self.each):
            numbers[limb.sites] = number
        times = clip.whole_frames[::stride]
        return FootContacts(clip, motion.size, times, self.nodes, self.tips, numbers, paths, down)

    def with_bone(self, name: str, names: Sequence[str]) -> Limb | None:
        """Find the limb that a bone is part of, or controls. `names` are the skeleton's."""
        if name not in names:
            return None
        node = names.index(name)
        own = (
            limb
            for limb in self.each
            if limb.moves[:, node].any() or node in self.nodes[limb.sites]
        )
        return next(own, None)

    def stances(
        self, contacts: FootContacts, marks: Sequence[ContactMark]
    ) -> list[tuple[str, int, int]]:
        """List each foot's contacts, as its name and the first and the last frame."""
        names, frames = contacts.clip.skeleton.names, contacts.clip.whole_frames
        found = []
        for limb in self.each:
            looks = contacts.planted[limb.sites].sum(axis=1)
            foot = self.nodes[limb.sites][looks >= looks.max() / 2].min()
            name = names[foot if limb.control is None else limb.control]
            down = np.interp(frames, contacts.times, contacts.planted[limb.sites].any(axis=0)) == 1
            for mark in marks:
                if self.with_bone(mark.bone, names) is limb:
                    down[(frames >= mark.first) & (frames <= mark.last)] = mark.planted
            found += [
                (name, int(frames[a]), int(frames[b - 1])) for a, b in runs(down) if b > a + 1
            ]
        return found


def foot_slide(limbs: Limbs | None, motion: SampledMotion) -> float | None:
    """Measure how fast planted joints move along the floor, in millimetres a second."""
    contacts = limbs.contacts(motion) if limbs else None
    return contacts.slide(contacts.clip) if contacts and contacts.planted.any() else None


def find_limbs(motion: SampledMotion, character: Character) -> Job[Limbs | None]:
    if character.evaluate and not character.bones_agree:
        return (yield from _limbs_of_controls(motion, character))
    moved_by = motion.clip.skeleton.moved_by
    nodes, tips, tops = limb_sites(motion.clip.skeleton, character)
    each = []
    for top in np.unique(tops):
        sites = np.flatnonzero(tops == top)
        each.append(Limb(sites, moved_by[nodes[sites]] & moved_by[:, top]))
    return Limbs(nodes, tips, each) if each else None


def _site_points(motion: SampledMotion, world: Floats, nodes: Ints, tips: Mask) -> Floats:
    return carried_points(world, nodes, motion.clip.skeleton.tails[nodes] * tips[:, None])


def _limbs_of_controls(motion: SampledMotion, character: Character) -> Job[Limbs | None]:
    skeleton = motion.clip.skeleton
    bones = motion.bones[~skeleton.is_object[motion.bones]]
    if not len(bones):
        return None
    leaves = bones[~np.isin(bones, skeleton.parents)]
    if character.skin and character.skin.deformed:  # Importers make tips up.
        leaves = leaves[:0]
    nodes = np.append(bones, leaves)
    tips = np.arange(len(nodes)) >= len(bones)
    at_rest = skeleton.world_rest[:, :3].transpose(1, 0, 2)[..., None]
    rest_points = _site_points(motion, at_rest, nodes, tips)[..., 0]
    highest = rest_points[motion.up].argmax()

    # What moves the top of the character moves its trunk, and is no part of a limb.
    carried: dict[int, Mask] = {}
    turned: dict[int, Mask] = {}
    for node, prop, before, after in (yield from _nudged_poses(motion, character)):
        shifts = _site_points(motion, after - before, nodes, tips)
        shares = norms(shifts).max(axis=1) / (NUDGE * motion.size)
        bends = (
            np.abs(after - before)[:, bones, :3].max()
            > STIRS * NUDGE * np.abs(before[:, bones, :3]).max()
        )
        if shares[highest] > STIRS:
            continue
        if prop == "rotation" and (shares > STIRS).any():
            turned[node] = shares > STIRS
        elif prop == "location" and bends and (shares > FOLLOWS).any():
            carried[node] = shares > FOLLOWS

    each = []
    taken = np.zeros(len(nodes), bool)
    for control in sorted(carried, key=lambda node: -carried[node].sum()):
        if not (carried[control] & taken).any():
            taken |= carried[control]
            moves = np.zeros((carried[control].sum(), len(skeleton)), bool)
            moves[:, control] = True
            each.append(Limb(np.flatnonzero(carried[control]), moves, control))
    turned = _without_forks(turned, rest_points, motion.size)
    for top in sorted(turned, key=lambda node: -turned[node].sum()):
        if not (turned[top] & taken).any():
            taken |= turned[top]
            moves = np.zeros((len(nodes), len(skeleton)), bool)
            for node, own in turned.items():
                moves[:, node] = own
            each.append(Limb(np.flatnonzero(turned[top]), moves[turned[top]]))
    numbers = np.cumsum(taken) - 1
    each = [Limb(numbers[limb.sites], limb.moves, limb.control) for limb in each]
    return Limbs(nodes[taken], tips[taken], each) if each else None


def _without_forks(turned: dict[int, Mask], rest_points: Floats, size: float) -> dict[int, Mask]:
    """Leave out the controls that turn two long limbs at once, as the hips do."""
    long = [
        own
        for own in turned.values()
        if np.ptp(rest_points[:, own], axis=1).max() > LIMB_SHARE * size / 2
    ]

    def is_fork(sites: Mask) -> bool:
        within = np.array([own for own in long if not (own & ~sites).any()]).reshape(-1, len(sites))
        return not (within @ within.T).all()

    return {node: sites for node, sites in turned.items() if not is_fork(sites)}


def _nudged_poses(
    motion: SampledMotion, character: Character
) -> Job[list[tuple[int, str, Floats, Floats]]]:
    """Nudge the location and the rotation of each bone that has motion in them.

    Each entry has the node, the property, and world matrices (3, nodes, 4, samples) before and
    after. A location goes both ways, since a straight leg cannot follow in one of them.
    """
    assert character.evaluate is not None
    clip = motion.clip
    frame = len(clip.whole_frames) // 2
    time = clip.whole_frames[[frame]]
    values = clip.at(time)
    before = character.evaluate(values, time)[0]
    moving = (np.ptp(clip.values, axis=1) > 0) & ~clip.skeleton.is_object[clip.nodes]
    found = []
    for prop in ("location", "rotation"):
        for node in np.unique(clip.nodes[moving & (clip.props == prop)]).tolist():
            rows = np.flatnonzero((clip.nodes == node) & (clip.props == prop))
            nudges = np.zeros((len(values), 2))
            if prop == "location":
                scale = norms(before[:, node, :3, 0]).mean() or 1.0
                nudges[rows] = np.array([1, -1]) * NUDGE * motion.size / scale / np.sqrt(len(rows))
            else:
                nudges[rows] = NUDGE * np.array([[3, 1], [-2, 3], [1, -2], [2, 2]])[: len(rows)]
            after = character.evaluate(values + nudges, time.repeat(2))[0]
            found.append((node, prop, before, after))
            yield None
    return found
