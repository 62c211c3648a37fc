"""The built-in human, and its fit to a cloud of somebody who stands.

The objective is the truncated squared distance from the points to a body of capsules. The variables
are the height, the way it faces and the pose. The method is the tracker's, from a few starts.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..jobs import Job
from ..motion.clip import Channel, Clip
from ..motion.cloud import Cloud
from ..motion.plain import Z_UP_TO_Y_UP
from ..motion.skeleton import Skeleton
from .body import body_of_capsules
from .links import Links
from .puppet import Puppet
from .tracker import Tracker

NAME = "Human"
# Each bone's parent, head, tail and radius, in heights, with Y up and facing +Z. Limbs are
# the left ones.
_TRUNK = {
    "Hips": ("", (0, 0.54, 0), (0, 0.61, 0), 0.078),
    "Spine": ("Hips", (0, 0.61, 0), (0, 0.71, 0), 0.075),
    "Chest": ("Spine", (0, 0.71, 0), (0, 0.84, -0.005), 0.078),
    "Neck": ("Chest", (0, 0.84, -0.005), (0, 0.89, 0.005), 0.035),
    "Head": ("Neck", (0, 0.89, 0.005), (0, 0.95, 0.01), 0.052),
}
_ARM = {
    "Shoulder": ("Chest", (0.02, 0.81, -0.005), (0.105, 0.8, -0.005), 0.04),
    "Arm": ("Shoulder", (0.105, 0.8, -0.005), (0.135, 0.635, -0.01), 0.03),
    "ForeArm": ("Arm", (0.135, 0.635, -0.01), (0.15, 0.492, 0.015), 0.025),
    "Hand": ("ForeArm", (0.15, 0.492, 0.015), (0.155, 0.425, 0.025), 0.02),
}
_LEG = {
    "UpLeg": ("Hips", (0.052, 0.51, 0), (0.058, 0.28, 0.005), 0.047),
    "Leg": ("UpLeg", (0.058, 0.28, 0.005), (0.062, 0.045, -0.01), 0.034),
    "Foot": ("Leg", (0.062, 0.045, -0.01), (0.07, 0.022, 0.07), 0.024),
}
TORSO = ("Hips", "Spine", "Chest")
TORSO_SHAPE = np.array([1.2, 1, 0.88])  # It is wider than deep.
CHEST_CAPSULE = 0.45  # Of the bone, so that its round end stops at the shoulders.
# Changes to try in turn. Many depth cameras have Y down; arms may be raised, or knees bent.
OTHER_STANCES: tuple[dict[str, Any], ...] = (
    {"upside_down": True}, {"sideways": True}, {"height": 0.84}, {"height": 0.92}, {"height": 1.07},
)  # fmt: skip
CLEARLY_BETTER = 0.85
UPSIDE_DOWN = np.diag([1.0, -1, -1])
FAR = 0.05  # Of the height. No point costs more than one that is so far off.


@dataclass(frozen=True)
class _Stance:
    upside_down: bool = False
    sideways: bool = False  # Whether it faces along the cloud's widest side, and not across it.
    height: float = 1.0  # Against the cloud's.


@dataclass(frozen=True, eq=False)
class _Fit:
    stance: _Stance
    cost: float
    clip: Clip


def _bones() -> dict[str, tuple[str, Floats, Floats, float]]:
    """Depth first, as in a BVH file."""
    bones, sides = {}, (("Left", 1), ("Right", -1))
    parts: list[tuple[str, int, dict[str, Any]]] = [("", 1, _TRUNK)]
    parts += [(side, mirror, limb) for limb in (_ARM, _LEG) for side, mirror in sides]
    for side, mirror, table in parts:
        for name, (parent, head, tail, radius) in table.items():
            parent = side + parent if parent in table else parent
            flip = np.array([mirror, 1, 1])
            bones[side + name] = parent, flip * head, flip * tail, radius
    return bones


def human(height: float, fps: float) -> Clip:
    """One frame, standing on the origin."""
    bones = _bones()
    names = tuple(bones)
    parents = np.array([names.index(bone[0]) if bone[0] else -1 for bone in bones.values()])
    heads, tips = (height * np.array([bone[n] for bone in bones.values()]) for n in (1, 2))
    rest = np.tile(np.eye(4), (len(names), 1, 1))
    rest[1:, :3, 3] = heads[1:] - heads[parents[1:]]
    skeleton = Skeleton.at_rest(names, parents, rest, tips - heads, ("XYZ",) * len(names), up="Y")
    channels = [Channel(0, "location", index) for index in range(3)]
    channels += [Channel(n, "rotation", index) for n in range(len(names)) for index in (2, 1, 0)]
    values = np.zeros((len(channels), 1))
    values[:3, 0] = heads[0]
    return Clip(NAME, skeleton, tuple(channels), np.ones(1), values, fps)


def fit_human(cloud: Cloud, camera: Floats | None, up: str, fps: float) -> Job[Clip]:
    """A clip of one frame, in the cloud's axes and units."""
    to_y_up = np.eye(3) if up == "Y" else Z_UP_TO_Y_UP
    points, camera = cloud.points @ to_y_up.T, None if camera is None else to_y_up @ camera
    best = _fitted(points, camera, _Stance(), fps)
    for change in OTHER_STANCES:
        yield None
        fit = _fitted(points, camera, replace(best.stance, **change), fps)
        if fit.cost < CLEARLY_BETTER * best.cost:
            best = fit
    return best.clip if up == "Y" else _with_z_up(best.clip)


