"""The `wavelet` method: the fewest bytes within a tolerance, or the least error at a ratio."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from ...arrays import norms
from ...jobs import Job
from ...kpk.container import Stored
from ...kpk.decoding import WAVELET
from ...kpk.transform import Pyramid
from ...kpk.wavelet_block import MOST_CUTS, Block
from ...measure.bound import Bound
from ...report import Result
from ...settings import Settings
from ..bounded import within_bound
from ..prepare import KEPT_BLOCKS, Work, prepare
from ..sized import Encoder, at_size
from .block_search import EFFORTS, BlockSearch, Effort
from .quantizer import Quantizer, Stretch

# At a ratio: the first guess at a point's weight, and a curve's own weight against a point's.
FIRST_WEIGHT, PULL = 0.05, 0.05
RATIO_SWEEPS, RATIO_PRICE_POWER = 5, 1.25
CORRECTIONS, TRUST = 7, 0.33  # With more trust the corrections overshoot.
EASING, EASING_SAMPLES = 0.95, 61


def compress_wavelet(bound: Bound, settings: Settings) -> Job[Result]:
    work = yield from prepare(bound, settings, WAVELET, bounded=not settings.ratio)
    if settings.ratio:
        return (yield from at_size(bound, settings, _encoder(work), power=0.3))

    def search(effort: Effort, start: int, end: int) -> Job[BlockSearch]:
        stretch = yield from _stretch(work, start, end)
        values, times = work.sequence.values[:, start:end], work.sequence.times[start:end]
        return BlockSearch(bound, stretch, values, times, work.strays, effort)

    ways = [partial(search, effort) for effort in EFFORTS[settings.effort]]
    return (yield from within_bound("wavelet", work, ways))


def _stretch(work: Work, start: int, end: int) -> Job[Stretch]:
    sequence, coded = work.sequence, work.sequence.layout.coded
    values, times, jumps = sequence.values[:, start:end], sequence.times[start:end], sequence.jumps
    points, poses = yield from work.body.pose(values.astype(work.bound.dtype), times)
    cuts = (jumps[(jumps > start) & (jumps < end)] - start)[:MOST_CUTS].tolist()
    pyramid = Pyramid(end - start, tuple(cuts))
    return Stretch(work.body, coded, work.levers, values[coded], points, poses, pyramid)


def _encoder(work: Work) -> Encoder:
    kept: dict[int, tuple[Stretch, Quantizer]] = {}

    def at(scale: float) -> Job[Stored]:
        blocks = []
        for start, end in work.blocks:
            if start not in kept:
                if len(work.blocks) > KEPT_BLOCKS:
                    kept.clear()
                stretch = yield from _stretch(work, start, end)
                kept[start] = stretch, Quantizer(stretch)
            stretch, quantizer = kept[start]
            quantizer.bit_price = 1 / (FIRST_WEIGHT * scale)
            quantizer.price_power = RATIO_PRICE_POWER
            block = yield from _least_error(work, stretch, quantizer, slice(start, end))
            blocks.append(block.to_bytes())
        return work.stored(blocks)

    return at


def _least_error(work: Work, stretch: Stretch, quantizer: Quantizer, samples: slice) -> Job[Block]:
    """Contacts get no favour here, since that would raise the error everywhere else."""
    bound, times = replace(work.bound, contacts=None), work.sequence.times[samples]
    weights = 1 / bound.limits(work.body, times) ** 2
    pull = np.repeat(PULL / work.strays[:, None] ** 2, len(times), axis=1)
    quantizer.weigh(weights, pull)
    quantizer.choose_steps()
    values = work.sequence.values[:, samples].astype(bound.dtype)
    values[stretch.channels] = quantizer.quantize(sweeps=1).samples()

    # Squares overrate the points that are far off. Easing their weights lowers the mean distance.
    errors = norms((yield from work.body.points(values, times)) - stretch.points) * np.sqrt(weights)
    errors = ndimage.uniform_filter1d(errors, EASING_SAMPLES) / (errors.mean() + 1e-20)
    weights = weights / (1 - EASING + EASING * errors)
    quantizer.weigh(weights, pull)
    quantizer.choose_predictions()
    quantizer.choose_steps()
    # The quantizer's model holds the pose still along each wavelet. The true errors correct it.
    exact = stretch.quadratic(weights, pull)
    tried: list[tuple[float, Block]] = []
    while True:
        block = quantizer.quantize(1 if tried else RATIO_SWEEPS)
        values[stretch.channels] = block.samples()
        misses = (yield from work.body.points(values, times)) - stretch.points
        offsets = values[stretch.channels] - stretch.values
        cost = (weights * misses**2).sum() + (pull * offsets**2).sum()
        tried.append((float(cost) + 8 * quantizer.bit_price * len(block.to_bytes()), block))
        if len(tried) > CORRECTIONS:
            return min(tried, key=lambda each: each[0])[1]
        quantizer.correct(exact.gradient(weights * misses, offsets), TRUST)
        yield None
