"""The `wavelet` method: the fewest bytes within a tolerance, or the least error at a ratio."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..arrays import Floats, Mask, norms
from ..jobs import Job, part
from ..measure.body import Body
from ..measure.bound import Bound
from ..measure.gauge import Reading, measure_clip
from ..measure.scope import changeable_channels, idle_channels
from ..measure.sensitivity import measure_levers, stray_limits
from ..measure.unflip import unflipped_curves
from ..motion.clip import nearest
from ..motion.curve import BEZIER, Curve
from ..report import Result
from ..settings import Settings
from .block_search import EFFORTS, BlockSearch, Effort
from .container import Stored
from .decoding import WAVELET, decode
from .finish import finish, meet_ratio
from .header import Names
from .layout import MAX_BLOCK_SAMPLES
from .quantizer import Quantizer, Stretch
from .sequence import Sequence, exact_channels, make_sequence
from .transform import Pyramid
from .wavelet_block import MOST_CUTS, Block

BLOCK_SAMPLES = 2048
BLOCK_POINT_SAMPLES = 1_000_000  # Blocks are shorter for a body of very many points.
BLOCK_OVERLAP = 8
KEPT_BLOCKS = 3  # Up to this many, a block's working state is kept for another pass.
HEADROOM = 0.003  # Of each limit, for storing the decoded values in 32 bits or as text.
ATTEMPTS = 8
# At a ratio: the first guess at a point's weight, and a curve's own weight against a point's.
FIRST_WEIGHT, PULL = 0.05, 0.1
RATIO_SWEEPS = 8
EASING, EASING_SAMPLES = 0.85, 61


@dataclass(frozen=True, eq=False)
class _Work:
    bound: Bound
    body: Body
    sequence: Sequence
    levers: Floats  # (coded channels, nodes)
    strays: Floats  # (coded channels,)
    blocks: tuple[tuple[int, int], ...]

    def stretch(self, start: int, end: int) -> Job[Stretch]:
        sequence, coded = self.sequence, self.sequence.layout.coded
        values, jumps = sequence.values[:, start:end], sequence.jumps
        points, poses = yield from self.body.pose(
            values.astype(self.bound.dtype), sequence.times[start:end]
        )
        cuts = (jumps[(jumps > start) & (jumps < end)] - start)[:MOST_CUTS].tolist()
        pyramid = Pyramid(end - start, tuple(cuts))
        return Stretch(self.body, coded, self.levers, values[coded], points, poses, pyramid)

    def searches(self, start: int, end: int, efforts: tuple[Effort, ...]) -> Job[list[BlockSearch]]:
        stretch = yield from self.stretch(start, end)
        values, times = self.sequence.values[:, start:end], self.sequence.times[start:end]
        return [BlockSearch(self.bound, stretch, values, times, self.strays, e) for e in efforts]

    def stored(self, blocks: list[bytes]) -> Stored:
        layout = replace(self.sequence.layout, blocks=self.blocks)
        return Stored(Names.of(self.bound.clip), layout, blocks)


def compress_wavelet(bound: Bound, settings: Settings) -> Job[Result]:
    work = yield from _prepare(bound, settings)
    if settings.ratio:
        stored = yield from part(_at_ratio(work, settings.ratio), 0, 0.9)
        reading = yield from part(measure_clip(bound, decode(stored)), 0.9, 1)
    else:
        stored, reading = yield from _within_bound(work, settings)
    if not (settings.ratio or reading.holds):
        # The last resort, as for a tolerance under 32-bit rounding: the source's own keys.
        clip, every = bound.clip, np.ones(len(bound.clip.channels), bool)
        sequence = make_sequence(clip, list(clip.as_curves()), every, np.zeros(0, int), WAVELET)
        stored = Stored(Names.of(clip), sequence.layout, [])
        reading = yield from part(measure_clip(bound, decode(stored)), 1, 1)
        note = "No wavelet coding kept to so tight a tolerance, so the keys are stored as they are"
        bound = replace(bound, notes=(*bound.notes, note))
    return finish("wavelet", bound, stored, decode(stored), reading, settings.ratio)


def _prepare(bound: Bound, settings: Settings) -> Job[_Work]:
    clip, changeable = bound.clip, changeable_channels(bound.clip, settings)
    exact = exact_channels(clip, changeable)
    curves = yield from unflipped_curves(bound, ~exact)
    moving = changeable & (np.ptp(clip.values, axis=1) > 0)
    levers = np.zeros((len(curves), len(clip.skeleton)))
    levers[moving] = yield from measure_levers(bound, np.flatnonzero(moving))
    strays = stray_limits(bound, levers)
    idle = idle_channels(bound, curves, levers, strays, moving)
    bent = (
        None if settings.ratio else (yield from _bent_half_frames(bound, curves, moving & ~exact))
    )
    sequence = make_sequence(clip, curves, exact, idle, WAVELET, bent)
    body, coded = bound.body.only(bound.body.outline), sequence.layout.coded
    most = (
        MAX_BLOCK_SAMPLES if settings.ratio else BLOCK_SAMPLES
    )  # High ratios feel each block's header.
    longest = int(np.clip(BLOCK_POINT_SAMPLES // len(body.owners), 128, most))
    blocks = tuple(sequence.blocks(longest, BLOCK_OVERLAP, end_at_jumps=False))
    return _Work(bound, body, sequence, levers[coded], strays[coded], blocks)


def _bent_half_frames(bound: Bound, curves: list[Curve], coded: Mask) -> Job[Floats]:
    """Where straight lines between samples would use up much of the room that half frames have."""
    clip, played = bound.clip, list(curves)
    for channel in np.flatnonzero(coded):
        if curves[channel].player or (curves[channel].interpolation >= BEZIER).any():
            played[channel] = Curve.linear(clip.times, curves[channel].at(clip.times))
    if all(after is before for after, before in zip(played, curves, strict=True)):
        return np.zeros(0)
    reading = yield from part(measure_clip(bound, replace(clip, curves=tuple(played))), 0, 0)
    return reading.times[reading.between & (reading.loads.max(axis=0) > 0.4)]


def _within_bound(work: _Work, settings: Settings) -> Job[tuple[Stored, Reading]]:
    """Each block keeps to the bound on its own samples and on the outline. Then the decoded clip
    is read in full, and the blocks are done again with tighter limits wherever that fails."""
    bound, sequence, count = work.bound, work.sequence, len(work.blocks)
    shares = np.full((len(bound.clip.skeleton), len(sequence.times)), 1 - HEADROOM, bound.dtype)
    searches: dict[int, BlockSearch] = {}
    efforts = EFFORTS[settings.effort]
    blocks, stale = [b""] * count, np.ones(len(sequence.times), bool)
    for attempt in range(ATTEMPTS):
        for number, (start, end) in enumerate(work.blocks):
            if not stale[start:end].any():
                continue
            done = (0.9, 0.9) if attempt else (0.9 * number / count, 0.9 * (number + 1) / count)
            tries = (
                [searches[number]]
                if number in searches
                else (yield from work.searches(start, end, efforts))
            )
            blocks[number], best = yield from part(_smallest(tries, shares[:, start:end]), *done)
            if count <= KEPT_BLOCKS:
                searches[number] = best
        stored = work.stored(blocks)
        reading = yield from part(measure_clip(bound, decode(stored)), 0.9, 0.9 if attempt else 1)
        if reading.holds:
            break
        tighter = _tightening(sequence, reading, attempt)
        shares, stale = shares * tighter.astype(shares.dtype), (tighter < 1).any(axis=0)
    return stored, reading


def _smallest(searches: list[BlockSearch], shares: Floats) -> Job[tuple[bytes, BlockSearch]]:
    found, count = [], len(searches)
    for number, search in enumerate(searches):
        block = yield from part(search.run(shares), number / count, (number + 1) / count)
        found.append((block.to_bytes(), search))
    return min(found, key=lambda each: len(each[0]))


def _tightening(sequence: Sequence, reading: Reading, attempt: int) -> Floats:
    """(nodes, sequence): factors on the limits of the samples on both sides of each failure."""
    layout, tighter = sequence.layout, np.ones((len(reading.loads), len(sequence.times)))
    nodes, samples = np.nonzero(reading.loads > 1)
    factors = 0.95 * 0.8**attempt / np.minimum(reading.loads[nodes, samples], 3)
    if attempt:  # A vertex can fail through a bone other than the one that owns it.
        nodes = np.arange(len(tighter))[:, None]
    cycle = int(layout.places[-1])
    for shift in (-1, 0, 1):
        closest = nearest(layout.times, reading.times[samples]) + shift
        places = layout.places[np.clip(closest, 0, len(layout.times) - 1)]
        np.minimum.at(tighter, (nodes, places), factors)
    if layout.loop:  # The start and what is coded past the end play together.
        both = np.minimum(tighter[:, : layout.loop.overlap], tighter[:, cycle:])
        tighter[:, : layout.loop.overlap] = tighter[:, cycle:] = both
    return tighter


def _at_ratio(work: _Work, ratio: float) -> Job[Stored]:
    kept: dict[int, tuple[Stretch, Quantizer]] = {}

    def at(scale: float) -> Job[Stored]:
        blocks = []
        for start, end in work.blocks:
            if start not in kept:
                if len(work.blocks) > KEPT_BLOCKS:
                    kept.clear()
                stretch = yield from work.stretch(start, end)
                kept[start] = stretch, Quantizer(stretch)
            stretch, quantizer = kept[start]
            quantizer.bit_price = 1 / (FIRST_WEIGHT * scale)
            block = yield from _least_error(work, stretch, quantizer, slice(start, end))
            blocks.append(block.to_bytes())
        return work.stored(blocks)

    return meet_ratio(at, ratio, power=0.3)


def _least_error(work: _Work, stretch: Stretch, quantizer: Quantizer, samples: slice) -> Job[Block]:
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
    yield None
    return quantizer.quantize(RATIO_SWEEPS)
