"""A skeleton's offsets, rest turns and tails as whole numbers, as version 2 stores them.

Lengths are decimal, so that a capture's offsets come back as they were written. A turn is a
quaternion divided by its largest component, so that right angles are exact.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays import Floats, Ints, Mask
from ..motion import rotations
from ..motion.skeleton import Skeleton, implied_tails
from .binary import Reader, Writer, require
from .entropy import LARGEST
from .lists import read_lists, write_lists

IMPLIED, ALONG_Y, FREE = range(3)  # How a tail is stored.
UNTURNED = 0  # Otherwise one more than the place of the quaternion's largest component.
MOST_DECIMALS = 22  # Powers of ten are exact in 64 bits up to here.
SQUARE = 1e-4  # Axes this near to unit length and right angles are a turn, but for rounding.
_SIGNED = (True, False, True, False, True)


@dataclass(frozen=True, eq=False)
class RestPose:
    decimals: int  # Of the lengths. It may be negative.
    turn_decimals: int
    offsets: Ints  # (nodes, 3)
    turn_kinds: Ints  # (nodes,)
    turns: Ints  # (turned nodes, 3): the other three components
    tail_kinds: Ints  # (nodes,)
    tails: Ints  # One number for each that is ALONG_Y, and three for each that is FREE.

    @classmethod
    def of(cls, skeleton: Skeleton, digits: int) -> "RestPose":
        """With about so many digits of a bone's length, and of a radian."""
        lengths = np.vstack(
            [skeleton.rest[:, :3, 3] * is_regular(skeleton)[:, None], skeleton.tails]
        )
        decimals = min(length_decimals(skeleton, digits), _room_for(lengths))
        numbers = np.rint(_shifted(lengths, decimals)).astype(np.int64)
        while decimals > 0 and not (numbers % 10).any():
            decimals, numbers = decimals - 1, numbers // 10
        offsets, tails = np.split(numbers, 2)
        implied = (np.abs(tails - implied_tails(skeleton.parents, offsets * 1.0)) <= 0.5).all(
            axis=1
        )
        kinds = np.where(implied, IMPLIED, np.where(tails[:, [0, 2]].any(axis=1), FREE, ALONG_Y))
        tails[kinds == ALONG_Y, 1] -= _child_distances(skeleton.parents, offsets)[kinds == ALONG_Y]

        matrices = np.where(
            is_regular(skeleton)[:, None, None], skeleton.rest[:, :3, :3], np.eye(3)
        )
        quaternions = Rotation.from_matrix(matrices).as_quat()[:, [3, 0, 1, 2]]
        largest = np.abs(quaternions).argmax(axis=1)
        is_largest = np.arange(4) == largest[:, None]
        ratios = quaternions[~is_largest].reshape(-1, 3) / quaternions[is_largest][:, None]
        turns = np.rint(_shifted(ratios, digits)).astype(np.int64)
        turned = (largest > 0) | turns.any(axis=1)
        turn_kinds = np.where(turned, 1 + largest, UNTURNED)
        return cls(decimals, digits, offsets, turn_kinds, turns[turned], kinds, tails[_used(kinds)])

    def matrices_and_tails(self, parents: Ints) -> tuple[Floats, Floats]:
        turned = self.turn_kinds != UNTURNED
        rest, quaternions = np.tile(np.eye(4), (len(parents), 1, 1)), np.ones((turned.sum(), 4))
        others = np.arange(1, 5) != self.turn_kinds[turned, None]
        quaternions[others] = _shifted(self.turns, -self.turn_decimals).ravel()
        rest[turned, :3, :3] = rotations.to_matrices("QUATERNION", quaternions.T).transpose(2, 0, 1)
        rest[:, :3, 3] = _shifted(self.offsets, -self.decimals)

        numbers, along = np.zeros_like(self.offsets), self.tail_kinds == ALONG_Y
        numbers[_used(self.tail_kinds)] = self.tails
        numbers[along, 1] += _child_distances(parents, self.offsets)[along]
        implied = implied_tails(parents, rest[:, :3, 3])
        is_implied = self.tail_kinds[:, None] == IMPLIED
        return rest, np.where(is_implied, implied, _shifted(numbers, -self.decimals))

    def write(self, writer: Writer) -> None:
        writer.signed(self.decimals)
        writer.count(self.turn_decimals, len(self.turns), len(self.tails))
        lists = [self.offsets, self.turn_kinds, self.turns, self.tail_kinds, self.tails]
        write_lists(writer, lists, _SIGNED)


def read_rest_pose(reader: Reader, nodes: int) -> RestPose:
    decimals = reader.signed("a skeleton's decimals", MOST_DECIMALS)
    turn_decimals = reader.count("a skeleton's decimals", MOST_DECIMALS)
    turned, tail_numbers = reader.count("turned bones", nodes), reader.count("tails", 3 * nodes)
    lengths = [3 * nodes, nodes, 3 * turned, nodes, tail_numbers]
    offsets, turn_kinds, turns, tail_kinds, tails = read_lists(reader, lengths, _SIGNED)
    require(turn_kinds.max() <= 4 and np.count_nonzero(turn_kinds) == turned, "a bad rest turn")
    require(tail_kinds.max() <= FREE and _used(tail_kinds).sum() == tail_numbers, "a bad tail")
    offsets, turns = offsets.reshape(-1, 3), turns.reshape(-1, 3)
    return RestPose(decimals, turn_decimals, offsets, turn_kinds, turns, tail_kinds, tails)


def is_regular(skeleton: Skeleton) -> Mask:
    """The bones whose rest matrix is a turn and an offset. The header spells out the others."""
    axes = skeleton.rest[:, :3, :3]
    square = np.abs(axes @ axes.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2)) < SQUARE
    return square & (np.linalg.det(axes) > 0) & ~skeleton.is_object


def length_decimals(skeleton: Skeleton, digits: int) -> int:
    """The decimal places that give the longer bones about so many digits."""
    lengths = np.linalg.norm(np.vstack([skeleton.rest[:, :3, 3], skeleton.tails]), axis=1)
    lengths = lengths[np.tile(~skeleton.is_object, 2) & (lengths > 0)]
    typical = np.quantile(lengths, 0.9) if len(lengths) else 1.0
    return int(np.clip(digits - round(math.log10(typical)), -MOST_DECIMALS, MOST_DECIMALS))


def _room_for(lengths: Floats) -> int:
    return math.floor(math.log10(LARGEST / 4 / max(np.abs(lengths).max(), 1e-30)))


def _shifted(values: Floats | Ints, decimals: int) -> Floats:
    """Times ten to that power, by one exact factor or divisor."""
    return values * float(10**decimals) if decimals >= 0 else values / float(10**-decimals)


def _used(tail_kinds: Ints) -> Mask:
    """(nodes, 3): the components of the tails that are stored."""
    return np.array([[0, 0, 0], [0, 1, 0], [1, 1, 1]], bool)[tail_kinds]


def _child_distances(parents: Ints, offsets: Ints) -> Ints:
    """(nodes,): how far off each node's first child is, rounded down; or zero."""
    distances = np.zeros(len(parents) + 1, np.int64)
    for parent, offset in reversed(list(zip(parents.tolist(), offsets.tolist(), strict=True))):
        distances[parent] = math.isqrt(sum(x * x for x in offset))
    return distances[:-1]
