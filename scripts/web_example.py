"""Makes the synthetic character and the clips of the example page in web/example.

Run it with a Python that has Kinepack and bpy.
"""

import tempfile
from pathlib import Path
from typing import Any

import bpy
import numpy as np
import synthetic_character
from environments import ROOT
from mathutils import Quaternion, Vector

from kinepack.core.exchange.web.packing import pack_gltf
from kinepack.core.jobs import run
from kinepack.core.notes import Notes
from kinepack.core.settings import Settings

FOLDER = ROOT / "web" / "example"
# For each gesture and bone: a world axis, the angle about it that is held, how far the bone swings
# around that, and how often.
GESTURES = {
    "Wave": {
        "RightArm": ((0, 1, 0), 2.0, 0.1, 4),
        "RightForeArm": ((0, 1, 0), 0.6, 0.5, 4),
        "Head": ((0, 1, 0), -0.12, 0.04, 2),
    },
    "Bow": {
        "Spine": ((1, 0, 0), 0.6, 0.0, 1),
        "Head": ((1, 0, 0), 0.3, 0.0, 1),
        "LeftArm": ((1, 0, 0), 0.5, 0.0, 1),
        "RightForeArm": ((1, 0, 0), -1.5, 0.0, 1),
    },
}
GESTURE_SECONDS = 3
HIPS_HEIGHT = 0.99  # Metres. At rest the hips are at the origin.


def add_gesture(rig: Any, name: str, fps: int) -> None:
    """Give the rig a new action, which eases from rest into a gesture and back."""
    rig.animation_data.action.use_fake_user = True
    rig.animation_data.action = bpy.data.actions.new(name)
    for bone in rig.pose.bones:
        bone.matrix_basis.identity()
    hips = rig.pose.bones["Hips"]
    hips.location = hips.bone.matrix_local.to_quaternion().inverted() @ Vector((0, 0, HIPS_HEIGHT))
    hips.keyframe_insert("location", frame=0)
    frames = GESTURE_SECONDS * fps
    for bone_name, (axis, held, swing, swings) in GESTURES[name].items():
        bone = rig.pose.bones[bone_name]
        rest = bone.bone.matrix_local.to_quaternion()
        for frame in range(frames + 1):
            phase = 2 * np.pi * frame / frames
            ease = np.sin(min(2 * min(phase, 2 * np.pi - phase), np.pi) / 2) ** 2
            turn = Quaternion(axis, ease * (held + swing * np.sin(swings * phase)))
            bone.rotation_euler = (rest.inverted() @ turn @ rest).to_euler(bone.rotation_mode)
            bone.keyframe_insert("rotation_euler", frame=frame)


def main() -> None:
    operators: Any = bpy.ops
    scene: Any = bpy.context.scene
    bpy.data.batch_remove(list(bpy.data.objects))
    rig = synthetic_character.import_walk()
    synthetic_character.SMOOTHING = 1
    synthetic_character.AROUND = 16
    synthetic_character.add_body(rig)
    rig.animation_data.action.name = "Walk"
    for name in GESTURES:
        add_gesture(rig, name, scene.render.fps)
    operators.export_scene.gltf(filepath=str(FOLDER / "character.glb"), export_animations=False)
    with tempfile.TemporaryDirectory() as folder:
        animated = Path(folder, "animated.glb")
        operators.export_scene.gltf(filepath=str(animated))
        settings = Settings(method="wavelet", tolerance="1mm")
        data, _ = run(pack_gltf(animated, settings, None, Notes()))
    (FOLDER / "clips.kpk").write_bytes(data)


if __name__ == "__main__":
    main()
