"""The settings that the panel edits and the .blend keeps.

Names and enum numbers are stored in users' files: never change or reuse one.
"""

from typing import Any

import bpy
from bpy.props import (
    BoolProperty,
    EnumProperty,
    FloatProperty,
    IntProperty,
    PointerProperty,
    StringProperty,
)

from ...core.methods import METHODS, Method
from ..scene import compat
from ..tasks import listing
from .lengths import automatic_length, millimetre_field

_GOAL_ITEMS = [
    ("KEYS", "Keys to Edit", "An action with few keys, to edit or to lighten the .blend", 0),
    ("FILE", "Small File", "A tiny .kpk file, for a library of motion or a download", 1),
    ("GAME", "Game File", "A .glb with little animation data, for a game engine or the web", 2),
]
_AIM_ITEMS = [
    ("PERCENT", "Share of Size", "Stay within a share of the character's size", 0),
    ("LENGTH", "Distance", "Stay within a distance", 1),
    ("KEEP", "Share of Keys", "Keep a share of the keys, with as little error as possible", 2),
    ("RATIO", "Times Smaller", "Shrink by a factor, with as little error as possible", 3),
    ("POSES", "Number of Poses", "Key this many whole poses, with as little error as possible", 4),
]
_EFFORT_ITEMS = [
    ("FAST", "Fast", "Quickest, and keeps to the tolerance all the same", 0),
    ("NORMAL", "Normal", "Near the smallest result, in moderate time", 1),
    ("BEST", "Best", "Search longer for the smallest result", 2),
]
SCOPE_ITEMS = [
    ("ACTION", "Active Action", "Only the action that is playing", 0),
    ("OBJECT", "All of This Rig", "Every action of the active object", 1),
    ("FILE", "All in the File", "Every action in the file", 2),
    ("SELECTED", "Selected Objects", "All that plays on the selected objects", 3),
]
_CODER_ITEMS = [
    ("ENHANCED", "Changes", "The change from the pose before. Makes the smaller file", 0),
    ("BASE", "Whole Poses", "Each pose by itself", 1),
]
_SAMPLING_ITEMS = [
    ("AUTO", "Auto", "Choose from the motion", 0),
    ("FIXED", "Evenly", "At even steps", 1),
    ("ADAPTIVE", "Where Needed", "Wherever the error is largest", 2),
    ("HYBRID", "Both", "Every two seconds, and wherever the error is largest", 3),
    ("DYADIC", "By Halving", "Halve each gap whose error is too large", 4),
]
_INTERPOLATION_ITEMS = [
    ("AUTO", "Auto", "Whichever suits the method and the motion", 0),
    ("LINEAR", "Linear", "Straight lines", 1),
    ("SPLINE", "Spline", "Smooth curves", 2),
    ("CATMULL_ROM", "Smooth", "Smooth curves through the keys (Catmull-Rom)", 3),
    ("APPROXIMATE", "Nearly Smooth", "Close to Smooth, and quicker to play", 4),
]
_SYNC_ITEMS = [
    ("CHANNEL", "Fewest", "Each curve has its own keys. The smallest action", 0),
    ("BONE", "Per Bone", "A bone's curves are keyed together, so that its keys can be edited", 1),
    ("POSE", "Whole Poses", "All bones are keyed on the same frames", 2),
]
_HANDLES_ITEMS = [
    ("ALIGNED", "Aligned", "Handles are fitted to the motion, and stay in line", 0),
    ("AUTO", "Auto Clamped", "Handles follow when a key is moved. Takes more keys", 1),
    ("FREE", "Free", "The two handles of a key may differ. Takes the fewest keys", 2),
]
_TARGET_ITEMS = [
    ("COMPATIBLE", "Any Engine", "Plain glTF, which every engine plays", 0),
    (
        "WEB",
        "Web",
        "The smallest download. For three.js, Babylon.js and others that have a meshopt decoder",
        1,
    ),
]
_TOLERANCE = "How far any part of the character may move from the original"
_LIMB_RADIUS = (
    "The tolerance also holds this far around each joint, so that a bone without a skin cannot "
    "twist unnoticed"
)
_POINT_TOLERANCE = "For a sharp picture in a larger file: how far any saved point may move"


