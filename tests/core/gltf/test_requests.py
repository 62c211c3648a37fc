"""A glTF animation gets its limits, free channels and share of keys as any other clip does."""

import numpy as np
import pytest
from models import Model, Walker, apart_mm, compressed, swinging_arm, tracks_of, world_matrices
from motions import wander
from scipy.spatial.transform import Rotation

from kinepack.core import Settings
from kinepack.core.exchange.gltf.method import ExportedFile, compress_gltf
from kinepack.core.exchange.gltf.playback import read_clips
from kinepack.core.jobs import run
from kinepack.core.lengths import Length
from kinepack.core.motion.kinematics import forward
from kinepack.core.notes import Notes
from kinepack.core.settings import TARGETS

targets = pytest.mark.parametrize("target", TARGETS)
ORIGIN = [[0, 0, 0]]


def two_arms(path, lengths=(0.5, 0.5)):
    """Two rigs whose bones have the same names. Nodes 1 and 3 are their hands."""
    nodes = []
    for length in lengths:
        nodes += [{"name": "arm", "children": [len(nodes) + 1]}]
        nodes += [{"name": "hand", "translation": [length, 0, 0]}]
    model, rng = Model(*nodes, frames=60), np.random.default_rng(0)
    model.json["scenes"] = [{"nodes": [0, 2]}]
    turns = Rotation.from_rotvec(0.3 * wander(rng, (3, 240), 8).T).as_quat().reshape(4, 60, 4)
    return model.animate("Wave", [(n, "rotation", turns[n]) for n in range(4)]).save(path)


def exported(source, target, **known):
    settings = Settings(tolerance="1mm", target=target, effort="fast")
    data, _ = run(compress_gltf(source, settings, None, ExportedFile(source, **known)))
    source.with_suffix(".glb").write_bytes(data)
    return source.with_suffix(".glb")


@targets
def test_a_bones_own_tolerance_leaves_its_namesake_in_another_rig_alone(tmp_path, target):
    source = two_arms(tmp_path / "a.gltf")
    result = exported(source, target, tolerances={2: Length(0.03), 3: Length(0.03)})
    assert apart_mm(source, result, ORIGIN, [1]) <= 1 < apart_mm(source, result, ORIGIN, [3]) <= 30


@targets
def test_the_tips_of_a_rig_without_a_skin_are_held(tmp_path, target):
    source, tip = two_arms(tmp_path / "a.gltf"), (0, 0.6, 0)
    result = exported(source, target, tails={1: tip})
    assert apart_mm(source, result, [tip], [1]) <= 1 < apart_mm(source, result, [tip], [3])


@targets
def test_a_relative_tolerance_is_a_share_of_each_characters_own_size(tmp_path, target):
    source = two_arms(tmp_path / "a.gltf", (0.5, 10))
    result = compressed(source, tolerance="0.2%", target=target, effort="fast")[0]
    assert apart_mm(source, result, ORIGIN, [1]) <= 1 < apart_mm(source, result, ORIGIN, [3]) <= 20


def test_a_share_counts_only_the_keys_that_may_change(tmp_path):
    source = two_arms(tmp_path / "a.gltf")
    result, [report] = compressed(source, keep=0.3, only_bones=["hand"], effort="fast")
    counts = [len(tracks_of(result)[node, "rotation"][0]) for node in range(4)]
    assert counts[0] == counts[2] == 60 and not report.notes
    assert (counts[1] + counts[3]) / 120 == pytest.approx(0.3, rel=0.15)


@pytest.mark.parametrize("share", [0.02, 1e-300])
def test_a_share_that_cannot_be_reached_is_said_so(tmp_path, share):
    report = compressed(swinging_arm().save(tmp_path / "a.gltf"), keep=share, effort="fast")[1][0]
    assert "More keys stay than were asked for" in report.notes[0]


def test_a_note_says_when_a_dense_clip_keeps_its_own_keys(tmp_path):
    source = swinging_arm().save(tmp_path / "a.gltf")
    [report] = compressed(source, tolerance="0.01mm", effort="fast")[1]
    assert report.keys_after == report.keys_before and "own keys were kept" in report.notes[0]


def test_splines_follow_a_smooth_motion_with_fewer_keys_than_lines(tmp_path):
    source = Walker(30).save(tmp_path / "a.gltf")
    lines, splines = (
        compressed(source, tolerance="2mm", effort="fast", interpolation=kind)[1][0]
        for kind in ("linear", "spline")
    )
    assert splines.keys_after < 0.8 * lines.keys_after and splines.max_error_mm <= 2


def test_a_clip_that_is_read_plays_as_the_file_does_between_its_keys(tmp_path):
    model = Model({"children": [1]}, {"translation": [1, 0, 0]})
    turns = Rotation.from_rotvec([[0, 0, 0], [0, 2, 1], [2, 0, 0]]).as_quat()
    model.animate("Turn", [(0, "rotation", turns, np.array([0.5, 0.7, 1.5]), "LINEAR")])
    source = model.save(tmp_path / "a.gltf")
    [(clip, _)] = read_clips(source, Notes())
    seconds = np.linspace(0, 1, 37)
    x, y, z = forward(clip, clip.at(seconds * clip.fps)).world[:, 2, 3]
    assert clip.key_count == 12
    assert np.allclose([x, z, -y], world_matrices(source, 0.5 + seconds)[1, :, :3, 3].T, atol=1e-6)
