"""Draws what came of a compression: the figures, the notes, and the list of all actions."""

from typing import Any

import bpy
from bpy.props import BoolProperty

from ..scene.bindings import Binding
from ..tasks import listing, previews, records
from . import live_preview, measuring, overlay
from .operators import current_result
from .properties import can_preview
from .widgets import counted, figure, hint, jump_button, length_text, paragraph, size_text

MOST_NOTES = 8
_KEY_COUNTS = ("keys_before", "keys_after")
_MEASURED_AGAIN = (
    "keys_after", "max_error_mm", "mean_error_mm", "worst_bone", "worst_frame", "worst_bones",
)  # fmt: skip
_STILL_TRUE = ("keys_before", "tolerance_mm")
_RESULT_NAMES = {records.BLOCKING: "Blocked", records.CLEANING: "Cleaned"}


def why_stale(result: Any) -> str:
    """Why the figures that a result has stored are no longer true, or ""."""
    if records.original_is_edited(result, quick=True):
        return "The original was edited. Compress again to bring that in"
    if records.is_edited(result, quick=True):
        return "You have edited this result"
    return ""


def true_figures(result: Any) -> dict[str, Any]:
    """The figures of a result as it is now. After an edit there are none until it is measured."""
    stored = records.report_of(result)
    if not why_stale(result):
        return stored
    measurement = measuring.known(result)
    if not (measurement and measurement.comparison):
        return {}
    measured = measurement.comparison.figures
    if _is_cleaning(result):
        return {"moved_mm": measured["max_error_mm"]}
    figures = {name: measured[name] for name in _MEASURED_AGAIN}
    return figures | {name: stored[name] for name in _STILL_TRUE if name in stored}


def _holds(report: dict[str, Any]) -> bool:
    return bool(report["max_error_mm"] <= report.get("tolerance_mm", -1))


def _is_cleaning(result: Any) -> bool:
    return records.report_of(result).get("method") == records.CLEANING


def draw_result(layout: Any, context: Any, binding: Binding, result: Any) -> None:
    """Draw a result's figures, and the buttons that compare it, mend it and finish with it."""
    box = layout.box()
    if stale := why_stale(result):
        paragraph(box, context, stale, "GREASEPENCIL")
        measurement = measuring.ask(binding.object)
        if measurement is None:
            box.label(text="Measuring...", icon="TIME")
        elif measurement.problem:
            paragraph(box, context, measurement.problem, "ERROR")
    figures = true_figures(result)
    draw_figures(box.column(align=True), figures)
    if stale and "tolerance_mm" in figures and not _holds(figures):
        hint(box, "Compress again to hold the tolerance")

    column = layout.column(align=True)
    row = column.row(align=True)
    plays = binding.action == result
    kind = _RESULT_NAMES.get(records.report_of(result).get("method", ""), "Compressed")
    for show, text, is_on in (("ORIGINAL", "Original", not plays), ("RESULT", kind, plays)):
        row.operator("kinepack.toggle_original", text=text, depress=is_on).show = show
    row = column.row(align=True)
    row.operator("kinepack.toggle_overlay", icon="OVERLAY", depress=bool(overlay.shown()))
    if not _is_cleaning(result):
        row.operator("kinepack.refit", icon="IPO_BEZIER")
    if "file_bytes" in figures:
        layout.operator("kinepack.save_kpk", icon="FILE_TICK")
    row = layout.row(align=True)
    row.operator("kinepack.apply", icon="CHECKMARK")
    row.operator("kinepack.revert", icon="LOOP_BACK")
    draw_notes(layout, context, records.report_of(result).get("notes", []))


def draw_figures(layout: Any, report: dict[str, Any]) -> None:
    """Draw whichever figures a report has."""
    if "moved_mm" in report:
        figure(layout, "Largest change", length_text(report["moved_mm"]))
    if "max_error_mm" not in report:
        return
    if "file_bytes" in report:
        figure(layout, "File size", size_text(report["file_bytes"]))
        figure(layout, "Smaller by", f"{report['ratio']:.1f} times")
    else:
        _draw_key_counts(layout, report)
    icon = "CHECKMARK" if _holds(report) else "NONE"
    figure(layout, "Largest error", length_text(report["max_error_mm"]), icon)
    figure(layout, "Average error", length_text(report["mean_error_mm"]))
    if slide := report.get("foot_slide_mm_s"):
        figure(layout, "Foot slide", f"{length_text(slide['result'])}/s")
        figure(layout, "If not pinned", f"{length_text(slide['without_cleanup'])}/s")
    if (passes := sum(map(len, report.get("passes", {}).values()))) > 1:
        figure(layout, "Passes", f"{passes}, together")
    layout.separator()
    bone, frame = report["worst_bone"], report["worst_frame"]
    jump_button(layout, f"Worst: {bone}, frame {frame:g}", bone, frame)


def draw_worst_bones(layout: Any, result: Any) -> None:
    """Draw a button for each of the bones that are farthest off."""
    column = layout.column(align=True)
    for bone, error, frame in true_figures(result).get("worst_bones", ()):
        jump_button(column, f"{bone}: {length_text(error)}, frame {frame}", bone, frame)


