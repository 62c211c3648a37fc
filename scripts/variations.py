"""The same clip in another rotation mode, or with synthetic glitches. For tests and benchmarks."""

from dataclasses import replace

import numpy as np

from kinepack.core import Clip
from kinepack.core.motion import rotations
from kinepack.core.motion.retarget import retarget
from kinepack.core.motion.skeleton import rest_pose

GLITCHES = ("pop", "flip", "long flip", "gimbal lock", "dropped frame", "every joint")
POP = 0.4  # Radians.


def in_mode(clip: Clip, mode: str) -> Clip:
    modes = (mode,) * len(clip.skeleton)
    if modes == clip.skeleton.rotation_modes:
        return clip
    pose = clip.skeleton.pose.copy()
    pose[:, 3:7] = rest_pose(modes)[:, 3:7]
    for node in np.flatnonzero(clip.skeleton.is_object):
        turn = rotations.to_matrices(
            clip.skeleton.rotation_modes[node], clip.skeleton.pose[node, 3:7, None]
        )
        pose[node, 3:7] = rotations.from_matrices(mode, turn)[:, 0]
    return retarget(clip, replace(clip.skeleton, rotation_modes=modes, pose=pose))[0]


def with_glitches(clip: Clip, kind: str, count: int, seed: int = 0) -> Clip:
    """Evenly spread over a clip of Euler angles, each on another joint and for one frame.

    A long flip lasts for four frames. With "every joint", the whole body pops by a tenth as much.
    """
    rng, values = np.random.default_rng(seed), clip.values.copy()
    joints = [list(own.values()) for own in clip.rotation_channels.values() if len(own) == 3]
    joints = [rows for rows in joints if np.ptp(values[rows], axis=1).any()]
    for frame in np.linspace(0, len(clip.times), count + 2)[1:-1].astype(int):
        rows = joints[rng.integers(len(joints))]
        if kind == "pop":
            values[rows, frame] += POP * rng.normal(size=3)
        elif kind in ("flip", "long flip"):
            values[rows[0], frame : frame + (1 if kind == "flip" else 4)] += np.pi * 0.97
        elif kind == "gimbal lock":
            values[rows[1], frame] = np.pi / 2
        elif kind == "dropped frame":
            values[:, frame] = values[:, frame - 1]
        else:
            values[np.ravel(joints), frame] += POP / 10 * rng.normal(size=3 * len(joints))
    return replace(clip, values=values, curves=None)
