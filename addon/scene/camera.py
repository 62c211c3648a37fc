"""How large the scene's camera shows a character, for `wavelet-perceptual`'s attention."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...core.jobs import Job
from ...core.settings import Settings
from .clips import Source
from .isolation import take_down_scratch_scene

LOOKS_PER_SECOND = 8
LEAST_HEIGHT = 1e-6  # Metres, for a camera inside the character.


def with_view_heights(settings: Settings, source: Source, scene: Any) -> Job[Settings]:
    """Fill in what the camera sees, if the settings ask for that and the scene has one.

    An action that is not playing by itself has no place in time, so it gets the nearest view.
    """
    if not (settings.perceptual.camera and scene.camera and scene.camera.type == "CAMERA"):
        return settings
    take_down_scratch_scene()
    binding, clip = source.binding, source.clip
    data = binding.owner.animation_data
    playing = data and data.action == binding.action and not data.use_tweak_mode
    first, last = clip.times[[0, -1]] if playing else (scene.frame_start, scene.frame_end)
    heights = []
    for frame in np.linspace(first, last, int((last - first) / clip.fps * LOOKS_PER_SECOND) + 2):
        height = _view_height(scene, binding.object, round(frame)) * clip.metres_per_unit
        heights.append(max(height, LEAST_HEIGHT))
        yield None
    perceptual = replace(settings.perceptual, view_heights=heights if playing else [min(heights)])
    return replace(settings, perceptual=perceptual)


def _view_height(scene: Any, obj: Any, frame: int) -> float:
    """In scene units, at the nearest joint. Setting the frame follows cuts between cameras too."""
    current, subframe = scene.frame_current, scene.frame_subframe
    try:
        scene.frame_set(frame)
        camera = scene.camera
        corners = np.array(camera.data.view_frame(scene=scene))
        height = float(np.ptp(corners[:, 1]))
        if camera.data.type == "ORTHO":
            return height
        joints = [obj.matrix_world @ bone.head for bone in obj.pose.bones] if obj.pose else []
        places = joints or [obj.matrix_world.translation]
        distance = min((place - camera.matrix_world.translation).length for place in places)
        return float(height * distance / abs(corners[0, 2]))
    finally:
        scene.frame_set(current, subframe=subframe)
