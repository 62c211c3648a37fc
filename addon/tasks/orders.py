"""What a click asks for, and how that becomes a request with the passes that came before it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.jobs import Job
from ...core.measure.scope import changeable_channels
from ...core.methods import method_for
from ...core.motion import stretches
from ...core.motion.clip import Clip
from ...core.motion.stored import Stored
from ...core.pipeline.passes import Pass, freed
from ...core.pipeline.request import Request
from ...core.settings import Settings
from ..scene.bindings import Binding
from ..scene.camera import with_view_heights
from ..scene.clips import Address, Source, read_source
from ..scene.key_tables import slot_place
from . import records, reports
from .references import Reference

NOT_ADDED_NOTE = "This starts from the original: passes do not add up where one of them is baked"


@dataclass(frozen=True)
class Order:
    """One binding to compress. Its action may be an original or any of its results."""

    binding: Binding
    settings: Settings  # Its frames are the action's own.
    selection: Mapping[Address, Floats] | None = None  # The only stretches that may change.
    # Changes the clip that has been read, for a file that must hold it in another form.
    adapt: Callable[[Binding, Clip], Clip] | None = None
    may_refit: bool = True  # Whether earlier passes may be fitted again, to hold the tolerance.

    @property
    def is_partial(self) -> bool:
        """Whether it leaves some curves or some frames as they are."""
        limits = (self.selection, self.settings.only_bones, self.settings.frame_range)
        return any(limit is not None for limit in limits)


@dataclass(frozen=True, eq=False)
class Reading:
    """An order with its curves read."""

    order: Order
    settings: Settings
    reference: Reference
    source: Source  # The reference's curves.
    earlier: Source | None  # The curves of the result that the order adds a pass to.
    passes: tuple[Pass, ...]  # Those that stay, and last the one that is asked for.

    @property
    def pinned(self) -> dict[int, Floats]:
        """For each channel that has keys of the user's, the stretches in which they lie."""
        binding = self.source.binding
        place = slot_place(binding.curves_in, binding.slot)
        own = (self.reference.pinned.get((place, *each), ()) for each in self.source.addresses)
        return {channel: np.asarray(each) for channel, each in enumerate(own) if len(each)}

    @property
    def keeps_stored_keys(self) -> bool:
        """Whether a fit must leave any keys alone that the settings do not say to."""
        if method_for(self.settings).makes_bytes:
            return False
        return bool(self.earlier or self.pinned or self.order.selection is not None)

    def with_stored_keys(self, request: Request) -> Request:
        """Add the keys that must stay to the request for this reading's source."""
        if not self.keeps_stored_keys:
            return request
        clip, pinned, selection = self.source.clip, self.pinned, self.order.selection
        curves = (self.earlier or self.source).clip.as_curves()
        stored = freed(clip, curves, self.passes[-1:], pinned)
        wider = None
        if len(self.passes) > 1 and self.order.may_refit and selection is None:
            wider = freed(clip, curves, self.passes, pinned)
        if selection is not None:
            chosen = [selection.get(each, stretches.NEVER) for each in self.source.addresses]
            pairs = zip(chosen, stored.free, strict=True)
            stored = Stored(curves, tuple(stretches.both(*pair) for pair in pairs))
        return replace(request, stored=stored, wider=wider, passes=self.passes)


def read_order(order: Order, reference: Reference, scene: Any) -> Job[Reading]:
    """Read the reference's curves, and those of the result that the order adds to."""
    binding, result = reference.bind(order.binding), reference.result
    source = yield from read_source(binding, scene)
    if order.adapt:
        source = replace(source, clip=order.adapt(order.binding, source.clip))
    settings = yield from with_view_heights(order.settings, source, scene)
    notes = [*settings.notes, *reference.notes]
    new = _pass_of(order, source)
    staying = []
    if result and not records.original_is_edited(result, quick=True):
        staying = [each for each in reports.passes_of(result, source) if not new.covers(each)]
    if staying and (method_for(settings).makes_bytes or records.PACKED in result):
        notes.append(NOT_ADDED_NOTE)
        staying = []
    earlier = None
    if staying:
        earlier = yield from read_source(replace(binding, content=result), scene)
    settings = replace(settings, notes=notes)
    return Reading(order, settings, reference, source, earlier, (*staying, new))


def _pass_of(order: Order, source: Source) -> Pass:
    chosen = changeable_channels(source.clip, order.settings)
    span = stretches.ALWAYS
    if order.selection is not None:
        chosen &= [address in order.selection for address in source.addresses]
        span = stretches.union(*order.selection.values())
    elif order.settings.frame_range:
        span = np.array([order.settings.frame_range], float)
    is_all = chosen.sum() == len(chosen) - len(source.clip.kept) and order.selection is None
    return Pass(None if is_all else frozenset(np.flatnonzero(chosen).tolist()), span)
