import itertools

import bpy
import numpy as np
import pytest
from layouts import Layout, SidebarContext, draw_dialog, draw_tab, value_of
from motions import walk
from scenes import fcurves, key_count, rig_from, save_and_reopen

import kinepack
from kinepack.addon.tasks import records
from kinepack.addon.transfer import files
from kinepack.addon.ui import live_preview, measuring, overlay, panels, playback, preferences
from kinepack.addon.ui.result_layout import KINEPACK_UL_results, true_figures
from kinepack.addon.ui.running import Run
from kinepack.addon.ui.widgets import length_text
from kinepack.core.methods import METHODS

ops = bpy.ops.kinepack


@pytest.fixture
def rig(monkeypatch):
    monkeypatch.setattr(measuring, "SETTLE_SECONDS", 0)
    return rig_from(walk(12, fps=30))


def compress():
    ops.compress_action(tolerance=0.01, effort="FAST")
    return bpy.context.object.animation_data.action


def curve_of(rig, bone):
    return next(each for each in fcurves(rig) if f'"{bone}"' in each.data_path)


def edit(rig, frame=5.5):
    curve_of(rig, "LeftArm").keyframe_points.insert(frame, 0.8)
    rig.animation_data.action.update_tag()
    bpy.context.view_layer.update()


def let_it_measure():
    """Without a window no timer runs."""
    draw_tab()
    while measuring.tick() is not None:
        pass


def test_the_first_view_names_the_action_and_follows_the_work(rig):
    rig.name = "Hero"
    drawn = draw_tab(only_open=True)
    assert drawn.labels[0] == "walk, on Hero"
    assert len(drawn.controls) <= 8 and "Compress Action" in drawn.controls
    compress()
    drawn = draw_tab()
    main = [title for title in drawn.titles if title in ("Clean Up", "Compress", "Check", "Export")]
    assert main == ["Clean Up", "Compress", "Check", "Export"] and "Volumetric" not in drawn.titles
    assert drawn.controls.count("Keep Markers") == 1 and "ERROR" not in drawn.icons


def test_every_setting_draws(rig):
    settings = bpy.context.scene.kinepack
    settings.use_frame_range = True
    bpy.ops.object.mode_set(mode="POSE")
    rig.data.bones.active = rig.data.bones["Head"]
    aims = settings.bl_rna.properties["aim"].enum_items.keys()
    scopes = itertools.cycle(settings.bl_rna.properties["scope"].enum_items.keys())
    for method, aim in itertools.product(METHODS.values(), aims):
        settings.method, settings.aim, settings.scope = method.identifier, aim, next(scopes)
        drawn = draw_tab()
        assert "Method" in drawn.controls and "Bone Tolerance" in drawn.labels


def test_what_is_missing_is_said_and_volumetric_shows_only_where_it_is_used():
    assert draw_tab().labels == ["Select an animated armature"]
    bpy.ops.object.armature_add()
    assert draw_tab().titles == ["Kinepack", "Export"]
    bpy.ops.mesh.primitive_cube_add()
    bpy.context.object[playback.TAKE] = "take.kpk"
    bpy.context.scene.kinepack.take_path = "take.kpk"
    assert "Track" in draw_tab().controls


@pytest.mark.parametrize(
    ("make", "side", "figure"),
    [
        (lambda: ops.compress_action(method="WAVELET", effort="FAST"), "Compressed", "File size"),
        (lambda: ops.key_poses(count=3, result="ACTION"), "Blocked", "Keys after"),
        (lambda: ops.clean(), "Cleaned", "Largest change"),
    ],
)
def test_each_kind_of_result_draws_before_and_after_an_edit(rig, make, side, figure):
    curve_of(rig, "LeftArm").keyframe_points[6].co.y += 1
    make()
    assert {"Original", side, "Apply", "Revert"} <= set(draw_tab().controls) and value_of(figure)
    edit(rig)
    assert value_of(figure) is None
    let_it_measure()
    assert value_of("Largest error") or value_of("Largest change")
    assert value_of("File size") is None


def test_a_job_a_preview_an_export_and_a_list_of_results_draw(rig, tmp_path):
    job = Run((done for done in (0.25, 1)), [])
    job.step(0)
    assert "25%" in draw_tab().labels and "Cancel" in draw_tab().controls
    job.cancel()
    bpy.context.window_manager.kinepack.preview = True
    assert "Preview: updating..." in draw_tab().labels
    while live_preview.tick() == 0:
        pass
    assert "Preview, not checked" in draw_tab().labels
    ops.export_glb(filepath=str(tmp_path / "a.glb"), effort="FAST")
    assert "a.glb" in draw_tab().labels

    result = compress()
    bpy.context.view_layer.objects.active = None
    drawn = draw_tab()
    assert "Apply All" in drawn.controls
    KINEPACK_UL_results.draw_item(None, SidebarContext(), Layout(drawn), None, result, 0, None, "")
    assert drawn.labels[-2:] == ["walk", length_text(records.report_of(result)["max_error_mm"])]


