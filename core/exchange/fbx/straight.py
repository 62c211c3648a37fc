"""Decides where a take can have straight keys without gaining any.

A file that Autodesk's SDK has baked is cubic between its keys. Where the motion is quick, lines
between those same keys are already too far from it. Such segments stay as they are. Readers that
ignore tangents then play them as they play the source.
"""

from dataclasses import replace

import numpy as np

from ...arrays import Floats, Mask
from ...jobs import Job, part
from ...measure.allowance import Allowance
from ...measure.bound import Bound, make_bound
from ...measure.effects import measure_effects
from ...measure.meter import measure_clip
from ...motion import stretches
from ...motion.clip import Clip
from ...motion.curve import BEZIER, LINEAR, Curve
from ...motion.stored import Stored
from ...pipeline.request import Request

# The fit aims at this share of the tolerance, which leaves the rest for the readers' blends. With
# more, most captures need a second and a third fit, and end up no smaller.
EULER_SHARE = 0.8
# Shares of a point's limit. Where lines would use more than the first, the curves that each add
# more than the second stay curved.
MAX_STRAIGHTENING = 0.6
MAX_OWN_STRAIGHTENING = 0.05
# A bone's curves share their keys, so one that has under this share of the others' would gain some.
SPARSE_SHARE = 0.6


def for_straight_keys(request: Request) -> Job[Request]:
    """Prepare a request for keys that must hold in all readers."""
    clip = request.clip
    bound = yield from part(make_bound(clip, request.settings, request.character), 0, 0)
    effects = yield from part(measure_effects(bound, clip.as_curves(), request.free), 0, 0)
    is_sparse = _sparse_channels(clip)
    is_sparse[effects.idle] = False
    for prop in ("location", "scale"):  # three.js cannot play their axes on different times.
        is_sparse |= (clip.props == prop) & np.isin(
            clip.nodes, clip.nodes[is_sparse & (clip.props == prop)]
        )
    is_free = request.free & ~is_sparse
    settings = replace(request.settings, only_channels=np.flatnonzero(is_free).tolist())
    stored = None
    curved = yield from part(_curved_stretches(bound, effects.sensitivities, is_free), 0, 0)
    if any(map(len, curved)):
        chosen = np.array([settings.frame_range]) if settings.frame_range else stretches.ALWAYS
        free = [
            stretches.without(chosen, own) if may_change else stretches.NEVER
            for own, may_change in zip(curved, is_free, strict=True)
        ]
        stored = Stored(clip.as_curves(), tuple(free))
    allowance = Allowance.even(np.full(len(clip.skeleton), EULER_SHARE), clip.times)
    character = replace(request.character, allowance=allowance)
    return replace(request, settings=settings, character=character, stored=stored)


def _sparse_channels(clip: Clip) -> Mask:
    """Return the moving channels that another program has reduced far more than their bone's."""
    counts = np.array([0 if curve.is_flat else len(curve) for curve in clip.as_curves()])
    is_transform = clip.slots >= 0
    most = np.zeros(len(clip.skeleton))
    np.maximum.at(most, clip.nodes[is_transform], counts[is_transform])
    return is_transform & (counts > 0) & (counts < SPARSE_SHARE * most[clip.nodes])


def _curved_stretches(bound: Bound, sensitivities: Floats, is_free: Mask) -> Job[list[Floats]]:
    """Return, for each channel, the stretches of frames in which it must stay curved."""
    clip = bound.clip
    sources = clip.as_curves()
    curved = [stretches.NEVER] * len(sources)
    bending = np.flatnonzero(is_free & [BEZIER in each.interpolation for each in sources])
    if not len(bending):
        return curved
    lines = list(sources)
    for channel in bending:
        lines[channel] = _straightened(sources[channel])
    measurement = yield from measure_clip(bound, replace(clip, curves=tuple(lines)))
    is_over = measurement.relative_errors > MAX_STRAIGHTENING
    samples = is_over.any(axis=0)
    if not samples.any():
        return curved

    times = measurement.times[samples]
    for channel in bending:
        levers = sensitivities[channel] / bound.node_tolerances
        source = sources[channel]
        gaps = np.abs(source.keyed_at(times) - lines[channel].keyed_at(times))
        shares = gaps * (is_over[:, samples] * levers[:, None]).max(axis=0)
        segments = np.searchsorted(source.times, times[shares > MAX_OWN_STRAIGHTENING]) - 1
        is_curved = np.isin(np.arange(len(source) - 1), segments)
        curved[channel] = stretches.between(source.times, is_curved)
    return curved


def _straightened(curve: Curve) -> Curve:
    if curve.player:  # It extrapolates, which is measured as the source's.
        return curve
    return replace(curve, interpolation=np.minimum(curve.interpolation, LINEAR))
