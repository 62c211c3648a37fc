"""Rewrites a clip for a rig with another rest pose, such as an A-pose for a T-pose.

Keys say how far a bone is from rest, so on such a rig the same keys give another pose. For each
bone, this finds the turn Q from the rig's rest to the clip's: the rotation that minimises the
squared distances between the offsets to its children in the two (Kabsch's method). Where that
leaves the twist open, Q is the one nearest to its parent's. Q then becomes part of the keys.
"""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays import Floats, norms
from ..jobs import Job
from ..lengths import Length
from . import rotations
from .clip import Channel, Clip
from .curve import Curve
from .kinematics import forward, local_poses
from .retarget import pair_nodes, rekeyed, rest_matrices
from .skeleton import POSE_SLOTS, Skeleton, rest_pose
from .stem import body_reach, placing_nodes

SAME_TURN = 5e-4  # Radians. Blender stores a bone's roll no better.
SAME_PLACE = 2e-5  # Of the body's reach.
NOTICEABLE = 1e-3  # Of the same: a joint that ends up farther off is reported.
PULL = 1e-2  # The weight of the parent's turn against the children's offsets.
ALONG_BONE = 0.999  # The cosine within which a bone points at its child.
LOOKS = 25  # Frames on which the result is measured.


def in_rest_pose_of(clip: Clip, target: Skeleton, scale: float) -> Job[tuple[Clip, int]]:
    """The same motion, counted from `target`'s rest pose, and how many bones' keys that changed.

    `scale` takes the clip's lengths to the target's.
    """
    source = clip.skeleton
    pairs = {a: b for a, b in pair_nodes(source, target).items() if not source.is_object[a]}
    ours, theirs = rest_matrices(source), rest_matrices(target)
    placing, turns = placing_nodes(clip), (yield from _turns(clip, target, pairs))
    new, rest = ours.copy(), source.rest.copy()
    for node in np.flatnonzero(~source.is_object).tolist():
        parent = int(source.parents[node])
        before, above = (m[parent] if parent >= 0 else np.eye(4) for m in (ours, new))
        new[node, :3, :3] = turns[node].T @ ours[node, :3, :3]
        new[node, :, 3] = above @ np.linalg.solve(before, ours[node, :, 3])
        if node in pairs and parent not in pairs:  # It says where the body is, not how it is built.
            new[node, :3, 3] = theirs[pairs[node], :3, 3] / scale
        elif node in pairs and placing[parent]:
            offset = theirs[pairs[node], :3, 3] - theirs[pairs[parent], :3, 3]
            new[node, :3, 3] = above[:3, 3] + offset / scale
        old_local = np.linalg.solve(before, ours[node])
        rest[node] = rest[node] @ np.linalg.solve(old_local, np.linalg.solve(above, new[node]))
    return (yield from _counted_from(clip, rest, list(pairs)))


def _turns(clip: Clip, target: Skeleton, pairs: dict[int, int]) -> Job[Floats]:
    """(nodes, 3, 3): Q for each of the clip's nodes, in the armature's space."""
    source, placing = clip.skeleton, placing_nodes(clip)
    ours, theirs = rest_matrices(source), rest_matrices(target)
    use_tails = _has_true_tails(source) and _has_true_tails(target)
    one_rig = _share_axes(source, target, pairs)
    turns, axis_to_axis = np.tile(np.eye(3), (len(source) + 1, 1, 1)), {}
    for node, parent in enumerate(source.parents.tolist()):
        turns[node] = turns[parent]
        if node not in pairs or placing[node]:
            continue
        other = pairs[node]
        children = [c for c in np.flatnonzero(source.parents == node).tolist() if c in pairs]
        wanted = ours[children, :3, 3] - ours[node, :3, 3]
        given = theirs[[pairs[c] for c in children], :3, 3] - theirs[other, :3, 3]
        if not (source.parents == node).any() and use_tails:
            wanted = (ours[node, :3, :3] @ source.tails[node])[None]
            given = (theirs[other, :3, :3] @ target.tails[other])[None]
        turns[node] = _aligning(given, wanted, turns[parent], body_reach(source))
        exact = ours[node, :3, :3] @ theirs[other, :3, :3].T
        if _angle(_aligning(given, wanted, exact, body_reach(source)), exact) < SAME_TURN:
            axis_to_axis[node] = exact
            swing = np.linalg.norm(turns[node] @ theirs[other, :3, 1] - ours[node, :3, 1])
            if one_rig and swing > SAME_TURN:  # No change of roll points a bone elsewhere.
                turns[node] = exact
        yield None
    # Where the two are one rig, the axes of a bone that was turned also tell its twist.
    gaps = {node: _angle(exact, turns[node]) for node, exact in axis_to_axis.items()}
    if sum(gap < SAME_TURN for gap in gaps.values()) > len(pairs) / 4:
        for node, gap in gaps.items():
            if gap < np.pi / 4 and _angle(turns[node], np.eye(3)) > SAME_TURN:
                turns[node] = axis_to_axis[node]
    return turns[:-1]