def test_figures_and_the_overlay_are_true_again_once_an_edit_has_settled(rig):
    result = compress()
    ops.toggle_overlay()
    before = overlay.shown()
    edit(rig)
    assert value_of("Keys after") is None and overlay.shown() is None
    assert "Measuring..." in draw_tab().labels
    measuring.tick()
    edit(rig, 8.5)  # What is under way is of no use any more.
    let_it_measure()
    assert value_of("Keys after").startswith(f"{key_count(rig):,} ")
    assert 0 < true_figures(result)["max_error_mm"] < 15
    assert abs(overlay.shown().result - before.result).max() > 0.02
    assert len(bpy.data.actions) == 2 and not Run.under_way


def test_an_edit_of_the_original_shows_as_error(rig):
    result = compress()
    ops.toggle_original()
    edit(rig, 6)
    let_it_measure()
    assert true_figures(result)["max_error_mm"] > 50


def test_measuring_leaves_a_pose_that_is_not_keyed_yet(rig):
    rig.pose.bones["Head"].constraints.new("DAMPED_TRACK").target = rig
    rig.pose.bones["Head"].constraints[0].subtarget = "LeftHand"
    result = compress()
    edit(rig)
    rig.pose.bones["Hips"].location.x = 3
    let_it_measure()
    bpy.context.view_layer.update()
    assert true_figures(result) and rig.pose.bones["Hips"].location.x == 3


def test_lengths_read_in_millimetres_and_zero_reads_auto(rig):
    assert [length_text(each) for each in (7.312, 0.254, 12.7, 511.2, 1500, 1e-9)] == [
        "7.3 mm", "0.25 mm", "13 mm", "511 mm", "1.5 m", "0 mm",
    ]  # fmt: skip
    settings, head = bpy.context.scene.kinepack, rig.pose.bones["Head"]
    bpy.context.scene.unit_settings.scale_length = 0.01
    settings.tolerance_mm = 7.3
    assert settings.tolerance == pytest.approx(0.73)
    assert settings.shell_auto and "Limb Radius" not in draw_tab().controls
    settings.shell_auto = head.kinepack_own_tolerance_auto = False
    assert settings.shell == pytest.approx(3) and "Limb Radius" in draw_tab().controls
    assert head["kinepack_tolerance"] == pytest.approx(0.1)
    head.kinepack_own_tolerance_auto = True
    assert "kinepack_tolerance" not in head


def dialog_of(name):
    operator = getattr(bpy.types, f"KINEPACK_OT_{name}")
    return operator, bpy.context.window_manager.operator_properties_last(f"kinepack.{name}")


@pytest.mark.parametrize("name", ["export_glb", "export_fbx", "export_kpk", "compress_keys"])
def test_a_dialog_takes_its_tolerance_in_millimetres(rig, name):
    operator, properties = dialog_of(name)
    bpy.context.scene.unit_settings.scale_length = 0.01
    properties.aim = "LENGTH"
    properties.tolerance_mm = 7.3
    assert properties.tolerance == pytest.approx(0.73)
    assert "Tolerance" in draw_dialog(operator, properties).controls


def test_the_frame_rate_of_an_amc_reads_auto_until_it_is_given():
    operator, properties = dialog_of("import_amc")
    assert properties.fps_auto and draw_dialog(operator, properties).controls[-1] == "Auto"
    properties.fps_auto = False
    assert properties.fps == 120 and "Frame Rate" in draw_dialog(operator, properties).controls


def test_only_what_is_over_the_limit_has_a_warning_colour():
    red, green, _, _ = overlay.colours(np.array([0, 0.8, 1, 1.2])).T
    assert list(red > green) == [False, False, False, True]


def test_the_tab_takes_the_name_in_the_preferences():
    addons = bpy.context.preferences.addons
    entry = addons.new()
    entry.module = preferences.ADD_ON
    try:
        entry.preferences.tab = "Animation"
        entry.preferences.show_volumetric = True
        assert bpy.types.KINEPACK_PT_graph_check.bl_category == "Animation"
        assert "Volumetric" in draw_tab().titles
        entry.preferences.tab = " "
        assert bpy.types.KINEPACK_PT_graph_check.bl_category == "Kinepack"
    finally:
        addons.remove(entry)


def test_each_preset_sets_a_distance():
    for preset in panels.PRESETS.glob("*.py"):
        bpy.context.scene.kinepack.aim = "KEEP"
        bpy.ops.script.execute_preset(filepath=str(preset), menu_idname="KINEPACK_PT_presets")
        assert bpy.context.scene.kinepack.aim == "LENGTH"


def own_handlers():
    lists = {name: getattr(bpy.app.handlers, name) for name in dir(bpy.app.handlers)}
    lists = {name: each for name, each in lists.items() if isinstance(each, list)}
    return {name for name in lists for each in lists[name] if "kinepack" in each.__module__}


def test_handlers_are_attached_only_when_they_are_needed(rig, tmp_path):
    always = {"load_post", "blend_import_post"}
    files.start_empty()
    assert own_handlers() <= always
    job = Run((done for done in (1,)), [])
    assert "undo_pre" in own_handlers()
    job.cancel()
    assert own_handlers() <= always

    bpy.ops.mesh.primitive_cube_add()
    bpy.context.object[playback.TAKE] = "take.kpk"
    save_and_reopen(tmp_path / "a.blend")
    assert own_handlers() - always == {"frame_change_pre"}
    kinepack.unregister()
    assert not own_handlers()
    kinepack.register()