def _draw_key_counts(layout: Any, report: dict[str, Any]) -> None:
    if "keys_before" not in report:  # A small file that has been edited is only keys now.
        figure(layout, "Keys", f"{report['keys_after']:,}")
        return
    share = report["keys_after"] / max(report["keys_before"], 1)
    figure(layout, "Keys before", f"{report['keys_before']:,}")
    figure(layout, "Keys after", f"{report['keys_after']:,}  ({share:.1%})")
    if "keyed_frames" in report:
        figure(layout, "Frames keyed", f"{report['keyed_frames']:,} of {report['frames']:,}")
        figure(layout, "Busiest row", f"{report['busiest_row']}: {report['busiest_row_frames']:,}")


def draw_preview(layout: Any, context: Any) -> None:
    state = context.window_manager.kinepack
    if state.preview_note:
        paragraph(layout.box(), context, state.preview_note, "ERROR")
    elif state.preview and can_preview(context.scene.kinepack):
        shown = previews.all_previews()
        report = records.report_of(shown[0]) if shown else {}
        column = layout.box().column(align=True)
        if live_preview.is_working() or not report:
            column.label(text="Preview: updating...", icon="TIME")
        else:
            column.label(text="Preview, not checked", icon="HIDE_OFF")
        if report:
            _draw_key_counts(column, report)
            figure(column, "Largest error", length_text(report["max_error_mm"]))
            over = report["max_error_mm"] > report["tolerance_mm"]
            hint(column, "Compress holds the tolerance" if over else "")


def draw_notes(layout: Any, context: Any, notes: list[str], of_export: bool = False) -> None:
    """Draw notes so that they can be folded away while their number stays on show."""
    if not notes:
        return
    header, body = layout.panel("kinepack_export_notes" if of_export else "kinepack_notes")
    header.label(text=counted(len(notes), "Note"), icon="INFO", translate=False)
    if body:
        for note in notes[:MOST_NOTES]:
            paragraph(body, context, note, "DOT")
        if len(notes) > MOST_NOTES:
            text = f"Read All {len(notes)}"
            body.operator("kinepack.show_notes", text=text, icon="TEXT").of_export = of_export


def draw_exported(layout: Any, context: Any) -> None:
    figures = records.parsed(context.window_manager.kinepack.exported)
    if not figures:
        return
    column = layout.box().column(align=True)
    figure(column, "File", figures["file"])
    figure(column, "Actions", f"{figures['clips']:,}")
    for name, prefix in (("Whole file", ""), ("Animation", "animation_")):
        before, after = (size_text(figures[prefix + when]) for when in ("before", "after"))
        if not prefix or figures["animation_after"] != figures["after"]:
            figure(column, name, f"{before} → {after}")
    figure(column, "Largest error", length_text(figures["max_error_mm"]))
    draw_notes(layout, context, figures["notes"], of_export=True)


def draw_all_results(layout: Any, context: Any) -> None:
    results = records.latest_results()
    settings, rows = context.scene.kinepack, min(len(results), 6)
    figures = list(map(true_figures, results))
    reports = [report for report in figures if "keys_before" in report]
    if reports and all(figures):
        before, after = (sum(report[name] for report in reports) for name in _KEY_COUNTS)
        layout.label(text=f"{before:,} keys became {after:,}", translate=False)
    layout.template_list(
        "KINEPACK_UL_results", "", bpy.data, "actions", settings, "listed", rows=rows
    )
    row = layout.row(align=True)
    row.operator("kinepack.apply", text="Apply All", icon="CHECKMARK").scope = "FILE"
    row.operator("kinepack.revert", text="Revert All", icon="LOOP_BACK").scope = "FILE"


class KINEPACK_UL_results(bpy.types.UIList):
    """The latest result of each action, the one with the largest error first."""

    def draw_item(  # type: ignore[override]
        self,
        context: Any,
        layout: Any,
        data: Any,
        result: Any,
        icon: Any,
        active_data: Any,
        active_property: Any,
    ) -> None:
        report, row = records.report_of(result), layout.split(factor=0.68)
        found = current_result(context)
        icon = "INFO" if report.get("notes") else "ACTION"
        if found and found[1] == result:
            icon = "PLAY"
        row.label(text=records.original_of(result).name, icon=icon, translate=False)
        if (error := true_figures(result).get("max_error_mm")) is not None:
            row.label(text=length_text(error))
        else:
            row.label(text="Edited" if why_stale(result) else "Cleaned")

    def filter_items(self, context: Any, data: Any, name: Any) -> Any:
        actions, wanted = list(getattr(data, name)), self.filter_name.lower()
        ranks = {result: rank for rank, result in enumerate(listing.worst_first())}
        shown = [action in ranks and wanted in action.name.lower() for action in actions]
        others = iter(range(len(ranks), len(actions)))
        order = [ranks[action] if action in ranks else next(others) for action in actions]
        return [self.bitflag_filter_item if each else 0 for each in shown], order


class KINEPACK_OT_show_notes(bpy.types.Operator):
    bl_idname = "kinepack.show_notes"
    bl_label = "Kinepack's Notes"
    bl_description = "Show every note"
    bl_options = {"INTERNAL"}
    __annotations__ = {"of_export": BoolProperty(options={"HIDDEN", "SKIP_SAVE"})}

    def invoke(self, context: Any, event: Any) -> Any:
        return context.window_manager.invoke_popup(self, width=700)

    def draw(self, context: Any) -> None:
        found, layout = current_result(context), self.layout
        report = records.report_of(found[1]) if found else {}
        if self.properties.of_export:
            report = records.parsed(context.window_manager.kinepack.exported)
        for note in report.get("notes", ()):
            paragraph(layout, context, note, "DOT", width=700)

    def execute(self, context: Any) -> Any:
        return {"FINISHED"}
