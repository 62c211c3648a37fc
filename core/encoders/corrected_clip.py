"""Joins a clip's blocks with the search for its corrections, which works in the rig's own modes."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..jobs import Job
from ..kpk.container import StoredClip
from ..kpk.corrections import Corrections
from ..kpk.decoding import assemble, decode_blocks
from ..kpk.flats import apply_flats
from ..kpk.layout import CORRECTIONS, Layout
from ..kpk.vq.codebook import Codebook
from ..measure.bound import Bound
from ..measure.sensitivity import deviation_limits
from ..motion.clip import Clip, nearest
from ..motion.curve import Curve
from ..motion.loops import seam_signs
from .correction_search import CorrectionSearch, SourceSamples
from .form_search import formed_channels, own_sensitivities
from .prepare import PreparedClip


@dataclass(frozen=True, eq=False)
class CorrectedClip:
    """Masks over places are over the whole coded sequence."""

    source: SourceSamples
    plain: StoredClip  # Without corrections,
    samples: Floats  # and what its blocks decode to.
    search: CorrectionSearch

    @property
    def bound(self) -> Bound:
        return self.source.bound

    def correct(self, shares: Floats, places: Mask) -> Job[tuple[StoredClip, Clip]]:
        """Keep these places to `shares` of their limits. Returns the clip, stored and decoded."""
        yield from self.search.run(_played(self.plain.layout, places), shares)
        stored = self._stored()
        return stored, (yield from assemble(stored, self.samples))

    def set_back_all_that_move(self, nodes: Mask, fineness: float) -> None:
        """`nodes` is by node and place."""
        places = _played(self.plain.layout, nodes.any(axis=0))
        self.search.set_back(places, self.search.moving(nodes[:, places]), fineness)

    def pin_rotations(self, turned: Mask, fineness: float) -> Mask:
        """Of the nodes that `turned` marks on the source's samples. Returns the places."""
        clip, layout, channels = self.bound.clip, self.plain.layout, self.source.channels
        nodes, samples = np.nonzero(turned)
        marked = np.zeros((len(turned), layout.sequence_length), bool)
        marked[nodes, layout.places[nearest(layout.times, clip.times[samples])]] = True
        places = _played(layout, marked.any(axis=0))
        turns = clip.props[channels] == "rotation"
        self.search.pin(
            places, marked[np.ix_(clip.nodes[channels], places)] & turns[:, None], fineness
        )
        return marked.any(axis=0)

    def _stored(self) -> StoredClip:
        layout = self.plain.layout
        entries = self.search.corrections().entries
        if not len(entries):
            return self.plain
        if layout.loop:  # Its end gets the corrections of its start, so that it still closes.
            signs = seam_signs(self.bound.clip, self.source.values[:, [0, -1]])
            ends = entries[entries[:, 0] == 0]
            ends[:, 0] = layout.places[-1]
            ends[:, 3] *= 1 if signs is None else signs[ends[:, 1]].astype(np.int64)
            entries = np.vstack([entries, ends])
        parts = layout.parts | {CORRECTIONS: Corrections(entries).to_bytes()}
        return replace(self.plain, layout=replace(layout, parts=parts))


def begin_corrections(
    prepared: PreparedClip, plain: StoredClip, codebook: Codebook | None
) -> Job[CorrectedClip]:
    """Decode the blocks, and start a search for their corrections."""
    clip, layout = prepared.own_bound.clip, plain.layout
    samples = yield from decode_blocks(plain, codebook)
    decoded = yield from assemble(plain, samples)
    firsts = np.searchsorted(layout.places, np.arange(layout.places[-1] + 1))
    formed = formed_channels(clip, prepared.forms)
    source = _source_samples(prepared, formed, firsts)
    yield None
    return CorrectedClip(
        source, plain, samples, CorrectionSearch(source, decoded.values[:, firsts])
    )


def _source_samples(prepared: PreparedClip, formed: Mask, samples: Ints) -> SourceSamples:
    """`formed` are the channels of the rotations that are coded in another form."""
    bound, effects, layout = prepared.own_bound, prepared.effects, prepared.coded_samples.layout
    clip = bound.clip
    channels = np.flatnonzero(formed | effects.moving)
    channels = np.setdiff1d(channels, [c for c, v in layout.fixed.items() if isinstance(v, Curve)])
    sensitivities = own_sensitivities(clip, prepared.forms, effects.sensitivities)
    max_deviations = deviation_limits(bound, sensitivities)
    for channel in np.flatnonzero(formed).tolist():
        own = clip.channels[channel]
        if clip.skeleton.rotation_modes[own.node] == "AXIS_ANGLE" and own.index:
            max_deviations[channel] = 2  # Near no turn at all, any axis will do.
    flat_values = np.full(prepared.own_values.shape, np.nan, np.float32)
    apply_flats(prepared.flats, flat_values, 0)
    settled = ~np.isnan(flat_values[np.ix_(channels, samples)])
    values = prepared.own_values[:, samples]
    times = layout.times[samples]
    return SourceSamples(
        bound, channels, values, times, sensitivities[channels], max_deviations[channels], settled
    )


def _played(layout: Layout, chosen: Mask) -> Ints:
    """Those of the chosen places that need corrections of their own."""
    places = np.unique(layout.places)[: -1 if layout.loop else None]
    return places[chosen[places]]
