"""Draws a comparison: a ghost of the original, bones coloured by error, and error over time."""

from typing import Any

import blf
import bpy
import gpu
import numpy as np
from bpy.app.handlers import persistent
from gpu_extras.batch import batch_for_shader

from ...core.arrays import Floats
from ..tasks.checksums import curves_checksum
from ..tasks.comparison import Comparison

GHOST = (0.85, 0.9, 1.0, 0.45)
# From no error to the limit. Blue, yellow, red stays readable without red-green vision.
_RAMP = np.array([(0.15, 0.45, 0.95), (0.2, 0.75, 0.75), (0.98, 0.85, 0.2), (0.95, 0.25, 0.15)])
_RAMP_ERRORS = (0, 0.4, 0.75, 1)
STRIP_HEIGHT, MARGIN = 36, 20  # Pixels, before the interface's scale.

_comparison: list[Comparison] = []
_handles: list[tuple[Any, Any]] = []


def shown() -> Comparison | None:
    """None too once its result is gone or edited, since it would no longer be true."""
    for comparison in _comparison:
        result = bpy.data.actions.get(comparison.result_name)
        if result and curves_checksum(result, quick=True) == comparison.result_checksum:
            return comparison
    return None


def show(comparison: Comparison) -> None:
    hide()
    _comparison.append(comparison)
    for space, draw, kind in (
        (bpy.types.SpaceView3D, _draw_skeletons, "POST_VIEW"),
        (bpy.types.SpaceView3D, _draw_strip, "POST_PIXEL"),
        (bpy.types.SpaceDopeSheetEditor, _draw_strip, "POST_PIXEL"),
        (bpy.types.SpaceGraphEditor, _draw_strip, "POST_PIXEL"),
    ):
        _handles.append((space, space.draw_handler_add(draw, (), "WINDOW", kind)))


@persistent
def hide(*_: Any) -> None:
    _comparison.clear()
    while _handles:
        space, handle = _handles.pop()
        space.draw_handler_remove(handle, "WINDOW")


def _context() -> Any:
    return bpy.context


def colours(relative_errors: Floats) -> Floats:
    """(n, 4)."""
    rgb = [np.interp(relative_errors, _RAMP_ERRORS, channel) for channel in _RAMP.T]
    return np.stack([*rgb, np.ones(len(relative_errors))], axis=1)


def _current() -> tuple[Comparison, int, Any] | None:
    """The comparison, the index of the current frame in it, and the rig's animation data."""
    comparison, context = shown(), _context()
    obj = context.scene.objects.get(comparison.object_name) if comparison else None
    if not (comparison and obj):
        return None
    frame, data = context.scene.frame_current, obj.animation_data
    frame = data.nla_tweak_strip_time_to_scene(frame, invert=True) if data else frame
    index = min(max(round(frame) - comparison.first_frame, 0), len(comparison.relative_errors) - 1)
    return comparison, index, data


def _draw(shader_name: Any, kind: Any, positions: Any, tints: Any, width: float = 0) -> None:
    shader = gpu.shader.from_builtin(shader_name)
    if width:
        shader.uniform_float("viewportSize", gpu.state.viewport_get()[2:])
        shader.uniform_float("lineWidth", width * _context().preferences.system.ui_scale)
    tints = np.broadcast_to(tints, (len(positions), 4))
    content = {"pos": np.asarray(positions).tolist(), "color": tints.tolist()}
    gpu.state.blend_set("ALPHA")
    batch_for_shader(shader, kind, content).draw(shader)
    gpu.state.blend_set("NONE")


def _draw_skeletons() -> None:
    current = _current()
    if not current or not _context().space_data.overlay.show_overlays:
        return
    comparison, frame, _ = current
    ends = comparison.sticks.ravel()
    if not len(ends):
        return
    relative_errors = comparison.relative_errors[
        frame, comparison.joint_nodes[comparison.sticks[:, 0]]
    ]
    gpu.state.depth_test_set("NONE")
    _draw("POLYLINE_SMOOTH_COLOR", "LINES", comparison.original[frame, ends], GHOST, 9)
    tints = np.repeat(colours(relative_errors), 2, axis=0)
    _draw("POLYLINE_SMOOTH_COLOR", "LINES", comparison.result[frame, ends], tints, 3.5)


def _boxes(left: Any, right: Any, bottom: float, top: Any, tints: Any) -> None:
    left, right, low, high = np.broadcast_arrays(np.atleast_1d(left), right, bottom, top)
    corners = [(left, low), (right, low), (right, high), (left, low), (right, high), (left, high)]
    flat = np.array(corners, float).transpose(2, 0, 1).reshape(-1, 2)
    tints = np.repeat(np.broadcast_to(tints, (len(left), 4)), 6, axis=0)
    _draw("SMOOTH_COLOR", "TRIS", np.pad(flat, ((0, 0), (0, 1))), tints)


def _draw_strip() -> None:
    current, context = _current(), _context()
    in_viewport = context.area.type == "VIEW_3D"
    if not current or (in_viewport and not context.space_data.overlay.show_overlays):
        return
    comparison, frame, data = current
    scale, count = context.preferences.system.ui_scale, len(comparison.relative_errors)
    bottom, height = MARGIN * scale, STRIP_HEIGHT * scale
    if in_viewport:
        covered = {region.type: region.width for region in context.area.regions}
        overlap = context.preferences.system.use_region_overlap
        left = MARGIN * scale + overlap * covered.get("TOOLS", 0)
        right = context.region.width - MARGIN * scale - overlap * covered.get("UI", 0)
    else:  # In line with the editor's own frames.
        ends = [comparison.first_frame - 0.5, comparison.first_frame + count - 0.5]
        ends = [data.nla_tweak_strip_time_to_scene(end) if data else end for end in ends]
        left, right = (context.region.view2d.view_to_region(end, 0, clip=False)[0] for end in ends)
        height = min(height / 2, context.region.height / 4)  # It lies over the lowest keys.
    if right - left < 4:
        return

    bars = int(min(count, (right - left) / 2, 2000))
    starts = np.arange(bars + 1) * count // bars
    relative_errors = np.maximum.reduceat(comparison.relative_errors.max(axis=1), starts[:-1])
    edges = left + (right - left) * starts / count
    _boxes(left, right, bottom, bottom + height, (0, 0, 0, 0.45))
    _boxes(
        edges[:-1],
        edges[1:],
        bottom,
        bottom + height * np.minimum(relative_errors, 1),
        colours(relative_errors),
    )
    _boxes(left, right, bottom + height, bottom + height + scale, (1, 1, 1, 0.6))
    if in_viewport:
        now = left + (right - left) * (frame + 0.5) / count
        _boxes(
            now - scale, now + scale, bottom - 4 * scale, bottom + height + 4 * scale, (1, 1, 1, 1)
        )
        blf.size(0, 11 * scale)
        blf.color(0, 1, 1, 1, 0.9)
        blf.position(0, left, bottom + height + 8 * scale, 0)
        error, relative_error = comparison.errors_mm[frame], comparison.relative_errors[frame].max()
        text = (
            f"Error on this frame: {error:.3g} mm. Worst bone at {relative_error:.0%} of its limit"
        )
        blf.draw(0, f"Preview. {text}" if context.window_manager.kinepack.preview else text)
