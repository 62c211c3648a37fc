"""The built-in human, and its fit to a cloud of somebody who stands.

The objective is the truncated squared distance from the points to a body of capsules. The variables
are the height, the way it faces and the pose. The method is the tracker's, from a few starts.
"""

from dataclasses import replace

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
# Each bone's parent, head, tail and radius, in heights, with Y up and facing +Z.
_TRUNK = {
    "Hips": ("", (0, 0.54, 0), (0, 0.61, 0), 0.078),
    "Spine": ("Hips", (0, 0.61, 0), (0, 0.71, 0), 0.075),
    "Chest": ("Spine", (0, 0.71, 0), (0, 0.84, -0.005), 0.078),
    "Neck": ("Chest", (0, 0.84, -0.005), (0, 0.89, 0.005), 0.035),
    "Head": ("Neck", (0, 0.89, 0.005), (0, 0.95, 0.01), 0.052),
}
_LEFT = {
    "Shoulder": ("Chest", (0.02, 0.81, -0.005), (0.105, 0.8, -0.005), 0.04),
    "Arm": ("Shoulder", (0.105, 0.8, -0.005), (0.135, 0.635, -0.01), 0.03),
    "ForeArm": ("Arm", (0.135, 0.635, -0.01), (0.15, 0.492, 0.015), 0.025),
    "Hand": ("ForeArm", (0.15, 0.492, 0.015), (0.155, 0.425, 0.025), 0.02),
    "UpLeg": ("Hips", (0.052, 0.51, 0), (0.058, 0.28, 0.005), 0.047),
    "Leg": ("UpLeg", (0.058, 0.28, 0.005), (0.062, 0.045, -0.01), 0.034),
    "Foot": ("Leg", (0.062, 0.045, -0.01), (0.07, 0.022, 0.07), 0.024),
}
TORSO = ("Hips", "Spine", "Chest")
TORSO_SHAPE = np.array([1.2, 1, 0.88])  # It is wider than deep.
CHEST_CAPSULE = 0.45  # Of the bone, so that its round end stops at the shoulders.
# Other heights to try, against the cloud's: for raised arms, and for bent knees.
OTHER_HEIGHTS, CLEARLY_BETTER = (0.84, 0.92, 1.07), 0.85
FAR = 0.05  # Of the height. No point costs more than one that is so far off.


def _bones() -> dict[str, tuple[str, Floats, Floats, float]]:
    bones = {}
    for side, mirror, table in (("", 1, _TRUNK), ("Left", 1, _LEFT), ("Right", -1, _LEFT)):
        for name, (parent, head, tail, radius) in table.items():
            parent = side + parent if parent in _LEFT else parent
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
    upright = Cloud(cloud.points @ to_y_up.T)
    camera = None if camera is None else to_y_up @ camera
    floor, top = np.quantile(upright.points[:, 1], (0.001, 0.999))
    height = max(float(top - floor), 1e-9)

    def tried(share: float, facing: Floats) -> tuple[float, Floats, Clip]:
        tracker = _standing(upright.points, camera, floor, share * height, facing, fps)
        apart = np.minimum(tracker.settle(upright) * share, FAR)
        return float((apart**2).mean()), facing, tracker.puppet.as_still(tracker.pose)

    likely, other = _facings(upright.points, camera, floor, height)
    best = tried(1, likely)
    for share in (1, *OTHER_HEIGHTS):
        yield None
        fit = tried(share, other if share == 1 else best[1])
        if fit[0] < CLEARLY_BETTER * best[0]:
            best = fit
    return best[2] if up == "Y" else _with_z_up(best[2])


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
