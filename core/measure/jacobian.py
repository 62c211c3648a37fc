"""The weighted error of a skeleton's points as a quadratic in its channels, in linear time.

This is the composite rigid body algorithm of robot dynamics (Featherstone, "Rigid Body Dynamics
Algorithms"), with the points' weights for masses. No matrix of points by channels is ever formed.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints, cross
from ..motion.kinematics import Poses
from ..motion.twists import channel_twists
from .body import Body

# Up to so many joints x samples, a product with a dense matrix sums along the tree more quickly
# than a loop over its joints.
MAX_DENSE_VALUES = 8000


class JointTree:
    """The channels in one pose, as joints: a node's location, or its rotation."""

    def __init__(self, body: Body, channels: Ints, poses: Poses, points: Floats) -> None:
        clip = body.clip
        self.nodes = clip.nodes[channels]
        kinds = 2 * self.nodes + (clip.props[channels] == "rotation")
        kinds, self.joints = np.unique(kinds, return_inverse=True)
        self.slots = np.array([clip.channels[channel].index for channel in channels], np.int64)

        # Nodes come after their parents, so joints do too.
        carriers = np.full(len(clip.skeleton) + 1, -1)  # The last joint at or above each node.
        self._links: list[tuple[int, int]] = []  # Each joint that has a parent, and that parent.
        joint_nodes, joint = [*(kinds // 2).tolist(), -1], 0
        for node, parent in enumerate(clip.skeleton.parents.tolist()):
            above = int(carriers[parent])
            while joint_nodes[joint] == node:
                if above >= 0:
                    self._links.append((joint, above))
                above, joint = joint, joint + 1
            carriers[node] = above
        owners = carriers[body.owners]
        order = np.argsort(owners, kind="stable")
        starts = np.searchsorted(owners[order], np.arange(len(kinds) + 1))
        order = order[starts[0] :]
        entries = (np.ones(len(order), points.dtype), order, starts - starts[0])
        self.by_joint = sparse.csr_array(entries, shape=(len(kinds), len(owners)))

        centre = points.mean(axis=1, keepdims=True)  # Keeps the moments small enough for 32 bits.
        self.arms = points - centre
        self.twists = channel_twists(clip, channels, poses, centre)
        # (slots, 6, joints, samples), with zeros where a joint has no such channel.
        self.axes = np.zeros((self.slots.max() + 1, 6, len(kinds), points.shape[2]), points.dtype)
        self.axes[self.slots, :, self.joints] = self.twists.swapaxes(0, 1)

    @cached_property
    def _ancestors(self) -> Floats | None:
        """(joints, joints): 1 where the column's joint moves the row's. A large tree has none."""
        joints, samples = self.axes.shape[2:]
        if joints * samples > MAX_DENSE_VALUES or not self._links:
            return None
        ancestors = np.eye(joints, dtype=self.axes.dtype)
        for joint, parent in self._links:
            ancestors[joint] += ancestors[parent]
        return ancestors

    def velocities(self, change: Floats) -> Floats:
        """(6, joints, samples), from a change to the channels (channels, samples)."""
        rates = np.zeros_like(self.axes[:, 0])
        rates[self.slots, self.joints] = change
        velocities = np.einsum("kijs,kjs->ijs", self.axes, rates)
        if self._ancestors is not None:
            return self._ancestors @ velocities
        rows = list(velocities.swapaxes(0, 1))
        for joint, parent in self._links:
            rows[joint] += rows[parent]
        return velocities

    def add_up(self, values: Floats) -> Floats:
        """Return each joint's `values` (n, joints, samples) summed with all those below it."""
        if self._ancestors is not None:
            return self._ancestors.T @ values
        values = values.copy()
        rows = list(values.swapaxes(0, 1))
        for joint, parent in reversed(self._links):
            rows[parent] += rows[joint]
        return values

    def project(self, wrenches: Floats) -> Floats:
        """(channels, samples): what each feels of the wrenches (6, joints, samples) below it."""
        felt = np.einsum("kijs,ijs->kjs", self.axes, self.add_up(wrenches))
        return felt[self.slots, self.joints]


class Jacobian:
    """Each channel gives the nodes below it a rigid velocity, so their points act as one body."""

    def __init__(
        self,
        body: Body,
        channels: Ints,
        poses: Poses,
        points: Floats,
        weights: Floats,
        tree: JointTree | None = None,
    ) -> None:
        """The `tree` of an earlier Jacobian saves time, if the pose has hardly changed since."""
        self._body = body
        self.tree = tree = tree or JointTree(body, channels, poses, points)
        self.twists = tree.twists  # (6, channels, samples)
        x, y, z = tree.arms
        first = tree.arms * weights.astype(x.dtype, copy=False)
        self._inertia = np.empty((10, *tree.axes.shape[2:]), x.dtype)  # (10, joints, samples)
        for row, term in enumerate((weights, *first)):
            self._inertia[row] = tree.by_joint @ term
        for row, (axis, arm) in enumerate(((0, x), (1, y), (2, z), (1, z), (2, x), (0, y)), 4):
            self._inertia[row] = tree.by_joint @ (first[axis] * arm)
        second = self._inertia[4:7]
        second[:] = second.sum(axis=0) - second

    @cached_property
    def _slot_momenta(self) -> list[Floats]:
        composite = self.tree.add_up(self._inertia)
        return [_momentum(composite, axes) for axes in self.tree.axes]

    @cached_property
    def momenta(self) -> Floats:
        """(6, channels, samples): of all that each channel moves, per unit of that channel."""
        momenta = np.array(self._slot_momenta)[self.tree.slots, :, self.tree.joints]
        return np.ascontiguousarray(momenta.swapaxes(0, 1))

    def stiffness(self) -> Floats:
        """(channels, samples): the quadratic's diagonal."""
        pairs = zip(self.tree.axes, self._slot_momenta, strict=True)
        slots = np.array([np.einsum("ijs,ijs->js", axes, momenta) for axes, momenta in pairs])
        return np.maximum(slots[self.tree.slots, self.tree.joints], 0)

    def gradient(self, forces: Floats) -> Floats:
        """(channels, samples): half the gradient, from the points' errors times their weights."""
        tree = self.tree
        return tree.project(
            np.array([tree.by_joint @ term for term in (*cross(tree.arms, forces), *forces)])
        )

    def times(self, change: Floats) -> Floats:
        """(channels, samples): how much `gradient` grows with a change to the channels."""
        return self.tree.project(_momentum(self._inertia, self.tree.velocities(change)))

    def matrices(self, samples: Ints) -> Floats:
        """(samples, channels, channels): the whole quadratic, on a few samples."""
        twists, momenta = self.twists[:, :, samples], self.momenta[:, :, samples]
        products = twists.transpose(2, 1, 0).astype(float) @ momenta.transpose(2, 0, 1)
        nodes = self.tree.nodes
        # Where the row's channel moves the column's node.
        above = self._body.clip.skeleton.moved_by[np.ix_(nodes, nodes)].T
        return np.where(above, products, above.T * products.transpose(0, 2, 1))


def _momentum(inertia: Floats, twists: Floats) -> Floats:
    """Angular and linear momentum (6, ...).

    `inertia` holds the mass, the first moments, the moments of inertia and their products.
    """
    mass, first, moments, products = inertia[0], inertia[1:4], inertia[4:7], inertia[7:]
    spin, velocity = twists[:3], twists[3:]
    momentum = np.empty_like(twists)
    angular, linear = momentum[:3], momentum[3:]
    np.multiply(moments, spin, out=angular)
    np.multiply(mass, velocity, out=linear)
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        angular[i] += first[j] * velocity[k] - first[k] * velocity[j]
        angular[i] -= products[k] * spin[j] + products[j] * spin[k]
        linear[i] += spin[j] * first[k] - spin[k] * first[j]
    return momentum
