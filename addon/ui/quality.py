"""The Clean Up panel: Analyze, what it found, and the operators that clean."""

from typing import Any

import bpy
from bpy.props import BoolProperty, FloatProperty, IntProperty, StringProperty

from ...core.cleanup.steps import MAX_STRENGTH, CleanupSteps
from ...core.errors import SettingsError
from ...core.jobs import Job
from ...core.quality.limbs import ContactMark
from ..scene import compat
from ..scene.bindings import Binding, active_binding
from ..scene.clips import metres_per_unit
from ..tasks import cleaning
from ..tasks.results import put_in_place
from . import contact_bars
from .findings import findings, store_findings
from .operators import OnBinding
from .running import JobOperator, redraw
from .widgets import counted, figure, jump_button, length_text, paragraph

ONE_CALL: Any = {"SKIP_SAVE"}
STEPS = {
    "glitches": "Mend pops, flips, frozen frames and a T-pose",
    "feet": "Hold planted feet still",
    "denoise": "Take out jitter, and keep impacts sharp",
}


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
    store_findings(context, figures)
    if figures["clips"][0]["contacts"] and not bpy.app.background:
        contact_bars.show()


class _Cleaning(OnBinding, JobOperator):
    """For the operators that run some steps of Clean Up on the active action."""

    def steps(self, context: Any, binding: Binding) -> CleanupSteps:
        raise NotImplementedError

    def start(self, context: Any) -> tuple[Job[Any], list[Any]]:
        binding = _playing(context)
        steps = self.steps(context, binding)
        job = cleaning.clean_binding(binding, context.scene, steps, then_analyse=True)
        return job, [binding.object, binding.action]

    def finish(self, context: Any, outcome: cleaning.CleanedAction) -> None:
        report = outcome.cleaned.report
        figures = outcome.figures | {"cleaned": report.lines(), "cleanup": report.as_dict()}
        cleaning.store_marks(outcome)
        if outcome.draft:
            put_in_place([outcome.draft])
            context.view_layer.update()
            self.report({"INFO"}, ". ".join(report.lines()))
        else:
            self.report({"INFO"}, "There was nothing to clean up")
        for note in report.notes:
            self.report({"WARNING"}, note)
        _show(context, figures)


class KINEPACK_OT_clean(_Cleaning, bpy.types.Operator):
    bl_idname = "kinepack.clean"
    bl_label = "Clean Up"
    bl_description = "Take the capture's faults out. The original is kept until you click Apply"
    bl_options = {"UNDO"}
    __annotations__ = {
        "glitches": BoolProperty(
            name="Glitches", description=STEPS["glitches"], default=True, options=ONE_CALL
        ),
        "feet": BoolProperty(
            name="Feet", description=STEPS["feet"], default=True, options=ONE_CALL
        ),
        "denoise": BoolProperty(name="Noise", description=STEPS["denoise"], options=ONE_CALL),
        "frame": IntProperty(
            name="Frame", description="Mend only the glitches on this frame", options=ONE_CALL
        ),
        "bone": StringProperty(
            name="Bone", description="Mend only the glitches of this bone", options=ONE_CALL
        ),
        "strength": FloatProperty(
            name="Strength", default=1, min=0, max=MAX_STRENGTH, options=ONE_CALL
        ),
        "only_selected": BoolProperty(name="Selected Bones", options=ONE_CALL),
        "use_frame_range": BoolProperty(name="Frame Range", options=ONE_CALL),
        "frame_start": IntProperty(name="First Frame", options=ONE_CALL),
        "frame_end": IntProperty(name="Last Frame", options=ONE_CALL),
    }

    @classmethod
    def description(cls, context: Any, properties: Any) -> str:
        if properties.is_property_set("frame"):
            return "Mend this glitch alone. The original is kept until you click Apply"
        steps = [text for name, text in STEPS.items() if getattr(properties, name)]
        return ". ".join([*steps, "The original is kept until you click Apply"])

    def steps(self, context: Any, binding: Binding) -> CleanupSteps:
        """A click takes from the panel what was not given, except where one glitch is chosen."""
        given, panel = self.properties, context.scene.kinepack
        frames = [given.frame] if given.is_property_set("frame") else None
        chooses = frames is not None or bool(given.bone)
        follows_panel = compat.is_click(self) and not chooses

        def option(name: str, in_panel: str = "") -> Any:
            if given.is_property_set(name) or not follows_panel:
                return getattr(given, name)
            return getattr(panel, in_panel or name)

        frame_range = (option("frame_start"), option("frame_end"))
        has_range = given.is_property_set("frame_start") or given.is_property_set("frame_end")
        return CleanupSteps(
            glitches=given.glitches,
            feet=given.feet and (given.is_property_set("feet") or not chooses),
            denoise=given.denoise or given.is_property_set("strength"),
            strength=option("strength", "noise_strength"),
            frames=frames,
            bone=given.bone or None,
            only_bones=_selected_bones(binding) if option("only_selected") else None,
            frame_range=frame_range if option("use_frame_range") or has_range else None,
        )


