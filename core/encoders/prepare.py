"""A clip made ready for a method that codes it in blocks."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Mask
from ..jobs import Job, part
from ..kpk.container import StoredClip
from ..kpk.header import ClipHeader
from ..kpk.layout import MAX_BLOCK_SAMPLES, SHARED
from ..measure.body import Body
from ..measure.bound import Bound
from ..measure.effects import measure_effects
from ..measure.meter import measure_clip
from ..measure.scope import changeable_channels, exact_channels
from ..measure.unflip import unflipped_curves
from ..motion.clip import nearest
from ..motion.curve import BEZIER, Curve
from ..motion.flips import without_flips
from ..settings import Settings
from .coded_samples import CodedSamples, make_coded_samples

BLOCK_SAMPLES = 2048
BLOCK_POINT_SAMPLES = 1_000_000  # Blocks are shorter for a body of very many points.
BLOCK_OVERLAP = 8
KEPT_BLOCKS = 3  # Up to this many, a block's working state is kept for another pass.


@dataclass(frozen=True, eq=False)
class PreparedClip:
    bound: Bound
    body: Body  # The outline.
    coded_samples: CodedSamples
    sensitivities: Floats  # (coded channels, nodes)
    max_deviations: Floats  # (coded channels,)
    blocks: tuple[tuple[int, int], ...]
    kept: Mask  # (sequence,): the frames that were asked to be kept

    def samples(self, start: int, end: int) -> Floats:
        return self.coded_samples.values[self.coded_samples.layout.coded, start:end]

    def stored(self, blocks: list[bytes], shared: bytes = b"") -> StoredClip:
        parts = {SHARED: shared} if shared else {}
        layout = replace(self.coded_samples.layout, blocks=self.blocks, parts=parts)
        return StoredClip(ClipHeader.of(self.bound.clip), layout, blocks)

    def units(self) -> Floats:
        """(coded channels,): the change in each that moves the body by about the tolerance."""
        relative_errors = self.sensitivities / self.bound.node_tolerances
        reach = np.sqrt(relative_errors.max(axis=1) * np.sqrt((relative_errors**2).mean(axis=1)))
        return np.minimum(1 / np.maximum(reach, 1e-30), self.max_deviations)


def prepare(
    bound: Bound, settings: Settings, method: int, bounded: bool, end_at_jumps: bool = False
) -> Job[PreparedClip]:
    clip, changeable = bound.clip, changeable_channels(bound.clip, settings)
    exact = exact_channels(clip, changeable)
    if bounded:
        curves = yield from unflipped_curves(bound, ~exact)
    else:
        curves = without_flips(clip, ~exact, np.ones(len(clip.times) - 1, bool))
    effects = yield from measure_effects(bound, curves, changeable)
    bent = None
    if bounded:
        bent = yield from _bent_half_frames(bound, curves, effects.moving & ~exact)
    idle = effects.idle[effects.moving[effects.idle]]
    coded_samples = make_coded_samples(clip, curves, exact, idle, method, bent)
    body, coded = bound.body.only(bound.body.outline), coded_samples.layout.coded
    most = BLOCK_SAMPLES if bounded else MAX_BLOCK_SAMPLES  # High ratios feel each block's header.
    longest = int(np.clip(BLOCK_POINT_SAMPLES // len(body.owners), 128, most))
    blocks = tuple(coded_samples.blocks(longest, BLOCK_OVERLAP, end_at_jumps))
    asked = coded_samples.layout.places[
        nearest(coded_samples.layout.times, np.array(settings.keep_frames, float))
    ]
    kept = np.isin(coded_samples.times, coded_samples.times[asked])
    sensitivities, max_deviations = effects.sensitivities[coded], effects.max_deviations[coded]
    return PreparedClip(bound, body, coded_samples, sensitivities, max_deviations, blocks, kept)


def _bent_half_frames(bound: Bound, curves: list[Curve], coded: Mask) -> Job[Floats]:
    """Where straight lines between samples would use up much of the room that half frames have."""
    clip, played = bound.clip, list(curves)
    for channel in np.flatnonzero(coded):
        if curves[channel].player or (curves[channel].interpolation >= BEZIER).any():
            played[channel] = Curve.linear(clip.times, curves[channel].at(clip.times))
    if all(after is before for after, before in zip(played, curves, strict=True)):
        return np.zeros(0)
    measurement = yield from part(measure_clip(bound, replace(clip, curves=tuple(played))), 0, 0)
    return measurement.times[measurement.between & (measurement.relative_errors.max(axis=0) > 0.4)]
