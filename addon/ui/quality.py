"""The Capture Quality panel: Analyze, what it found, and Clean Up."""

import json
from typing import Any

import bpy
from bpy.props import BoolProperty, IntProperty, StringProperty

from ...core.cleanup.method import CleanupSteps
from ...core.jobs import Job
from ..scene.bindings import Binding, active_binding
from ..scene.clips import metres_per_unit
from ..tasks import cleaning, records
from ..tasks.results import put_in_place
from .operators import OnBinding
from .running import JobOperator
from .widgets import counted, figure, jump_button, length_text, paragraph

MOST_GLITCHES = 12  # The largest are kept for the panel.
STEPS = {
    "glitches": "Mend pops, flips, frozen frames and a T-pose",
    "feet": "Hold planted feet still",
    "denoise": "Take out jitter, and keep impacts sharp",
}


def findings(context: Any) -> dict[str, Any]:
    """The last analysis, if it is of the active take's original."""
    binding, found = active_binding(context.object), records.parsed(context.scene.kinepack.quality)
    return (
        found if binding and found.get("name") == records.original_of(binding.action).name else {}
    )


class KINEPACK_OT_analyze(OnBinding, JobOperator, bpy.types.Operator):
    bl_idname = "kinepack.analyze"
    bl_label = "Analyze"
    bl_description = "Measure the action's noise, foot slide and gait, and list its glitches"
    bl_options = {"UNDO"}

    def start(self, context: Any) -> tuple[Job[Any], list[Any]]:
        binding = _playing(context)
        return cleaning.analyse_binding(binding, context.scene), [binding.object, binding.action]

    def finish(self, context: Any, figures: dict[str, Any]) -> None:
        _show(context, figures)


def _playing(context: Any) -> Binding:
    playing = active_binding(context.object)
    assert playing is not None
    return playing


def _show(context: Any, figures: dict[str, Any]) -> None:
    glitches = sorted(figures["glitches"], key=lambda glitch: -glitch["size_mm"])
    shown = sorted(glitches[:MOST_GLITCHES], key=lambda glitch: glitch["frame"])
    figures = figures | {"glitches": shown, "glitch_count": len(glitches)}
    context.scene.kinepack.quality = json.dumps(figures)


class KINEPACK_OT_clean(OnBinding, JobOperator, bpy.types.Operator):
    bl_idname = "kinepack.clean"
    bl_label = "Clean Up"
    bl_description = "Take the capture's faults out. The original is kept until you click Apply"
    bl_options = {"UNDO"}
    __annotations__ = {
        "glitches": BoolProperty(
            name="Glitches", description=STEPS["glitches"], default=True, options={"SKIP_SAVE"}
        ),
        "feet": BoolProperty(
            name="Feet", description=STEPS["feet"], default=True, options={"SKIP_SAVE"}
        ),
        "denoise": BoolProperty(name="Noise", description=STEPS["denoise"], options={"SKIP_SAVE"}),
        "frame": IntProperty(
            name="Frame", description="Mend only the glitches on this frame", options={"SKIP_SAVE"}
        ),
        "bone": StringProperty(
            name="Bone", description="Mend only the glitches of this bone", options={"SKIP_SAVE"}
        ),
    }

    @classmethod
    def description(cls, context: Any, properties: Any) -> str:
        if properties.is_property_set("frame"):
            return "Mend this glitch alone. The original is kept until you click Apply"
        steps = [text for name, text in STEPS.items() if getattr(properties, name)]
        return ". ".join([*steps, "The original is kept until you click Apply"])

    def start(self, context: Any) -> tuple[Job[Any], list[Any]]:
        given, binding = self.properties, _playing(context)
        frames = [given.frame] if given.is_property_set("frame") else None
        chooses = frames is not None or bool(given.bone)
        steps = CleanupSteps(
            glitches=given.glitches,
            feet=given.feet and (given.is_property_set("feet") or not chooses),
            denoise=given.denoise,
            frames=frames,
            bone=given.bone or None,
        )
        job = cleaning.clean_binding(binding, context.scene, steps, then_analyse=True)
        return job, [binding.object, binding.action]

    def finish(self, context: Any, outcome: cleaning.CleanedAction) -> None:
        report = outcome.cleaned.report
        figures = outcome.figures | {"cleaned": report.lines(), "cleanup": report.as_dict()}
        if outcome.draft:
            put_in_place([outcome.draft])
            context.view_layer.update()
            self.report({"INFO"}, ". ".join(report.lines()))
        else:
            self.report({"INFO"}, "There was nothing to clean up")
        for note in report.notes:
            self.report({"WARNING"}, note)
        _show(context, figures)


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


def draw_quality(layout: Any, context: Any) -> None:
    layout.operator("kinepack.analyze")
    found = findings(context)
    if found:
        _draw_figures(layout, context, found)
        _draw_glitches(layout, found)
    column = layout.column(align=True)
    column.operator("kinepack.clean", icon="BRUSH_DATA")
    row = column.row(align=True)
    for step, text in (("glitches", "Glitches"), ("feet", "Feet"), ("denoise", "Noise")):
        button = row.operator("kinepack.clean", text=text)
        for name in STEPS:
            setattr(button, name, name == step)
    for line in found.get("cleaned", ()):
        paragraph(layout, context, line, icon="CHECKMARK")
    for note in found.get("cleanup", {}).get("notes", ()):
        paragraph(layout, context, note)


def _draw_figures(layout: Any, context: Any, found: dict[str, Any]) -> None:
    column = layout.box().column(align=True)
    if found["noise_mm"] is not None:
        figure(column, "Noise", length_text(found["noise_mm"]))
    if found["foot_slide_mm_s"] is not None:
        figure(column, "Foot slide", f"{length_text(found['foot_slide_mm_s'])}/s")
    figure(column, "Steps", f"{found['steps']:,}")
    if found["entropy"] is not None:
        figure(column, "Steps alike", f"{found['explained_variance']:.1%}")
        figure(column, "Step variety", f"{found['entropy']:.2f} bits")
    figure(column, "Glitches", f"{found['glitch_count']:,}")
    if found["entropy"] is not None:  # The notes are about the two measures of gait.
        for note in found["notes"]:
            paragraph(layout, context, note)
    if suggested := found["suggested_tolerance_mm"]:
        text = f"Use Tolerance of {length_text(suggested)}"
        layout.operator("kinepack.use_suggested_tolerance", text=text)


def _draw_glitches(layout: Any, found: dict[str, Any]) -> None:
    column = layout.column(align=True)
    for glitch in found["glitches"]:
        row, bone, frame = column.row(align=True), glitch["bone"], glitch["frame"]
        jump_button(row, f"{glitch['kind'].capitalize()}, frame {frame}: {bone}", bone, frame)
        button = row.operator("kinepack.clean", text="", icon="BRUSH_DATA")
        button.frame, button.bone = frame, bone
    if hidden := found["glitch_count"] - len(found["glitches"]):
        column.label(text=f"and {counted(hidden, 'smaller one')}", icon="BLANK1")
