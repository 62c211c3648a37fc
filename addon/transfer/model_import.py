"""Imports FBX and glTF files, keeping their takes together and their timing true.

A take is one named animation of a file. Blender's importers may split it into an action for each
object. Each of those is marked with its take's name, so that an export can join them again.
"""

import tempfile
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from ...core.errors import FileError
from ...core.formats.gltf.document import malformed, plain_glb, read_document
from ...core.motion.rates import rate_of_keys
from ...core.notes import Notes
from ..scene import compat
from ..scene.bindings import owners
from . import bundled, fbx_import
from .takes import TAKE_NAME


def import_fbx(path: Path) -> list[str]:
    """Import into an empty file, and return the notes."""
    notes = Notes()
    fbx_import.import_fbx(path, notes)
    _show_all_frames()
    return list(notes)


def import_gltf(path: Path, own_rate: bool) -> list[str]:
    """With `own_rate`, the scene gets a rate that puts the keys on frames. Else it keeps 24."""
    key_times, splines = _gltf_timing(path)
    render: Any = bpy.context.scene.render  # type: ignore[union-attr]
    rate = rate_of_keys(key_times) if own_rate and key_times else render.fps
    render.fps = round(rate)  # The importer multiplies by `fps_base`, where it should divide.
    notes = _import_unpacked(path)
    if rate != render.fps:
        _stretch_keys(rate / render.fps)
        render.fps_base = render.fps / rate
    if not compat.HAS_SLOTS:  # Then each object has an action, in a track named after the take.
        held = (owner.animation_data for obj in bpy.data.objects for owner in owners(obj))
        for track in (track for data in held if data for track in data.nla_tracks):
            for strip in track.strips:
                strip.action[TAKE_NAME] = track.name
    _show_all_frames()
    if splines:
        notes.append("Blender's importer drops the tangents of splines; errors count from there")
    return notes


def _import_unpacked(path: Path) -> list[str]:
    """Blender's importer does not know meshopt."""
    unpacked = plain_glb(path)
    if unpacked is None:
        bundled.call("import_scene.gltf", path)
        return []
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.stem + ".glb")
        copy.write_bytes(unpacked[0])
        bundled.call("import_scene.gltf", copy)
    return unpacked[1]


def _gltf_timing(path: Path) -> tuple[list[np.ndarray], bool]:
    """The tracks' key times in seconds, and whether any track is a spline."""
    try:
        document = read_document(path)
        with malformed(path):
            samplers = [s for each in document.json.get("animations", ()) for s in each["samplers"]]
            times = [document.array(index)[:, 0] for index in {s["input"] for s in samplers}]
            return times, any(s.get("interpolation") == "CUBICSPLINE" for s in samplers)
    except FileError:  # Blender reads some files that the core does not, or else says why.
        return [], False


def _stretch_keys(factor: float) -> None:
    for action in bpy.data.actions:
        for slot, _ in compat.slots(action):
            for fcurve in compat.fcurves(action, slot):
                places = np.empty(2 * len(fcurve.keyframe_points), np.float32)
                for name in ("co", "handle_left", "handle_right"):
                    fcurve.keyframe_points.foreach_get(name, places)
                    places[::2] *= factor
                    fcurve.keyframe_points.foreach_set(name, places)
                fcurve.update()


def _show_all_frames() -> None:
    scene: Any = bpy.context.scene
    ends = [round(action.frame_range[1]) for action in bpy.data.actions]
    scene.frame_end = max([scene.frame_end, *ends])
