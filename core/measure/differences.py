"""Takes the Jacobian of a character that only an outside evaluator can pose.

The method is forward differences with column colouring (Curtis, Powell and Reid, "On the
Estimation of Sparse Jacobian Matrices"): channels that move no node in common are nudged in the
same pose. Knots are added by bisection where straight lines between them are furthest off.
"""

import heapq
import itertools
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints, Mask, norms
from ..jobs import Job, part
from .body import VERTEX, Body
from .bound import Bound
from .character import Character
from .linear import LinearModel, SlopeBlock
from .meter import ErrorMeter
from .skin import Skin

FIRST_SPACING = 16  # Frames between the first knots.
PLAYBACKS = 2.5  # Knots are added until they have cost as many poses as this many playbacks,
GOOD_ENOUGH = 0.1  # or until a straight line is off by this share of a channel's largest effect.
MOST_SLOPES = 40_000_000  # 160 MB.
MOST_SURVEYS = 6
MODEL_BATCH = 64
ROWS_CHOSEN, SOURCE_PLAYED = 0.3, 0.5  # The shares of the time that have passed by then, about.
MOST_UNSEEN = 1.5  # How many times farther than the watched vertices the others are taken to move.


class WatchedSkin(Skin):
    """Vertices that were each chosen to stand for others, so that all are in the outline."""

    @cached_property
    def outline(self) -> Mask:
        return np.ones(len(self.owners), bool)


def linear_character(
    bound: Bound, nudges: Floats, watched: Mask, correctable: bool
) -> Job[Character]:
    """`nudges` (channels,) are 0 for those that stay as they are. `watched` is over the points."""
    clip, character = bound.clip, bound.body.character
    differences = _Differences(bound, nudges, watched)
    yield from differences.choose_rows()
    yield ROWS_CHOSEN
    meter = ErrorMeter.on_frames(bound)
    source = yield from differences.rows(meter.source_values, meter.times)
    knots = yield from part(_place_knots(differences, clip.whole_frames), SOURCE_PLAYED, 1)
    times = sorted(knots)
    model = LinearModel(
        len(clip.skeleton),
        differences.joints,
        meter.times,
        meter.source_values.T.copy(),
        source.transpose(2, 0, 1).copy(),
        np.array(times),
        (yield from differences.blocks([knots[time] for time in times])),
    )
    if correctable:
        model = model.correctable(differences.covering_rows)
    skin, vertices = character.skin, differences.body.vertices
    if skin is not None:
        skin = WatchedSkin(skin.bind[vertices], skin.owners[vertices], skin.deformed)
    return replace(
        character, skin=skin, evaluate=model, size=bound.size, shape_values=None, batch=MODEL_BATCH
    )


