"""Draws what came of a compression: the figures, the notes, and the list of all actions."""

from typing import Any

import bpy

from ..tasks import listing, previews, records
from . import live_preview, overlay
from .operators import current_result
from .properties import can_preview
from .widgets import counted, figure, hint, jump_button, length_text, paragraph, size_text

MOST_NOTES = 8
_KEY_COUNTS = ("keys_before", "keys_after")


def why_stale(result: Any) -> str:
    """Why the figures of a result are no longer true, or ""."""
    if records.is_edited(result, quick=True):
        return "You have edited this result. Compress and Export now start from your edits"
    if records.original_is_edited(result, quick=True):
        return "You have edited the original since. Compress again to bring the edits in"
    return ""


def draw_result(layout: Any, context: Any, playing: Any, result: Any) -> None:
    report, stale = records.report_of(result), why_stale(result)
    from_edits = bool(result.kinepack.original.kinepack.original)
    if stale:
        paragraph(layout.box(), context, stale, "GREASEPENCIL")
    elif "max_error_mm" in report:
        column = layout.box().column(align=True)
        if from_edits:
            column.label(text="Made from your edits", icon="GREASEPENCIL")
        draw_figures(column, report)
        column.separator()
        bone, frame = report["worst_bone"], report["worst_frame"]
        jump_button(column, f"Worst: {bone}, frame {frame:g}", bone, frame)

    column = layout.column(align=True)
    row = column.row(align=True)
    sides = (
        ("ORIGINAL", "Your Edits" if from_edits else "Original", playing != result),
        ("RESULT", "Blocked" if records.is_blocking(result) else "Compressed", playing == result),
    )
    for show, text, plays in sides:
        row.operator("kinepack.toggle_original", text=text, depress=plays).show = show
    if not stale:
        column.operator("kinepack.toggle_overlay", icon="OVERLAY", depress=bool(overlay.shown()))
    if "file_bytes" in report and not stale:
        layout.operator("kinepack.save_kpk", icon="FILE_TICK")
    row = layout.row(align=True)
    row.operator("kinepack.apply", icon="CHECKMARK")
    row.operator("kinepack.revert", icon="LOOP_BACK")
    if not stale:
        draw_notes(layout, context, report.get("notes", []))


def draw_figures(layout: Any, report: dict[str, Any]) -> None:
    if "file_bytes" in report:
        figure(layout, "File size", size_text(report["file_bytes"]))
        figure(layout, "Smaller by", f"{report['ratio']:.1f} times")
    else:
        _draw_key_counts(layout, report)
    figure(layout, "Largest error", length_text(report["max_error_mm"]))
    figure(layout, "Average error", length_text(report["mean_error_mm"]))
    if slide := report.get("foot_slide_mm_s"):
        figure(layout, "Foot slide", f"{length_text(slide['result'])}/s")
        figure(layout, "If not pinned", f"{length_text(slide['without_cleanup'])}/s")
    if (passes := sum(map(len, report.get("passes", {}).values()))) > 1:
        figure(layout, "Passes", f"{passes}, together")


def _draw_key_counts(layout: Any, report: dict[str, Any]) -> None:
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


def draw_notes(layout: Any, context: Any, notes: list[str]) -> None:
    """They can be folded away, but their number stays on show."""
    if not notes:
        return
    header, body = layout.panel("kinepack_notes")
    header.label(text=counted(len(notes), "Note"), icon="ERROR", translate=False)
    if body:
        for note in notes[:MOST_NOTES]:
            paragraph(body, context, note, "DOT")
        if len(notes) > MOST_NOTES:
            body.operator("kinepack.show_notes", text=f"Read All {len(notes)}", icon="TEXT")


def draw_exported(layout: Any, context: Any) -> None:
    figures = records.parsed(context.window_manager.kinepack.exported)
    if not figures:
        return
    column = layout.box().column(align=True)
    figure(column, "File", figures["file"])
    figure(column, "Actions", f"{figures['clips']:,}")
    for name, prefix in (("Whole file", ""), ("Animation", "animation_")):
        before, after = (size_text(figures[prefix + when]) for when in ("before", "after"))
        figure(column, name, f"{before} → {after}")
    figure(column, "Largest error", length_text(figures["max_error_mm"]))
    draw_notes(layout, context, figures["notes"])


def draw_all_results(layout: Any, context: Any) -> None:
    results = records.latest_results()
    settings, rows = context.scene.kinepack, min(len(results), 6)
    reports = [report for report in map(records.report_of, results) if "keys_after" in report]
    if reports:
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
        icon = "ERROR" if report.get("notes") else "ACTION"
        if found and found[1] == result:
            icon = "PLAY"
        row.label(text=records.original_of(result).name, icon=icon, translate=False)
        stale = why_stale(result) or "max_error_mm" not in report
        row.label(text="Edited" if stale else length_text(report["max_error_mm"]))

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

    def invoke(self, context: Any, event: Any) -> Any:
        return context.window_manager.invoke_popup(self, width=700)

    def draw(self, context: Any) -> None:
        found, layout = current_result(context), self.layout
        report = records.report_of(found[1]) if found else {}
        if context.scene.kinepack.goal == "GAME":
            report = records.parsed(context.window_manager.kinepack.exported)
        for note in report.get("notes", ()):
            paragraph(layout, context, note, "DOT", width=700)

    def execute(self, context: Any) -> Any:
        return {"FINISHED"}
