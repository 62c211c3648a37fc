"""Rotations that are coded in another form than the rig's own, and the way back to the rig's.

A form is three numbers: a rotation vector, or Euler angles in one of the six orders. The numbers
take the place of the rotation's first three channels. The rig's own mode has many ways to write one
rotation, so *spellings* say which of them the source had.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints
from ..motion.clip import Channel
from ..motion.rotations import EULER_MODES, ROTATION_VECTOR, component_count, euler_axes
from ..motion.skeleton import Skeleton
from .binary import Reader, Writer, require

FORMS = (ROTATION_VECTOR, *EULER_MODES)
MOST_HALF_TURNS = 2**19
MOST_SPELLINGS = 2**22


@dataclass(frozen=True, eq=False)
class RotationForm:
    node: int
    form: str
    # (n, 5): from this sample on; 1 for the twin; the half turns that each angle lies nearest to.
    # Before the first, all are zero.
    spellings: Ints


def rotation_rows(skeleton: Skeleton, channels: tuple[Channel, ...]) -> dict[int, list[int]]:
    """The nodes that have a channel for each component of their rotation, and those channels."""
    found: dict[int, dict[int, int]] = {}
    for row, channel in enumerate(channels):
        if channel.prop == "rotation":
            found.setdefault(channel.node, {})[channel.index] = row
    return {
        node: [rows[index] for index in sorted(rows)]
        for node, rows in sorted(found.items())
        if len(rows) == component_count(skeleton.rotation_modes[node])
    }


def write_forms(forms: list[RotationForm], node_count: int) -> bytes:
    writer, numbers = Writer(), np.zeros(node_count, np.int64)
    for each in forms:
        numbers[each.node] = 1 + FORMS.index(each.form)
    writer.array(numbers, "u1")
    for each in forms:
        writer.count(len(each.spellings))
        for gap, twin, *half_turns in np.diff(each.spellings, axis=0, prepend=0).tolist():
            writer.count(2 * gap + twin % 2)
            for change in half_turns:
                writer.signed(change)
    return bytes(writer.data)


def read_forms(data: bytes, node_count: int, samples: int) -> list[RotationForm]:
    reader, forms, total = Reader(data), [], 0
    numbers = reader.array("u1", node_count)
    require(numbers.max() <= len(FORMS), "a rotation has an unknown form")
    for node in np.flatnonzero(numbers).tolist():
        count = reader.count("the number of spellings", min(samples, MOST_SPELLINGS - total))
        total += count
        changes = [
            [
                *divmod(reader.count("a spelling's start", 2 * samples), 2),
                *(reader.signed("an angle's turns", MOST_HALF_TURNS) for _ in range(3)),
            ]
            for _ in range(count)
        ]
        spellings = np.cumsum(np.array(changes, np.int64).reshape(-1, 5), axis=0)
        spellings[:, 1] %= 2
        forms.append(RotationForm(node, FORMS[numbers[node] - 1], spellings))
    reader.finish()
    return forms


def restore_rotations(
    forms: list[RotationForm],
    skeleton: Skeleton,
    channels: tuple[Channel, ...],
    values: Floats,
    samples: Ints,
) -> None:
    """Turn `values`, which are on these `samples`, into the rig's own modes, in place."""
    rows = rotation_rows(skeleton, channels)
    for each in forms:
        require(each.node in rows, "a rotation that it codes lacks channels")
        own, mode = rows[each.node], skeleton.rotation_modes[each.node]
        spellings = np.vstack([np.zeros(5, np.int64), each.spellings])
        spelling = spellings[np.searchsorted(each.spellings[:, 0], samples, "right")].T
        plain = from_quaternions(mode, to_quaternions(each.form, values[own[:3]]))
        plain = np.where(spelling[1], twin_of(mode, plain), plain)
        values[own] = nearest_turn(mode, plain, np.pi * spelling[2:])


def to_quaternions(form: str, numbers: Floats) -> Floats:
    """(4, ...) from (3, ...). The sign follows the numbers, so it never flips by itself."""
    if form == ROTATION_VECTOR:
        angle = np.maximum(np.sqrt((numbers**2).sum(axis=0)), 1e-100)
        return np.concatenate([np.cos(angle / 2)[None], numbers * (np.sin(angle / 2) / angle)])
    i, j, k, parity = euler_axes(form)
    (ci, cj, ck), (si, sj, sk) = (f(numbers[[i, j, k]] / 2) for f in (np.cos, np.sin))
    quaternions = np.empty((4, *numbers.shape[1:]))
    quaternions[0] = ci * cj * ck + parity * si * sj * sk
    quaternions[1 + i] = si * cj * ck - parity * ci * sj * sk
    quaternions[1 + j] = ci * sj * ck + parity * si * cj * sk
    quaternions[1 + k] = ci * cj * sk - parity * si * sj * ck
    return quaternions


def from_quaternions(mode: str, quaternions: Floats) -> Floats:
    """One way to write unit quaternions (4, ...) in a rotation mode: (components, ...)."""
    if mode == "QUATERNION":
        return quaternions
    w, vector = quaternions[0], quaternions[1:]
    if mode == "AXIS_ANGLE":
        sine = np.sqrt((vector**2).sum(axis=0))
        axis = vector / np.maximum(sine, 1e-100)
        axis[1] += sine == 0
        return np.concatenate([2 * np.arctan2(sine, w)[None], axis])
    # From the half sum and half difference of the outer angles, which holds in gimbal lock too.
    i, j, k, parity = euler_axes(mode)
    x, y, z = vector[i], vector[j], parity * vector[k]
    half_sum, half_difference = np.arctan2(x + z, w - y), np.arctan2(x - z, w + y)
    rising, falling = (w + y) ** 2 + (x - z) ** 2, (w - y) ** 2 + (x + z) ** 2
    angles = np.empty(vector.shape)
    angles[i], angles[k] = half_sum + half_difference, parity * (half_sum - half_difference)
    angles[j] = 2 * np.arctan2(np.sqrt(rising), np.sqrt(falling)) - np.pi / 2
    return angles


def twin_of(mode: str, rotation: Floats) -> Floats:
    """The other way to write the same rotation."""
    if mode not in EULER_MODES:
        return -rotation
    middle, twin = euler_axes(mode)[1], rotation + np.pi
    twin[middle] = np.pi - rotation[middle]
    return twin


def angle_count(mode: str) -> int:
    """How many of a mode's first components are angles."""
    return {"QUATERNION": 0, "AXIS_ANGLE": 1}.get(mode, 3)


def nearest_turn(mode: str, rotation: Floats, near: Floats) -> Floats:
    """With whole turns added to each angle, so that it is nearest to `near`."""
    angles, turned = slice(angle_count(mode)), rotation.copy()
    turned[angles] += 2 * np.pi * np.rint((near[angles] - rotation[angles]) / (2 * np.pi))
    return turned