def _aligning(given: Floats, wanted: Floats, start: Floats, reach: float) -> Floats:
    """The rotation that takes the vectors `given` (n, 3) nearest to `wanted`, from `start`."""
    long = np.linalg.norm(wanted, axis=1) > NOTICEABLE * reach
    agreement = wanted[long].T @ given[long]
    if not agreement.any():
        return start

    def fitted(turn: Floats, pull: float) -> tuple[Floats, float]:
        for _ in range(4):  # Each round weakens the pull on what the vectors do decide.
            left, _, right = np.linalg.svd(agreement / np.linalg.norm(agreement) + pull * turn)
            turn = left * [1, 1, np.linalg.det(left @ right)] @ right
        return turn, float(np.abs(np.cross(given[long] @ turn.T, wanted[long])).max())

    turn, miss = fitted(start, PULL)
    # Children nearly in a line decide the twist only if they then fit exactly.
    freer, freer_miss = fitted(turn, PULL**3)
    turn = freer if freer_miss < PULL * miss else turn
    return start if _angle(turn, start) < SAME_TURN else turn


def _angle(a: Floats, b: Floats) -> float:
    """Between two rotation matrices."""
    return float(2 * np.arcsin(min(np.linalg.norm(a - b) / np.sqrt(8), 1)))


def _share_axes(source: Skeleton, target: Skeleton, pairs: dict[int, int]) -> bool:
    """Whether many bones sit alike in their parents, as in two copies of one rig."""
    angles = [_angle(source.rest[a, :3, :3], target.rest[b, :3, :3]) for a, b in pairs.items()]
    return source.up == target.up and sum(angle < SAME_TURN for angle in angles) > len(pairs) / 2


def _has_true_tails(skeleton: Skeleton) -> bool:
    """Whether most bones point at their only child. If not, an importer made their tails up."""
    parents = skeleton.parents
    only = (np.bincount(parents + 1)[parents + 1] == 1) & (parents >= 0)
    only &= ~skeleton.is_object[parents]
    offsets, tails = skeleton.rest[only, :3, 3].T, skeleton.tails[parents[only]].T
    along = (offsets * tails).sum(axis=0) >= ALONG_BONE * norms(offsets) * norms(tails)
    return bool(2 * along.sum() >= len(along))


def _counted_from(clip: Clip, rest: Floats, nodes: list[int]) -> Job[tuple[Clip, int]]:
    """On a skeleton with these rest matrices. A bone that is posed without keys gets some."""
    source = clip.skeleton
    local, at_rest = local_poses(clip, clip.values), rest_pose(source.rotation_modes)
    curves, changed = dict(zip(clip.channels, clip.as_curves(), strict=True)), 0
    connected = source.connected.copy()
    for node in nodes:
        mode, new = source.rotation_modes[node], dict[str, Floats]()
        change = np.linalg.solve(rest[node], source.rest[node])
        turn, shift = change[:3, :3], change[:3, 3:]
        if _angle(turn, np.eye(3)) > SAME_TURN / 2:
            turned = np.tensordot(turn, rotations.to_matrices(mode, local[3:7, node]), 1)
            count = rotations.component_count(mode)
            new["rotation"] = rotations.from_matrices(mode, turned)[:count]
        shifted = np.abs(shift).max() > SAME_PLACE * (body_reach(source) or 1)
        if shifted or (new and local[:3, node].any()):
            new["location"], connected[node] = turn @ local[:3, node] + shift, False
        changed += bool(new)
        for prop, start in POSE_SLOTS.items():
            count = rotations.component_count(mode) if prop == "rotation" else 3
            for index in range(count):
                channel, pose = Channel(node, prop, index), local[start + index, node]
                if prop in new:
                    curves[channel] = _through(clip.times, new[prop][index])
                elif channel not in curves and abs(pose[0] - at_rest[node, start + index]) > 1e-4:
                    curves[channel] = _through(clip.times, pose)
        yield None
    if not changed and len(curves) == len(clip.channels):
        return clip, 0
    skeleton = replace(source, rest=rest, connected=connected)
    return (yield from rekeyed(clip, skeleton, list(curves), list(curves.values()))), changed


