"""Chooses a block's whole numbers for the least weighted error plus bits.

Each coefficient is weighed in the pose that it lies on. Channels are rounded from the root
outward, and each aims at what those before it left over; only the encoder needs to know.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints, norms
from ...kpk import entropy
from ...kpk.steps import MOST_EXPONENT
from ...kpk.transform import Pyramid
from ...kpk.wavelet_block import Block, Prediction, cell_count, steps_of
from ...measure.body import Body
from ...measure.quadratic import Quadratic
from ...measure.sensitivity import rigid_channels
from ...motion.kinematics import Poses
from .prediction import find_predictions

# The bits that an error of one step is worth. Theory says 8.7 where no coefficient is zero.
STEP_WORTH = 6.5
STEP_QUANTILE = 0.45  # The weight, among a channel's over time, that its step is made for.
# Where other channels can make up for one, its step and the price of its bits grow with these
# powers of its redundancy. The price does so only while the others have yet to be rounded.
STEP_POWER, PRICE_POWER = 0.08, 0.9
# The pose changes along a wavelet, so channels cancel less well than they seem to: on level 1 by
# this share of their stiffness, and by twice as much on each level above.
DOUBT = 0.012
TURNING_DOUBT = 0.6  # More of it for each squared radian that the bones turn along the wavelet.
MOST_DOUBT = 8


@dataclass(frozen=True, eq=False)
class SourceBlock:
    """The source over one block."""

    body: Body
    channels: Ints  # Those that are coded.
    sensitivities: Floats  # (channels, nodes)
    values: Floats  # (channels, samples)
    points: Floats  # (3, points, samples)
    poses: Poses | None
    pyramid: Pyramid

    def quadratic(self, points: Floats, curves: Floats) -> Quadratic:
        """The error at these weights on every sample, each in its own pose."""
        return Quadratic(
            self.body, self.channels, self.sensitivities, self.poses, self.points, points, curves
        )


class Quantizer:
    def __init__(self, source_block: SourceBlock) -> None:
        self._source_block, pyramid = source_block, source_block.pyramid
        self._exact = pyramid.analyse(source_block.values)
        self._rounded = self._exact.copy()
        centres, poses = pyramid.centres(), source_block.poses
        self._points = source_block.points.take(centres, axis=-1)
        self._poses = poses and Poses(poses.local.take(centres, -1), poses.world.take(centres, -1))
        self._energies = pyramid.energies().astype(source_block.points.dtype)
        self._groups = _root_outward(source_block.body, source_block.channels)
        self._predictions: dict[int, list[Prediction]] = {}
        self.refinements = np.zeros(cell_count(pyramid.length), int)
        self.bit_price, self.price_power = 1.0, PRICE_POWER
        self.caution = np.zeros(pyramid.length)  # More doubt, for samples that keep failing.
        turning = pyramid.averaged(_turning(source_block)) * 4.0 ** (pyramid.levels - 1)
        self._doubt = np.minimum(DOUBT * 2.0 ** (pyramid.levels - 1) + TURNING_DOUBT * turning, 1)
        self._numbers: Ints | None = None
        self._bias: Floats | float = 0.0
        self._redundancy: Floats | None = None

    def weigh(self, points: Floats, curves: Floats) -> None:
        """The bits that a squared error is worth, on each sample of each point and curve."""
        source_block, pyramid = self._source_block, self._source_block.pyramid
        weights, pull = (pyramid.averaged(each) * self._energies for each in (points, curves))
        self._quadratic = Quadratic(
            source_block.body,
            source_block.channels,
            source_block.sensitivities,
            self._poses,
            self._points,
            weights,
            pull,
        )
        self._quadratic.stiffen(np.minimum(self._doubt + pyramid.largest(self.caution), MOST_DOUBT))

    @property
    def redundancy(self) -> Floats:
        if self._redundancy is None:
            self._redundancy = self._quadratic.redundancy()
        return self._redundancy

    def choose_steps(self, largest: Floats | float = np.inf) -> None:
        """Start afresh, with a step for each channel that suits the present weights."""
        typical = np.quantile(self._quadratic.stiffness / self._energies, STEP_QUANTILE, axis=1)
        worth = STEP_WORTH * self.bit_price * self.redundancy**STEP_POWER
        steps = np.minimum(np.sqrt(worth / (0.8 * typical)), largest)
        steps = np.maximum(
            steps, np.abs(self._source_block.values).max(axis=1) * 2.0**-24
        )  # As 32 bits.
        exponents = np.clip(np.round(4 * np.log2(steps)), -MOST_EXPONENT, MOST_EXPONENT)
        self._exponents = exponents.astype(int)
        self._rounded, self._numbers, self._bias = self._exact.copy(), None, 0.0

    def choose_predictions(self) -> None:
        """After a first rounding: let channels start from those that are rounded before them."""
        self._groups = [
            (rows[i : i + 1], twist_rows[i : i + 1], nodes[i : i + 1], sources[i : i + 1])
            for rows, twist_rows, nodes, sources in self._groups
            for i in range(len(rows))
        ]
        details = self._source_block.pyramid.bands[0].stop
        scales = np.sqrt(
            self._quadratic.stiffness / self.bit_price / self.redundancy[:, None] ** 0.5
        )
        order = [int(rows[0]) for rows, *_ in self._groups]
        self._predictions = find_predictions(
            self._exact[:, details:], self._rounded[:, details:], scales[:, details:], order
        )

    def correct(self, slopes: Floats, trust: float) -> None:
        """Move the model's gradient toward the true one, `slopes` (channels, samples)."""
        true = self._source_block.pyramid.analyse(slopes) * self._energies
        missed = true - self._quadratic.times(self._rounded - self._exact)
        self._bias = (1 - trust) * self._bias + trust * missed

    def quantize(self, sweeps: int) -> Block:
        pyramid = self._source_block.pyramid
        steps, grids = steps_of(pyramid, self._exponents, self.refinements)
        steps = steps * grids
        for _ in range(sweeps):
            self._sweep(steps)
        assert self._numbers is not None
        predictions = tuple(p for own in self._predictions.values() for p in own)
        return Block(pyramid, self._exponents, self.refinements.copy(), self._numbers, predictions)

    def _sweep(self, steps: Floats) -> None:
        quadratic, pyramid = self._quadratic, self._source_block.pyramid
        numbers = self._numbers
        if numbers is None:
            # A first guess with a wide dead zone, only to know what each number will cost.
            left = self._exact - [self._predicted(row) for row in range(len(steps))]
            numbers = np.trunc(left / steps + 0.3 * np.sign(left)).astype(np.int64)
            gradient: Floats = np.zeros(steps.shape)
            prices = self.redundancy[:, None] ** self.price_power
        else:
            gradient = quadratic.times(self._rounded - self._exact) + self._bias
            prices = np.ones(1)
        costs = entropy.bit_costs()
        chosen = entropy.chosen_tables(entropy.classes_of(numbers), pyramid.bands)
        # In squared steps: what it costs to leave zero, and then to grow by one.
        per_bit = self.bit_price * prices / (quadratic.stiffness * steps**2)
        to_leave = (costs[:, 1] - costs[:, 0]).take(chosen) * per_bit
        to_grow = np.minimum(np.maximum(costs[:, 2] - costs[:, 1], 0).take(chosen) * per_bit, 50)

        numbers, jacobian = np.empty(steps.shape, np.int64), quadratic.jacobian
        if jacobian:
            node_count = len(self._source_block.body.clip.skeleton)
            moved = np.zeros((6, node_count + 1, steps.shape[1]), jacobian.twists.dtype)
        for rows, twist_rows, nodes, sources in self._groups:
            slope = gradient[rows]
            if jacobian and len(twist_rows):
                above = moved[:, sources]
                slope += np.einsum("ics,ics->cs", jacobian.momenta[:, twist_rows], above)
            step, before = steps[rows], self._rounded[rows]
            predicted = self._predicted(int(rows[0]))
            miss = slope / quadratic.stiffness[rows]
            wanted = (before - predicted - miss) / step
            size = np.abs(wanted)
            grow = to_grow[rows] / np.maximum(size * 0.5, 1)
            whole = np.clip(np.rint(size - grow / 2), 1, entropy.LARGEST)
            whole *= whole * (2 * size - whole) > to_leave[rows] + grow * (whole - 1)
            numbers[rows] = whole = np.copysign(whole, wanted)
            self._rounded[rows] = after = predicted + whole * step
            if jacobian and len(twist_rows):
                change = after - before
                moved[:, nodes] = above + jacobian.twists[:, twist_rows] * change.astype(
                    above.dtype
                )
        self._numbers = numbers

    def _predicted(self, row: int) -> Floats:
        predicted = np.zeros(self._rounded.shape[1])
        for prediction in self._predictions.get(row, ()):
            predicted += prediction.weight * self._rounded[prediction.source]
        predicted[self._source_block.pyramid.bands[0]] = 0
        return predicted


