"""The core plays an FBX as ufbx does, and as Autodesk's SDK does where the two differ."""

from dataclasses import replace

import numpy as np
import pytest
from synthetic_fbx import SyntheticFbx, arm, set_properties, waves
from ufbx_player import Played, distance_mm, play

from kinepack.core.exchange.fbx.blends import READERS, RotationBlend
from kinepack.core.exchange.fbx.clips import read_clips
from kinepack.core.formats.fbx.curves import as_curve, as_keys
from kinepack.core.formats.fbx.meshes import read_meshes
from kinepack.core.formats.fbx.nodes import (
    ROTATION,
    ROTATION_ORDERS,
    SCALING,
    TRANSLATION,
    affine,
    as_matrices,
)
from kinepack.core.formats.fbx.scene import read_scene
from kinepack.core.jobs import run
from kinepack.core.measure.body import VERTEX, make_body
from kinepack.core.motion import rotations
from kinepack.core.notes import Notes

pytest.importorskip("ufbx")
FRAMES = np.arange(1, 40, 0.73)


def played_by_the_core(path):
    scene = read_scene(path)
    values = scene.takes[0].values(FRAMES)
    to_file = affine(scene.nodes.to_z_up.T * scene.metres_per_unit)
    world = to_file @ as_matrices(scene.nodes.pose(values, len(FRAMES)))
    names = [model.name for model in scene.nodes.models]
    vertices = {
        names[mesh.node]: np.array([mesh.posed(world[:, n], values, n) for n in range(len(FRAMES))])
        for mesh in read_meshes(scene)
    }
    return Played(dict(zip(names, world[:, :, :3], strict=True)), vertices)


def off_ufbx_mm(path):
    scene = read_scene(path)
    judged = play(path, scene.takes[0].name, (FRAMES - 1) / scene.clock.fps, meshes=True)
    return distance_mm(judged, played_by_the_core(path))


def every_kind_of_key(file):
    frames, values = [12, 14, 19, 20, 23, 25], [0, 30, 35, 35, -20, 10]
    weights = np.array([0x1388_03E8], "<u4").view("<f4")[0]
    kinds = [(0x2, 0), (0x102, 0), (0x4, 0), (0x108, 0), (0x108, (30, -30)), (0x108, (600, 20))]
    kinds += [(0x1108, 0), (0x2108, 0), (0x6108, 0), (0x208, (0.2, 0.3, -0.4)), (0x408, (90, 90))]
    kinds += [
        (0xC08, (90, -40)),
        (0x3000C08, (90, -40, weights)),
        ([4, 0x108, 0xC08, 0x6108, 2, 0x108], 0),
    ]
    curves = [file.keys(values, frames, *kind) for kind in kinds]
    modes = [(kind, -1) for kind in b"KRMA"] + [(kind, 1) for kind in b"RA"]
    short = file.keys([0, 10, 4], [18, 20, 23], 0xC08, (90, -40))
    return curves + [replace(short, extrapolations=(mode, mode)) for mode in modes]


@pytest.mark.parametrize("binary", [True, False])
def test_every_kind_of_key_and_of_extrapolation(tmp_path, binary):
    file = SyntheticFbx(binary)
    layer = file.take("Take", 40)
    for number, keys in enumerate(every_kind_of_key(file)):
        file.animate(layer, file.node(f"n{number}"), TRANSLATION, [keys] * 3)
    assert off_ufbx_mm(file.save(tmp_path / "a.fbx")) < 0.002


def test_keys_that_are_written_back_play_the_same():
    file = SyntheticFbx()
    for keys in every_kind_of_key(file):
        curve = replace(as_curve(keys, file.clock), player=None)
        again = as_curve(as_keys(curve, file.clock), file.clock)
        assert again.at(FRAMES) == pytest.approx(curve.at(FRAMES), abs=2e-3)


def tangled(seed, inherit_types):
    """Make a chain with every rotation order, every pivot, uneven scales and a lone axis."""
    random = np.random.default_rng(seed)
    file = SyntheticFbx(fps=24, UnitScaleFactor=2.54, UpAxis=2, FrontAxis=1, FrontAxisSign=-1)
    layer, parent = file.take("Take", 40), None
    vectors = ["PreRotation", "PostRotation", "RotationPivot", "RotationOffset", "ScalingPivot"]
    for order in range(6):
        own = {
            name: random.uniform(-20, 20, 3) for name in [*vectors, "ScalingOffset"][order % 3 :]
        }
        own |= {"RotationOrder": order, "InheritType": inherit_types[order]}
        parent = file.node(f"n{order}", parent, Lcl_Translation=(9, 1, 2), **own)
        file.animate(layer, parent, ROTATION, waves(seed + order, 40, 30))
        file.animate(layer, parent, SCALING, 1 + waves(seed + order + 9, 40, 0.1))
        file.animate(layer, parent, TRANSLATION, waves(seed + order + 19, 40, 3))
    file.objects.remove(file.objects.of_kind("AnimationCurve")[-2:])
    return file


