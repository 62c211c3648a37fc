"""The `wavelet` method: the fewest bytes within a tolerance, or the least error at a ratio."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from ...arrays import norms
from ...jobs import Job
from ...kpk.container import StoredClip
from ...kpk.decoding import WAVELET
from ...kpk.transform import Pyramid
from ...kpk.wavelet_block import MOST_CUTS, Block
from ...measure.bound import Bound
from ...report import Result
from ...settings import Settings
from ..bounded import within_bound
from ..prepare import KEPT_BLOCKS, PreparedClip, prepare
from ..sized import Encoder, at_size
from .block_search import EFFORTS, BlockSearch, WaveletEffort
from .quantizer import Quantizer, SourceBlock

# At a ratio: the first guess at a point's weight, and a curve's own weight against a point's.
FIRST_WEIGHT, PULL = 0.05, 0.05
RATIO_SWEEPS, RATIO_PRICE_POWER = 5, 1.25
CORRECTIONS, TRUST = 7, 0.33  # With more trust the corrections overshoot.
EASING, EASING_SAMPLES = 0.95, 61


def compress_wavelet(bound: Bound, settings: Settings) -> Job[Result]:
    prepared = yield from prepare(bound, settings, WAVELET, bounded=not settings.ratio)
    if settings.ratio:
        return (yield from at_size(bound, settings, _encoder(prepared), power=0.3))

    def search(effort: WaveletEffort, start: int, end: int) -> Job[BlockSearch]:
        source_block = yield from _source_block(prepared, start, end)
        values, times = (
            prepared.coded_samples.values[:, start:end],
            prepared.coded_samples.times[start:end],
        )
        return BlockSearch(bound, source_block, values, times, prepared.max_deviations, effort)

    ways = [partial(search, effort) for effort in EFFORTS[settings.effort]]
    return (yield from within_bound("wavelet", prepared, ways))


def _source_block(prepared: PreparedClip, start: int, end: int) -> Job[SourceBlock]:
    coded_samples, coded = prepared.coded_samples, prepared.coded_samples.layout.coded
    values, times, jumps = (
        coded_samples.values[:, start:end],
        coded_samples.times[start:end],
        coded_samples.jumps,
    )
    points, poses = yield from prepared.body.pose(values.astype(prepared.bound.dtype), times)
    cuts = (jumps[(jumps > start) & (jumps < end)] - start)[:MOST_CUTS].tolist()
    pyramid = Pyramid(end - start, tuple(cuts))
    return SourceBlock(
        prepared.body, coded, prepared.sensitivities, values[coded], points, poses, pyramid
    )


def _encoder(prepared: PreparedClip) -> Encoder:
    kept: dict[int, tuple[SourceBlock, Quantizer]] = {}

    def at(scale: float) -> Job[StoredClip]:
        blocks = []
        for start, end in prepared.blocks:
            if start not in kept:
                if len(prepared.blocks) > KEPT_BLOCKS:
                    kept.clear()
                source_block = yield from _source_block(prepared, start, end)
                kept[start] = source_block, Quantizer(source_block)
            source_block, quantizer = kept[start]
            quantizer.bit_price = 1 / (FIRST_WEIGHT * scale)
            quantizer.price_power = RATIO_PRICE_POWER
            block = yield from _least_error(prepared, source_block, quantizer, slice(start, end))
            blocks.append(block.to_bytes())
        return prepared.stored(blocks)

    return at


def _least_error(
    prepared: PreparedClip, source_block: SourceBlock, quantizer: Quantizer, samples: slice
) -> Job[Block]:
    """Contacts get no favour here, since that would raise the error everywhere else."""
    bound, times = replace(prepared.bound, contacts=None), prepared.coded_samples.times[samples]
    weights = 1 / bound.limits(prepared.body, times) ** 2
    pull = np.repeat(PULL / prepared.max_deviations[:, None] ** 2, len(times), axis=1)
    quantizer.weigh(weights, pull)
    quantizer.choose_steps()
    values = prepared.coded_samples.values[:, samples].astype(bound.dtype)
    values[source_block.channels] = quantizer.quantize(sweeps=1).samples()

    # Squares overrate the points that are far off. Easing their weights lowers the mean distance.
    errors = norms(
        (yield from prepared.body.points(values, times)) - source_block.points
    ) * np.sqrt(weights)
    errors = ndimage.uniform_filter1d(errors, EASING_SAMPLES) / (errors.mean() + 1e-20)
    weights = weights / (1 - EASING + EASING * errors)
    quantizer.weigh(weights, pull)
    quantizer.choose_predictions()
    quantizer.choose_steps()
    # The quantizer's model holds the pose still along each wavelet. The true errors correct it.
    exact = source_block.quadratic(weights, pull)
    tried: list[tuple[float, Block]] = []
    while True:
        block = quantizer.quantize(1 if tried else RATIO_SWEEPS)
        values[source_block.channels] = block.samples()
        misses = (yield from prepared.body.points(values, times)) - source_block.points
        offsets = values[source_block.channels] - source_block.values
        cost = (weights * misses**2).sum() + (pull * offsets**2).sum()
        tried.append((float(cost) + 8 * quantizer.bit_price * len(block.to_bytes()), block))
        if len(tried) > CORRECTIONS:
            return min(tried, key=lambda each: each[0])[1]
        quantizer.correct(exact.gradient(weights * misses, offsets), TRUST)
        yield None
