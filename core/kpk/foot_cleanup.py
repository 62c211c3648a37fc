"""Stored contacts, and the inverse kinematics that puts planted feet back on them.

A contact holds how its site moved in the source, as a few straight pieces. Where it stands is taken
from the decoded motion, which costs no bytes. Limbs follow by damped least squares (Wampler,
"Manipulator Inverse Kinematic Solutions Based on Vector Formulations and Damped Least-Squares
Methods"). The damping is what keeps a nearly straight knee from popping.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..arrays import Floats, Ints, Mask, cross, norms
from ..motion.clip import Clip
from ..motion.kinematics import carried_points, forward
from ..motion.twists import channel_twists
from .binary import Reader, Writer, require
from .layout import FORMS, Layout
from .lists import read_lists, write_lists
from .steps import MOST_EXPONENT, step_sizes

# These are part of the format.
DAMPING = 0.07  # Times the geometric mean of how far a joint reaches, and how far its limb does.
HEIGHT_WEIGHT = 0.25  # Height is what a straight leg cannot correct.
EASE_SECONDS = 0.125
SMOOTH_SHARE = 7  # Corners in a path are rounded over this part of that, on each side.
MOST_SITES, MOST_LIMB_SITES, MOST_LIMB_CHANNELS, MOST_ROUNDS = 256, 16, 64, 4
_SIGNED = (False, False, False, True)
_SAMPLES_AT_ONCE = 2048


@dataclass(frozen=True, eq=False)
class Contact:
    site: int
    knots: Ints  # (pieces + 1,): in strides
    moves: Ints  # (pieces, 3): in steps


@dataclass(frozen=True, eq=False)
class StoredContacts:
    stride: int  # Samples.
    exponent: int  # Of the step.
    rounds: int
    nodes: Ints  # (sites,)
    tips: Mask
    limbs: Ints  # (sites,): the first node that may turn for each
    contacts: list[Contact]  # By site, then by time.

    def to_bytes(self) -> bytes:
        writer, gaps, site, reached = Writer(), [], -1, 0
        for contact in self.contacts:
            gaps.append(contact.knots[0] - reached * (contact.site == site))
            site, reached = contact.site, contact.knots[-1]
        pieces = np.array([len(contact.moves) for contact in self.contacts])
        writer.count(self.stride, self.rounds, len(self.nodes), pieces.sum())
        writer.signed(self.exponent)
        writer.row(2 * self.nodes + self.tips)
        writer.row(self.limbs)
        writer.row(np.bincount([c.site for c in self.contacts], minlength=len(self.nodes)))
        lengths = np.concatenate([np.diff(contact.knots) for contact in self.contacts])
        moves = np.concatenate([contact.moves for contact in self.contacts])
        write_lists(writer, [np.array(gaps), pieces - 1, lengths - 1, moves], _SIGNED)
        return bytes(writer.data)

    def reach(self, layout: Layout, first: int, last: int) -> tuple[int, int]:
        """The samples that must be decoded for those from `first` to `last`."""
        ends = np.array([contact.knots[[0, -1]] for contact in self.contacts]) * self.stride
        places, ease = layout.places, _ease_samples(layout)
        low, high = (
            places[first] - int(ease / SMOOTH_SHARE),
            places[last] + int(ease / SMOOTH_SHARE),
        )
        starts, stops = places[ends].T
        near = ends[(stops > low - ease) & (starts < high + ease)]
        first, last = np.searchsorted(places, low), np.searchsorted(places, high, "right") - 1
        return int(near.min(initial=first)), int(near.max(initial=last))


def read_contacts(data: bytes, layout: Layout, node_count: int) -> StoredContacts:
    reader, samples = Reader(data), len(layout.times)
    stride, rounds = reader.count("a stride", samples, 1), reader.count("rounds", MOST_ROUNDS, 1)
    sites = reader.count("the number of planted joints", MOST_SITES, 1)
    total = reader.count("the number of contact pieces", min(sites * samples, 2**22), 1)
    exponent = reader.signed("a step", MOST_EXPONENT)
    nodes, tips = np.divmod(reader.row("a planted joint", sites, 0, 2 * node_count - 1), 2)
    limbs = reader.row("a limb", sites, 0, node_count - 1)
    owners = np.repeat(np.arange(sites), reader.row("a count", sites, 1, min(total, samples)))
    require(len(owners) <= total, "it has too many contacts")
    sizes = [len(owners), len(owners), total, 3 * total]
    gaps, pieces, lengths, moves = read_lists(reader, sizes, _SIGNED)
    reader.finish()
    require((pieces + 1).sum() == total, "its contacts do not add up")
    contacts, cuts = list[Contact](), np.cumsum(pieces + 1)[:-1]
    pairs = zip(np.split(lengths + 1, cuts), np.split(moves.reshape(-1, 3), cuts), strict=True)
    for site, gap, (own_lengths, own_moves) in zip(owners.tolist(), gaps, pairs, strict=True):
        start = gap + (contacts[-1].knots[-1] if contacts and contacts[-1].site == site else 0)
        contacts.append(Contact(site, start + np.append(0, np.cumsum(own_lengths)), own_moves))
        require(int(contacts[-1].knots[-1]) * stride < samples, "a contact lies past its end")
    return StoredContacts(stride, exponent, rounds, nodes, tips > 0, limbs, contacts)


def limb_channels(clip: Clip, layout: Layout, top: int, nodes: Ints) -> Ints:
    """The coded rotations from the limb's first node to its sites."""
    moved_by, coded = clip.skeleton.moved_by, np.isin(np.arange(len(clip.channels)), layout.coded)
    turns = clip.props == "rotation"
    if FORMS in layout.parts:  # All components of such a rotation move if any of them is coded.
        formed = np.flatnonzero(np.frombuffer(layout.parts[FORMS][: len(moved_by)], "u1"))
        coded |= np.isin(clip.nodes, np.intersect1d(formed, clip.nodes[coded & turns]))
    between = (moved_by[:, top] & moved_by[nodes].any(axis=0))[clip.nodes]
    return np.flatnonzero(coded & turns & between)


