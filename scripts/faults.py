"""Spoils clean motion in known ways, for checking the quality measures."""

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from kinepack.core import Clip
from kinepack.core.compare.files import play
from kinepack.core.jobs import run
from kinepack.core.measure.character import Character
from kinepack.core.motion import rotations
from kinepack.core.motion.kinematics import local_poses
from kinepack.core.motion.retarget import retarget
from kinepack.core.quality.sampled import SampledMotion


def jittered(clip: Clip, degrees: float, seed: int = 0) -> Clip:
    noise = np.random.default_rng(seed).normal(size=clip.values.shape) * np.radians(degrees)
    return replace(clip, values=clip.values + noise * (clip.props == "rotation")[:, None])


def apart_mm(clip: Clip, other: Clip) -> float:
    """The root mean square distance, over the points that noise is measured on."""
    ours, theirs = (SampledMotion.of(run(play(each, Character()))) for each in (clip, other))
    apart = ours.body.carried(ours.played.world - theirs.played.world)
    return float(np.sqrt((apart**2).sum(axis=0).mean()) * 1000 * clip.metres_per_unit)


def with_signs_flipped(clip: Clip, seed: int = 0) -> Clip:
    """As quaternions, each with a random sign on each frame."""
    modes, count = ("QUATERNION",) * len(clip.skeleton), len(clip.skeleton)
    pose = np.tile([0.0, 0, 0, 1, 0, 0, 0, 1, 1, 1], (count, 1))
    clip = retarget(clip, replace(clip.skeleton, rotation_modes=modes, pose=pose))[0]
    signs = np.random.default_rng(seed).choice([-1, 1], (count, len(clip.times)))[clip.nodes]
    return replace(
        clip,
        values=np.where((clip.props == "rotation")[:, None], signs, 1) * clip.values,
        curves=None,
    )


def moved_and_turned(clip: Clip) -> Clip:
    """For a capture whose root has all six channels."""
    turn, mode = Rotation.from_euler("y", 2.1).as_matrix(), clip.skeleton.rotation_modes[0]
    local, values = local_poses(clip, clip.values)[:, 0], clip.values.copy()
    local[:3] = turn @ local[:3] + np.array([[40], [3], [-7]])
    local[3:7] = rotations.from_matrices(
        mode, np.tensordot(turn, rotations.to_matrices(mode, local[3:7]), 1)
    )
    values[clip.nodes == 0] = local[clip.slots[clip.nodes == 0]]
    return replace(clip, values=values)


def with_glitches(clip: Clip, bone: str) -> tuple[Clip, list[tuple[str, str | None, int]]]:
    """Also returns each one's kind, its bone if it has one, and its frame."""
    values, count = clip.values.copy(), len(clip.times)
    row = np.flatnonzero(
        (clip.nodes == clip.skeleton.names.index(bone)) & (clip.props == "rotation")
    )[0]
    pop, shift, flip, frozen = (count * share // 5 for share in range(1, 5))
    values[clip.props == "rotation", 0] = 0
    values[row, 0] = 1.2
    values[row, pop] += np.radians(6)
    values[row, shift:] += np.radians(8)
    values[row, flip : flip + 2] += np.pi
    values[:, frozen : frozen + 4] = values[:, frozen - 1, None]
    made = [
        ("t-pose", None, 0),
        ("pop", bone, pop),
        ("pop", bone, shift),
        ("flip", bone, flip),
        ("frozen", None, frozen),
    ]
    return replace(clip, values=values), [
        (kind, own, int(clip.times[place])) for kind, own, place in made
    ]
