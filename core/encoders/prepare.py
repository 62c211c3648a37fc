"""A clip made ready for a method that codes it in blocks."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Mask
from ..jobs import Job, part
from ..kpk.container import StoredClip
from ..kpk.flats import Flat, write_flats
from ..kpk.header import ClipHeader
from ..kpk.layout import FLATS, FORMS, MAX_BLOCK_SAMPLES, SHARED
from ..kpk.rotation_forms import RotationForm, write_forms
from ..measure.body import Body
from ..measure.bound import Bound
from ..measure.effects import ChannelEffects, measure_effects
from ..measure.meter import measure_clip
from ..measure.scope import changeable_channels
from ..measure.unflip import unflipped_curves
from ..motion.clip import merge_times, nearest
from ..motion.curve import BEZIER, CONSTANT, Curve
from ..motion.flips import without_flips
from ..motion.loops import seam_signs
from ..settings import Settings
from .coded_samples import CodedSamples, make_coded_samples, sample_times, storable
from .digits import coarsest_header, with_constants_rounded
from .flat_search import channels_kept_as_keys, find_flats, stepped_samples
from .form_search import formed_channels, in_coded_forms

BLOCK_SAMPLES = 2048
BLOCK_POINT_SAMPLES = 1_000_000  # Blocks are shorter for a body of very many points.
BLOCK_OVERLAP = 8


@dataclass(frozen=True, eq=False)
class PreparedClip:
    bound: Bound  # On the clip as blocks code it, with each rotation in its form.
    body: Body  # The outline of the same.
    coded_samples: CodedSamples
    effects: ChannelEffects
    blocks: tuple[tuple[int, int], ...]
    kept: Mask  # (sequence,): the frames that were asked to be kept
    header: ClipHeader
    skeleton_shift: float  # The most that storing the skeleton moves a point.
    own_bound: Bound  # On the clip as it came, with room left for that.
    own_values: Floats  # (all channels, samples): the source in the rig's own modes
    forms: list[RotationForm]
    flats: list[Flat]

    @property
    def sensitivities(self) -> Floats:
        """(coded channels, nodes)."""
        return self.effects.sensitivities[self.coded_samples.layout.coded]

    @property
    def max_deviations(self) -> Floats:
        """(coded channels,)."""
        return self.effects.max_deviations[self.coded_samples.layout.coded]

    def samples(self, start: int, end: int) -> Floats:
        return self.coded_samples.values[self.coded_samples.layout.coded, start:end]

    def stored(self, blocks: list[bytes], shared: bytes = b"") -> StoredClip:
        parts = {SHARED: shared} if shared else {}
        if self.forms:
            parts[FORMS] = write_forms(self.forms, len(self.header.skeleton))
        if self.flats:
            parts[FLATS] = write_flats(self.flats)
        layout = replace(self.coded_samples.layout, blocks=self.blocks, parts=parts)
        return StoredClip(self.header, layout, blocks)

    def units(self) -> Floats:
        """(coded channels,): the change in each that moves the body by about the tolerance."""
        relative_errors = self.sensitivities / self.bound.node_tolerances
        reach = np.sqrt(relative_errors.max(axis=1) * np.sqrt((relative_errors**2).mean(axis=1)))
        return np.minimum(1 / np.maximum(reach, 1e-30), self.max_deviations)


def prepare(
    bound: Bound,
    settings: Settings,
    method: int,
    bounded: bool,
    end_at_jumps: bool = False,
    own_modes: bool = False,
) -> Job[PreparedClip]:
    """Make the clip ready for blocks. With `own_modes`, rotations keep the rig's modes."""
    header, shift = coarsest_header(bound) if bounded else (ClipHeader.of(bound.clip), 0.0)
    bound = replace(bound, rounding=bound.rounding + shift)
    clip = bound.clip
    changeable = changeable_channels(bound.clip, settings)
    exact = channels_kept_as_keys(clip, changeable)
    if bounded:
        curves = yield from unflipped_curves(bound, ~exact)
    else:
        curves = without_flips(clip, ~exact, np.ones(len(clip.times) - 1, bool))
    times = sample_times(clip, curves)
    if bounded and len(bent := (yield from _bent_half_frames(bound, curves, ~exact))):
        times = merge_times(clip.times, bent)
    own_values = np.empty((len(curves), len(times)))
    for channel, curve in enumerate(curves):
        own_values[channel] = curve.at(times)
        yield None

    loops = seam_signs(clip, own_values[:, [0, -1]]) is not None
    free = np.zeros_like(exact) if own_modes or clip.keeps_flips else ~exact
    coding, forms = yield from in_coded_forms(bound, curves, times, own_values, free, loops)
    formed = list(coding.clip.as_curves())
    effects = yield from measure_effects(coding, formed, changeable)
    idle = effects.idle[effects.moving[effects.idle]]
    samples = make_coded_samples(
        coding.clip, formed, exact, idle, method, sampled=True, repeats=bounded
    )
    yield None
    samples = with_constants_rounded(coding, samples, changeable)
    yield None
    fixed = np.isin(np.arange(len(curves)), idle) & ~formed_channels(clip, forms)
    moves = ~exact & ~fixed & (np.ptp(own_values, axis=1) > 0)
    flats = find_flats(clip, curves, times, own_values, moves, rests=bounded)

    asked = samples.layout.places[nearest(times, np.array(settings.keep_frames, float))]
    prepared = PreparedClip(
        coding,
        coding.body.only(coding.body.outline),
        samples,
        effects,
        (),
        np.isin(samples.times, samples.times[asked]),
        header,
        shift,
        bound,
        own_values,
        forms,
        flats,
    )
    most = BLOCK_SAMPLES if bounded else MAX_BLOCK_SAMPLES  # High ratios feel each block's header.
    longest = int(np.clip(BLOCK_POINT_SAMPLES // len(prepared.body.owners), 128, most))
    return replace(prepared, blocks=tuple(samples.blocks(longest, BLOCK_OVERLAP, end_at_jumps)))


def _bent_half_frames(bound: Bound, curves: list[Curve], coded: Mask) -> Job[Floats]:
    """Return the half frames on which lines between the samples would use much of the room."""
    clip = bound.clip
    played = list(curves)
    for channel, curve in enumerate(curves):
        if not coded[channel]:
            if curve.player or (curve.interpolation > BEZIER).any():
                played[channel] = storable(clip, curve)
        elif curve.player or ((curve.interpolation[:-1] >= BEZIER) & ~curve.flat).any():
            played[channel] = Curve.linear(clip.times, curve.at(clip.times))
            played[channel].interpolation[stepped_samples(curve, clip.times)] = CONSTANT
    if all(after is before for after, before in zip(played, curves, strict=True)):
        return np.zeros(0)
    measurement = yield from part(measure_clip(bound, replace(clip, curves=tuple(played))), 0, 0)
    return measurement.times[measurement.between & (measurement.relative_errors.max(axis=0) > 0.4)]