def put_back(stored_contacts: StoredContacts, layout: Layout, clip: Clip, first: int) -> None:
    """Change the values of `clip`, which starts at sample `first`, in place."""
    part, rows, numbers = clip.part_moving(stored_contacts.nodes)
    nodes, local = (
        numbers[stored_contacts.nodes],
        clip.skeleton.tails[stored_contacts.nodes] * stored_contacts.tips[:, None],
    )
    limbs = []
    for top in np.unique(stored_contacts.limbs).tolist():
        sites = np.flatnonzero(stored_contacts.limbs == top)
        channels = limb_channels(clip, layout, top, stored_contacts.nodes[sites])
        fits = len(sites) <= MOST_LIMB_SITES and 0 < len(channels) <= MOST_LIMB_CHANNELS
        require(fits, "a planted limb has too many joints, or none that turns")
        limbs.append((sites, np.searchsorted(rows, channels)))

    values = clip.values[rows]
    spans = [slice(s, s + _SAMPLES_AT_ONCE) for s in range(0, values.shape[1], _SAMPLES_AT_ONCE)]
    kept = [forward(part, values[:, span]) for span in spans[:3]]  # Spares a short take the work.
    worlds = (
        kept[n] if n < len(kept) else forward(part, values[:, s]) for n, s in enumerate(spans)
    )
    paths = np.concatenate([carried_points(p.world, nodes, local) for p in worlds], axis=2)
    goals, weights = _goals(stored_contacts, layout, paths, first)
    axes = np.where(np.arange(3) == "XYZ".index(clip.skeleton.up), HEIGHT_WEIGHT, 1)[:, None, None]
    for number, span in enumerate(spans):
        for round_ in range(stored_contacts.rounds):
            fresh = round_ or number >= len(kept)
            poses = forward(part, values[:, span]) if fresh else kept[number]
            points = carried_points(poses.world, nodes, local)
            for sites, channels in limbs:
                twists = channel_twists(part, channels, poses, np.zeros((3, 1, 1)))[:3]
                pivots = poses.world[:, part.nodes[channels], 3]
                moves = part.skeleton.moved_by[np.ix_(nodes[sites], part.nodes[channels])]
                arms = (points[:, sites, None] - pivots[:, None]) * moves[:, :, None]
                misses = goals[:, sites, span] - points[:, sites]
                values[channels, span] += damped_turns(
                    twists, arms, misses, axes * weights[sites, span]
                )
    clip.values[rows] = values


