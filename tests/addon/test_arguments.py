"""The operator follows the same rules as Python and the command line."""

import json
import runpy
from dataclasses import replace

import bpy
import pytest
from motions import ROOT
from spellings import OPTIONS, from_python, said, spellings

from kinepack.addon.scene.bindings import active_binding
from kinepack.addon.ui.arguments import AIM_OF, to_settings
from kinepack.core.methods import METHODS


def from_panel(rig, method, arguments, given):
    scene = bpy.context.scene
    for name in list(scene.kinepack.bl_rna.properties.keys())[2:]:
        scene.kinepack.property_unset(name)
    aim = next((aim for name, aim in AIM_OF.items() if name in arguments), "PERCENT")
    for name, value in (arguments | {"aim": aim, "method": METHODS[method].identifier}).items():
        setattr(scene.kinepack, name, value)
    return to_settings(scene.kinepack, active_binding(rig), scene, given)


@pytest.mark.parametrize("method", METHODS)
def test_an_argument_is_used_or_named_as_in_python(rig, method):
    for option in OPTIONS:
        keywords, _, arguments = spellings(method, option)
        expected, asked = (
            from_python(method, keywords),
            from_panel(rig, method, arguments, arguments),
        )
        assert said(asked) == said(expected), option
        hidden = from_panel(rig, method, arguments, ())
        assert not hidden.notes and hidden == asked
        if said(expected):
            continue
        if option == "tolerance":
            assert asked.tolerance_length.amount == pytest.approx(0.002)
        else:
            assert replace(asked, **keywords) == asked, option


def test_a_dropped_argument_is_in_the_warning_and_the_report(rig, capfd):
    bpy.ops.kinepack.compress_action(method="LOWE", tolerance=0.001, keep=50, frame_end=9)
    notes = json.loads(rig.animation_data.action.kinepack.report)["notes"]
    assert "Not used: the lowe method aims at a keep, not at a tolerance" in notes
    assert any("need use_frame_range" in note for note in notes)
    assert "Warning: Not used: the lowe method aims" in capfd.readouterr().out


@pytest.mark.parametrize(("system", "tolerance"), [("NONE", 0.001), ("METRIC", 0.1)])
def test_a_preset_follows_the_scenes_unit(system, tolerance):
    scene = bpy.context.scene
    scene.unit_settings.system, scene.unit_settings.scale_length = system, 0.01
    runpy.run_path(str(ROOT / "addon/presets/kinepack/Game.py"))
    assert scene.kinepack.tolerance == pytest.approx(tolerance)