def _selected_bones(binding: Binding) -> list[str] | None:
    if not binding.is_rig:
        return None
    names = [bone.name for bone in binding.object.pose.bones if compat.is_selected(bone)]
    if not names:
        raise SettingsError("Selected Bones is on, but no bone is selected")
    return names


class _Marking(_Cleaning):
    """For the operators that overrule a foot's contacts on a range of frames."""

    plants: bool

    def steps(self, context: Any, binding: Binding) -> CleanupSteps:
        active = binding.object.data.bones.active if binding.is_rig else None
        bone = self.properties.bone or (active.name if active else "")
        if not bone:
            raise SettingsError("Select the foot, or its IK control")
        first, last = self._frames(context, bone)
        mark = ContactMark(bone, first, last, self.plants)
        return CleanupSteps(glitches=False, marks=[mark], only_last_mark=True)

    def _frames(self, context: Any, bone: str) -> tuple[int, int]:
        """Take the range that was given, or the panel's, or the timeline's preview range."""
        given, scene = self.properties, context.scene
        if given.is_property_set("frame_start") or given.is_property_set("frame_end"):
            return given.frame_start, given.frame_end
        if scene.kinepack.use_frame_range:
            return scene.kinepack.frame_start, scene.kinepack.frame_end
        if scene.use_preview_range:
            return scene.frame_preview_start, scene.frame_preview_end
        for first, last in contact_bars.by_foot(findings(context).get("contacts", [])).get(
            bone, ()
        ):
            if first <= scene.frame_current <= last:
                return first, last
        raise SettingsError(
            "Choose the frames: press P in the Timeline, or turn on Frame Range, "
            "or move the playhead into a contact"
        )


def _mark_properties() -> dict[str, Any]:
    return {
        "bone": StringProperty(
            name="Foot", description="By default the active bone", options=ONE_CALL
        ),
        "frame_start": IntProperty(name="First Frame", options=ONE_CALL),
        "frame_end": IntProperty(name="Last Frame", options=ONE_CALL),
    }


class KINEPACK_OT_plant_foot(_Marking, bpy.types.Operator):
    bl_idname = "kinepack.plant_foot"
    bl_label = "Plant Foot"
    bl_description = "Hold this foot still during the Frame Range, or the Timeline's preview range"
    bl_options = {"UNDO"}
    __annotations__ = _mark_properties()
    plants = True


class KINEPACK_OT_free_foot(_Marking, bpy.types.Operator):
    bl_idname = "kinepack.free_foot"
    bl_label = "Free Foot"
    bl_description = (
        "Give this foot its captured motion back, and never hold it there: during the Frame Range, "
        "the Timeline's preview range, or the contact under the playhead"
    )
    bl_options = {"UNDO"}
    __annotations__ = _mark_properties()
    plants = False


class KINEPACK_OT_show_contacts(bpy.types.Operator):
    bl_idname = "kinepack.show_contacts"
    bl_label = "Show Contacts"
    bl_description = "Show in the Timeline when each foot is planted"

    def execute(self, context: Any) -> Any:
        if contact_bars.is_shown():
            contact_bars.hide()
        else:
            contact_bars.show()
        redraw(context)
        return {"FINISHED"}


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
    column.prop(context.scene.kinepack, "noise_strength", text="Noise Strength")
    _draw_aim(layout, context)
    _draw_feet(layout, found)
    for line in found.get("cleaned", ()):
        paragraph(layout, context, line, icon="CHECKMARK")
    for note in found.get("cleanup", {}).get("notes", ()):
        paragraph(layout, context, note)


def _draw_aim(layout: Any, context: Any) -> None:
    """Say what limits a click, since those options are in another section of the panel."""
    panel = context.scene.kinepack
    limits = ["the selected bones"] if panel.only_selected else []
    if panel.use_frame_range:
        limits.append(f"frames {panel.frame_start} to {panel.frame_end}")
    if limits:
        paragraph(layout, context, f"Only {', on '.join(limits)}", icon="FILTER")


def _draw_feet(layout: Any, found: dict[str, Any]) -> None:
    feet = contact_bars.by_foot(found.get("contacts", []))
    if not feet:
        return
    column = layout.column(align=True)
    column.operator("kinepack.show_contacts", icon="TIME", depress=contact_bars.is_shown())
    for foot in feet:
        row = column.split(factor=0.42, align=True)
        row.label(text=foot, translate=False)
        row.operator("kinepack.plant_foot", text="Plant").bone = foot
        row.operator("kinepack.free_foot", text="Free").bone = foot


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
