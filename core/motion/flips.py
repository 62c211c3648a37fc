"""Takes the jumps out of rotation curves that stand for no movement at all."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats, Mask
from . import rotations
from .clip import Clip, nearest
from .curve import BEZIER, LINEAR, Curve

# A step is a flip, not a real jump, when writing it another way makes it this much shorter.
FLIP_MARGIN = 0.5
FLIP_STEP = 0.9  # Every flip changes one of its channels by at least this.


def without_flips(clip: Clip, changeable: Mask, steps_open: Mask) -> list[Curve]:
    """The clip's curves, free of quaternion sign flips, Euler wraps and gimbal swaps.

    Only a step from one sample to the next is rewritten, so the pose stays the same on every
    sample. A spin keyed over several frames is left alone, and so is any step that is not among
    `steps_open` (samples - 1,).
    """
    curves = list(clip.as_curves())
    if clip.keeps_flips:
        return curves
    may_flip = _may_flip(clip)
    for node, components in clip.rotation_channels.items():
        if not may_flip[node]:
            continue
        mode = clip.skeleton.rotation_modes[node]
        channels = [c for _, c in sorted(components.items()) if changeable[c]]
        own = [curves[channel] for channel in channels]
        together = len(own) == rotations.component_count(mode) and all(
            np.array_equal(curve.times, own[0].times) for curve in own
        )
        if together:
            values = np.zeros((4, len(own[0])))
            values[: len(own)] = [curve.values for curve in own]
            steps = _single_steps(clip, own[0], steps_open)
            fixed = rotations.continuous(mode, values, steps, FLIP_MARGIN)
            if not np.array_equal(fixed, values):
                signs = np.sign(
                    rotations.continuous(mode, values + 1e-7, steps, FLIP_MARGIN) - fixed
                )
                for row, channel in enumerate(channels):
                    curves[channel] = _rewritten(own[row], fixed[row], signs[row], steps)
        elif mode in rotations.EULER_MODES:
            for channel, curve in zip(channels, own, strict=True):
                steps = _single_steps(clip, curve, steps_open)
                fixed = rotations.unwrapped(curve.values[None], steps, FLIP_MARGIN)[0]
                curves[channel] = _rewritten(curve, fixed, np.ones(len(curve)), steps)
    return curves


def _may_flip(clip: Clip) -> Mask:
    """Return (nodes,): those with a step that could be shorter if it were written another way.

    For Euler angles, any other way is half a turn longer on two axes than a gentle step.
    """
    modes = np.array(clip.skeleton.rotation_modes)
    turns = np.flatnonzero(clip.props == "rotation")
    before, after = clip.values[turns, :-1], clip.values[turns, 1:]
    jumps = np.zeros(len(modes), bool)
    jumps[clip.nodes[turns[np.abs(after - before).max(axis=1, initial=0) >= 1]]] = True
    dot_products = np.zeros((len(modes), before.shape[1]))
    for node, products in zip(clip.nodes[turns].tolist(), before * after, strict=True):
        dot_products[node] += products
    reverses = (dot_products < 0).any(axis=1)
    return np.where(modes == "QUATERNION", reverses, jumps | (modes == "AXIS_ANGLE"))


def _single_steps(clip: Clip, curve: Curve, steps_open: Mask) -> Mask:
    if len(curve) == len(clip.times):
        return steps_open
    samples = nearest(clip.times, curve.times)
    return (np.diff(samples) == 1) & np.append(steps_open, False)[samples[:-1]]


def _rewritten(curve: Curve, values: Floats, signs: Floats, single_steps: Mask) -> Curve:
    if np.array_equal(values, curve.values):
        return curve
    shifts = values - signs * curve.values

    def moved(points: Floats) -> Floats:
        return np.stack([points[:, 0], signs * points[:, 1] + shifts], axis=1)

    # The handles on both sides of a flip were shaped by it, so straight lines take over there.
    flips = (np.abs(np.diff(shifts)) > 1e-6) | (np.diff(signs) != 0)
    near = np.convolve(flips, np.ones(3))[1:-1] > 0
    straighten = np.append(near & single_steps, False) & (curve.interpolation == BEZIER)
    return replace(
        curve,
        keys=moved(curve.keys),
        left=moved(curve.left),
        right=moved(curve.right),
        interpolation=np.where(straighten, LINEAR, curve.interpolation),
        player=None,
    )


def flips_taken_out(source: Clip, result: Clip) -> bool:
    """Whether a result writes some rotation as the source would without its flips."""
    turns = source.props == "rotation"
    if source.keeps_flips or np.abs(np.diff(source.values[turns])).max(initial=0) < FLIP_STEP:
        return False
    unflipped = without_flips(source, turns, np.ones(len(source.times) - 1, bool))
    for own, plain, after in zip(source.as_curves(), unflipped, result.as_curves(), strict=True):
        if plain is not own:
            shifts = plain.values - own.values
            moved = (after.at(own.times) - own.values) * np.sign(shifts)
            if ((np.abs(shifts) > FLIP_STEP) & (moved > np.abs(shifts) / 2)).any():
                return True
    return False


def on_branch_of(source: Clip, result: Clip) -> dict[int, Curve]:
    """Those of the source's curves that the result writes another way, rewritten in its way.

    Only then can stretches of the two be put together. Where taking flips out does not make the
    two alike, the result's own curves are all that will do.
    """
    turns = source.props == "rotation"
    same_samples = np.array_equal(result.times, source.times)
    played = result.values if same_samples else result.at(source.times)
    apart = np.where(turns[:, None], played - source.values, 0)
    nodes = source.nodes[np.abs(apart).max(axis=1) > FLIP_STEP]
    rewritten = turns & np.isin(source.nodes, nodes)
    if not rewritten.any():
        return {}
    curves = without_flips(source, rewritten, np.abs(np.diff(apart)).max(axis=0) > FLIP_STEP)
    stored = result.as_curves()
    channels = np.flatnonzero(rewritten).tolist()
    misses = {c: np.abs(curves[c].at(source.times) - stored[c].at(source.times)) for c in channels}
    unlike = {source.nodes[c] for c in channels if misses[c].max() > FLIP_STEP}
    return {c: stored[c] if source.nodes[c] in unlike else curves[c] for c in channels}
