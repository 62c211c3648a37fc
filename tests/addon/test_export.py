import json

import bpy
import pytest
from motions import walk
from scenes import add_mesh, add_skin, animate, apart_mm, play, rig_from, save_and_reopen

from kinepack.addon.transfer import files
from kinepack.cli.main import main
from kinepack.core import write
from kinepack.core.formats.gltf.document import read_document

ops = bpy.ops.kinepack


def with_control_bone(rig):
    bpy.ops.object.mode_set(mode="EDIT")
    control = rig.data.edit_bones.new("Control")
    control.head, control.tail, control.use_deform = (0.3, -0.4, 1), (0.3, -0.4, 1.1), False
    bpy.ops.object.mode_set(mode="OBJECT")
    reach = rig.pose.bones["LeftForeArm"].constraints.new("IK")
    reach.target, reach.subtarget, reach.chain_count = rig, "Control", 2


def test_the_button_bakes_a_constrained_rig_from_its_original_and_changes_nothing(tmp_path, engine):
    with_control_bone(rig := rig_from(walk(16, fps=120)))
    add_skin(rig)
    baked, small = tmp_path / "baked.glb", tmp_path / "small.glb"
    files.save(baked)
    ops.compress_action(tolerance=0.02, effort="FAST")
    action, before = rig.animation_data.action, play(range(1, 17))
    ops.export_glb(filepath=str(small), tolerance=0.001, effort="FAST")
    figures, content = engine(baked, small), read_document(small).json
    assert figures["max_mm"] <= 1 and figures["bytes"] < 0.8 * figures["bytes_before"]
    assert "Control" not in [node["name"] for node in content["nodes"]]
    assert [each["name"] for each in content["animations"]] == [action.kinepack.original.name]
    assert rig.animation_data.action == action and apart_mm(before, play(range(1, 17))) == 0


@pytest.mark.parametrize("suffix", ["bvh", "fbx"])
def test_baked_formats_hold_what_the_constraints_do(tmp_path, capsys, suffix):
    with_control_bone(rig_from(walk(8, fps=120)))
    source, result = str(tmp_path / "a.blend"), str(tmp_path / f"a.{suffix}")
    save_and_reopen(tmp_path / "a.blend")
    assert main(["compress", source, "-o", result, "--tolerance", "1mm", "--effort", "fast"]) == 0
    assert ("holds every frame" in capsys.readouterr().out) == (suffix == "bvh")
    assert main(["compare", source, result, "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["frames"] == 8 and 0.01 < found["max_error_mm"] <= 1.01


def test_a_bvh_that_blender_would_refuse_reaches_a_blend_and_a_glb(tmp_path, engine):
    path = tmp_path / "A.BVH"
    write(path, walk(10, fps=120))
    text = path.read_text().replace("LeftHand", "Räuber: " + "x" * 80).replace("RightHand", "Head")
    head, _, rest = text.partition("MOTION")
    head += "ROOT Prop { OFFSET 1 0 0 CHANNELS 0 End Site { OFFSET 0 1 0 } }\n"
    path.write_bytes(f"Take 1\n{head}motion{rest}".replace(".", ",").encode("utf-16"))
    assert main(["compress", str(path), "-o", str(tmp_path / "a.blend")]) == 0
    assert len(bpy.context.object.pose.bones) == 22
    assert main(["compress", str(path), "-o", str(tmp_path / "a.glb"), "--tolerance", "1mm"]) == 0
    assert (
        main(["compress", str(path), "-o", str(tmp_path / "a.kpk"), "--tolerance", "0.01mm"]) == 0
    )
    assert main(["decompress", str(tmp_path / "a.kpk"), "-o", str(tmp_path / "b.glb")]) == 0
    assert 0.1 < engine(tmp_path / "b.glb", tmp_path / "a.glb")["max_mm"] <= 1.01


def test_a_blend_runs_no_script_and_the_report_says_so(tmp_path, capsys):
    animate(add_mesh("Prop", [(0, 0, 0), (1, 0, 0)]), "location", 0, [0, 1, 2])
    source, mark = tmp_path / "a.blend", tmp_path / "ran"
    command = ["compress", str(source), "-o", str(tmp_path / "b.blend"), "--effort", "fast"]
    files.save_blend(source)
    assert main(command) == 0 and "scripts are off" not in capsys.readouterr().out
    files.open_file(source)
    script = bpy.data.texts.new("start.py")
    script.write(f"open({str(mark)!r}, 'w').close()")
    script.use_module = True
    files.save_blend(source)
    assert main(command) == 0 and "scripts are off" in capsys.readouterr().out
    assert not mark.exists()
    files.start_empty()
    assert not bpy.app.autoexec_fail
