"""Writes the core's curves into actions. Every task that changes keys does so through here."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import bpy
import numpy as np

from ...core.errors import KinepackError
from ...core.jobs import Job
from ...core.motion.clip import Clip
from ...core.motion.curve import BEZIER, CONSTANT, FREE, ON_KEY, Curve
from ...core.motion.curve_chain import groups_of
from ...core.motion.key_tables import keys_on
from . import compat
from .clips import Address, Source
from .key_tables import read_table, write_table
from .keyframes import fingerprint, write_curves, write_samples


def scratch_copy(action: Any, scratch: ExitStack) -> Any:
    """A copy of an action that is removed when `scratch` closes. Until then it is never saved."""
    copy = action.copy()
    copy.use_fake_user = False
    scratch.callback(discard, [copy])
    return copy


def discard(actions: Iterable[Any]) -> None:
    """Remove actions, unless they are gone already. Purging unused data takes them too."""
    bpy.data.batch_remove([action for action in actions if action and exists(action)])


def exists(block: Any) -> bool:
    """Whether a data-block is still in the file."""
    try:
        return block.name is not None
    except ReferenceError:
        return False


def check_unchanged(source: Source) -> None:
    """Refuse to go on if the user has edited the keys since they were read."""
    if fingerprint(source.binding.fcurves) != source.fingerprint:
        raise KinepackError(f"{source.clip.name}: the action was edited meanwhile")


def write_clip(action: Any, source: Source, clip: Clip, baked: bool = False) -> Job[None]:
    """Write those curves of `clip` that differ from the source's, which the action has now.

    A `baked` clip has a plain key on each sample.
    """
    before, after = source.clip.as_curves(), clip.as_curves()
    changed = [
        channel
        for channel, (old, new) in enumerate(zip(before, after, strict=True))
        if not (channel in source.clip.kept or new is old or _is_same(old, new, baked))
    ]
    for group in groups_of(len(before[channel]) + len(after[channel]) for channel in changed):
        channels = changed[group]
        stored = compat.fcurves(action, source.binding.slot)
        fcurves = [_keyed(stored, source.addresses[each], before[each]) for each in channels]
        if baked:
            for fcurve, channel in zip(fcurves, channels, strict=True):
                _bake(fcurve, before[channel], after[channel])
        else:
            write_curves(fcurves, [_with_origins(before[each], after[each]) for each in channels])
        yield None
    action.update_tag()


def _keyed(fcurves: Any, address: Address, curve: Curve) -> Any:
    """Return the F-curve that has this curve now, with keys in place of any samples."""
    fcurve = fcurves.find(address[0], index=address[1])
    if len(fcurve.sampled_points):
        fcurve.convert_to_keyframes(round(curve.times[0]), round(curve.times[-1]) + 1)
    return fcurve


def _with_origins(before: Curve, after: Curve) -> Curve:
    """Say which keys are those that the F-curve has now. A fit may have started from others."""
    twins = keys_on(before.times, after.times)
    stays = before.values[twins] == after.values
    if after.origins is not None:
        stays |= after.origins >= 0
    return replace(after, origins=np.where(stays, twins, -1))


def _is_same(before: Curve, after: Curve, baked: bool) -> bool:
    return np.array_equal(after.keys, before.keys) if baked else after.same_keys(before)


def _bake(fcurve: Any, before: Curve, after: Curve) -> None:
    modifiers = [modifier for modifier in fcurve.modifiers if not modifier.mute]
    if any(modifier.type == "CYCLES" for modifier in modifiers):  # Its ends make its period.
        first, last = before.times[[0, -1]]
        after = after.select(
            np.flatnonzero(abs(after.times.clip(first, last) - after.times) < ON_KEY)
        )
    write_samples(fcurve, after.times, after.values, after.interpolation)
    if any(modifier.type != "CYCLES" for modifier in modifiers):
        # What they add is in the baked values, and they go on adding it past the action's ends.
        added = np.array([fcurve.evaluate(time) for time in after.times.tolist()]) - after.values
        write_samples(fcurve, after.times, after.values - added, after.interpolation)
    if before.extrapolates and len(after) > 1:
        _carry_on_as(fcurve, before)


def _carry_on_as(fcurve: Any, source: Curve) -> None:
    """Give a baked curve its source's slopes past its ends, where any other would grow apart."""
    table = read_table(fcurve)
    keys = table["co"]
    first_step = (keys[1] - keys[0]) / 3
    table["handle_left"][0] = keys[0] - (1, source.slope(0, -1))
    table["handle_right"][-1] = keys[-1] + (1, source.slope(len(source) - 1, 1))
    table["handle_right"][0] = keys[0] + first_step
    table["handle_left"][1] = keys[1] - first_step
    for side in ("handle_left_type", "handle_right_type"):
        table[side][[0, 1, -1]] = FREE
    table["interpolation"][-1] = BEZIER  # Blender reads the handles only of such a key.
    if table["interpolation"][0] != CONSTANT:
        table["interpolation"][0] = BEZIER
    write_table(fcurve, table)
