"""A bone's own tolerance, which is kept as a custom property of the pose bone."""

from dataclasses import replace
from typing import Any

from bpy.props import FloatProperty

from ...core.settings import Settings
from .clips import Source

BONE_TOLERANCE = "kinepack_tolerance"  # In scene units.


def bone_tolerance(pose_bone: Any) -> float:
    """The bone's own tolerance, or zero if it has none."""
    value = pose_bone.get(BONE_TOLERANCE, 0.0)
    return float(value) if isinstance(value, float | int) else 0.0


def _set_bone_tolerance(pose_bone: Any, length: float) -> None:
    if length > 0:
        pose_bone[BONE_TOLERANCE] = length
    elif BONE_TOLERANCE in pose_bone:
        del pose_bone[BONE_TOLERANCE]


def tolerance_property() -> Any:
    """The field for it. A library override remembers this field, and not a new custom property."""
    return FloatProperty(
        name="Bone Tolerance",
        description="This bone's own tolerance, tighter or looser. Zero uses the common one",
        subtype="DISTANCE",
        min=0,
        precision=4,
        step=0.01,
        options=set(),
        override={"LIBRARY_OVERRIDABLE"},
        get=bone_tolerance,
        set=_set_bone_tolerance,
    )


def with_bone_tolerances(settings: Settings, source: Source) -> Settings:
    """Add the tolerances that bones have. They come first, so that those in the settings win."""
    pose = source.binding.object.pose
    stored = {
        bone.name: bone_tolerance(bone) * source.clip.metres_per_unit
        for bone in (pose.bones if pose else ())
        if bone_tolerance(bone) > 0 and bone.name not in settings.bones
    }
    return replace(settings, bones={**stored, **settings.bones})
