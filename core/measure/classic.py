"""The two error measures of Lechte's study of motion capture decimation, and its factors."""

import numpy as np

from ..arrays import Floats, Ints, norms
from ..motion import rotations
from ..motion.clip import Clip
from ..motion.kinematics import local_poses
from ..motion.skeleton import Skeleton
from ..motion.stem import body_reach
from .foot_contacts import site_paths


def _lengths(skeleton: Skeleton) -> tuple[Floats, Floats]:
    """(nodes,): from each joint's parent to it, and how long a last bone is."""
    parents, heads = skeleton.parents, skeleton.in_armature()[:, :3, 3]
    offsets = np.linalg.norm(heads - heads[parents], axis=1)
    offsets *= (parents >= 0) & ~skeleton.is_object[parents]
    leaves = ~np.isin(np.arange(len(skeleton)), parents)
    # Importers make tips up, some of them far longer than any bone.
    return offsets, np.minimum(
        np.linalg.norm(skeleton.tails, axis=1), offsets.max() or np.inf
    ) * leaves


def endpoints(skeleton: Skeleton) -> tuple[Ints, Floats]:
    """The last bones, and the tip of each in its own space."""
    nodes = np.flatnonzero(~np.isin(np.arange(len(skeleton)), skeleton.parents))
    tails = skeleton.tails[nodes]
    shares = _lengths(skeleton)[1][nodes] / np.maximum(np.linalg.norm(tails, axis=1), 1e-30)
    return nodes, tails * shares[:, None]


def length_factors(clip: Clip) -> Floats:
    """(channels,): the length of all that a joint carries, as a share of that of all joints."""
    offsets, tips = _lengths(clip.skeleton)
    carried = (offsets + tips) @ clip.skeleton.moved_by - offsets
    return np.maximum(carried / (carried.sum() or 1), 1e-6)[clip.nodes]


def angles_per_unit(clip: Clip) -> Floats:
    """(channels,). The paper has angles alone: a location counts as the angle that moves as far."""
    in_quaternion = np.array(clip.skeleton.rotation_modes)[clip.nodes] == "QUATERNION"
    turns = np.where((clip.props == "rotation") & in_quaternion, 2, 1)
    return np.where(clip.props == "location", 1 / (body_reach(clip.skeleton) or 1), turns)


def classic_errors(source: Clip, result: Clip) -> dict[str, float]:
    """Both are sums over the whole frames, so they compare only results of one clip."""
    frames, (nodes, tips) = source.whole_frames, endpoints(source.skeleton)
    ours, theirs = (local_poses(clip, clip.at(frames))[3:7] for clip in (source, result))
    off = np.zeros(len(source.channels))
    for node, rows in source.rotation_channels.items():
        # A wrap or a sign flip that was taken out is no error.
        pairs = np.stack([ours[:, node], theirs[:, node]], axis=2).reshape(4, -1)
        pairs = rotations.continuous(source.skeleton.rotation_modes[node], pairs)
        off[list(rows.values())] = np.abs(np.diff(pairs)[list(rows), ::2]).sum(axis=1)
    weights = length_factors(source) * angles_per_unit(source)
    apart = norms(site_paths(result, nodes, tips, frames) - site_paths(source, nodes, tips, frames))
    return {
        "angular_error_deg": float(np.degrees(weights @ off)),
        "endpoint_error_m": float(apart.sum() * source.metres_per_unit),
    }
