"""A character's points as a linear function of its channels, near the source.

    rows(time, values) = rows(time, source) + slopes(time) @ (values - source(time))

A *row* is one column of a joint's world matrix, or one vertex. The slopes are the Jacobian, known
at some times (the knots) and interpolated between them. The model is plain data, and stands in for
Blender while a control rig is fitted.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from ..jobs import Job
from ..motion.clip import nearest
from .body import VERTEX, Body

# With more channels than this, fitting them together is too slow, and each is fitted by itself.
MOST_LINEAR_CHANNELS = 120
# A miss is not put down to offsets that the model expects to make less than this share of it.
LEAST_CAUSE = 0.01
# Some points, some channels, and the slopes of the former (samples, 3 * points, channels).
Part = tuple[Ints, Ints, Floats]


@dataclass(frozen=True, eq=False)
class SlopeBlock:
    """The rows of those nodes that answer to the same channels."""

    nodes: Ints
    rows: Ints
    channels: Ints
    slopes: Floats  # (knots, 3, rows, channels)


@dataclass(frozen=True, eq=False)
class Correction:
    """Makes a model exact at one result, and leaves it so at the source: Broyden's update."""

    true_rows: Callable[[Floats, Floats], Job[Floats]]  # From values and times, as Blender poses.
    offsets: Floats  # (samples, channels): of that result from the source
    misses: Floats  # (samples, 3, rows): how far the model was off there
    # For each block (samples, channels): times any offsets, how far they go toward that result.
    directions: tuple[Floats, ...]


@dataclass(frozen=True, eq=False)
class LinearModel:
    """An `Evaluator`. Its rows are four for each of the `joints`, and then the vertices."""

    node_count: int
    joints: Ints
    times: Floats  # (samples,)
    values: Floats  # (samples, channels): the source's
    rows: Floats  # (samples, 3, rows): where those values put them
    knots: Floats  # (knots,): times
    blocks: tuple[SlopeBlock, ...]
    # The model is not exact, so this share of a channel's error is taken to stay, whatever the
    # other channels do to make up for it.
    doubt: float = 0.015
    correction: Correction | None = None  # With one, it cannot leave Blender's process.
    _last_parts: dict[tuple[Body, bytes, bytes], list[Part]] = field(default_factory=dict)

    def __call__(self, values: Floats, times: Floats) -> tuple[Floats, Floats]:
        rows = self._rows(values, times)
        rows, count = rows.transpose(1, 2, 0), 4 * len(self.joints)
        world = np.zeros((3, self.node_count, 4, len(times)))
        world[:, self.joints] = rows[:, :count].reshape(3, len(self.joints), 4, len(times))
        return world, rows[:, count:]

    def _offsets(self, values: Floats, times: Floats) -> Floats:
        return (values.T - interpolate(self.times, self.values, times)).astype(np.float32)

    def _rows(self, values: Floats, times: Floats) -> Floats:
        offsets, rows = self._offsets(values, times), interpolate(self.times, self.rows, times)
        samples = nearest(self.times, times)
        for number, block in enumerate(self.blocks):
            own, slopes = offsets[:, block.channels], interpolate(self.knots, block.slopes, times)
            moves = (slopes @ own[:, None, :, None])[..., 0]
            if self.correction:
                shares = (self.correction.directions[number][samples] * own).sum(axis=1)
                shares = np.clip(shares, -1, 1)
                moves += shares[:, None, None] * self.correction.misses[samples][:, :, block.rows]
            rows[:, :, block.rows] += moves
        return rows

    def correctable(self, true_rows: Callable[[Floats, Floats], Job[Floats]]) -> "LinearModel":
        directions = tuple(np.zeros((len(self.times), len(b.channels))) for b in self.blocks)
        misses = np.zeros(self.rows.shape, np.float32)
        offsets = np.zeros(self.values.shape, np.float32)
        return replace(self, correction=Correction(true_rows, offsets, misses, directions))

    def correct(self, values: Floats, times: Floats) -> Job[None]:
        """Have Blender pose these values, and from now on give for them what it gave."""
        assert self.correction is not None
        samples, offsets = nearest(self.times, times), self._offsets(values, times)
        new = (offsets != self.correction.offsets[samples]).any(axis=1)
        if not new.any():
            return
        values, times, samples, offsets = values[:, new], times[new], samples[new], offsets[new]
        true = (yield from self.correction.true_rows(values, times)).transpose(2, 0, 1)
        self.correction.offsets[samples] = offsets
        self.correction.misses[samples] = 0
        self.correction.misses[samples] = misses = np.nan_to_num(true - self._rows(values, times))
        for block, directions in zip(self.blocks, self.correction.directions, strict=True):
            own = offsets[:, block.channels]
            weighted = own * np.square(block.slopes).mean(axis=(0, 1, 2), dtype=float)
            lengths = (weighted * own).sum(axis=1, keepdims=True)
            floors = LEAST_CAUSE**2 * np.square(misses[:, :, block.rows]).mean(axis=(1, 2))[:, None]
            directions[samples] = weighted / np.where(lengths > floors + 1e-24, lengths, np.inf)
            yield None

    @property
    def entries(self) -> int:
        """How many slopes there are at one time."""
        return sum(block.slopes[0].size for block in self.blocks)

    def parts(self, body: Body, channels: Ints, times: Floats) -> list[Part]:
        """One for each block. A fit asks for the same many times over, so the last are kept."""
        key = body, channels.tobytes(), times.tobytes()
        if key in self._last_parts:
            return self._last_parts[key]
        places = np.full(len(body.clip.channels), -1)
        places[channels] = np.arange(len(channels))
        to_points, parts = self._rows_to_points(body), list[Part]()
        for block in self.blocks:
            points = np.flatnonzero(np.isin(body.owners, block.nodes))
            used = places[block.channels] >= 0
            own = places[block.channels[used]]
            at_knots = to_points[points][:, block.rows].toarray() @ block.slopes[..., used]
            slopes = interpolate(self.knots, at_knots, times)
            parts.append((points, own, slopes.reshape(len(times), 3 * len(points), len(own))))
        self._last_parts.clear()
        self._last_parts[key] = parts
        return parts

    def _rows_to_points(self, body: Body) -> sparse.csr_array:
        """(points, rows), for a body whose character has this model."""
        columns = (4 * self.joints[:, None] + np.arange(4)).ravel()
        on_joints = body.bind[np.flatnonzero(body.kinds != VERTEX)][:, columns]
        count, total = len(body.vertices), self.rows.shape[2] - len(columns)
        entries = np.ones(count), (np.arange(count), body.vertices)
        on_skin = sparse.csr_array(entries, shape=(count, total))
        return sparse.csr_array(sparse.block_diag([on_joints, on_skin]), dtype=np.float32)