def damped_turns(spins: Floats, arms: Floats, misses: Floats, weights: Floats) -> Floats:
    """(channels, samples). `spins` are (3, channels, samples), and `arms` also have sites."""
    planted = np.flatnonzero(weights.any(axis=(0, 1)))
    if len(planted) < 0.8 * spins.shape[2]:  # A limb in the air does not turn.
        turns = np.zeros(spins.shape[1:])
        if len(planted):
            turns[:, planted] = damped_turns(
                *(a.take(planted, -1) for a in (spins, arms, misses, weights))
            )
        return turns
    count, samples = spins.shape[1:]
    rates = (cross(spins[:, None], arms) * weights[:, :, None]).reshape(-1, count, samples)
    reaches = norms(arms).max(axis=0)
    damping = DAMPING * np.sqrt(reaches * reaches.max(axis=0)) * np.maximum(norms(spins), 1)
    matrix = np.empty((count, count, samples))
    for row in range(count):
        matrix[row, row:] = matrix[row:, row] = np.einsum(
            "rs,rds->ds", rates[:, row], rates[:, row:]
        )
    matrix[range(count), range(count)] += damping**2 + (reaches == 0)
    turns = np.einsum("rcs,rs->cs", rates, (misses * weights).reshape(-1, samples))
    for row in range(count):  # Gauss-Jordan on all samples at once is twice as quick as LAPACK.
        factors = matrix[:, row] / matrix[row, row]
        factors[row] = 0
        matrix[:, row + 1 :] -= factors[:, None] * matrix[row, row + 1 :]
        turns -= factors * turns[row]
    return turns / matrix[range(count), range(count)]


def _ease_samples(layout: Layout) -> float:
    return float(np.clip(EASE_SECONDS * layout.samples_per_second, 2, 1000))


def eased(share: Floats) -> Floats:
    share = np.clip(share, 0, 1)
    return share * share * (3 - 2 * share)


def _goals(
    stored_contacts: StoredContacts, layout: Layout, paths: Floats, first: int
) -> tuple[Floats, Floats]:
    """Where the sites should be (3, sites, samples), and how much that counts (sites, samples).

    Time is the place in the coded sequence, so that a stop of the whole body stays still.
    """
    played, ease = layout.places[first : first + paths.shape[2]], _ease_samples(layout)
    places, firsts, repeated = np.unique(played, return_index=True, return_inverse=True)
    paths, count, step = paths.take(firsts, 2), len(places), step_sizes(stored_contacts.exponent)
    shifts, weights = np.zeros_like(paths), np.zeros(paths.shape[1:])
    inside = np.zeros(weights.shape, bool)
    for contact in stored_contacts.contacts:
        knots, site = (
            layout.places[contact.knots * stored_contacts.stride] - places[0],
            contact.site,
        )
        if knots[0] < 0 or knots[-1] >= count:
            continue
        own = slice(knots[0], knots[-1] + 1)
        way = np.vstack([np.zeros(3), np.cumsum(contact.moves, axis=0) * step]).T
        shift = np.array([np.interp(np.arange(own.start, own.stop), knots, row) for row in way])
        shift -= paths[:, site, own]
        shifts[:, site, own], inside[site, own] = shift - shift.mean(axis=1, keepdims=True), True
    for site in np.flatnonzero(inside.any(axis=1)).tolist():
        # In the air, the shifts of the contacts before and after fade out and in.
        down = np.flatnonzero(inside[site])
        before = np.maximum.accumulate(np.where(inside[site], np.arange(count), down[0]))
        after = np.minimum.accumulate(np.where(inside[site], np.arange(count), down[-1])[::-1])[
            ::-1
        ]
        since, until = places - places[before], places[after] - places
        width = np.where((since < 0) | (until < 0), ease, np.clip(since + until, 1, ease))
        old = eased(1 - since / width) * (since >= 0)
        new = eased(1 - until / width) * (until > 0)
        held = shifts[:, site]
        shifts[:, site] = old * held.take(before, 1) + new * held.take(after, 1)
        weights[site] = old + new
    if layout.loop:  # The ends must go on matching.
        weights *= eased(np.minimum(places, layout.places[-1] - places) / ease)
    goals, span = paths + shifts, 2 * int(ease / SMOOTH_SHARE) + 1
    rounding = ndimage.uniform_filter1d(goals, span, mode="nearest") - goals
    goals += weights * np.clip(rounding, -step, step)  # A jump stays a jump.
    return goals.take(repeated, 2), weights.take(repeated, 1)
