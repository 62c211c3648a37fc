"""Turns the panel's settings, or an operator's arguments, into the core's `Settings`.

The panel keeps every setting and shows only those that the method uses, so what is hidden is left
out silently. An argument that a script gave is used, or else named in a note.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import bpy

from ...core.arguments import as_frames
from ...core.errors import SettingsError
from ...core.lengths import Length
from ...core.methods import GAME_FILE, resolve, unused_note, why_unused
from ...core.settings import Perceptual, Settings
from ..scene import compat
from ..scene.bindings import Binding
from ..scene.clips import metres_per_unit
from ..scene.placements import in_action_frames
from ..tasks.blocking import with_marked_poses
from .preferences import process_count
from .properties import aim_of, method_of

# The aim that each of these arguments stands for, and the setting that each aim fills in.
AIM_OF = {
    "tolerance": "LENGTH",
    "tolerance_percent": "PERCENT",
    "keep": "KEEP",
    "poses": "POSES",
    "ratio": "RATIO",
}
_SETTING_OF = {
    "LENGTH": "tolerance",
    "PERCENT": "tolerance",
    "KEEP": "keep",
    "POSES": "poses",
    "RATIO": "ratio",
}
_CHOICES = ("coder", "sampling", "interpolation", "sync", "handles", "target")
# Settings that are made from arguments of other names.
_ARGUMENTS_OF = {
    "frame_range": ("use_frame_range",),
    "keep_frames": ("keep_frames", "keep_markers"),
    "perceptual": ("camera",),
}


def to_settings(
    chosen: Any,
    binding: Binding | None,
    scene: Any,
    given: Collection[str] = (),
    game_file: bool = False,
) -> Settings:
    """`chosen` has the compression properties. `given` names those that a script set."""
    unit = metres_per_unit(scene)
    aim = aim_of(chosen, GAME_FILE if game_file and chosen.method == "KEYS" else method_of(chosen))
    settings = Settings(
        method=method_of(chosen).name,
        shell=chosen.shell * unit or None,
        only_bones=_selected_bones(chosen, binding),
        processes=process_count(),
        **_aim(chosen, aim, unit),
    )
    reasons = _unused_aims(chosen, aim, given, settings, game_file)
    for name, value in _options(chosen, scene).items():
        why = why_unused(name, value, settings, game_file)
        if not why:
            settings = replace(settings, **{name: value})
        elif any(argument in given for argument in _ARGUMENTS_OF.get(name, (name,))):
            reasons.append(why)
    if not chosen.use_frame_range and ("frame_start" in given or "frame_end" in given):
        reasons.append("frame_start and frame_end need use_frame_range")
    if "only_selected" in given and chosen.only_selected and binding and not binding.is_rig:
        reasons.append(f'only_selected is for bones, and "{binding.action.name}" moves none')
    if binding:
        settings = _for_action(settings, chosen, binding, scene, game_file)
    notes = [*settings.notes, *map(unused_note, reasons)]
    return resolve(replace(settings, notes=notes), game_file)


def _for_action(
    settings: Settings, chosen: Any, binding: Binding, scene: Any, game_file: bool
) -> Settings:
    """Turn the scene's frames into the action's, and add those of the action's own markers."""
    settings = in_action_frames(settings, binding, scene)
    if chosen.keep_markers and not why_unused("keep_frames", None, settings, game_file):
        frames = [marker.frame for marker in binding.action.pose_markers]
        settings = replace(settings, keep_frames=[*settings.keep_frames, *frames])
    return with_marked_poses(settings, binding.action)


def is_used(chosen: Any, name: str) -> bool:
    """Whether the chosen method and aim make use of a setting."""
    return name in method_of(chosen).uses[_SETTING_OF.get(aim_of(chosen), "")]


def _aim(chosen: Any, aim: str, unit: float) -> dict[str, Any]:
    numbers = {
        "LENGTH": Length(chosen.tolerance * unit),
        "PERCENT": Length(chosen.tolerance_percent / 100, relative=True),
        "KEEP": chosen.keep / 100,
        "POSES": chosen.poses,
        "RATIO": chosen.ratio,
    }
    return {_SETTING_OF[aim]: numbers[aim]} if aim else {}


def _unused_aims(
    chosen: Any, used: str, given: Collection[str], settings: Settings, game_file: bool
) -> list[str]:
    asked = {aim: argument for argument, aim in AIM_OF.items() if argument in given}
    if "aim" in given:
        asked.setdefault(chosen.aim, "aim")
    return [
        why_unused(_SETTING_OF[aim], None, settings, game_file)
        or f"{argument}, since the aim is {used}"
        for aim, argument in asked.items()
        if aim != used
    ]


def _options(chosen: Any, scene: Any) -> dict[str, Any]:
    """The settings that only some methods use, wherever they ask for something."""
    options = {name: getattr(chosen, name).lower().replace("_", "-") for name in _CHOICES}
    for name in ("sampling", "interpolation"):
        if options[name] == "auto":
            del options[name]
    if chosen.effort != "NORMAL":
        options["effort"] = chosen.effort.lower()
    for name in ("contacts", "foot_cleanup"):
        if not getattr(chosen, name):
            options[name] = False
    for name in ("extremes", "whole_frames"):
        if getattr(chosen, name):
            options[name] = True
    if chosen.camera:
        options["perceptual"] = Perceptual(camera=True)
    if chosen.codebook:
        options["codebook"] = bpy.path.abspath(chosen.codebook)
    if chosen.use_frame_range:
        options["frame_range"] = (chosen.frame_start, chosen.frame_end)
    frames = list(as_frames(chosen.keep_frames, "Keep Frames"))
    if chosen.keep_markers:
        frames += [marker.frame for marker in scene.timeline_markers]
    if frames or chosen.keep_markers:
        options["keep_frames"] = frames
    return options


def _selected_bones(chosen: Any, binding: Binding | None) -> list[str] | None:
    if not (chosen.only_selected and binding and binding.is_rig):
        return None
    names = [bone.name for bone in binding.object.pose.bones if compat.is_selected(bone)]
    if not names:
        raise SettingsError("Selected Bones is on, but no bone is selected")
    return names