def _turning(source_block: SourceBlock) -> Floats:
    """(samples,): the mean square of the angles that the nodes turn by from the sample before."""
    if source_block.poses is None:
        return np.zeros(source_block.pyramid.length)
    axes = source_block.poses.world[:, :, :3]
    steps = np.diff(axes / np.maximum(norms(axes), 1e-20), prepend=np.nan) ** 2
    turning = steps.sum(axis=(0, 2)).mean(axis=0) / 2
    turning[[0, *source_block.pyramid.cuts]] = 0
    return turning


def _root_outward(body: Body, channels: Ints) -> list[tuple[Ints, Ints, Ints, Ints]]:
    """Groups of channels that do not move each other, parents' first.

    Each has its rows, their rows in the Jacobian, their nodes, and the node at or above each where
    the last change was made (-1 for none).
    """
    clip, rigid = body.clip, rigid_channels(body, channels)
    none = np.zeros(0, int)
    groups: list[tuple[Ints, Ints, Ints, Ints]]
    groups = [(np.flatnonzero(~rigid), none, none, none)] if not rigid.all() else []
    own: dict[int, list[int]] = {}
    for row in np.flatnonzero(rigid).tolist():
        own.setdefault(int(clip.nodes[channels[row]]), []).append(row)
    last, turn = np.full(len(clip.skeleton) + 1, -1), np.zeros(len(clip.skeleton) + 1, int)
    turns: dict[int, list[tuple[int, int, int]]] = {}
    for node, parent in enumerate(clip.skeleton.parents.tolist()):
        last[node], turn[node] = last[parent], turn[parent]
        for row in own.get(node, ()):
            turns.setdefault(int(turn[node]), []).append((row, node, int(last[node])))
            last[node], turn[node] = node, turn[node] + 1
    twist_rows = np.cumsum(rigid) - 1
    for _, members in sorted(turns.items()):
        rows, nodes, sources = np.array(members).T
        groups.append((rows, twist_rows[rows], nodes, sources))
    return groups