@pytest.mark.parametrize("inherit_types", [[1] * 6, [1, 2, 0, 2, 2, 0], [0, 0, 1, 2, 0, 1]])
def test_orders_pivots_inherit_types_and_lone_axes(tmp_path, inherit_types):
    path = tangled(0, inherit_types).save(tmp_path / "a.fbx")
    assert off_ufbx_mm(path) < 0.002

    ((clip, character),) = read_clips(path, Notes())
    assert (character.evaluate is None) == (set(inherit_types) == {1})
    body = make_body(clip, character, 0.0)
    joints = run(body.points(clip.at(FRAMES), FRAMES))[:, np.unique(body.owners, True)[1]]
    assert joints == pytest.approx(read_scene(path).takes[0].pose(FRAMES)[:, :, 3], abs=1e-6)


def test_skins_blend_shapes_with_in_betweens_and_geometric_transforms(tmp_path):
    file, (_, elbow, _, geometry, layer) = arm()
    random = np.random.default_rng(1)
    stages = {percent: random.uniform(-5, 5, (9, 3)) for percent in (40, 100)}
    file.animate(
        layer,
        file.blend_shape(geometry, "Bulge", stages),
        "DeformPercent",
        [np.linspace(-20, 130, 40)],
    )
    watch = file.node(
        "watch", elbow, "Mesh", GeometricRotation=(5, 50, 9), GeometricTranslation=(1, 2, 3)
    )
    file.mesh(watch, random.uniform(-5, 5, (3, 3)))
    path = file.save(tmp_path / "a.fbx")
    assert off_ufbx_mm(path) < 0.002

    ((clip, character),) = read_clips(path, Notes())
    body = make_body(clip, character, 0.0)
    points = run(body.points(clip.at(FRAMES), FRAMES))[:, body.kinds == VERTEX]
    true = np.hstack(list(played_by_the_core(path).vertices.values()))
    assert np.sort(points[0].T) / 100 == pytest.approx(np.sort(true[..., 0]), abs=1e-8)


@pytest.mark.parametrize("mode", [0, 2])
def test_layers_mix(tmp_path, mode):
    file, (shoulder, *_, below) = arm()
    file.animate(below, shoulder, SCALING, 1 + waves(4, 40, 0.1))
    above = file.layer(below, BlendMode=mode, Weight=40.0)
    for name, rows in (
        (ROTATION, waves(5, 40, 20)),
        (TRANSLATION, waves(6, 40, 9)),
        (SCALING, 1 + waves(7, 40, 0.1)),
    ):
        file.animate(above, shoulder, name, rows)
    path = file.save(tmp_path / "a.fbx")
    assert off_ufbx_mm(path) < 0.002
    ((clip, _),) = read_clips(path, Notes())
    mixed = read_scene(path).takes[0].values(FRAMES)[shoulder.id, ROTATION]
    assert clip.at(FRAMES)[3:6] == pytest.approx(np.radians(mixed))


def test_limits_and_an_inactive_pre_rotation_are_as_in_the_sdk(tmp_path):
    file = SyntheticFbx()
    limited = file.node("limited", RotationMax=(0, 0, 30), RotationMaxZ=1)
    inactive = file.node("inactive", PreRotation=(0, 0, 45))
    set_properties(inactive, {"RotationActive": 0})
    layer = file.take("Take", 2)
    for node in (limited, inactive):
        file.animate(layer, node, ROTATION, [[0, 0], [0, 0], [0, 90]])
    pose = read_scene(file.save(tmp_path / "a.fbx")).takes[0].pose(np.array([2.0]))
    assert pose[0, :, 0, 0] == pytest.approx([np.cos(np.radians(30)), 0])


@pytest.mark.parametrize("order", ROTATION_ORDERS)
def test_a_blend_meets_its_keys_and_converts_back_in_gimbal_lock(order):
    angles = np.random.default_rng(0).uniform(-3, 3, (3, 8))
    angles[rotations.euler_axes(order)[1], :2] = np.pi / 2, -np.pi / 2
    times, true = np.arange(8.0), rotations.to_matrices(order, angles)
    for turns in (None, (true[..., 3], true[..., 4])):
        blend = RotationBlend(order, turns)
        for reader in READERS:
            assert blend.matrices(reader, times, angles, times) == pytest.approx(true, abs=1e-7)
    assert rotations.to_matrices(order, blend.angles(true)) == pytest.approx(true, abs=1e-12)
