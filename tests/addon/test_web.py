"""The same .kpk plays on a character in Blender and in three.js, whichever of them it came from."""

import bpy
import numpy as np
import pytest
from models import Walker
from scenes import add_skin, animate
from scipy.spatial.transform import Rotation
from web_player import played

from kinepack.addon.transfer import files
from kinepack.core import Settings
from kinepack.core.exchange.web.packing import pack_gltf
from kinepack.core.formats.gltf.document import as_glb, read_document
from kinepack.core.jobs import run
from kinepack.core.notes import Notes

FRAMES = 12


def imported(model, path):
    files.start_empty()
    bpy.context.scene.render.fps = 60
    model.save(path.with_suffix(".gltf"))
    path.write_bytes(as_glb(read_document(path.with_suffix(".gltf"))))
    bpy.ops.import_scene.gltf(filepath=str(path))
    return next(obj for obj in bpy.data.objects if obj.type == "ARMATURE")


def vertices():
    mesh = next(obj for obj in bpy.data.objects if obj.modifiers)
    places = []
    for frame in range(FRAMES):
        bpy.context.scene.frame_set(frame)
        shown = mesh.evaluated_get(bpy.context.evaluated_depsgraph_get())
        places.append([(shown.matrix_world @ vertex.co)[:] for vertex in shown.data.vertices])
    return np.array(places)


@pytest.mark.parametrize("moving_armature", [False, True])
def test_a_packed_gltf_imports_onto_the_same_character(tmp_path, moving_armature):
    model = Walker(frames=FRAMES)
    nodes = model.json["nodes"]
    nodes[2]["rotation"] = [0, 0.6, 0, 0.8]  # So that the default pose is not the bind pose.
    nodes.append(
        {"name": "Rig", "children": [0, 21], "scale": [2] * 3, "rotation": [0.6, 0, 0, 0.8]}
    )
    model.json["scenes"] = [{"nodes": [22]}]
    tracks = [(21, "weights", np.linspace(0, 1, FRAMES))]
    if moving_armature:
        turns = Rotation.from_rotvec(np.outer(model.times, [1, 2, 3])).as_quat()
        tracks += [(22, "rotation", turns), (22, "translation", np.outer(model.times, [3, 2, 1]))]
    walk, more = model.animate("More", tracks).json["animations"]
    for channel in more["channels"]:
        walk["channels"].append(channel | {"sampler": channel["sampler"] + len(walk["samplers"])})
    walk["samplers"] += more["samplers"]
    model.json["animations"] = [walk]
    imported(model, tmp_path / "animated.glb")
    truth = vertices()
    settings = Settings(method="wavelet", tolerance="1mm")
    data, _ = run(pack_gltf(tmp_path / "animated.glb", settings, None, Notes()))
    (tmp_path / "walk.kpk").write_bytes(data)

    del model.json["animations"]
    bpy.context.view_layer.objects.active = imported(model, tmp_path / "still.glb")
    bpy.ops.kinepack.import_kpk(filepath=str(tmp_path / "walk.kpk"), onto_selected=True)
    assert 0 < np.linalg.norm(vertices() - truth, axis=-1).max() < 0.00101


def test_blenders_own_kpk_plays_on_its_glb_in_three(tmp_path, rig):
    add_skin(rig)
    rig.parent = bpy.data.objects.new("Stage", None)
    bpy.context.collection.objects.link(rig.parent)
    rig.parent.rotation_euler = (0.3, 0.2, 0.1)
    rig.matrix_parent_inverse.translation = (0, 1, 0)
    animate(rig, "location", 1, np.linspace(0, 1, 40))
    animate(rig, "rotation_euler", 2, np.linspace(0, 1, 40))
    paths = (tmp_path / "rig.glb", tmp_path / "rig.kpk")
    bpy.ops.export_scene.gltf(filepath=str(paths[0]))
    bpy.ops.kinepack.export_kpk(filepath=str(paths[1]), method="WAVELET", tolerance=0.001)
    (answer,) = played(paths)
    assert answer["warnings"] == []
    assert 0 < answer["max_mm"] < 1.05
