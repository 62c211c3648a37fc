"""Refit: keeps a result's key times, and fits its values and handles to the capture again."""

from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ...core.arrays import Floats, Mask
from ...core.errors import KinepackError
from ...core.jobs import Job, part
from ...core.keys.refit import refit
from ...core.measure.bound import Bound
from ...core.motion import stretches
from ...core.notes import Notes
from ...core.pipeline.history import CurveKey
from ...core.pipeline.loop import compress
from ...core.pipeline.passes import Pass
from ...core.report import Result
from ...core.settings import Settings
from ..scene.bindings import Binding
from ..scene.clips import Address, read_source
from ..scene.key_tables import selected_frames
from ..scene.player import BlenderPlayer
from . import records, reports
from .compression import make_outcome
from .orders import Order, Reading
from .references import family_of, read_references
from .results import Draft, write_drafts


def refit_binding(binding: Binding, selected: Mapping[Address, Floats], scene: Any) -> Job[Draft]:
    """Refit the keys on the `selected` frames of each curve, or all keys if there are none."""
    original, result = family_of(binding.action)
    if result != binding.action or records.PACKED in result:
        raise KinepackError(f"Refit needs compressed keys. Compress {original.name} and play those")

    def chosen_frames(key: CurveKey) -> Floats:
        if not selected:
            return stretches.ALWAYS
        return selected.get(key[1:], np.zeros(0))[:, None].repeat(2, axis=1)

    with ExitStack() as scratch, BlenderPlayer(scene) as player:
        references = yield from read_references([binding], scratch, [binding], chosen_frames)
        reference = references[binding]
        if reference.content is None:
            raise KinepackError(f"{original.name} was edited after it was compressed. Compress it")
        source = yield from read_source(reference.bind(binding), scene)
        edited = yield from read_source(replace(source.binding, content=result), scene)
        frames = {address: chosen_frames((0, *address)) for address in source.addresses}
        order = Order(binding, reports.settings_of(result), frames if selected else None)
        passes = (*reports.passes_of(result, source), _pass_of(list(frames.values())))
        reading = Reading(order, order.settings, reference, source, edited, passes)
        chosen, pinned = _keys_to_fit(reading, list(frames.values()))

        def fit(bound: Bound, _: Settings) -> Job[Result]:
            return refit(bound, edited.clip.as_curves(), chosen, pinned)

        measure = reports.measured_with(result)
        # There is no limit, as with a share of the keys.
        settings = replace(measure, tolerance=None, keep=1, shell=measure.shell_length)
        request = replace((yield from player.request(source, settings)), fit=fit)
        (fitted,) = yield from part(compress([request], player), 0.1, 0.95)
        outcome = make_outcome(reading, fitted, Notes(reference.notes))
        return (yield from part(write_drafts([outcome]), 0.95, 1))[0]


def selection_of(binding: Binding, shown: Any) -> dict[Address, Floats]:
    """The frames of the selected keys on each curve. `shown` are the only curves, or None."""
    curves = [each for each in binding.fcurves if shown is None or each in shown]
    frames = {(each.data_path, each.array_index): selected_frames(each) for each in curves}
    return {address: own for address, own in frames.items() if len(own)}


def _pass_of(frames: list[Floats]) -> Pass:
    return Pass(frozenset(channel for channel, own in enumerate(frames) if len(own)))


def _keys_to_fit(reading: Reading, frames: list[Floats]) -> tuple[list[Mask], list[Mask]]:
    """For each curve, the keys that may change, and those of them whose values must stay."""
    assert reading.earlier is not None
    chosen, pinned, users = [], [], reading.pinned
    for channel, curve in enumerate(reading.earlier.clip.as_curves()):
        own = users.get(channel, stretches.NEVER)
        is_chosen = stretches.covers(frames[channel], curve.times)
        chosen.append(is_chosen & ~stretches.surrounds(own, curve.times))
        pinned.append(stretches.covers(own, curve.times))
    return chosen, pinned
