"""Turns any skeleton into a plain one, as BVH needs: Y up, world axes at rest, Euler angles."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, cross, norms
from ..errors import KinepackError
from . import rotations
from .clip import Channel, Clip
from .kinematics import forward
from .skeleton import Skeleton, rest_pose

Z_UP_TO_Y_UP = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
MODE = "XYZ"  # Listed in the file as Z, Y, X.


def is_plain(skeleton: Skeleton) -> bool:
    return (
        skeleton.up == "Y"
        and not skeleton.is_object.any()
        and bool((skeleton.rest[:, :3, :3] == np.eye(3)).all())
        and set(skeleton.rotation_modes) <= set(rotations.EULER_MODES)
    )


def as_plain(clip: Clip, world: Floats | None = None) -> Clip:
    """The same joints on every whole frame. Scale survives only in where it puts the joints.

    `world` gives the nodes' matrices on those frames, for a rig that the core cannot pose.
    """
    skeleton = clip.skeleton
    bones = depth_first(skeleton.parents)
    if is_plain(skeleton) and _in_file_order(clip, bones) and "asf" not in clip.extras:
        return clip
    bones = bones[~skeleton.is_object[bones]]
    if not len(bones):
        raise KinepackError(f"{clip.name}: it has no bones")
    numbers = np.full(len(skeleton) + 1, -1)
    numbers[bones] = np.arange(len(bones))
    parents = numbers[skeleton.parents[bones]]

    at_rest = _y_up(standing(clip)[:, bones], skeleton)
    frames = clip.whole_frames
    world = _y_up(
        (forward(clip, clip.at(frames)).world if world is None else world)[:, bones], skeleton
    )
    turned = np.einsum("injs,knj->inks", unscaled(world[:, :, :3]), unscaled(at_rest[:, :, :3]))

    rest = np.tile(np.eye(4), (len(bones), 1, 1))
    rest[:, :3, 3] = (at_rest[:, :, 3] - at_rest[:, parents, 3] * (parents >= 0)).T
    tails = np.einsum("inj,nj->ni", at_rest[:, :, :3], skeleton.tails[bones])
    size = np.abs(at_rest[:, :, 3]).max() or 1
    own = skeleton.up == "Y" and "asf" not in clip.extras  # A BVH keeps its order.
    modes = tuple(
        m if own and len(m) == 3 else MODE
        for m in np.array(skeleton.rotation_modes)[bones].tolist()
    )
    channels, values = [], list[Floats]()
    for node, parent in enumerate(parents):
        turn, head = turned[:, node], world[:, node, 3]
        if parent >= 0:
            turn = np.einsum("jis,jks->iks", turned[:, parent], turn)
            head = np.einsum("jis,js->is", turned[:, parent], head - world[:, parent, 3])
        shift = head - rest[node, :3, 3:]
        if parent < 0 or np.abs(shift).max() > 1e-6 * size:
            channels += [Channel(node, "location", index) for index in range(3)]
            values.append(shift)
        listed = list(rotations.euler_axes(modes[node])[2::-1])
        channels += [Channel(node, "rotation", index) for index in listed]
        values.append(rotations.from_matrices(modes[node], turn)[listed])
    names = tuple(skeleton.names[bone] for bone in bones)
    plain = Skeleton.at_rest(names, parents, rest, tails, modes, up="Y")
    return Clip(
        clip.name, plain, tuple(channels), frames, np.vstack(values), clip.fps, clip.metres_per_unit
    )


def _in_file_order(clip: Clip, bones: Ints) -> bool:
    """A BVH lists joints depth first, and each joint's rotations from the last applied."""
    modes = clip.skeleton.rotation_modes
    turns = [
        (channel.node, -modes[channel.node].index("XYZ"[channel.index]))
        for channel in clip.channels
        if channel.prop == "rotation"
    ]
    in_order = (np.diff(bones) > 0).all() and (np.diff(clip.nodes) >= 0).all()
    return bool(in_order) and turns == sorted(turns)


def standing(clip: Clip) -> Floats:
    """(3, nodes, 4): the rest pose, with the object at the origin, turned and scaled as it is."""
    skeleton = clip.skeleton
    pose = np.where(skeleton.is_object[:, None], skeleton.pose, rest_pose(skeleton.rotation_modes))
    pose[:, :3] = 0
    still = replace(clip, skeleton=replace(skeleton, pose=pose), channels=())
    return forward(still, np.zeros((0, 1))).world[..., 0]


def depth_first(parents: Ints) -> Ints:
    children: list[list[int]] = [[] for _ in range(len(parents) + 1)]
    for node, parent in enumerate(parents.tolist()):
        children[parent].append(node)
    order, pending = [], children[-1][::-1]
    while pending:
        order.append(pending.pop())
        pending += children[order[-1]][::-1]
    return np.array(order, np.int64)


def _y_up(world: Floats, skeleton: Skeleton) -> Floats:
    return world if skeleton.up == "Y" else np.tensordot(Z_UP_TO_Y_UP, world, 1)


def unscaled(axes: Floats) -> Floats:
    """(3, nodes, 3, ...): right-handed unit axes that keep the direction of Y."""
    y: Floats = axes[:, :, 1].copy()
    z = cross(axes[:, :, 0], y)
    flat = norms(z) == 0
    y[:, flat], z[:, flat] = np.array([[0], [1], [0]]), np.array([[0], [0], [1]])
    y, z = y / norms(y), z / norms(z)
    return np.stack([cross(y, z), y, z], axis=2)
