"""Synthetic motion for the example and the tests. Run it to write examples/walk.bvh."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from kinepack.core.formats.bvh_reader import implied_tails
from kinepack.core.formats.bvh_writer import write_bvh
from kinepack.core.motion.clip import Channel, Clip
from kinepack.core.motion.skeleton import Skeleton

THIGH, SHIN, ANKLE_HEIGHT, HIP_HEIGHT = 0.44, 0.42, 0.08, 0.925  # Metres.
STRIDE, STRIDE_SECONDS, STANCE = 1.05, 1.1, 0.6


def human() -> Skeleton:
    """1.75 m tall, Y up, facing +Z."""
    joints: list[tuple[str, str, tuple[float, float, float]]] = [("Hips", "", (0, 0, 0))]
    ends = {"Head": (0.0, 0.2, 0.0)}
    for side, x in (("Left", 1), ("Right", -1)):
        joints += [
            (f"{side}UpLeg", "Hips", (0.09 * x, -0.05, 0)),
            (f"{side}Leg", f"{side}UpLeg", (0, -THIGH, 0)),
            (f"{side}Foot", f"{side}Leg", (0, -SHIN, 0)),
            (f"{side}Toe", f"{side}Foot", (0, -0.07, 0.13)),
        ]
        ends |= {f"{side}Toe": (0, 0, 0.07), f"{side}Hand": (0, -0.15, 0)}
    joints += [("Spine", "Hips", (0, 0.12, 0)), ("Chest", "Spine", (0, 0.18, 0))]
    joints += [("Neck", "Chest", (0, 0.18, 0)), ("Head", "Neck", (0, 0.09, 0.01))]
    for side, x in (("Left", 1), ("Right", -1)):
        joints += [
            (f"{side}Shoulder", "Chest", (0.04 * x, 0.14, 0)),
            (f"{side}Arm", f"{side}Shoulder", (0.15 * x, 0, 0)),
            (f"{side}ForeArm", f"{side}Arm", (0, -0.29, 0)),
            (f"{side}Hand", f"{side}ForeArm", (0, -0.26, 0)),
        ]
    names = tuple(name for name, _, _ in joints)
    parents = np.array([names.index(parent) if parent else -1 for _, parent, _ in joints])
    rest = np.tile(np.eye(4), (len(names), 1, 1))
    rest[:, :3, 3] = [offset for _, _, offset in joints]
    tails = implied_tails(parents, rest[:, :3, 3])
    for name, end in ends.items():
        tails[names.index(name)] = end
    return Skeleton.at_rest(names, parents, rest, tails, ("XYZ",) * len(names), up="Y")


def _drift(rng: np.random.Generator, frames: int, width: float) -> np.ndarray:
    smooth = ndimage.gaussian_filter1d(rng.normal(size=frames), width, mode="wrap")
    return smooth * np.sqrt(3.5 * width)


def walk(frames: int = 480, fps: float = 120, noise_degrees: float = 0.04, seed: int = 0) -> Clip:
    """A straight walk with planted feet, an uneven pace, and noise like an optical capture's."""
    rng = np.random.default_rng(seed)
    cycles = np.cumsum(1 + 0.03 * _drift(rng, frames, 0.5 * fps)) / (fps * STRIDE_SECONDS)
    return _strides(cycles, fps, noise_degrees, 0.02, rng)


