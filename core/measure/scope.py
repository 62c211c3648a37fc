"""Sorts a clip's channels, for every method and format.

A channel is *changeable* if the settings let it change, *exact* if no approximation will do for it,
and *idle* if it moves so little that one value will do.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, Mask, runs
from ..errors import KinepackError
from ..motion.clip import Clip
from ..motion.curve import CONSTANT, ON_KEY
from ..notes import Notes
from ..settings import Settings
from .bound import CONTACT_SHARE, matching, named_nodes

# A stop of the whole body is kept from this length on. Shorter ones are dropped frames.
STOP_SECONDS = 0.05
IDLE_SHARE = 0.2 * CONTACT_SHARE  # Of the tolerance, for all the idle channels together.
HIDING_SCALE = 0.1  # A scale that comes under this is meant to hide something.
KEEP_SLACK = 1.02  # A result may have this many times the keys that were asked for.


def check_bone_patterns(settings: Settings, names: Sequence[str]) -> None:
    """Refuse a pattern that matches none of all the bones of a file."""
    for pattern in (*settings.bones, *(settings.only_bones or ())):
        if not matching(names, pattern):
            raise KinepackError(f'no bone matches "{pattern}"')


def for_bones(settings: Settings, names: Sequence[str]) -> Settings:
    """Without the patterns that are meant for another rig of the same file."""
    bones = {p: length for p, length in settings.bones.items() if matching(names, p)}
    only = settings.only_bones and [p for p in settings.only_bones if matching(names, p)]
    return replace(settings, bones=bones, only_bones=only)


def changeable_channels(clip: Clip, settings: Settings) -> Mask:
    changeable = np.ones(len(clip.channels), bool)
    if settings.only_bones is not None:
        nodes = [node for pattern in settings.only_bones for node in named_nodes(clip, pattern)]
        changeable = np.isin(clip.nodes, nodes)
    if settings.only_channels is not None:
        changeable &= np.isin(np.arange(len(changeable)), settings.only_channels)
    changeable[list(clip.kept)] = False
    return changeable


def note_surplus(kept: int, asked: int, notes: Notes) -> None:
    """Tell the user if clearly more keys were kept than were asked for."""
    if kept > KEEP_SLACK * asked + 1:
        notes.add("More keys stay than were asked for: ends, steps and holds need them")


def discrete_channels(clip: Clip) -> Mask:
    """Properties keyed on whole numbers alone and never between them, such as an IK/FK switch."""
    return (clip.slots < 0) & (clip.values == np.round(clip.values)).all(axis=1)


def exact_channels(clip: Clip, changeable: Mask) -> Mask:
    """Those that no approximation will do for: switches, steps, and scales that near zero."""
    exact = ~changeable | discrete_channels(clip)
    scales = np.flatnonzero(clip.props == "scale")
    exact[scales] |= (clip.values[scales] * np.sign(clip.values[scales, :1])).min(
        axis=1
    ) < HIDING_SCALE
    for channel, curve in enumerate(clip.curves or ()):
        exact[channel] |= ((curve.interpolation[:-1] == CONSTANT) & ~curve.flat).any()
    return exact


def at_rest(values: Floats) -> Mask:
    """Return where a property is fully off or on. A renderer skips a shape key only at 0."""
    return (values == 0) | (values == 1)


def idle_among(errors: Floats) -> Ints:
    """Return the candidates that are idle, taking first those that matter least.

    `errors` (candidates, nodes) are the shares of the tolerance that holding each still would use.
    """
    largest = errors.max(axis=1, initial=0)
    idle = np.flatnonzero(largest == 0).tolist()
    total = np.zeros(errors.shape[1])
    for candidate in np.argsort(largest, kind="stable")[len(idle) :].tolist():
        if not largest[candidate] <= IDLE_SHARE:
            break
        if (total + errors[candidate]).max() <= IDLE_SHARE:
            total += errors[candidate]
            idle.append(candidate)
    return np.array(idle, np.int64)


def stops_of(clip: Clip, moving: Mask) -> list[tuple[float, float]]:
    """The stretches in which nothing moves at all."""
    still = ~np.diff(clip.values[moving]).any(axis=0)
    stops = [(float(clip.times[start]), float(clip.times[end])) for start, end in runs(still)]
    shortest = max(STOP_SECONDS * clip.fps, 2.0) - ON_KEY
    return [(start, end) for start, end in stops if end - start >= shortest]
