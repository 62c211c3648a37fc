"""What scripts for release 2's operators rely on. Change it only to add to it."""

import bpy
import numpy as np
import pytest
from scenes import fcurves, keys_of

from kinepack.addon.scene import compat


def denoised(rig, *call):
    """Return every curve's keys after Noise, and put the original back."""
    assert bpy.ops.kinepack.clean(*call, glitches=False, feet=False, denoise=True) == {"FINISHED"}
    keys = [keys_of(fcurve) for fcurve in fcurves(rig)]
    bpy.ops.kinepack.revert()
    return keys


@pytest.mark.parametrize(
    "settings",
    [
        {"only_selected": True},
        {"use_frame_range": True, "frame_start": 10, "frame_end": 20},
        {"noise_strength": 3},
    ],
)
def test_a_script_s_clean_up_takes_nothing_from_the_panel(rig, settings):
    random = np.random.default_rng(0)
    for fcurve in fcurves(rig):
        for key in fcurve.keyframe_points:
            key.co.y += random.normal(0, 0.004)
        fcurve.update()
    for number, bone in enumerate(rig.pose.bones):
        compat.select(bone, number == 1)
    expected = denoised(rig)
    for name, value in settings.items():
        setattr(bpy.context.scene.kinepack, name, value)
    assert denoised(rig) == expected
    if bpy.app.version < (5, 1):  # Later ones cannot be clicked without a window.
        assert denoised(rig, "INVOKE_DEFAULT") != expected
