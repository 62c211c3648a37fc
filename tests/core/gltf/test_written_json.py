"""What the JSON of a result must be like, for the engines that read it."""

import numpy as np
import pytest
from models import Walker, apart_mm, compressed, swinging_arm

from kinepack.core.formats.gltf.document import MESHOPT_EXTENSIONS, as_glb, read_document
from kinepack.core.settings import TARGETS

EXT, KHR = MESHOPT_EXTENSIONS


@pytest.mark.parametrize("target", TARGETS)
def test_no_accessor_serves_two_kinds_of_property(tmp_path, target):
    model = swinging_arm({"children": [1]}, {"mesh": 0, "translation": [1, 0, 0]})
    zeros, ones = np.zeros((40, 3)), np.ones((40, 3))
    model.animate("Hide", [(1, "translation", zeros), (1, "scale", zeros)])
    model.animate("Show", [(1, "translation", ones), (1, "scale", ones)])
    result = compressed(model.save(tmp_path / "a.gltf"), target=target, effort="fast")[0]
    uses = {
        (clip["samplers"][channel["sampler"]]["output"], channel["target"]["path"])
        for clip in read_document(result).json["animations"]
        for channel in clip["channels"]
    }
    assert len(dict(uses)) == len(uses) == 5


@pytest.mark.parametrize("renamed", [slice(None), slice(1)], ids=["all", "one"])
def test_each_meshopt_extension_has_its_own_fallback_and_none_is_added(tmp_path, renamed):
    model = Walker(60).add_odd_animation()
    packed = compressed(model.save(tmp_path / "a.gltf"), target="web")[0]
    document = read_document(packed)
    for view in [view for view in document.json["bufferViews"] if "extensions" in view][renamed]:
        view["extensions"] = {KHR: view["extensions"][EXT]}
    packed.write_bytes(as_glb(document))
    before = read_document(packed).json["extensionsRequired"]
    assert KHR in before and (EXT in before) == bool(renamed.stop)

    content = read_document(compressed(packed, "Odd", target="web")[0]).json
    assert set(content["extensionsRequired"]) <= set(before)
    for view in content["bufferViews"]:
        buffer = content["buffers"][view["buffer"]]
        assert buffer.get("extensions", {}).keys() == view.get("extensions", {}).keys()


def test_short_numbers_move_nothing_far_away_and_flatten_nothing(tmp_path):
    place, turn, flat = [4510731.5, 0.25, 120.5], [0, 0, 2.0**-25, 1], [1, 2.0**-27, 1]
    nodes = [{"mesh": 0, "translation": [0.30000001192092896, 1e-9, 0]}]
    nodes += [{"rotation": turn, "children": [2]}, {"translation": place, "scale": flat}]
    source = swinging_arm(*nodes).save(tmp_path / "a.gltf")
    result = compressed(source, tolerance="1mm", target="web")[0]
    near, _, far = read_document(result).json["nodes"]
    assert near["translation"] == [0.3, 0, 0]
    assert far["scale"][1] == pytest.approx(flat[1], rel=1e-5, abs=0)
    assert apart_mm(source, result, [[0, 0, 0]], [2]) < 0.01


def test_a_note_names_the_extensions_that_a_file_for_any_engine_still_requires(tmp_path):
    model = swinging_arm()
    model.json |= dict.fromkeys(("extensionsUsed", "extensionsRequired"), ("KHR_texture_basisu",))
    [report] = compressed(model.save(tmp_path / "a.gltf"), effort="fast")[1]
    assert "only in an engine that has KHR_texture_basisu" in report.notes[-1]
