"""The weighted squared error of a block's points, as a quadratic in its wavelet coefficients.

Each coefficient is weighed in the pose that it lies on, and apart from those at other times. A
node's points then act like a rigid body whose masses are their weights, and the channels like its
joints. So the quadratic can be factorised from the leaves to the root, in time linear in the
channels, by Featherstone's articulated-body algorithm ("Rigid Body Dynamics Algorithms").
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ...arrays import Floats, Ints, Mask, norms
from ...jobs import Job
from ...kpk.transform import Pyramid
from ...measure.body import Body
from ...measure.quadratic import SENSITIVITY_SPREAD, Quadratic
from ...measure.sensitivity import rigid_channels
from ...motion.kinematics import Poses
from ...motion.twists import channel_twists

# The pose changes along a wavelet, so channels cancel less well than they seem to: on level 1 by
# this share of their stiffness, and by twice as much on each level above.
DOUBT = 0.0007
TURNING_DOUBT = 0.12  # More of it for each squared radian that the bones turn along the wavelet.


@dataclass(frozen=True, eq=False)
class PointGroups:
    """Points that share one weight: a node's shell, its tail, or its part of the skin."""

    nodes: Ints  # (groups,)
    members: Ints  # (most points, groups): a small group repeats its first point
    means: sparse.csr_array  # (groups, points): takes the mean over each group

    @classmethod
    def of(cls, body: Body) -> "PointGroups":
        keys, groups, sizes = np.unique(
            3 * body.owners + body.kinds, return_inverse=True, return_counts=True
        )
        order, places = np.argsort(groups, kind="stable"), np.arange(sizes.max())[:, None]
        members = order[np.cumsum(sizes) - sizes + places * (places < sizes)]
        shares = (1 / sizes[groups]).astype(np.float32)
        return cls(keys // 3, members, sparse.csr_array((shares, (groups, np.arange(len(groups))))))

    def distances(self, offsets: Floats) -> Floats:
        """(groups, samples): the longest of the offsets (3, points, samples) in each group."""
        squares = np.einsum("ips,ips->ps", offsets, offsets)
        return np.sqrt(squares.take(self.members, axis=0).max(axis=0))


@dataclass(frozen=True, eq=False)
class SourceBlock:
    """The source over one block."""

    body: Body
    channels: Ints  # Those that are coded.
    sensitivities: Floats  # (channels, nodes)
    all_values: Floats  # (all channels, samples)
    times: Floats
    points: Floats  # (3, points, samples)
    poses: Poses | None
    pyramid: Pyramid

    @cached_property
    def values(self) -> Floats:
        return self.all_values[self.channels]

    @cached_property
    def groups(self) -> PointGroups:
        return PointGroups.of(self.body)

    def offsets(self, values: Floats) -> Job[Floats]:
        """(3, points, samples): how far these values of the coded channels put the points off."""
        posed = self.all_values.astype(self.points.dtype)
        posed[self.channels] = values
        return (yield from self.body.points(posed, self.times)) - self.points

    def quadratic(self, groups: Floats, curves: Floats) -> Quadratic:
        """The error at these weights on every sample, each in its own pose."""
        weights = self.groups.means.T @ groups
        return Quadratic(
            self.body, self.channels, self.sensitivities, self.poses, self.points, weights, curves
        )


@dataclass(frozen=True, eq=False)
class Factors:
    """What each channel should aim at, once the channels before it are rounded.

    With `motion` the twist that their errors give its node, its error is best at
    -(momenta . motion + slopes) / stiffness. All are by channel and coefficient.
    """

    momenta: Floats  # (channels, 6, coefficients)
    slopes: Floats
    stiffness: Floats  # What is left of it when the channels below make up for what they can.


class ErrorModel:
    def __init__(self, source: SourceBlock, doubt: float) -> None:
        """`doubt` is a factor on DOUBT and TURNING_DOUBT."""
        body, pyramid, self._dtype = source.body, source.pyramid, source.points.dtype
        skeleton, nodes = body.clip.skeleton, body.clip.nodes[source.channels]
        self._pyramid, self._energies = pyramid, pyramid.energies().astype(self._dtype)
        rigid = rigid_channels(body, source.channels) & (source.poses is not None)
        self.loose_rows = np.flatnonzero(~rigid).tolist()  # Each is weighed on its own.
        # The nodes that a rigid channel moves, each with its parent and its channels' rows.
        # The liveliest comes first, so that the others can be predicted from it.
        rows = np.argsort(-source.values.std(axis=1), kind="stable")
        self.tree = [
            (node, int(skeleton.parents[node]), rows[(rigid & (nodes == node))[rows]].tolist())
            for node in np.flatnonzero(skeleton.moved_by[:, nodes[rigid]].any(axis=1)).tolist()
        ]
        self.order = self.loose_rows + [row for _, _, rows in self.tree for row in rows]

        # The tree takes a vertex to move with its owner alone. Sensitivities cover its other bones.
        groups = source.groups
        squares = SENSITIVITY_SPREAD * source.sensitivities[:, groups.nodes] ** 2
        in_tree = rigid[:, None] & skeleton.moved_by[np.ix_(groups.nodes, nodes)].T
        self._within, self._beyond = (squares * in_tree).astype(self._dtype), squares * ~in_tree
        self._groups_of = [
            slice(*np.searchsorted(groups.nodes, (node, node + 1))) for node in range(len(skeleton))
        ]
        turning = pyramid.averaged(_turning(source)) * 4.0 ** (pyramid.levels - 1)
        shares = DOUBT * 2.0 ** (pyramid.levels - 1) + TURNING_DOUBT * turning
        self._doubt = np.minimum(doubt * shares, 1).astype(self._dtype)

        self.twists = np.zeros((len(nodes), 6, pyramid.length), self._dtype)
        if source.poses is not None and self.tree:
            centres = pyramid.centres()
            points = source.points.take(centres, axis=-1)
            middle = points.mean(axis=1, keepdims=True)  # Keeps moments small enough for 32 bits.
            poses = Poses(
                source.poses.local.take(centres, -1), source.poses.world.take(centres, -1)
            )
            twists = channel_twists(body.clip, source.channels[rigid], poses, middle)
            self.twists[rigid] = twists.transpose(1, 0, 2)
            self._moments = _moments(points - middle, groups)

    def weigh(self, groups: Floats, curves: Floats) -> None:
        """The bits that a squared error is worth, on each sample of each group and each curve."""
        self._weights = self._pyramid.averaged(groups.astype(self._dtype)) * self._energies
        self.rough_stiffness = self._within @ self._weights  # With nothing making up for it.
        # The stiffness that is a channel's own, and that no other channel can offset.
        self._own = self._pyramid.averaged(curves) * self._energies
        self._own += self._doubt * self.rough_stiffness
        if self._beyond.any():
            self._own += self._beyond @ self._weights
        self.rough_stiffness = self.rough_stiffness + self._own

    def factors(self, locked: Mask, locked_errors: Floats, bias: Floats) -> Factors:
        """A `locked` coefficient is expected to be dropped, so it keeps the error that this gives
        it and makes up for no other. `bias` is added to half the quadratic's gradient."""
        momenta, slopes, stiffness = np.zeros_like(self.twists), bias.copy(), self._own.copy()
        free, errors = ~locked, (locked_errors * locked).astype(self._dtype)
        below: dict[int, tuple[Floats, Floats]] = {}  # What a node's children hand up to it.
        for node, parent, rows in reversed(self.tree):
            inertia, force = self._inertia(node), np.zeros_like(momenta[0])
            if node in below:
                more, force = below.pop(node)
                inertia += more
            for row in reversed(rows):
                twist, momentum = self.twists[row], momenta[row]
                np.einsum("ijs,js->is", inertia, twist, out=momentum)
                stiffness[row] += np.maximum(np.einsum("is,is->s", momentum, twist), 0)
                slopes[row] += np.einsum("is,is->s", force, twist)
                give = free[row] / stiffness[row]
                inertia -= momentum[:, None] * (momentum * give.astype(self._dtype))
                force += momentum * (errors[row] - slopes[row] * give).astype(self._dtype)
            if parent in below:
                inertia += below[parent][0]
                force += below[parent][1]
            below[parent] = inertia, force
        return Factors(momenta, slopes, stiffness)

    def product(self, errors: Floats) -> Floats:
        """Half the quadratic's gradient at these errors (channels, coefficients)."""
        product, zero = self._own * errors, np.zeros_like(self.twists[0])
        motions: dict[int, Floats] = {}
        for node, parent, rows in self.tree:
            own = np.einsum("cis,cs->is", self.twists[rows], errors[rows].astype(self._dtype))
            motions[node] = motions.get(parent, zero) + own
        forces: dict[int, Floats] = {}
        for node, parent, rows in reversed(self.tree):
            force = np.einsum("ijs,js->is", self._inertia(node), motions[node])
            force += forces.pop(node, zero)
            product[rows] += np.einsum("cis,is->cs", self.twists[rows], force)
            forces[parent] = forces.get(parent, zero) + force
        return product

    def _inertia(self, node: int) -> Floats:
        """(6, 6, coefficients): of the node's own points."""
        own = self._groups_of[node]
        moments = np.einsum("gms,gs->ms", self._moments[own], self._weights[own])
        return (_SPATIAL_INERTIA @ moments).reshape(6, 6, -1)


def _moments(arms: Floats, groups: PointGroups) -> Floats:
    """(groups, 10, samples): the means of 1, x, y, z, xx, yy, zz, yz, zx and xy."""
    x, y, z = arms
    terms = (np.ones_like(x), x, y, z, x * x, y * y, z * z, y * z, z * x, x * y)
    return np.stack([groups.means @ term for term in terms], axis=1)


def _spatial_inertia() -> Floats:
    """(36, 10): takes those moments to a 6 x 6 inertia, for a spin and then a velocity."""
    matrix = np.zeros((6, 6, 10), np.float32)
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        matrix[3 + i, 3 + i, 0] = matrix[i, i, 4 + j] = matrix[i, i, 4 + k] = 1
        matrix[j, k, 7 + i] = matrix[k, j, 7 + i] = -1
        matrix[k, 3 + j, 1 + i] = matrix[3 + j, k, 1 + i] = 1
        matrix[j, 3 + k, 1 + i] = matrix[3 + k, j, 1 + i] = -1
    return matrix.reshape(36, 10)


_SPATIAL_INERTIA = _spatial_inertia()


def _turning(source: SourceBlock) -> Floats:
    """(samples,): the mean square of the angles that the nodes turn by from the sample before."""
    if source.poses is None:
        return np.zeros(source.pyramid.length)
    axes = source.poses.world[:, :, :3]
    steps = np.diff(axes / np.maximum(norms(axes), 1e-20), prepend=np.nan) ** 2
    turning = steps.sum(axis=(0, 2)).mean(axis=0) / 2
    turning[[0, *source.pyramid.cuts]] = 0
    return turning
