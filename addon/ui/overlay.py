"""Draws a comparison: a ghost of the original, bones coloured by error, and error over time."""

from typing import Any

import blf
import bpy
import gpu
import numpy as np
from gpu_extras.batch import batch_for_shader

from ...core.arrays import Floats
from ..tasks.comparison import Comparison
from ..tasks.hooks import Hooks
from . import measuring
from .widgets import length_text

GHOST = (0.85, 0.9, 1.0, 0.45)
# From no error to the limit, a bone goes from blue to green. Only what is over the limit is orange,
# which also stands out without red-green vision.
_RAMP = np.array([(0.2, 0.45, 0.95), (0.15, 0.7, 0.8), (0.35, 0.85, 0.55)])
_RAMP_ERRORS = (0, 0.5, 1)
OVER_LIMIT = (1.0, 0.35, 0.1)
AT_LIMIT = 1.01  # The largest relative error that is put down to rounding.
# In pixels, before the interface's scale. In an editor of keys the strip is a thin band, which fits
# between the ruler and the first row.
STRIP_HEIGHT, MARGIN = 28, 20
BAND_HEIGHT, RULER_HEIGHT = 4, 23

_comparison: list[tuple[Comparison, measuring.Stamp]] = []
_handles: list[tuple[Any, Any]] = []


def shown() -> Comparison | None:
    """The comparison to draw. After an edit there is none until it has been measured again."""
    for comparison, stamp in _comparison:
        result = bpy.data.actions.get(comparison.result_name)
        if result and measuring.stamp_of(result) == stamp:
            return comparison
        measurement = measuring.ask(_context().view_layer.objects.get(comparison.object_name))
        return measurement.comparison if measurement else None
    return None


def show(comparison: Comparison) -> None:
    """Turn the overlay on."""
    hide()
    _comparison.append((comparison, measuring.stamp_of(bpy.data.actions[comparison.result_name])))
    _hooks.attach()
    for space, draw, kind in (
        (bpy.types.SpaceView3D, _draw_skeletons, "POST_VIEW"),
        (bpy.types.SpaceView3D, _draw_strip, "POST_PIXEL"),
        (bpy.types.SpaceDopeSheetEditor, _draw_band, "POST_PIXEL"),
        (bpy.types.SpaceGraphEditor, _draw_band, "POST_PIXEL"),
    ):
        _handles.append((space, space.draw_handler_add(draw, (), "WINDOW", kind)))


def hide(*_: Any) -> None:
    """Turn the overlay off."""
    _comparison.clear()
    _hooks.detach()
    while _handles:
        space, handle = _handles.pop()
        space.draw_handler_remove(handle, "WINDOW")


_hooks = Hooks(load_pre=hide)


def _context() -> Any:
    return bpy.context


def colours(relative_errors: Floats) -> Floats:
    """The colour of each error, with the shape (errors, 4)."""
    rgb = np.stack([np.interp(relative_errors, _RAMP_ERRORS, each) for each in _RAMP.T], axis=1)
    rgb[relative_errors > AT_LIMIT] = OVER_LIMIT
    return np.pad(rgb, ((0, 0), (0, 1)), constant_values=1)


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


def _bars(comparison: Comparison, left: float, right: float) -> tuple[Floats, Floats]:
    """The edges of as many bars as fit between two pixels, and the worst relative error in each."""
    count = len(comparison.relative_errors)
    bars = int(np.clip((right - left) / 2, 1, min(count, 2000)))
    starts = np.arange(bars + 1) * count // bars
    worst = np.maximum.reduceat(comparison.relative_errors.max(axis=1), starts[:-1])
    return left + (right - left) * starts / count, worst


def _draw_band() -> None:
    """Draw the error in line with an editor's own frames."""
    current, context = _current(), _context()
    if not current:
        return
    comparison, _, data = current
    first = comparison.first_frame - 0.5
    ends = [first, first + len(comparison.relative_errors)]
    ends = [data.nla_tweak_strip_time_to_scene(end) if data else end for end in ends]
    left, right = (context.region.view2d.view_to_region(end, 0, clip=False)[0] for end in ends)
    edges, worst = _bars(comparison, left, right)
    scale = context.preferences.system.ui_scale
    top = context.region.height - RULER_HEIGHT * scale
    _boxes(edges[:-1], edges[1:], top - BAND_HEIGHT * scale, top, colours(worst))


def _draw_strip() -> None:
    """Draw the error of every frame at the foot of the viewport, with a line for the limit."""
    current, context = _current(), _context()
    if not current or not context.space_data.overlay.show_overlays:
        return
    comparison, frame, _ = current
    scale = context.preferences.system.ui_scale
    bottom = MARGIN * scale
    top = bottom + STRIP_HEIGHT * scale
    covered = {region.type: region.width for region in context.area.regions}
    overlap = context.preferences.system.use_region_overlap
    left = MARGIN * scale + overlap * covered.get("TOOLS", 0)
    right = context.region.width - MARGIN * scale - overlap * covered.get("UI", 0)
    if right - left < 4:
        return

    edges, worst = _bars(comparison, left, right)
    heights = STRIP_HEIGHT * scale * np.minimum(worst, 1)
    _boxes(left, right, bottom, top, (0, 0, 0, 0.45))
    _boxes(edges[:-1], edges[1:], bottom, bottom + heights, colours(worst))
    _boxes(left, right, top, top + scale, (1, 1, 1, 0.6))
    now = left + (right - left) * (frame + 0.5) / len(comparison.relative_errors)
    _boxes(now - scale, now + scale, bottom - 4 * scale, top + 4 * scale, (1, 1, 1, 1))

    error = length_text(comparison.errors_mm[frame])
    share = comparison.relative_errors[frame].max()
    text = f"Error on this frame: {error}"
    if "tolerance_mm" in comparison.figures:
        text += f". Worst bone at {share:.0%} of its limit"
    blf.size(0, 11 * scale)
    blf.color(0, 1, 1, 1, 0.9)
    blf.position(0, left, top + 8 * scale, 0)
    blf.draw(0, f"Preview. {text}" if context.window_manager.kinepack.preview else text)