def _fitted(points: Floats, camera: Floats | None, stance: _Stance, fps: float) -> _Fit:
    turn = UPSIDE_DOWN if stance.upside_down else np.eye(3)
    points, camera = points @ turn, None if camera is None else camera @ turn
    floor, top = np.quantile(points[:, 1], (0.001, 0.999))
    height = max(float(top - floor), 1e-9)
    facing = _facings(points, camera, floor, height)[stance.sideways]
    tracker = _standing(points, camera, floor, stance.height * height, facing, fps)
    apart = np.minimum(tracker.settle(Cloud(points)) * stance.height, FAR)
    local = tracker.pose.local.copy()
    local[0] = turn @ local[0]
    pose = tracker.puppet.pose(local, turn @ tracker.pose.root)
    return _Fit(stance, float((apart**2).mean()), tracker.puppet.as_still(pose))


def _facings(points: Floats, camera: Floats | None, floor: float, height: float) -> list[Floats]:
    """Across the shoulders and along them, each toward the toes or the camera."""

    def between(low: float, high: float) -> Floats:
        own = np.abs((points[:, 1] - floor) / height - (low + high) / 2) <= (high - low) / 2
        return (points[own] if own.sum() > 2 else points)[:, ::2]

    forward = (between(0, 0.035).mean(axis=0) - between(0.07, 0.15).mean(axis=0)) / height
    if camera is not None:
        forward += 0.06 * camera[::2]  # Three times what toes give.
    axes = np.linalg.eigh(np.cov(between(0.74, 0.83).T))[1].T
    return [axis if axis @ forward > 0 else -axis for axis in axes]


def _standing(
    points: Floats, camera: Floats | None, floor: float, height: float, facing: Floats, fps: float
) -> Tracker:
    clip = human(height, fps)
    middle = np.median(points, axis=0)
    if camera is not None:  # The bones are behind what it sees.
        middle -= 0.045 * height * camera
    clip.values[:3, 0] += middle[0], floor, middle[2]
    clip.values[clip.rotation_channels[0][1]] = np.arctan2(*facing)
    puppet, names = Puppet(clip), clip.skeleton.names
    tails = puppet.tails.copy()
    tails[names.index("Chest")] *= CHEST_CAPSULE
    radii = height * np.array([bone[3] for bone in _bones().values()])
    body = body_of_capsules(
        Links(np.arange(len(names)), tails, radii), height, np.ones(len(names), bool)
    )
    torso = np.isin(np.array(names), TORSO)[body.owners, None]
    body = replace(body, points=body.points * np.where(torso, TORSO_SHAPE, 1), camera=camera)
    return Tracker(puppet, body, height)


def _with_z_up(clip: Clip) -> Clip:
    rest = clip.skeleton.rest.copy()
    rest[0, :3, :3] = Z_UP_TO_Y_UP.T
    return replace(clip, skeleton=replace(clip.skeleton, rest=rest, up="Z"))
