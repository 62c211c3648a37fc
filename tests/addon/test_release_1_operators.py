"""A script written against release 1's operators. Change it only to add to it."""

import json

import bpy

METHODS = "KEYS WAVELET WAVELET_PERCEPTUAL VQ VQ_PREVIEW PERIODIC CURVATURE EXTREMA LOWE ANGULAR"
CHOICES = {
    "method": METHODS + " ENDPOINT",
    "aim": "PERCENT LENGTH KEEP RATIO",
    "effort": "FAST NORMAL BEST",
    "scope": "ACTION OBJECT FILE",
    "coder": "ENHANCED BASE",
    "sampling": "AUTO FIXED ADAPTIVE HYBRID DYADIC",
    "interpolation": "AUTO LINEAR SPLINE CATMULL_ROM APPROXIMATE",
}
COMPRESSION = (
    " ".join(CHOICES) + " tolerance tolerance_percent keep ratio shell contacts only_selected"
    " use_frame_range frame_start frame_end keep_frames keep_markers foot_cleanup codebook"
)
OPERATORS = {
    "compress_action": COMPRESSION,
    "export_kpk": COMPRESSION + " filepath",
    "export_glb": COMPRESSION + " filepath whole_scene",
    "key_poses": "count result",
    "track": "points folder filepath residuals",
    "play_take": "filepath",
    "save_kpk": "filepath",
    "import_kpk": "filepath onto_selected codebook",
    "import_amc": "filepath onto_selected asf fps",
}


def test_every_argument_and_choice_is_still_there():
    for name, arguments in OPERATORS.items():
        known = getattr(bpy.ops.kinepack, name).get_rna_type().properties
        assert [each for each in arguments.split() if each not in known] == [], name
    panel = bpy.context.scene.kinepack
    assert all(hasattr(panel, name) for name in COMPRESSION.split())
    arguments = bpy.ops.kinepack.compress_action.get_rna_type().properties
    for name, choices in CHOICES.items():
        for choice in choices.split():
            setattr(panel, name, choice)
            assert getattr(panel, name) == choice and choice in arguments[name].enum_items


def test_a_whole_script(rig, tmp_path):
    ops, source, path = bpy.ops.kinepack, rig.animation_data.action, str(tmp_path / "a.kpk")
    assert ops.analyze() == {"FINISHED"} and json.loads(bpy.context.scene.kinepack.quality)
    assert ops.use_suggested_tolerance.get_rna_type().identifier.endswith("tolerance")
    assert ops.key_poses(count=4, result="MARKERS") == {"FINISHED"}

    assert ops.compress_action(tolerance=0.005, effort="FAST", contacts=False) == {"FINISHED"}
    result = rig.animation_data.action
    report = json.loads(result.kinepack.report)
    assert result.kinepack.original == source and report["max_error_mm"] <= 5
    assert ops.jump_to_error() == {"FINISHED"}
    assert bpy.context.scene.frame_current == round(report["worst_frame"])
    assert ops.toggle_overlay() == ops.toggle_overlay() == {"FINISHED"}
    assert ops.toggle_original() == {"FINISHED"} and rig.animation_data.action == source

    # Arguments that the method has no use for were never an error.
    ops.compress_action(method="WAVELET", keep=20, use_frame_range=True, coder="BASE")
    assert ops.save_kpk(filepath=path) == {"FINISHED"}
    assert ops.export_kpk(filepath=path, tolerance_percent=0.5, effort="FAST") == {"FINISHED"}
    assert ops.export_glb(filepath=str(tmp_path / "a.glb"), tolerance=0.01, effort="FAST")
    assert (tmp_path / "a.glb").read_bytes()[:4] == b"glTF"
    assert ops.import_kpk(filepath=path, onto_selected=False) == {"FINISHED"}
    assert bpy.context.object != rig and bpy.context.object.animation_data.action
