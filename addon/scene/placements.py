"""Where and how an action plays in the scene: as the active action, or in NLA strips."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.motion.clip import Clip
from ...core.motion.curve import ON_KEY
from .bindings import Binding, holds, sharers
from .isolation import time_stretch


@dataclass(frozen=True, eq=False)
class Placement:
    """Plain data. Times are as the curves see them, past any time stretching of the scene."""

    scene_times: Floats  # The scene's whole frames on which it plays, for each player in turn,
    action_times: Floats  # and the action's own time on each.
    in_strip: bool
    is_layer: bool  # It is added to what lies beneath it, and does not replace that.
    is_blended: bool  # It is not all that plays on its owner, or not at its full strength.

    @property
    def plays(self) -> bool:
        return bool(len(self.scene_times))

    @property
    def is_retimed(self) -> bool:
        """Whether some frame of the scene falls between two of the action's."""
        return bool((np.abs(self.action_times - np.round(self.action_times)) > ON_KEY).any())

    def scene_time(self, action_time: float) -> float:
        """About when the scene plays this moment of the action."""
        if not self.plays:
            return action_time
        nearest = np.abs(self.action_times - action_time).argmin()
        return float(self.scene_times[nearest])


def placement_of(binding: Binding, clip: Clip, scene: Any) -> Placement:
    scene_times: list[Floats] = [np.zeros(0)]
    action_times: list[Floats] = [np.zeros(0)]
    own, blended = [], False
    for owner in (binding.owner, *sharers(binding)):
        heard = _players_heard(owner)
        for player in (player for player in heard if _plays(player, binding)):
            times = frames_between(*_span(player, clip), scene)
            scene_times.append(times)
            action_times.append(_strip_times(player, times) if _is_strip(player) else times)
            own.append(player)
            blended |= len(heard) > 1 or not _at_full_strength(player)
    return Placement(
        np.concatenate(scene_times),
        np.concatenate(action_times),
        in_strip=bool(own) and all(map(_is_strip, own)),
        is_layer=any(_blend_type(player) != "REPLACE" for player in own),
        is_blended=blended,
    )


def frames_between(start: float, end: float, scene: Any) -> Floats:
    """The times of the scene's whole frames from just before `start` to just after `end`."""
    stretch = time_stretch(scene)
    return np.arange(np.floor(start / stretch), np.ceil(end / stretch) + 1) * stretch


def _is_strip(player: Any) -> bool:
    return hasattr(player, "strips")


def _plays(player: Any, binding: Binding) -> bool:
    if not _is_strip(player) and player.use_tweak_mode:  # It holds the tweaked strip's action.
        return bool(getattr(player, "action_tweak_storage", None) == binding.action)
    return holds(player, binding)


def _players_heard(owner: Any) -> list[Any]:
    """The strips and the animation data that have a say, once Tweak Mode is left."""
    data = owner.animation_data
    if not data:
        return []
    solo = [track for track in data.nla_tracks if track.is_solo and data.use_nla]
    tracks = solo or [track for track in data.nla_tracks if data.use_nla and not track.mute]
    heard = [strip for track in tracks for strip in _unmuted(track.strips)]
    active = getattr(data, "action_tweak_storage", None) if data.use_tweak_mode else data.action
    return [*heard, data] if active and not solo else heard


def _unmuted(strips: Any) -> list[Any]:
    found = []
    for strip in strips:
        if not strip.mute:
            found += [strip] if strip.action else _unmuted(strip.strips)
    return found


def _blend_type(player: Any) -> str:
    return str(player.blend_type if _is_strip(player) else player.action_blend_type)


def _at_full_strength(player: Any) -> bool:
    if _blend_type(player) != "REPLACE":
        return False
    if not _is_strip(player):
        return bool(player.action_influence == 1)
    return not (player.blend_in or player.blend_out or player.use_animated_influence)


def _span(player: Any, clip: Clip) -> tuple[float, float]:
    if _is_strip(player):
        return player.frame_start, player.frame_end
    return clip.times[0], clip.times[-1]


def _strip_times(strip: Any, times: Floats) -> Floats:
    """The action's time at each of the scene's."""
    first, last = strip.action_frame_start, strip.action_frame_end
    length, times = max(last - first, ON_KEY), np.clip(times, strip.frame_start, strip.frame_end)
    if strip.use_animated_time:
        fcurve = strip.fcurves.find("strip_time")
        own = np.array([fcurve.evaluate(t) if fcurve else strip.strip_time for t in times.tolist()])
        return first + (own - first) % length if strip.use_animated_time_cyclic else own
    passed = (times - strip.frame_start) / (abs(strip.scale) or 1) % length
    if strip.repeat == round(strip.repeat):
        passed[times >= strip.frame_end - ON_KEY] = length
    return last - passed if strip.use_reverse else first + passed