def interpolate(known: Floats, table: Floats, times: Floats) -> Floats:
    """A `table` (known times, ...) at other times, along straight lines."""
    place = np.interp(times, known, np.arange(len(known)))
    before = place.astype(np.int64)
    result, shares = table[before], (place - before).astype(table.dtype)
    if shares.any():
        steps = table[np.minimum(before + 1, len(known) - 1)]
        steps -= result
        steps *= shares.reshape(-1, *[1] * (table.ndim - 1))
        result += steps
    return result


class LinearJacobian:
    """The weighted sum of squared point errors under a linear model. See `Jacobian`."""

    def __init__(
        self, model: LinearModel, body: Body, channels: Ints, times: Floats, weights: Floats
    ) -> None:
        self._matrices = np.zeros((len(times), len(channels), len(channels)), np.float32)
        self._parts = model.parts(body, channels, times)
        for points, own, slopes in self._parts:
            weighted = slopes * np.tile(weights[points].T, 3).astype(np.float32)[..., None]
            self._matrices[:, own[:, None], own] += weighted.transpose(0, 2, 1) @ slopes

    def stiffness(self) -> Floats:
        return np.einsum("sii->is", self._matrices).astype(float)

    def gradient(self, forces: Floats) -> Floats:
        gradient = np.zeros(self._matrices.shape[:2])
        for points, own, slopes in self._parts:
            pulls = forces[:, points].reshape(-1, len(slopes)).T.astype(np.float32)
            gradient[:, own] += (pulls[:, None] @ slopes)[:, 0]
        return gradient.T

    def times(self, change: Floats) -> Floats:
        return (self._matrices @ change.T[..., None].astype(np.float32))[..., 0].T

    def matrices(self, samples: Ints) -> Floats:
        return self._matrices[samples].astype(float)
