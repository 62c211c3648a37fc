"""What a compression may change, and what stands still."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Mask, runs
from ..errors import KinepackError
from ..motion.clip import Clip
from ..motion.curve import CONSTANT, ON_KEY
from ..settings import Settings
from .bound import matching, named_nodes

# A stop of the whole body is kept from this length on. Shorter ones are dropped frames.
STOP_SECONDS = 0.05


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


def keys_asked_for(clip: Clip, settings: Settings) -> int:
    """All the keys that may not change, and the `keep` share of those that may."""
    assert settings.keep is not None
    start, end = settings.frame_range or (-np.inf, np.inf)
    curves = clip.as_curves()
    may_change = sum(
        np.count_nonzero((curves[c].times >= start - ON_KEY) & (curves[c].times <= end + ON_KEY))
        for c in np.flatnonzero(changeable_channels(clip, settings))
    )
    return int(clip.key_count - may_change + int(settings.keep * may_change))


def discrete_channels(clip: Clip) -> Mask:
    """Properties keyed on whole numbers alone and never between them, such as an IK/FK switch."""
    return (clip.slots < 0) & (clip.values == np.round(clip.values)).all(axis=1)


def exact_channels(clip: Clip, changeable: Mask) -> Mask:
    """Those that no approximation will do for: switches, steps, and scales that near zero."""
    exact = ~changeable | discrete_channels(clip)
    scales = np.flatnonzero(clip.props == "scale")
    exact[scales] |= (clip.values[scales] * np.sign(clip.values[scales, :1])).min(axis=1) < 0.1
    for channel, curve in enumerate(clip.curves or ()):
        exact[channel] |= ((curve.interpolation[:-1] == CONSTANT) & ~curve.flat).any()
    return exact


def stops_of(clip: Clip, moving: Mask) -> list[tuple[float, float]]:
    """The stretches in which nothing moves at all."""
    still = ~np.diff(clip.values[moving]).any(axis=0)
    stops = [(float(clip.times[start]), float(clip.times[end])) for start, end in runs(still)]
    shortest = max(STOP_SECONDS * clip.fps, 2.0) - ON_KEY
    return [(start, end) for start, end in stops if end - start >= shortest]