def compression_properties(
    options: set[Any], method: str = "KEYS", for_panel: bool = False
) -> dict[str, Any]:
    """The same properties serve the scene's settings and the operator's arguments.

    The panel starts with keys that are good to edit, and a script with the fewest.
    """

    def make(kind: Any, name: str, description: str, **more: Any) -> Any:
        return kind(name=name, description=description, options=options, **more)

    methods: list[tuple[Any, ...]] = []
    for heading, makes_bytes in (("Keys to Edit", False), ("Small File", True)):
        methods.append(("", heading, ""))
        own = (m for m in METHODS.values() if m.makes_bytes == makes_bytes)
        methods += [(m.identifier, m.label, m.description, m.number) for m in own]
    length = {"subtype": "DISTANCE", "precision": 4, "step": 0.01, "soft_max": 0.1}
    return {
        "method": make(
            EnumProperty,
            "Method",
            "How to compress. The first of each kind is the best",
            items=methods,
            default=method,
        ),
        "aim": make(
            EnumProperty, "Limit", "What the number beside it stands for", items=_AIM_ITEMS
        ),
        "tolerance": make(
            FloatProperty, "Tolerance", _TOLERANCE, default=0.001, soft_min=1e-5, **length
        ),
        "tolerance_percent": make(
            FloatProperty,
            "Tolerance",
            f"{_TOLERANCE}, as a share of its size",
            default=0.1,
            soft_min=0.01,
            soft_max=2,
            precision=2,
            step=1,
            subtype="PERCENTAGE",
        ),
        "keep": make(
            FloatProperty,
            "Keep",
            "Share of the keys to keep",
            default=15,
            soft_min=0.1,
            soft_max=100,
            precision=1,
            subtype="PERCENTAGE",
        ),
        "poses": make(
            IntProperty,
            "Poses",
            "How many whole poses to key. Move, add or delete their markers to choose the frames",
            default=12,
            min=2,
            **({"get": _pose_count, "set": _set_pose_count} if for_panel else {}),
        ),
        "ratio": make(
            FloatProperty,
            "Times Smaller",
            "How many times smaller the file is to be than every value on every frame",
            default=45,
            soft_min=2,
            soft_max=300,
            precision=0,
            step=100,
        ),
        "effort": make(
            EnumProperty,
            "Effort",
            "How long to search for fewer keys",
            items=_EFFORT_ITEMS,
            default="NORMAL",
        ),
        "shell": make(
            FloatProperty,
            "Limb Radius",
            f"{_LIMB_RADIUS}. Zero suits a human's build",
            min=0,
            **length,
        ),
        "contacts": make(
            BoolProperty,
            "Hold Contacts",
            "Hold planted feet and hands to a quarter of the tolerance",
            default=True,
        ),
        "extremes": make(
            BoolProperty,
            "Key Extremes",
            "Key each bone's large extremes and the ends of its contacts first. The other keys "
            "become breakdowns",
            default=for_panel,
        ),
        "whole_frames": make(
            BoolProperty,
            "Whole Frames",
            "Put keys on whole frames only, and keep to the tolerance on those frames",
            default=for_panel,
        ),
        "scope": make(EnumProperty, "Actions", "Which actions to compress", items=SCOPE_ITEMS),
        "only_selected": make(BoolProperty, "Selected Bones", "Leave other bones as they are"),
        "use_frame_range": make(BoolProperty, "Frame Range", "Leave other frames as they are"),
        "frame_start": make(IntProperty, "Start", "First frame to compress", default=1),
        "frame_end": make(IntProperty, "End", "Last frame to compress", default=250),
        "keep_frames": make(
            StringProperty, "Keep Frames", "Frames that keep a key, such as 1, 24, 60"
        ),
        "keep_markers": make(BoolProperty, "Keep Markers", "Keep a key on each timeline marker"),
        "foot_cleanup": make(
            BoolProperty,
            "Pin Feet",
            "Note where feet are planted, and put them back there when the file is opened",
            default=True,
        ),
        "coder": make(EnumProperty, "Store", "What is stored of a pose", items=_CODER_ITEMS),
        "sampling": make(
            EnumProperty, "Pick Poses", "Which poses are stored", items=_SAMPLING_ITEMS
        ),
        "interpolation": make(
            EnumProperty, "Interpolation", "How poses are joined", items=_INTERPOLATION_ITEMS
        ),
        "codebook": StringProperty(
            name="Shared Poses",
            options=options | compat.PATH_OPTIONS,
            description="A .kpb file (codebook) of poses from your library. Empty learns from "
            "the action",
            subtype="FILE_PATH",
        ),
        "camera": make(
            BoolProperty,
            "By Camera Distance",
            "Keep less detail while the character is far from the scene's camera",
        ),
        "sync": make(
            EnumProperty,
            "Keys",
            "Which curves are keyed together",
            items=_SYNC_ITEMS,
            default="BONE" if for_panel else "CHANNEL",
            **({"update": _suit_handles} if for_panel else {}),
        ),
        "handles": make(EnumProperty, "Handles", "The handles of new keys", items=_HANDLES_ITEMS),
        "target": make(
            EnumProperty, "Plays In", "What will play the game file", items=_TARGET_ITEMS
        ),
    }


def dialog_properties(options: set[Any], method: str = "KEYS") -> dict[str, Any]:
    """The arguments of an operator that has a dialog, in which the tolerance reads in mm."""
    shown = millimetre_field("tolerance", "Tolerance", _TOLERANCE, {"HIDDEN", "SKIP_SAVE"})
    return compression_properties(options, method) | {"tolerance_mm": shown}


def path_properties(suffix: str) -> dict[str, Any]:
    return {
        "filepath": StringProperty(
            name="File Path", subtype="FILE_PATH", options=compat.PATH_OPTIONS | {"SKIP_SAVE"}
        ),
        "filter_glob": StringProperty(default=f"*{suffix}", options={"HIDDEN"}),
    }


