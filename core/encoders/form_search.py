"""Chooses the form that each rotation is coded in, and gives the clip in those forms.

Objective: the fewest bits, estimated from the second differences of each candidate's numbers.
Constraint: a loop still closes, and the rig's own curves come back near their sources.
Method: every candidate is tried on a few hundred evenly spaced samples.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, Mask, norms
from ..jobs import Job
from ..kpk.rotation_forms import (
    RotationForm,
    angle_count,
    from_quaternions,
    nearest_turn,
    restore_rotations,
    rotation_rows,
    to_quaternions,
    twin_of,
)
from ..measure.bound import Bound
from ..motion import rotations
from ..motion.clip import Clip, nearest
from ..motion.curve import Curve
from ..motion.rotations import EULER_MODES, ROTATION_VECTOR
from .coded_samples import rough_reach

TRIED_SAMPLES = 200
# Radians. Up to here a rotation vector has no rival: it makes a hinge a straight line, which
# predictions then take out. Near a whole turn it swings about, as Euler angles do in gimbal lock.
PLAIN_ANGLE = 2.2
FLIP_COSINE = 0.8  # Between two quaternions that are more than about 70 degrees apart.
CORRECTION_BITS = 40  # For a sample whose own curves would come back too far off.
# Factors on the estimate for the rig's own mode. The estimate does not see what predictions gain
# on a rotation vector. A curve that is constant should stay so, unless a form clearly pays.
OWN_IF_ALL_MOVE, OWN_IF_SOME_REST = 1.1, 0.97
CLOSED = 1e-3  # Radians, between the ends of a loop.


def in_coded_forms(
    bound: Bound, curves: Sequence[Curve], times: Floats, values: Floats, free: Mask, loops: bool
) -> Job[tuple[Bound, list[RotationForm]]]:
    """The same bound on a clip of `values` (channels, `times`) whose `free` rotations are in
    their best forms. `curves` are the clip's, with any flips taken out."""
    clip, forms, formed = bound.clip, [], values.copy()
    modes, curves = list(clip.skeleton.rotation_modes), list(curves)
    reaches = rough_reach(clip) * bound.size + bound.shell
    for node, rows in rotation_rows(clip.skeleton, clip.channels).items():
        if not (free[rows].all() and np.ptp(values[rows], axis=1).any()):
            continue
        mode, own, tolerance = modes[node], values[rows], bound.node_tolerances[node]
        unit, most_off = tolerance / reaches[rows[0]], tolerance / bound.shell
        form, numbers = _best_form(mode, own, unit, most_off, loops)
        if form != mode:
            forms.append(RotationForm(node, form, _spellings(mode, own, form, numbers)))
            modes[node], formed[rows[:3]], formed[rows[3:]] = form, numbers, 0
            for row in rows:
                curves[row] = Curve.linear(times, formed[row])
        yield None

    skeleton = replace(clip.skeleton, rotation_modes=tuple(modes))
    coded = replace(clip, skeleton=skeleton, times=times, values=formed, curves=tuple(curves))
    character = bound.body.character
    if (evaluate := character.evaluate) and forms:

        def in_own_modes(tried: Floats, at: Floats) -> tuple[Floats, Floats]:
            own = tried.astype(float)
            restore_rotations(forms, clip.skeleton, clip.channels, own, nearest(times, at))
            return evaluate(own.astype(tried.dtype), at)

        character = replace(character, evaluate=in_own_modes)
    return replace(bound, body=replace(bound.body, clip=coded, character=character)), forms


