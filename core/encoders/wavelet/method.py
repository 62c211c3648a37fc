"""The `wavelet` method: the fewest bytes within a tolerance, or the least error at a ratio.

docs/wavelet-method.md explains it. `block_search` holds the search for a tolerance. At a ratio:

Objective: the least mean distance of the points from their sources.
Constraint: the file's size.
Method: Lagrangian rate-distortion optimisation, at one price of a bit, which `sized` searches for.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ...arrays import Floats, norms
from ...jobs import Job
from ...kpk.container import StoredClip
from ...kpk.decoding import WAVELET
from ...kpk.transform import Pyramid
from ...kpk.wavelet_block import MOST_CUTS, Block
from ...measure.bound import Bound
from ...report import Result
from ...settings import Settings
from ..bounded import with_last_resort, within_bound
from ..prepare import PreparedClip, prepare
from ..sized import Encoder, at_size
from .block_search import BlockSearch, WaveletEffort, efforts_for
from .error_model import SourceBlock
from .quantizer import Quantizer

KEPT_BLOCKS = 3  # Up to this many, the source's poses are kept from one try to the next.
# At a ratio: the first guess at a point's weight, and a curve's own weight against a point's.
FIRST_WEIGHT, PULL = 0.05, 0.05
CORRECTIONS, TRUST, DOUBT = 5, 0.2, 3.0  # With more trust or less doubt, corrections overshoot.
EASING, EASING_SAMPLES = 0.95, 61


def compress_wavelet(bound: Bound, settings: Settings) -> Job[Result]:
    if not settings.ratio:
        return (yield from with_last_resort(_within_tolerance, bound, settings))
    prepared = yield from prepare(bound, settings, WAVELET, bounded=False)
    return (yield from at_size(bound, settings, _encoder(prepared), power=0.3))


def _within_tolerance(bound: Bound, settings: Settings) -> Job[Result]:
    prepared = yield from prepare(bound, settings, WAVELET, bounded=True)
    posed_by_blender, samples = bound.body.character.evaluate is not None, prepared.coded_samples
    values = len(samples.times) * len(samples.layout.coded)
    efforts = efforts_for(settings.effort, values, posed_by_blender)
    coders = [WaveletCoder(prepared, effort) for effort in efforts]
    processes = 1 if posed_by_blender else settings.processes
    return (yield from within_bound("wavelet", prepared, coders, processes=processes))


@dataclass(frozen=True, eq=False)
class WaveletCoder:
    """A `BlockCoder` that can be sent to a worker process."""

    prepared: PreparedClip
    effort: WaveletEffort

    def __call__(self, start: int, end: int, shares: Floats) -> Job[Block]:
        prepared = self.prepared
        source = yield from _source_block(prepared, start, end)
        yield None
        search = BlockSearch(prepared.bound, source, prepared.max_deviations, self.effort)
        return (yield from search.run(shares))


def _source_block(prepared: PreparedClip, start: int, end: int) -> Job[SourceBlock]:
    sequence, body = prepared.coded_samples, prepared.body
    values, times, jumps = sequence.values[:, start:end], sequence.times[start:end], sequence.jumps
    points, poses = yield from body.pose(values.astype(prepared.bound.dtype), times)
    cuts = (jumps[(jumps > start) & (jumps < end)] - start)[:MOST_CUTS].tolist()
    pyramid, coded = Pyramid(end - start, tuple(cuts)), sequence.layout.coded
    return SourceBlock(body, coded, prepared.sensitivities, values, times, points, poses, pyramid)


def _encoder(prepared: PreparedClip) -> Encoder:
    kept: dict[int, SourceBlock] = {}

    def at(scale: float) -> Job[StoredClip]:
        blocks = []
        for start, end in prepared.blocks:
            if start not in kept:
                if len(prepared.blocks) > KEPT_BLOCKS:
                    kept.clear()
                kept[start] = yield from _source_block(prepared, start, end)
            block = yield from _least_error(prepared, kept[start], FIRST_WEIGHT * scale)
            blocks.append(block.to_bytes())
        return prepared.stored(blocks)

    return at


def _least_error(prepared: PreparedClip, source: SourceBlock, weight: float) -> Job[Block]:
    """`weight` is the bits that a point's error is worth when it is as large as the tolerance.

    Contacts get no favour here, since that would raise the error everywhere else.
    """
    groups, quantizer = source.groups, Quantizer(source, DOUBT)
    limits = replace(prepared.bound, contacts=None).limits(source.body, source.times)
    sizes = np.diff(groups.means.indptr).astype(limits.dtype)[:, None]
    weights = weight * sizes / limits[groups.members[0]] ** 2
    pulls = np.repeat(weight * PULL / prepared.max_deviations[:, None] ** 2, len(source.times), 1)
    quantizer.model.weigh(weights, pulls)
    yield from quantizer.quantize()
    yield from quantizer.quantize(new_steps=True)

    # Squares overrate the points that are far off. Easing their weights lowers the mean distance.
    errors = groups.means @ (norms((yield from source.offsets(quantizer.samples()))) / limits)
    errors = ndimage.uniform_filter1d(errors, EASING_SAMPLES) / (errors.mean() + 1e-20)
    weights = weights / (1 - EASING + EASING * errors)
    yield from quantizer.choose_predictions()
    quantizer.model.weigh(weights, pulls)
    yield from quantizer.quantize(new_steps=True)
    # The quantizer's model holds the pose still along each wavelet. The true errors correct it.
    exact, point_weights = source.quadratic(weights, pulls), groups.means.T @ weights
    tried: list[tuple[float, Block]] = []
    while True:
        yield from quantizer.quantize()
        block, decoded = quantizer.block(), quantizer.samples()
        misses, offsets = (yield from source.offsets(decoded)), decoded - source.values
        cost = (point_weights * misses**2).sum() + (pulls * offsets**2).sum()
        tried.append((float(cost) + 8 * len(block.to_bytes()), block))
        if len(tried) > CORRECTIONS:
            return min(tried, key=lambda each: each[0])[1]
        quantizer.correct(exact.gradient(point_weights * misses, offsets), TRUST)