def treadmill(steps: int = 200, fps: float = 120, seed: int = 0) -> tuple[Clip, list[list[object]]]:
    """Half of the steps slow and half quick, with no noise and a slowly changing posture.

    Also returns each step's true stance and the frames of its two lift-offs.
    """
    rng, most = np.random.default_rng(seed), int((steps + 4) * fps)
    slow = np.arange(most) < steps / 4 * STRIDE_SECONDS * fps
    pace = ndimage.gaussian_filter1d(np.where(slow, 1, 1.3), fps) * (
        1 + 0.03 * _drift(rng, most, 0.5 * fps)
    )
    cycles = 0.3 + np.cumsum(pace) / (fps * STRIDE_SECONDS)
    lifts = STANCE + np.arange(steps + 1) / 2
    cycles = cycles[cycles < lifts[-1] + 0.45]
    clip, frames = (
        _strides(cycles, fps, 0, 0, rng),
        np.interp(lifts, cycles, np.arange(len(cycles)) + 1.0),
    )
    clip.values[2] = 0
    postures = np.array([_drift(rng, len(cycles), 2 * fps) for _ in range(4)])
    clip.values[3:] += rng.normal(size=(len(clip.values) - 3, 4)) @ postures * np.radians(0.2)
    return clip, [[("right", "left")[n % 2], *frames[n : n + 2]] for n in range(steps)]


def _strides(
    cycles: np.ndarray, fps: float, noise_degrees: float, sway: float, rng: np.random.Generator
) -> Clip:
    skeleton, frames = human(), len(cycles)
    angle = 2 * np.pi * cycles
    pose = np.zeros((len(skeleton), 3, frames))
    turn = dict(zip(skeleton.names, pose, strict=True))
    root = np.stack(
        [0 * angle, HIP_HEIGHT + 0.012 * np.cos(2 * angle - 1.2 * np.pi), STRIDE * cycles]
    )
    for side, x, lag in (("Left", 1, 0.0), ("Right", -1, 0.5)):
        steps, phase = np.divmod(cycles + lag, 1)
        swing = np.clip((phase - STANCE) / (1 - STANCE), 0, 1)
        ahead = STRIDE * (steps - lag + STANCE / 2 + swing**2 * (3 - 2 * swing)) - root[2]
        below = root[1] - 0.05 - ANKLE_HEIGHT - 0.09 * np.sin(np.pi * swing) ** 2
        reach = np.minimum(np.hypot(ahead, below), 0.999 * (THIGH + SHIN))
        knee = np.pi - np.arccos((THIGH**2 + SHIN**2 - reach**2) / (2 * THIGH * SHIN))
        hip = -np.arctan2(ahead, below) - np.arcsin(SHIN * np.sin(knee) / reach)
        turn[f"{side}UpLeg"][0], turn[f"{side}Leg"][0] = hip, knee
        turn[f"{side}Foot"][0] = (
            -hip - knee + 0.4 * np.sin(2 * np.pi * swing) * np.sin(np.pi * swing)
        )
        turn[f"{side}Toe"][0] = -0.2 * np.sin(np.pi * swing) ** 2
        turn[f"{side}Arm"][0], turn[f"{side}Arm"][2] = 0.35 * x * np.cos(angle), 0.12 * x
        turn[f"{side}ForeArm"][0] = -0.4 + 0.2 * x * np.cos(angle - 0.5)
    turn["Spine"][2], turn["Chest"][1] = 0.03 * np.sin(angle), 0.1 * np.cos(angle)
    turn["Head"][1] = -0.08 * np.cos(angle)
    for angles in pose[skeleton.names.index("Spine") :].reshape(-1, frames):
        angles += sway * _drift(rng, frames, 0.4 * fps)

    channels = [Channel(0, "location", index) for index in range(3)]
    channels += [Channel(node, "rotation", i) for node in range(len(skeleton)) for i in (2, 1, 0)]
    values = np.vstack([root, pose[:, ::-1].reshape(-1, frames)])
    noise = ndimage.gaussian_filter1d(rng.normal(size=values.shape), 1.0) * 1.9
    values += (
        noise * np.radians(noise_degrees) * np.where(np.arange(len(values)) < 3, 0.2, 1)[:, None]
    )
    return Clip("walk", skeleton, tuple(channels), np.arange(1.0, frames + 1), values, fps)


if __name__ == "__main__":
    write_bvh(Path(__file__).resolve().parent.parent / "examples" / "walk.bvh", walk())
