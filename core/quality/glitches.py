"""Pops, flips, frozen frames, and a T-pose on the first frame."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..arrays import Floats, norms, runs
from .sampled import SampledMotion

# Lengths are shares of the rig's size.
POP, POP_FACTOR = 0.025, 8  # Its size, and that against what is usual nearby.
NEARBY_SECONDS, SAME_SECONDS = 0.15, 0.05
FLIP = np.pi / 2  # Radians in one frame.
T_POSE, T_POSE_FACTOR = 0.05, 5
MOVING = 0.03  # A second. A stop that is entered and left faster than this is no hold.
SHORTEST_BONE = 0.02


@dataclass(frozen=True)
class Glitch:
    kind: str  # "t-pose", "frozen", "flip" or "pop"
    bone: str
    frame: int
    size_mm: float  # About how far it throws the bone; for frozen frames, the jump after them.
    span: tuple[int, int]  # The frames between which the motion is wrong.


def find_glitches(take: SampledMotion) -> list[Glitch]:
    clip, bones, frames = take.clip, take.bones, take.clip.whole_frames
    if len(frames) < 5:
        return []
    to_mm, found = 1000 * clip.metres_per_unit * take.size, list[Glitch]()
    explained = np.zeros(len(frames), bool)

    def add(kind: str, row: int, place: int, size: float, before: int, after: int) -> None:
        bone, span = clip.skeleton.names[bones[row]], (int(frames[before]), int(frames[after]))
        found.append(Glitch(kind, bone, int(frames[place]), size * to_mm, span))
        last = place if kind == "t-pose" else after
        explained[max(place - 2, 0) : last + 3] = True

    steps = norms(np.diff(take.tips[:, bones])) / take.size
    pace = steps.max(axis=0)
    if pace[0] > max(T_POSE, T_POSE_FACTOR * np.median(pace[1:6])):
        add("t-pose", int(steps[:, 0].argmax()), 0, float(pace[0]), 0, 1)
    for start, end in runs(pace <= 1e-7):
        inside = start > explained[0] and end < len(pace)
        if inside and min(pace[start - 1], pace[end]) * clip.fps > MOVING:
            add("frozen", 0, start + 1, float(pace[end]), start, end + 1)

    turns, moves, reaches = _own_motion(take)
    own = _reversals(turns) * reaches[:, None] + _reversals(moves)
    # A parent and its child may jolt against each other, so that nothing shows.
    in_world = _reversals(np.diff(take.tips[:, bones]) / take.size)
    below = clip.skeleton.moved_by[np.ix_(bones, bones)].T
    shown = np.array([in_world[row].max(axis=0) for row in below]) + SHORTEST_BONE * _reversals(
        turns
    )
    angles, jolts = norms(turns), own * (shown > POP)
    reach, same = max(round(NEARBY_SECONDS * clip.fps), 5), max(round(SAME_SECONDS * clip.fps), 1)
    flipped = ndimage.binary_closing(np.pad((angles > FLIP).any(axis=0), same), np.ones(same + 1))[
        same:-same
    ]
    for start, end in runs(flipped):
        row = int(angles[:, start].argmax())
        if not explained[start + 1]:
            size = float(2 * np.sin(angles[row, start] / 2) * reaches[row])
            add("flip", row, start + 1, size, start, end)
    rows = np.flatnonzero(jolts.max(axis=1) > POP)
    usual = np.zeros_like(jolts)
    usual[rows] = ndimage.median_filter(own[rows], (1, 2 * reach + 1))
    jolts *= (jolts > POP) & (jolts > POP_FACTOR * usual) & ~explained
    for start, end in runs(ndimage.maximum_filter1d(jolts.any(axis=0), 2 * same + 1)):
        row, place = divmod(int(jolts[:, start:end].argmax()), end - start)
        size = float(min(own[row, start + place], shown[row, start + place]))
        before, after = start + np.flatnonzero(jolts[:, start:end].any(axis=0))[[0, -1]]
        if before == after:
            before, after = max(before - 1, 0), min(after + 1, len(frames) - 1)
        add("pop", row, start + place, size, before, after)
    return sorted([*found, *sign_flips(take)], key=lambda glitch: glitch.frame)


def _reversals(velocities: Floats) -> Floats:
    """(bones, frames): how far a change of velocity is undone on the frame before or after.

    That is the size of a spike or a jump. The kink of a heel strike has next to none.
    """
    changes = np.pad(np.diff(velocities), ((0, 0), (0, 0), (2, 2)))
    undone = np.sqrt(np.maximum(-(changes[:, :, 1:] * changes[:, :, :-1]).sum(axis=0), 0))
    # The small second term makes the middle of a spike its largest frame.
    return np.maximum(undone[:, 1:], undone[:, :-1]) + 0.01 * norms(changes[:, :, 1:-1])


def _own_motion(take: SampledMotion) -> tuple[Floats, Floats, Floats]:
    """(3, bones, frames - 1) twice: each bone's turn and move against its parent. And its reach."""
    skeleton, bones = take.clip.skeleton, take.bones
    (before, w0), (after, w1) = (
        (q[:3], q[3])
        for q in (
            take.quaternions[bones][:, s].T.swapaxes(1, 2) for s in (slice(-1), slice(1, None))
        )
    )
    vector = w0 * after - w1 * before - np.cross(before, after, axis=0)
    cosine, sine = w0 * w1 + (before * after).sum(axis=0), norms(vector)
    turns = (
        vector
        * np.where(cosine < 0, -2, 2)
        * np.arctan2(sine, np.abs(cosine))
        / np.maximum(sine, 1e-12)
    )
    parents, places = skeleton.parents[bones], take.heads[:, bones].copy()
    inner = np.isin(parents, bones)
    offsets = places[:, inner] - take.heads[:, parents[inner]]
    places[:, inner] = np.einsum("nsji,jns->ins", take.turns[parents[inner]], offsets)
    apart = norms(take.tips[..., -1][:, None, bones] - take.heads[..., -1][:, bones, None])
    reaches = (apart * skeleton.moved_by[np.ix_(bones, bones)].T).max(axis=1) / take.size
    return turns, np.diff(places) / take.size, np.maximum(reaches, SHORTEST_BONE)


def sign_flips(take: SampledMotion) -> list[Glitch]:
    """The pose is the same on both frames, but Blender spins the bone between them."""
    clip, found = take.clip, []
    for node, rows in clip.rotation_channels.items():
        if clip.skeleton.rotation_modes[node] == "QUATERNION" and len(rows) == 4:
            values = clip.values[list(rows.values())]
            flips = (values[:, 1:] * values[:, :-1]).sum(axis=0) < -0.7 * norms(
                values[:, 1:]
            ) * norms(values[:, :-1])
            reach = (
                2000 * clip.metres_per_unit * norms(take.tips[:, node, 0] - take.heads[:, node, 0])
            )
            for step in np.flatnonzero(flips):
                before, after = clip.times[step : step + 2].tolist()
                name, span = clip.skeleton.names[node], (math.floor(before), math.ceil(after))
                found.append(Glitch("flip", name, round(after), float(reach), span))
    return found
