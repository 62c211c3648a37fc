"""One Gauss-Newton step of ICP for a tree of links that must stay joined.

A link may only turn about its joint, and takes all that hangs from it along.
"""

import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays import Floats, Ints, Mask
from .puppet import Pose, Puppet


def turn_vectors(matrices: Floats) -> Floats:
    return Rotation.from_matrix(matrices).as_rotvec()


def turn_matrices(vectors: Floats) -> Floats:
    return Rotation.from_rotvec(vectors).as_matrix()


def swing(start: Floats, end: Floats) -> Floats:
    """(3, 3): the least turn that takes one unit vector to another."""
    axis = np.cross(start, end)
    angle = np.arctan2(np.linalg.norm(axis), start @ end)
    if np.linalg.norm(axis) < 1e-9:  # They are parallel, and any axis across them will do.
        axis = np.cross(start, np.eye(3)[np.abs(start).argmin()])
    return turn_matrices(angle * axis / np.linalg.norm(axis))


def normal_equations(
    pose: Pose,
    nodes: Ints,
    points: Floats,
    normals: Floats,
    misses: Floats,
    weights: Floats,
    sliding: Floats | float,
) -> tuple[Floats, Floats]:
    """For each node, the squared miss of its points as a quadratic in its own spin and velocity.

    A miss counts in full along the normal, and by `sliding` along the surface.
    """
    arms, count = points - pose.root, len(pose.heads)
    rates = np.zeros((len(points), 4, 7))
    rates[:, 0, :3], rates[:, 0, 3:6] = np.cross(arms, normals), normals
    rates[:, 0, 6] = (misses * normals).sum(axis=1)
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        rates[:, 1 + i, j], rates[:, 1 + i, k], rates[:, 1 + i, 3 + i] = arms[:, k], -arms[:, j], 1
    rates[:, 1:, 6] = misses
    rates[:, 0] *= np.sqrt(weights)[:, None]
    rates[:, 1:] *= np.sqrt(weights * sliding)[:, None, None]
    products = (rates.swapaxes(1, 2) @ rates).reshape(len(points), 49)
    sums = ((nodes == np.arange(count)[:, None]) @ products).reshape(count, 7, 7)
    return sums[:, :6, :6], sums[:, :6, 6]


def step(
    puppet: Puppet,
    pose: Pose,
    free: Mask,
    equations: tuple[Floats, Floats],
    pulls: list[tuple[Floats, Floats]],
) -> Pose:
    """Turn the `free` nodes, and move the root if it is one of them.

    Each of `pulls` draws the nodes toward some local turns, with a stiffness for each node.
    """
    moved_by, nodes = puppet.clip.skeleton.moved_by, np.flatnonzero(free)
    owners = np.append(np.repeat(nodes, 3), [puppet.root] * 3 * bool(free[puppet.root])).astype(
        np.int64
    )
    twists, spins = np.zeros((len(owners), 6)), 3 * len(nodes)
    twists[:spins, :3] = pose.turns[nodes].swapaxes(1, 2).reshape(-1, 3)
    twists[:spins, 3:] = np.cross(pose.heads[owners[:spins]] - pose.root, twists[:spins, :3])
    twists[spins:, 3:] = np.eye(3)[: len(owners) - spins]
    below = moved_by[:, owners].T.astype(float)
    momenta = np.einsum(
        "dij,dj->di", (below @ equations[0].reshape(len(free), -1)).reshape(-1, 6, 6), twists
    )
    products, above = twists @ momenta.T, moved_by[np.ix_(owners, owners)].T
    matrix = np.where(above, products, above.T * products.T) + 1e-6 * np.eye(len(owners))
    forces = (twists * (below @ equations[1])).sum(axis=1)
    targets, stiffnesses = (np.array(each)[:, nodes] for each in zip(*pulls, strict=True))
    stretches = turn_vectors((pose.local[nodes].swapaxes(1, 2) @ targets).reshape(-1, 3, 3))
    stiffnesses = np.repeat(stiffnesses, 3, axis=1)
    matrix[range(spins), range(spins)] += stiffnesses.sum(axis=0)
    forces[:spins] += (stiffnesses * stretches.reshape(stiffnesses.shape)).sum(axis=0)
    change, local = np.linalg.solve(matrix, forces), pose.local.copy()
    angles = change[:spins].reshape(-1, 3)
    # The step is linear, and holds for no more than about a radian.
    local[nodes] = local[nodes] @ turn_matrices(
        angles / np.maximum(np.linalg.norm(angles, axis=1, keepdims=True), 1)
    )
    return puppet.pose(local, pose.root + (change[spins:] if free[puppet.root] else 0))