def _through(times: Floats, values: Floats) -> Curve:
    return Curve.linear(times, values) if np.ptp(values) else Curve.linear(times[:1], values[:1])


def upright_like(clip: Clip, target: Skeleton) -> Clip:
    """The clip turned in its armature's space, if the two objects stand their bones up otherwise.

    A rig from an FBX, for one, lies along Y in its own space, and its object stands it up.
    """
    source = clip.skeleton
    if (source.is_object[clip.nodes] & (clip.props == "rotation")).any():
        return clip  # The target's object will be turned as the clip's is.
    turn = _standing_up(target).T @ _standing_up(source)
    pairs = {a: b for a, b in pair_nodes(source, target).items() if not source.is_object[a]}
    if not pairs:
        return clip
    matrices = rest_matrices(source)
    ours, theirs = matrices[list(pairs), :3, 3], rest_matrices(target)[list(pairs.values()), :3, 3]
    agreement = (theirs - theirs.mean(axis=0)).T @ (ours - ours.mean(axis=0))
    if not (agreement * turn).sum() > np.trace(agreement):
        return clip
    whole, rest = np.eye(4), source.rest.copy()
    whole[:3, :3] = turn
    tops = ~source.is_object & np.append(source.is_object, True)[source.parents]
    rest[tops] = rest[tops] @ np.linalg.solve(matrices[tops], whole @ matrices[tops])
    return replace(clip, skeleton=replace(source, rest=rest))


def _standing_up(skeleton: Skeleton) -> Floats:
    """The quarter or half turn that brings the object's most upright axis to Z."""
    if not skeleton.is_object[0]:
        return np.eye(3)
    pose = rotations.to_matrices(skeleton.rotation_modes[0], skeleton.pose[0, 3:7, None])[..., 0]
    heights = (skeleton.rest[0, :3, :3] @ pose)[2]
    axis = int(np.abs(heights).argmax())
    up = np.eye(3)[axis] * np.sign(heights[axis])
    about = np.cross(up, [0, 0, 1]) if axis < 2 else np.eye(3)[0]
    return np.round(Rotation.from_rotvec(about * np.arccos(up[2])).as_matrix())


def misplaced_joints(clip: Clip, played: Clip, scale: float, unit: float) -> list[str]:
    """A note if `played` has a joint elsewhere than `clip` has, in the armature's space.

    `unit` is the metres in one of `played`'s units.
    """
    source = clip.skeleton
    pairs = pair_nodes(source, played.skeleton)
    nodes = [node for node in pairs if not source.is_object[node]]
    if not nodes:
        return []
    samples = np.unique(np.linspace(0, len(clip.times) - 1, LOOKS).astype(np.int64))
    found = _joints(played, samples)[:, [pairs[node] for node in nodes]]
    distances = norms(found - scale * _joints(clip, samples)[:, nodes]).max(axis=1)
    if distances.max() <= NOTICEABLE * scale * (body_reach(source) or 1):
        return []
    worst = Length(float(distances.max()) * unit)
    return [
        "This rig is built or posed otherwise, so its bones cannot all be where the clip has them: "
        f'"{source.names[nodes[distances.argmax()]]}" is up to {worst} off'
    ]


def _joints(clip: Clip, samples: np.ndarray) -> Floats:
    """(3, nodes, samples): in the armature's space, with Z up."""
    skeleton = clip.skeleton
    rest, rows = skeleton.rest.copy(), np.flatnonzero(~skeleton.is_object[clip.nodes])
    rest[skeleton.is_object] = np.eye(4)
    rest[skeleton.parents < 0] = rest_matrices(skeleton)[skeleton.parents < 0]
    pose = np.where(skeleton.is_object[:, None], rest_pose(skeleton.rotation_modes), skeleton.pose)
    channels = tuple(clip.channels[row] for row in rows)
    bare = replace(clip, skeleton=replace(skeleton, rest=rest, pose=pose), channels=channels)
    return forward(bare, clip.values[np.ix_(rows, samples)]).world[:, :, 3]