def _pose_count(settings: Any) -> int:
    return int(settings.pose_count)


def _set_pose_count(settings: Any, count: int) -> None:
    """The panel has one number of poses, for the limit and for Key Poses."""
    settings.pose_count = count


def _suit_handles(settings: Any, context: Any) -> None:
    """Fewest starts with free handles, and the others with aligned ones."""
    if settings.handles != "AUTO":
        settings.handles = "FREE" if settings.sync == "CHANNEL" else "ALIGNED"


def _goal(settings: Any) -> int:
    if method_of(settings).makes_bytes:
        return 1
    return 2 if settings.for_games and settings.method == "KEYS" else 0


def _set_goal(settings: Any, goal: int) -> None:
    if goal != _goal(settings):
        settings.method = "WAVELET" if goal == 1 else "KEYS"
        settings.for_games = goal == 2


class KinepackSettings(bpy.types.PropertyGroup):
    __annotations__ = compression_properties(set(), for_panel=True) | {
        "tolerance_mm": millimetre_field("tolerance", "Tolerance", _TOLERANCE),
        **automatic_length("shell", "Limb Radius", _LIMB_RADIUS, "Auto suits a human's build", 30),
        **automatic_length(
            "take_tolerance", "Point Tolerance", _POINT_TOLERANCE, "Auto uses Surface Detail", 5
        ),
        # Scripts and presets may choose the method through the goal. The panel does not show it.
        "goal": EnumProperty(
            name="Make",
            description="What you want to get",
            items=_GOAL_ITEMS,
            options=set(),
            get=_goal,
            set=_set_goal,
        ),
        "for_games": BoolProperty(options={"HIDDEN"}),
        "listed": IntProperty(  # A place in `bpy.data.actions`.
            name="Play",
            description="Click an action to play it",
            options={"HIDDEN"},
            get=lambda _: (
                -1
            ),  # Or the list would scroll away from the worst, to the one that plays.
            set=lambda _, index: listing.play(index),
        ),
        "quality": StringProperty(options={"HIDDEN"}),  # The last analysis, as JSON.
        "noise_strength": FloatProperty(
            name="Strength",
            description="How much noise Clean Up takes out. At 1 it is as much as was measured, "
            "and more also smooths small motion",
            default=1.0,
            min=0.0,
            soft_max=3.0,
            max=10.0,
            options=set(),
        ),
        "points": PointerProperty(
            name="Points",
            description="An object whose points change by frame",
            type=bpy.types.Object,
        ),
        "points_folder": StringProperty(
            name="Folder",
            description="A folder of PLY files, one for each frame",
            subtype="DIR_PATH",
            options=compat.PATH_OPTIONS,
        ),
        "take_path": StringProperty(
            name="Save As",
            description="A .kpk for the motion and the points. Empty writes none",
            options=compat.PATH_OPTIONS,
            subtype="FILE_PATH",
        ),
        "take_tolerance": FloatProperty(
            name="Point Tolerance",
            description=f"{_POINT_TOLERANCE}. Zero uses Surface Detail instead",
            min=0,
            step=0.1,
            precision=4,
            subtype="DISTANCE",
        ),
        "keep_room": BoolProperty(
            name="Keep Room",
            description="Do not take floor, walls and stray points out of the clouds",
        ),
        "residuals": FloatProperty(
            name="Surface Detail",
            description="How finely to store what the points do besides following the bones",
            default=25,
            min=0,
            max=100,
            precision=0,
            subtype="PERCENTAGE",
            options=set(),
        ),
        "pose_count": IntProperty(
            name="Poses", description="How many key poses to find", default=12, min=2, options=set()
        ),
    }


def method_of(chosen: Any) -> Any:
    return next(method for method in METHODS.values() if method.identifier == chosen.method)


def aim_of(chosen: Any, method: Method | None = None) -> str:
    """The chosen aim if the method has it, or else the nearest that it has."""
    aims = (method or method_of(chosen)).aims
    if not aims:
        return ""
    if chosen.aim == "POSES" and ("poses" in aims or "tolerance" in aims):
        return "POSES" if "poses" in aims else "PERCENT"
    if chosen.aim in ("PERCENT", "LENGTH") and "tolerance" in aims:
        return str(chosen.aim)
    return "KEEP" if "keep" in aims else "RATIO"


def can_preview(settings: Any) -> bool:
    by_tolerance = aim_of(settings) in ("PERCENT", "LENGTH")
    return by_tolerance and settings.method == "KEYS"


def attached_properties() -> list[tuple[Any, str, Any]]:
    """What the panel adds to Blender's own types."""
    on_bones = automatic_length(
        "kinepack_own_tolerance",
        "Bone Tolerance",
        "This bone's own tolerance, tighter or looser",
        "Auto uses the common one",
        1,
    )
    return [
        (bpy.types.Scene, "kinepack", PointerProperty(type=KinepackSettings)),
        *((bpy.types.PoseBone, name, field) for name, field in on_bones.items()),
    ]
