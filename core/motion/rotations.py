"""Blender's rotation modes, vectorised.

A rotation is four numbers along the first axis: Euler (x, y, z, unused) in radians, quaternion
(w, x, y, z), or axis-angle (angle, x, y, z). In the Euler mode "XYZ", X is applied first.
"""

import warnings

import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays import Floats, Mask, cross, norms

EULER_MODES = ("XYZ", "XZY", "YXZ", "YZX", "ZXY", "ZYX")
MODES = (*EULER_MODES, "QUATERNION", "AXIS_ANGLE")
# The axis times the angle, as (x, y, z, unused). Blender lacks it; a .kpk may code rotations so.
ROTATION_VECTOR = "ROTATION_VECTOR"


def identity(mode: str) -> tuple[float, float, float, float]:
    return {"QUATERNION": (1, 0, 0, 0), "AXIS_ANGLE": (0, 0, 1, 0)}.get(mode, (0, 0, 0, 0))


def component_count(mode: str) -> int:
    return 4 if mode in ("QUATERNION", "AXIS_ANGLE") else 3


def euler_axes(mode: str) -> tuple[int, int, int, int]:
    """The axes in the order applied, and +1 or -1 for an even or odd order."""
    i, j, k = ("XYZ".index(letter) for letter in mode)
    return i, j, k, 1 if (j - i) % 3 == 1 else -1


def to_matrices(mode: str, rotation: Floats) -> Floats:
    """(4, ...) to (3, 3, ...)."""
    matrix = np.empty((3, 3, *rotation.shape[1:]), rotation.dtype)
    if mode in EULER_MODES:
        i, j, k, parity = euler_axes(mode)
        ci, cj, ck = (np.cos(rotation[axis]) for axis in (i, j, k))
        si, sj, sk = (np.sin(rotation[axis]) * parity for axis in (i, j, k))
        cc, cs, sc, ss = ci * ck, ci * sk, si * ck, si * sk
        matrix[i, i], matrix[i, j], matrix[i, k] = cj * ck, sj * sc - cs, sj * cc + ss
        matrix[j, i], matrix[j, j], matrix[j, k] = cj * sk, sj * ss + cc, sj * cs - sc
        matrix[k, i], matrix[k, j], matrix[k, k] = -sj, cj * si, cj * ci
        return matrix
    w, *v = _unit_quaternions(mode, rotation)
    for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
        matrix[i, i] = 1 - 2 * (v[j] * v[j] + v[k] * v[k])
        matrix[i, j] = 2 * (v[i] * v[j] - w * v[k])
        matrix[j, i] = 2 * (v[i] * v[j] + w * v[k])
    return matrix


def _unit_quaternions(mode: str, rotation: Floats) -> Floats:
    if mode == "QUATERNION":
        length = norms(rotation)
        unit = rotation / np.where(length > 0, length, 1)
        unit[1] += length == 0  # Blender reads a zero quaternion as half a turn about X.
        return unit
    if mode == ROTATION_VECTOR:
        angle = np.maximum(norms(rotation[:3]), 1e-12)
        return np.concatenate([np.cos(angle / 2)[None], rotation[:3] * (np.sin(angle / 2) / angle)])
    length = norms(rotation[1:])
    half = np.where(length > 0, rotation[0] / 2, 0)
    axis = rotation[1:] / np.where(length > 0, length, 1)
    return np.concatenate([np.cos(half)[None], axis * np.sin(half)])


