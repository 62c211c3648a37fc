"""A character's points as a linear function of its channels, near the source.

    rows(time, values) = rows(time, source) + slopes(time) @ (values - source(time))

A *row* is one column of a joint's world matrix, or one vertex. The slopes are the Jacobian, known
at some times (the knots) and interpolated between them. The model is plain data, and stands in for
Blender while a control rig is fitted.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints
from .body import VERTEX, Body

# With more channels than this, fitting them together is too slow, and each is fitted by itself.
MOST_LINEAR_CHANNELS = 120


@dataclass(frozen=True, eq=False)
class SlopeBlock:
    """The rows of those nodes that answer to the same channels."""

    nodes: Ints
    rows: Ints
    channels: Ints
    slopes: Floats  # (knots, 3, rows, channels)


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
    doubt: float = 0.03

    def __call__(self, values: Floats, times: Floats) -> tuple[Floats, Floats]:
        offsets = (values.T - interpolate(self.times, self.values, times)).astype(np.float32)
        rows = interpolate(self.times, self.rows, times)
        for block in self.blocks:
            slopes = interpolate(self.knots, block.slopes, times)
            rows[:, :, block.rows] += (slopes @ offsets[:, None, block.channels, None])[..., 0]
        rows, count = rows.transpose(1, 2, 0), 4 * len(self.joints)
        world = np.zeros((3, self.node_count, 4, len(times)))
        world[:, self.joints] = rows[:, :count].reshape(3, len(self.joints), 4, len(times))
        return world, rows[:, count:]

    @property
    def entries(self) -> int:
        """How many slopes there are at one time."""
        return sum(block.slopes[0].size for block in self.blocks)

    def rows_to_points(self, body: Body) -> sparse.csr_array:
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
    before = place.astype(int)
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
        places = np.full(len(body.clip.channels), -1)
        places[channels] = np.arange(len(channels))
        to_points = model.rows_to_points(body)
        self._matrices = np.zeros((len(times), len(channels), len(channels)), np.float32)
        self._parts: list[tuple[Ints, Ints, Floats]] = []
        for block in model.blocks:
            points = np.flatnonzero(np.isin(body.owners, block.nodes))
            used = places[block.channels] >= 0
            own = places[block.channels[used]]
            at_knots = to_points[points][:, block.rows].toarray() @ block.slopes[..., used]
            slopes = interpolate(model.knots, at_knots, times)
            slopes = slopes.reshape(len(times), 3 * len(points), len(own))
            weighted = slopes * np.tile(weights[points].T, 3).astype(np.float32)[..., None]
            self._matrices[:, own[:, None], own] += weighted.transpose(0, 2, 1) @ slopes
            self._parts.append((points, own, slopes))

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
