"""The `wavelet-perceptual` method: shares out coefficients by bone length and variation.

Objective: none is measured. Each channel keeps its largest coefficients (non-linear wavelet
approximation), and a rule of thumb about where viewers look says how many.
Constraint: the file's size, which a search on the common share meets.
"""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Floats, Ints
from ...jobs import Job
from ...kpk.container import StoredClip
from ...kpk.decoding import PERCEPTUAL
from ...kpk.header import ClipHeader
from ...kpk.perceptual_slice import SliceTransform
from ...measure.bound import Bound
from ...measure.scope import changeable_channels, exact_channels
from ...motion.clip import Clip
from ...motion.flips import without_flips
from ...report import Result
from ...settings import Perceptual, Settings
from ..coded_samples import make_coded_samples
from ..sized import Encoder, at_size

SLICE_OVERLAP = 4
COEFFICIENT_BYTES = 1.3  # For the first guess at a share.
BASELINE_MINIMUM = 2
# Error falls as about the coefficients' count to the power of 1.5, and on the screen also with
# distance. So this power of the character's share of the picture keeps what is seen about the same.
VIEW_POWER = 2 / 3


def bone_weights(clip: Clip) -> tuple[Floats, Floats]:
    """(channels,): the paper's bone length over the longest, and what makes variation an angle.

    The paper is silent on the root. It has no length, yet moves everything, so it counts as the
    longest bone; a translation counts as the angle that moves that bone's tip as far.
    """
    skeleton = clip.skeleton
    lengths = np.linalg.norm(skeleton.tails, axis=1)
    longest = lengths.max() or 1.0
    roots = skeleton.is_object | np.append(skeleton.is_object, True)[skeleton.parents]
    slides = clip.props == "location"
    relative = np.where(roots, 1, lengths / longest)[clip.nodes]
    # Nor has a joint that only turns the ones after it: it takes the length of those.
    for channel in np.flatnonzero(relative == 0):
        below = skeleton.parents == clip.nodes[channel]
        relative[channel] = lengths[below].max(initial=0) / longest
    return np.where(slides, 1, relative), np.where(slides, 1 / longest, 1)


def allocate(
    analysis: SliceTransform, weights: tuple[Floats, Floats], share: float, options: Perceptual
) -> Ints:
    """How many coefficients each channel keeps, of `share` of all."""
    lengths, to_angle = weights
    attention = {
        "perceptual": lengths * analysis.variation * to_angle,
        "bone-length": lengths,
        "equal": np.ones(len(lengths)),
    }[options.allocation]
    size = analysis.coefficients.shape[1]
    counts = share * attention * len(attention) * size / (attention.sum() or 1)
    minimum = options.minimum
    if minimum is None and options.allocation == "perceptual":
        # A few lively channels would take nearly all. So C is the mean count, and all are then
        # scaled back to the budget.
        counts = np.maximum(counts, share * size)
        counts *= share * size * len(counts) / (counts.sum() or 1)
    if minimum is None:
        minimum = BASELINE_MINIMUM
    return np.clip(np.rint(counts), min(minimum, size), size).astype(np.int64)


def view_attention(bound: Bound, view_heights: Sequence[float]) -> Floats:
    """(samples,): 1 where the character fills the picture, and less where it is farther away."""
    clip = bound.clip
    if not view_heights:
        return np.ones(len(clip.times))
    filled = np.minimum(bound.size * clip.metres_per_unit / np.array(view_heights), 1)
    times = np.linspace(clip.times[0], clip.times[-1], len(filled))
    return np.interp(clip.times, times, filled) ** VIEW_POWER


def _encoder(clip: Clip, settings: Settings, attention: Floats) -> Job[Encoder]:
    """A slice gets the greatest of `attention` (samples,) in it."""
    options, changeable = settings.perceptual, changeable_channels(clip, settings)
    assert settings.ratio is not None
    curves = without_flips(clip, changeable, np.ones(len(clip.times) - 1, bool))
    exact = exact_channels(clip, changeable)
    coded_samples = make_coded_samples(clip, curves, exact, np.zeros(0, np.int64), PERCEPTUAL)
    slices = tuple(coded_samples.blocks(options.window, SLICE_OVERLAP, end_at_jumps=True))
    layout, (lengths, to_angle) = replace(coded_samples.layout, blocks=slices), bone_weights(clip)
    weights, analyses = (lengths[layout.coded], to_angle[layout.coded]), []
    for start, end in slices:
        analyses.append(SliceTransform.of(coded_samples.values[layout.coded, start:end]))
        yield None
    on_samples = np.interp(coded_samples.times, clip.times, attention)
    factors = [float(on_samples[start:end].max()) for start, end in slices]
    first_share = 4 / (COEFFICIENT_BYTES * settings.ratio)

    def at(scale: float) -> Job[StoredClip]:
        blocks = []
        for analysis, factor in zip(analyses, factors, strict=True):
            counts = allocate(analysis, weights, first_share * scale * factor, options)
            blocks.append(analysis.encode(counts, options.bits))
            yield None
        return StoredClip(ClipHeader.of(clip), layout, blocks)

    return at


def compress_perceptual(bound: Bound, settings: Settings) -> Job[Result]:
    start = time.perf_counter()  # The method never looks at the error; only the report does.
    options = settings.perceptual
    by_view = view_attention(bound, options.view_heights)
    nearest = float(by_view.max())
    encode = yield from _encoder(bound.clip, settings, by_view / nearest)
    attention = options.attention * nearest
    result = yield from at_size(bound, settings, encode, power=0.7, then=attention, since=start)
    if options.view_heights:
        note = f"The camera's distance set the attention: from {by_view.min():.2f} to {nearest:.2f}"
    elif options.camera:
        note = "Not used: there is no scene camera to set the attention"
    else:
        return result
    return replace(result, report=replace(result.report, notes=(*result.report.notes, note)))