def rates(mode: str, rotation: Floats) -> Floats:
    """Angular velocity in the parent's axes per unit of each component: (3, 4, ...)."""
    rate = np.zeros((3, 4, *rotation.shape[1:]), rotation.dtype)
    if mode in EULER_MODES:
        i, j, k, parity = euler_axes(mode)
        cj, ck = np.cos(rotation[j]), np.cos(rotation[k])
        sj, sk = np.sin(rotation[j]) * parity, np.sin(rotation[k]) * parity
        rate[i, i], rate[j, i], rate[k, i] = cj * ck, cj * sk, -sj
        rate[i, j], rate[j, j] = -sk, ck
        rate[k, k] = 1
    elif mode == "QUATERNION":
        w, *xyz = rotation * (2 / np.maximum(norms(rotation) ** 2, 1e-6))
        for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            rate[i, 0], rate[i, 1 + i] = -xyz[i], w
            rate[j, 1 + i], rate[k, 1 + i] = xyz[k], -xyz[j]
    elif mode == ROTATION_VECTOR:
        v, angle = rotation[:3], np.maximum(norms(rotation[:3]), 1e-2)
        along, across = np.sin(angle) / angle, 2 * (np.sin(angle / 2) / angle) ** 2
        rate[:, :3] = v[:, None] * v * ((1 - along) / angle**2)
        for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            rate[i, i] += along
            rate[j, i] += across * v[k]
            rate[k, i] -= across * v[j]
    else:
        length = np.maximum(norms(rotation[1:]), 1e-3)
        angle, axis = rotation[0], rotation[1:] / length
        rate[:, 0] = axis
        for i in range(3):
            tilt = -axis * axis[i]
            tilt[i] += 1
            turn = np.sin(angle) * tilt + (1 - np.cos(angle)) * cross(axis, tilt)
            rate[:, 1 + i] = turn / length
    return rate


def from_matrices(mode: str, matrices: Floats) -> Floats:
    """(3, 3, samples) to (4, samples), without flips from one sample to the next."""
    turns = Rotation.from_matrix(np.moveaxis(matrices, -1, 0))
    rotation: Floats = np.zeros((4, matrices.shape[-1]))
    if mode in EULER_MODES:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # In gimbal lock any of the solutions will do.
            rotation[list(euler_axes(mode)[:3])] = turns.as_euler(mode.lower()).T
        return continuous(mode, rotation)
    rotation = continuous("QUATERNION", turns.as_quat().T[[3, 0, 1, 2]])
    if mode == "QUATERNION":
        return rotation
    sine = norms(rotation[1:])
    turned = np.flatnonzero(sine > 1e-9)
    axis = np.tile([[0.0], [1.0], [0.0]], len(sine))
    if len(turned):  # Where there is no turn, the axis stays that of the next one.
        taken = turned[np.minimum(np.searchsorted(turned, np.arange(len(sine))), len(turned) - 1)]
        axis = rotation[1:, taken] / sine[taken]
    return continuous(mode, np.vstack([2 * np.arctan2(sine, rotation[0]), axis]))


def continuous(
    mode: str, rotation: Floats, may_change: Mask | bool = True, margin: float = 1.0
) -> Floats:
    """The same rotations (4, samples), each written as near to the one before as it can be.

    Every rotation has a twin with other numbers, and angles repeat each turn. A step from one
    sample to the next is rewritten where `may_change`, if that cuts it to `margin` of its length.
    """
    if mode in EULER_MODES:
        middle = euler_axes(mode)[1]
        angles, twin = slice(0, 3), rotation.copy()
        twin[:3] += np.pi
        twin[middle] = np.pi - rotation[middle]
    else:
        angles, twin = slice(0, int(mode == "AXIS_ANGLE")), -rotation

    def distance(to: Floats) -> Floats:
        step = to[:, 1:] - rotation[:, :-1]
        step[angles] -= 2 * np.pi * np.round(step[angles] / (2 * np.pi))
        # Of two quaternions, only the Euclidean distance tells the shorter turn in any axes.
        return np.linalg.norm(step, 2 if mode == "QUATERNION" else 1, axis=0)

    swaps = (distance(twin) < margin * distance(rotation)) & may_change
    result = np.where(np.append(False, np.cumsum(swaps) % 2 == 1), twin, rotation)
    result[angles] = unwrapped(result[angles], may_change, np.where(swaps, 1.0, margin))
    return result


def unwrapped(angles: Floats, may_change: Mask | bool, margin: Floats | float) -> Floats:
    """`angles` (n, samples) without their jumps of whole turns; see `continuous`."""
    steps = np.diff(angles)
    jumps = 2 * np.pi * np.round(steps / (2 * np.pi))
    jumps *= (np.abs(steps - jumps) <= margin * np.abs(steps)) & may_change
    return angles - np.pad(np.cumsum(jumps, axis=1), ((0, 0), (1, 0)))