def _best_form(
    mode: str, own: Floats, unit: float, most_off: float, loops: bool
) -> tuple[str, Floats]:
    """`unit` is about the angle that takes the body to the tolerance, and `most_off` is how far a
    curve may leave its source."""
    quaternions = _quaternions(mode, own)
    tried = slice(None, None, len(own[0]) // TRIED_SAMPLES + 1)
    vectors = _numbers(ROTATION_VECTOR, quaternions)
    candidates = {ROTATION_VECTOR: vectors}
    if norms(vectors).max() > PLAIN_ANGLE:
        candidates |= {form: _numbers(form, quaternions) for form in EULER_MODES if form != mode}
    if loops:
        candidates = {form: each for form, each in candidates.items() if _closes(form, each)}
    corrections = CORRECTION_BITS * int(_too_far_off(mode, own[:, tried], unit, most_off).sum())
    bits = {form: _bits(each[:, tried] / unit) + corrections for form, each in candidates.items()}
    scale = 2 if mode == "QUATERNION" else 1
    favour = OWN_IF_ALL_MOVE if np.ptp(own, axis=1).all() else OWN_IF_SOME_REST
    bits[mode], candidates[mode] = favour * _bits(scale * own[:, tried] / unit), own
    best = min(bits, key=bits.__getitem__)
    return best, candidates[best]


def _bits(numbers: Floats) -> float:
    """With a few bits for each channel that moves at all."""
    moving = np.ptp(numbers, axis=1) > 0.05
    return float(np.log2(1 + np.diff(numbers, 2) ** 2).sum() / 2 + 20 * moving.sum())


def _too_far_off(mode: str, own: Floats, unit: float, most_off: float) -> Mask:
    """(samples,): where an error of one `unit` in the rotation puts its own curves too far off."""
    if mode == "QUATERNION":
        return np.abs(norms(own) - 1) > most_off / 4
    if mode == "AXIS_ANGLE":
        return np.abs((norms(own[1:]) - 1) * np.sin(own[0] / 2)) > most_off / 4
    return unit / 2 > most_off * np.abs(np.cos(own[rotations.euler_axes(mode)[1]]))


def _closes(form: str, numbers: Floats) -> bool:
    gap = numbers[:, -1] - numbers[:, 0]
    if form in EULER_MODES:
        gap -= 2 * np.pi * np.rint(gap / (2 * np.pi))
    return bool(np.abs(gap).max() < CLOSED)


def _quaternions(mode: str, own: Floats) -> Floats:
    """(4, samples), without changes of sign, and each stretch between flips nearest to rest."""
    quaternions = _unit_quaternions(mode, own)
    cosines = np.append(0, np.einsum("is,is->s", quaternions[:, 1:], quaternions[:, :-1]))
    quaternions = quaternions * np.cumprod(np.where(cosines < 0, -1, 1))
    stretches = np.cumsum(np.abs(cosines) < FLIP_COSINE)
    return quaternions * np.where(np.bincount(stretches, quaternions[0]) < 0, -1, 1)[stretches]


def _unit_quaternions(mode: str, own: Floats) -> Floats:
    if mode in EULER_MODES:
        return to_quaternions(mode, own)
    if mode == "AXIS_ANGLE":
        return to_quaternions(ROTATION_VECTOR, own[0] * own[1:] / np.maximum(norms(own[1:]), 1e-30))
    quaternions = own / np.maximum(norms(own), 1e-30)
    quaternions[1] += ~own.any(axis=0)  # Blender reads a zero quaternion as half a turn about X.
    return quaternions


def _numbers(form: str, quaternions: Floats) -> Floats:
    if form == ROTATION_VECTOR:
        angle, *axis = from_quaternions("AXIS_ANGLE", quaternions)
        return angle * np.array(axis)
    angles = nearest_turn(form, from_quaternions(form, quaternions), np.zeros((3, 1)))
    return rotations.continuous(form, angles)


def _spellings(mode: str, own: Floats, form: str, numbers: Floats) -> Ints:
    """Those that give `own` back from the `numbers`, as a `RotationForm` has them."""
    plain = from_quaternions(mode, to_quaternions(form, numbers))
    ways = np.array([nearest_turn(mode, each, own) for each in (plain, twin_of(mode, plain))])
    twin = np.abs(ways - own).sum(axis=1).argmin(axis=0)
    spelled = np.zeros((4, len(twin)), np.int64)
    spelled[0] = twin
    for row in range(angle_count(mode)):
        spelled[1 + row] = _half_turns(np.where(twin, ways[1, row], ways[0, row]))
    starts = np.flatnonzero(np.diff(spelled, prepend=0).any(axis=0))
    return np.vstack([starts, spelled[:, starts]]).T


def _half_turns(angles: Floats) -> Ints:
    """Numbers of half turns that seldom change, each well within half a turn of its angle."""
    quarters, half_turns = (
        np.floor(2 * angles / np.pi + 0.5).astype(np.int64),
        np.zeros(len(angles), np.int64),
    )
    starts, held = np.flatnonzero(np.diff(quarters, prepend=0)), 0
    for start, quarter in zip(starts.tolist(), quarters[starts].tolist(), strict=True):
        nearby = min(max(held, quarter // 2), (quarter + 1) // 2)
        half_turns[start], held = nearby - held, nearby
    return np.cumsum(half_turns)


def formed_channels(clip: Clip, forms: list[RotationForm]) -> Mask:
    """(channels,): those of the rotations that are coded in another form."""
    return np.isin(clip.nodes, [each.node for each in forms]) & (clip.props == "rotation")


def own_sensitivities(clip: Clip, forms: list[RotationForm], sensitivities: Floats) -> Floats:
    """(channels, nodes): about what those of the coded forms are in the rig's own modes."""
    own, rows = sensitivities.copy(), rotation_rows(clip.skeleton, clip.channels)
    for each in forms:
        scale = 1 if clip.skeleton.rotation_modes[each.node] in EULER_MODES else 2
        own[rows[each.node]] = scale * sensitivities[rows[each.node]].max(axis=0)
    return own
