"""The Analyze button, and what it found."""

import json
from typing import Any

import bpy

from ...core.jobs import Job
from ...core.quality.analysis import analyse, pool
from ...core.settings import Settings
from ..scene.bindings import Binding, active_take
from ..scene.characters import read_character
from ..scene.clips import metres_per_unit, read_source
from ..scene.evaluator import restore_scene
from ..tasks import records
from .operators import OnBinding
from .running import JobOperator

MOST_GLITCHES = 12  # The largest are kept for the panel.


def findings(context: Any) -> dict[str, Any]:
    """The last analysis, if it is of the active take's original."""
    take, found = active_take(context.object), records.parsed(context.scene.kinepack.quality)
    return found if take and found.get("name") == records.original_of(take.action).name else {}


class KINEPACK_OT_analyze(OnBinding, JobOperator, bpy.types.Operator):
    bl_idname = "kinepack.analyze"
    bl_label = "Analyze"
    bl_description = "Measure the original's noise, foot slide and gait, and list its glitches"
    bl_options = {"UNDO"}

    def start(self, context: Any) -> tuple[Job[Any], list[Any]]:
        playing = active_take(context.object)
        assert playing is not None
        take = records.from_original(playing)
        return _analyse(take, context.scene), [take.object, take.action]

    def finish(self, context: Any, figures: dict[str, Any]) -> None:
        glitches = sorted(figures["glitches"], key=lambda glitch: -glitch["size_mm"])
        shown = sorted(glitches[:MOST_GLITCHES], key=lambda glitch: glitch["frame"])
        figures |= {"glitches": shown, "glitch_count": len(glitches)}
        context.scene.kinepack.quality = json.dumps(figures)


def _analyse(take: Binding, scene: Any) -> Job[dict[str, Any]]:
    try:
        source = yield from read_source(take, scene)
        analysis = yield from analyse(source.clip, read_character(source, scene, Settings(), {}))
    finally:
        restore_scene()
    return pool(take.action.name, [analysis]).figures


class KINEPACK_OT_use_suggested_tolerance(bpy.types.Operator):
    bl_idname = "kinepack.use_suggested_tolerance"
    bl_label = "Use Suggested Tolerance"
    bl_description = "Set the tolerance to this. Below it, keys would be spent on noise"
    bl_options = {"UNDO"}

    @classmethod
    def poll(cls, context: Any) -> bool:
        return bool(findings(context).get("suggested_tolerance_mm"))

    def execute(self, context: Any) -> Any:
        settings, metres = (
            context.scene.kinepack,
            findings(context)["suggested_tolerance_mm"] / 1000,
        )
        settings.aim, settings.tolerance = "LENGTH", metres / metres_per_unit(context.scene)
        return {"FINISHED"}