class _Differences:
    def __init__(self, bound: Bound, nudges: Floats, watched: Mask) -> None:
        self._bound, self._clip, self._nudges = bound, bound.clip, nudges
        self._watched = watched.copy()
        self._channels = np.flatnonzero(nudges)
        self._middles = (self._clip.values.max(axis=1) + self._clip.values.min(axis=1)) / 2
        self.joints = np.unique(bound.body.owners[bound.body.kinds != VERTEX])
        # (channels, nodes): whether the channel was ever seen to move one of the node's points.
        self._support = np.zeros((len(nudges), len(self._clip.skeleton)), bool)
        self._effects = np.zeros(len(nudges))  # The farthest that each nudge moved a point.
        self._surveys, self.poses = 0, 0

    def choose_rows(self) -> Job[None]:
        frames = self._clip.whole_frames
        for time in np.unique(frames[[len(frames) // 4, 3 * len(frames) // 4]]):
            yield from self._survey(time)
        self._modelled = self._watched.copy()
        self.body = self._bound.body.only(self._modelled)
        skin_owners = self.body.owners[self.body.kinds == VERTEX]
        self._row_nodes = np.concatenate([np.repeat(self.joints, 4), skin_owners])
        # A joint's axes count by how far they move the shell.
        scales = self.body.character.object_scales
        radius = self._bound.shell / (1 if scales is None else scales.max())
        self._row_lengths = np.ones(len(self._row_nodes))
        self._row_lengths[: 4 * len(self.joints)] = np.tile([*[radius] * 3, 1], len(self.joints))

    def rows(self, values: Floats, times: Floats) -> Job[Floats]:
        """(3, rows, samples)."""
        body, parts = self.body, []
        evaluate, step = body.character.evaluate, body.character.batch
        assert evaluate is not None
        for start in range(0, len(times), step):
            own, at = values[:, start : start + step], times[start : start + step]
            world, vertices = evaluate(own, at)
            parts.append(
                np.hstack(
                    [
                        world[:, self.joints].reshape(3, -1, len(at)),
                        _known(body, vertices, body.columns(world, own, at)),
                    ]
                )
            )
            yield None
        return np.concatenate(parts, axis=2)

    def covering_rows(self, values: Floats, times: Floats) -> Job[Floats]:
        """The same, with each node's vertices as far off as the worst of all that it owns."""
        whole, parts = self._bound.body, []
        vertices, first = whole.kinds == VERTEX, 4 * len(self.joints)
        sources = self._clip.at(times)
        for sample in range(len(times)):
            pair, at = np.stack([values[:, sample], sources[:, sample]], 1), times[[sample, sample]]
            rows, points = (yield from self.rows(pair, at)), (yield from whole.points(pair, at))
            errors = norms(points[..., :1] - points[..., 1:]) * vertices[:, None]
            watched = errors * self._modelled[:, None]
            worst, seen = whole.largest_per_node(np.hstack([errors, watched])).T
            gains = np.clip(worst / np.maximum(seen, self._bound.rounding), 1, MOST_UNSEEN)
            moves = rows[:, first:, 0] - rows[:, first:, 1]
            rows[:, first:, 0] += moves * (gains[self._row_nodes[first:]] - 1)
            parts.append(rows[..., 0])
        return np.stack(parts, axis=2)

    def slopes_at(self, time: float) -> Job[sparse.csr_array]:
        """(3 * rows, channels)."""
        while True:
            values, steps = self._nudged(time, self._colours)
            rows = yield from self.rows(values, np.full(values.shape[1], time))
            self.poses += len(self._colours)
            moves = rows[:, :, 1:] - rows[:, :, :1]
            causes = np.full((len(self._clip.skeleton), len(self._colours)), -1)
            for colour, channels in enumerate(self._colours):
                found, nodes = np.nonzero(self._support[channels])
                causes[nodes, colour] = channels[found]
            causes = causes[self._row_nodes]
            unexplained = (norms(moves) * self._row_lengths[:, None])[causes < 0]
            # Something moved that no nudged channel was known to move, as after an IK/FK switch.
            if (
                unexplained.max(initial=0) < self._bound.tolerance / 50
                or self._surveys >= MOST_SURVEYS
            ):
                break
            yield from self._survey(time)
        explained = np.broadcast_to(causes >= 0, moves.shape)
        axes, own, colours = np.nonzero(explained)
        channels = causes[own, colours]
        slopes = np.nan_to_num(moves[explained] / steps[channels]).astype(np.float32)
        shape = (3 * len(causes), len(steps))
        return sparse.csr_array((slopes, (axes * len(causes) + own, channels)), shape=shape)

    def size_of(self, change: sparse.csr_array) -> float:
        """Of a change in the slopes: the most that it is of any channel's largest effect."""
        entries = change.tocoo()
        moves = np.abs(entries.data * self._nudges[entries.col])
        moves *= np.tile(self._row_lengths, 3)[entries.row]
        return float((moves / np.maximum(self._effects, 1e-30)[entries.col]).max(initial=0))

    def blocks(self, knots: list[sparse.csr_array]) -> Job[tuple[SlopeBlock, ...]]:
        blocks, owning = [], np.unique(self._row_nodes)
        patterns, kinds = np.unique(self._support[:, owning].T, axis=0, return_inverse=True)
        for kind, pattern in enumerate(patterns):
            nodes, channels = owning[kinds.ravel() == kind], np.flatnonzero(pattern)
            rows = np.flatnonzero(np.isin(self._row_nodes, nodes))
            if len(channels):
                slopes = np.empty((len(knots), 3, len(rows), len(channels)), np.float32)
                blocks.append(SlopeBlock(nodes, rows, channels, slopes))
        for knot, matrix in enumerate(knots):
            dense = matrix.toarray().reshape(3, len(self._row_nodes), -1)
            for block in blocks:
                block.slopes[knot] = dense[:, block.rows[:, None], block.channels]
            yield None
        return tuple(blocks)

    def _survey(self, time: float) -> Job[None]:
        """Nudge each channel by itself, to learn what it moves and which point most."""
        body = self._bound.body
        values, _ = self._nudged(time, list(self._channels[:, None]))
        source = yield from body.points(values[:, :1], np.array([time]))
        for number, channel in enumerate(self._channels, 1):
            points = yield from body.points(values[:, number, None], np.array([time]))
            moves = np.nan_to_num(norms(points - source))
            self._support[channel] |= body.largest_per_node(moves)[:, 0] > self._bound.rounding / 2
            self._effects[channel] = max(self._effects[channel], moves.max())
            self._watched[moves.argmax()] = True
        self._surveys += 1
        self._colours = _colours(self._support)

    def _nudged(self, time: float, groups: list[Ints]) -> tuple[Floats, Floats]:
        """The source's values, and then once for each group nudged. Also the steps taken."""
        source = self._clip.at(np.array([time]))[:, 0].astype(np.float32)
        # Toward the middle of the channel's range, since a property may be clamped at its ends.
        moved = source + np.where(source > self._middles, -1, 1) * self._nudges
        moved = moved.astype(np.float32)
        values = np.repeat(source[:, None], len(groups) + 1, axis=1).astype(float)
        for number, channels in enumerate(groups, 1):
            values[channels, number] = moved[channels]
        return values, np.where(moved == source, np.inf, moved - source)


def _known(body: Body, vertices: Floats, columns: Floats) -> Floats:
    """The body's vertices among an evaluator's, following their nodes where it gave none."""
    vertices = vertices[:, body.vertices]
    if np.isnan(vertices).any():
        carried = body.carried(columns)[:, body.kinds == VERTEX]
        return np.where(np.isnan(vertices), carried, vertices)
    return vertices


def _colours(support: Mask) -> list[Ints]:
    """Groups of channels that move no node in common, by greedy colouring, widest first."""
    groups: list[list[int]] = []
    taken = np.zeros(support.shape, bool)
    for channel in np.argsort(-support.sum(axis=1), kind="stable"):
        if support[channel].any():
            colour = int((taken[: len(groups) + 1] & support[channel]).any(axis=1).argmin())
            if colour == len(groups):
                groups.append([])
            groups[colour].append(channel)
            taken[colour] |= support[channel]
    return [np.array(group) for group in groups]


def _place_knots(differences: _Differences, frames: Floats) -> Job[dict[float, sparse.csr_array]]:
    count = -(-(len(frames) - 1) // FIRST_SPACING) + 1
    budget = PLAYBACKS * len(frames)
    knots = {}
    for time in np.unique(np.linspace(frames[0], frames[-1], count).round()).tolist():
        knots[time] = yield from differences.slopes_at(time)
        yield min(differences.poses / budget, 1)
    # Each entry is a gap between knots, with how far off a line is thought to be there, negated.
    gaps = [(-differences.size_of(knots[b] - knots[a]), a, b) for a, b in itertools.pairwise(knots)]
    heapq.heapify(gaps)
    most = MOST_SLOPES // max(knots[frames[0]].nnz, 1)
    while gaps and differences.poses < budget and len(knots) < most:
        off, start, end = heapq.heappop(gaps)
        middle = (start + end) // 2
        if -off > GOOD_ENOUGH and middle > start:
            knots[middle] = yield from differences.slopes_at(middle)
            yield min(differences.poses / budget, 1)
            share = (middle - start) / (end - start)
            line = knots[start] * (1 - share) + knots[end] * share
            off = differences.size_of(knots[middle] - line) / 2
            heapq.heappush(gaps, (-off, start, middle))
            heapq.heappush(gaps, (-off, middle, end))
    return knots
