"""Where and how an action plays in the scene: as the active action, or in NLA strips."""

from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.motion.clip import Clip
from ...core.motion.curve import ON_KEY
from ...core.pipeline.placement import Placement, cycled
from ...core.settings import Settings
from .bindings import Binding, holds, is_version_of, sharers
from .isolation import time_stretch


def placement_of(binding: Binding, scene: Any, clip: Clip | None = None) -> Placement:
    """Where the scene plays an action. With its `clip`, that includes the rounds of a cycle."""
    first, last = binding.curves_in.frame_range if clip is None else clip.times[[0, -1]]
    cycle = None if clip is None else _cycle_of(binding, first, last)
    scene_times: list[Floats] = [np.zeros(0)]
    action_times: list[Floats] = [np.zeros(0)]
    own = []
    blended = False
    for owner in (binding.owner, *sharers(binding)):
        heard = _players_heard(owner)
        for player in (player for player in heard if _plays(player, binding)):
            if _is_strip(player):
                times = frames_between(player.frame_start, player.frame_end, scene)
                shown = _strip_times(player, times)
            else:
                times = frames_between(first, last, scene)
                shown = times = np.union1d(times, scene_frames(scene)) if cycle else times
            scene_times.append(times)
            action_times.append(cycled(shown, *cycle) if cycle else shown)
            own.append(player)
            blended |= len(heard) > 1 or not _at_full_strength(player)
    return Placement(
        np.concatenate(scene_times),
        np.concatenate(action_times),
        in_strip=bool(own) and all(map(_is_strip, own)),
        is_layer=any(blend_type(player) != "REPLACE" for player in own),
        is_blended=blended,
        stretch=time_stretch(scene),
    )


def in_action_frames(settings: Settings, binding: Binding, scene: Any) -> Settings:
    """Turn the scene's frames in the settings into the frames of the action that play on them."""
    if not (settings.keep_frames or settings.frame_range):
        return settings
    return placement_of(binding, scene).in_clip_time(settings)


def _cycle_of(binding: Binding, first: float, last: float) -> tuple[float, float, bool] | None:
    """The frames that Cycles modifiers repeat, and whether every other round is mirrored."""
    for fcurve in binding.fcurves:
        for modifier in fcurve.modifiers:
            start, end = fcurve.range()
            spans_all = start < first + 1 and end > last - 1 and end > start
            if modifier.type == "CYCLES" and not modifier.mute and spans_all:
                return start, end, "MIRROR" in (modifier.mode_before, modifier.mode_after)
    return None


def scene_frames(scene: Any) -> Floats:
    """The times of the frames from the scene's start to its end."""
    stretch = time_stretch(scene)
    return frames_between(scene.frame_start * stretch, scene.frame_end * stretch, scene)


def frames_between(start: float, end: float, scene: Any) -> Floats:
    """The times of the scene's whole frames from just before `start` to just after `end`."""
    stretch = time_stretch(scene)
    return np.arange(np.floor(start / stretch), np.ceil(end / stretch) + 1) * stretch


def others_heard(binding: Binding) -> list[Any]:
    """The strips and the animation data that play other actions on the binding's owner."""
    return [
        each for each in _players_heard(binding.owner) if each.action and not _plays(each, binding)
    ]


def _is_strip(player: Any) -> bool:
    return hasattr(player, "strips")


def _plays(player: Any, binding: Binding) -> bool:
    if not _is_strip(player) and player.use_tweak_mode:  # It holds the tweaked strip's action.
        return is_version_of(getattr(player, "action_tweak_storage", None), binding.action)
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


def blend_type(player: Any) -> str:
    """How a strip or the active action is put on what lies beneath it."""
    return str(player.blend_type if _is_strip(player) else player.action_blend_type)


def _at_full_strength(player: Any) -> bool:
    if blend_type(player) != "REPLACE":
        return False
    if not _is_strip(player):
        return bool(player.action_influence == 1)
    return not (player.blend_in or player.blend_out or player.use_animated_influence)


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
