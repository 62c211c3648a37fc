"""glTF to .kpk, and the .kpk on the same character in three.js."""

from dataclasses import replace

import numpy as np
import pytest
from models import Model, Walker, swinging_arm
from motions import walk, wander
from scipy.spatial.transform import Rotation
from web_player import node, played

from kinepack.core import KinepackError, Perceptual, Settings, StreamDecoder, StreamEncoder
from kinepack.core.exchange.gltf.method import ExportedFile
from kinepack.core.exchange.web.packing import pack_document, pack_gltf
from kinepack.core.formats.gltf.document import read_document
from kinepack.core.jobs import run
from kinepack.core.kpk.container import read_file
from kinepack.core.lengths import Length
from kinepack.core.motion.kinematics import forward
from kinepack.core.notes import Notes


def packed(model, folder, only=None, notes=None, **options):
    """The paths of the model and of its .kpk, and the reports."""
    source = folder / f"{len(list(folder.iterdir()))}.gltf"
    model.save(source)
    options = options or {"method": "wavelet", "tolerance": "1mm"}
    job = pack_gltf(source, Settings(**options), only, Notes() if notes is None else notes)
    data, reports = run(job)
    source.with_suffix(".kpk").write_bytes(data)
    return (source, source.with_suffix(".kpk")), reports


def assert_holds(*results):
    """The reported error is within the tolerance, and never under what three.js shows."""
    answers = played(*(paths for paths, _ in results))
    for answer, (_, reports) in zip(answers, results, strict=True):
        assert 0 < answer["max_mm"] <= max(report.max_error_mm for report in reports) + 2e-3
        assert all(report.max_error_mm <= 1 for report in reports)
        assert not [note for report in reports for note in report.notes if "Left as it" in note]
        assert answer["warnings"] == []
        for ours, theirs in zip(answer["clips"], answer["source"], strict=True):
            assert ours["name"] == theirs["name"]
            assert ours["duration"] == pytest.approx(theirs["duration"], abs=1e-6)
            assert len(ours["keys"]) == len(theirs["keys"])
    return answers


def turns(seed, count, size=0.3):
    return Rotation.from_rotvec(size * wander(np.random.default_rng(seed), (3, count)).T).as_quat()


@pytest.mark.parametrize("method", ["wavelet", "keys"])
def test_steps_splines_and_morph_targets_keep_the_tolerance(tmp_path, method):
    model = Walker(frames=20).add_odd_animation()
    (answer,) = assert_holds(packed(model, tmp_path, method=method, tolerance="1mm", effort="fast"))
    keys = answer["clips"][0]["keys"]
    assert [count for name, count in keys.items() if "scale" in name] == [2]  # It stands still.


def tangle():
    """Nodes without names or with the same, under a scaled matrix and an animated armature."""
    tilt = np.diag([0.5, 0.5, 0.5, 1.0])
    tilt[:3, :3] = tilt[:3, :3] @ Rotation.from_euler("x", 1).as_matrix()
    model = Model(
        {"matrix": tilt.T.ravel().tolist(), "children": [1], "name": "Stage"},
        {"name": "Rig", "children": [2], "translation": [0, 1, 0], "scale": [1, 2, 3]},
        {"name": "a.b:c", "children": [3, 4, 5, 6], "rotation": [0, 0.6, 0, 0.8]},
        {"translation": [0, 0.3, 0], "children": [7], "mesh": 0},
        {"translation": [0.3, 0, 0], "children": [8], "scale": [-1, 1, 1]},
        {"name": "Twin", "translation": [0, 0, 0.3], "mesh": 1},
        {"name": "Twin", "translation": [0, 0, -0.3]},
        {"name": "Left tip", "translation": [0.2, 0, 0]},
        {"name": "Right tip", "translation": [0, 0.2, 0]},
        {"name": "Prop", "translation": [2, 0, 0], "mesh": 2},
        frames=12,
    )
    model.json["scenes"] = [{"nodes": [0, 9]}]
    model.json["skins"] = [{"joints": [2, 4]}]
    primitive = model.add_triangle()
    primitive["targets"] = [
        {"POSITION": model.add_vertices(np.eye(3) * size)} for size in (0.1, -0.2)
    ]
    model.json["meshes"][0]["primitives"] *= 2
    model.json["meshes"][0]["extras"] = {"targetNames": ['say "a\\b"', "frown"]}
    model.json["meshes"] *= 3
    waves = 0.3 * wander(np.random.default_rng(0), (8, 12)).T
    tracks = [(each, "rotation", turns(each, 12)) for each in (1, 2, 3, 4, 5, 6, 9)]
    tracks += [(1, "translation", waves[:, :3]), (1, "scale", [1, 1.5, 2] + waves[:, 3:6])]
    tracks += [(each, "weights", waves[:, 6:].ravel() * each / 5) for each in (5, 9)]
    model.animate("", tracks)
    return model


def test_nodes_are_found_without_names_and_under_any_transform(tmp_path):
    assert_holds(packed(tangle(), tmp_path), packed(swinging_arm(), tmp_path))


def test_a_face_that_stands_still_is_measured_at_its_own_scale(tmp_path):
    model = Model({"name": "Face", "mesh": 0, "scale": [50, 50, 50]})
    model.add_triangle()["targets"] = [{"POSITION": model.add_vertices(np.eye(3) * 0.01)}]
    model.animate("Talk", [(0, "weights", 0.5 + 0.2 * wander(np.random.default_rng(0), 40))])
    (answer,) = assert_holds(packed(model, tmp_path))
    assert answer["max_mm"] > 0.3


TIMES = {
    "late start": (np.arange(5, 25) / 24, 24, 20),
    "television": (np.arange(60) * 1001 / 30000, 30000 / 1001, 60),
    "few keys": (np.array([0, 7, 8, 25]) / 25, 25, 26),
    "off the frames": (0.0123 + np.arange(20) / 30, 30, 20),
    "in milliseconds": (np.round(np.arange(31) / 30, 3), 30, 31),
}


def test_a_clip_keeps_its_own_times(tmp_path):
    results = []
    for times, fps, samples in TIMES.values():
        model = Model({"name": "Arm", "mesh": 0})
        # A morph target that another clip might set is measured on these samples too.
        model.add_triangle(0.3)["targets"] = [{"POSITION": model.add_vertices(np.eye(3))}]
        model.animate("Swing", [(0, "rotation", turns(0, len(times), 0.1), times, "LINEAR")])
        results.append(packed(model, tmp_path))
        (stored,) = read_file(results[-1][0][1].read_bytes())
        assert (stored.layout.fps, len(stored.layout.times)) == (pytest.approx(fps), samples)
    assert_holds(*results)


def test_a_spline_gets_more_samples_only_where_it_bends_and_a_cut_stays_one(tmp_path):
    keys = np.zeros((3, 3, 3))
    keys[1:, 1, 0] = (0.2, 0.3)
    bent = Model({"name": "Box"})
    bent.animate("Dash", [(0, "translation", keys.reshape(-1, 3), [0, 0.02, 2], "CUBICSPLINE")])
    cut = Model({"name": "Box"})
    places = np.outer([0, 0.1, 1, 1.2], [1, 0, 0])
    cut.animate("Cut", [(0, "translation", places, [0, 0.5, 0.50002, 1], "LINEAR")])
    results = [packed(model, tmp_path) for model in (bent, cut)]
    assert_holds(*results)
    assert 61 < len(read_file(results[0][0][1].read_bytes())[0].layout.times) < 100


def test_what_is_known_of_an_exported_file_is_honoured(tmp_path):
    model = Model({"name": "Hip", "children": [1]}, {"name": "Leg"}, frames=20)
    model.animate("Kick", [(each, "rotation", turns(each, 20)) for each in (0, 1)])
    model.save(tmp_path / "leg.gltf")
    export = ExportedFile(tmp_path, 0.01, tolerances={1: Length(0.0002)}, tails={1: (0, 90, 0)})
    settings = Settings(method="wavelet", tolerance="1mm")
    job = pack_document(read_document(tmp_path / "leg.gltf"), settings, None, Notes(), export)
    data, (report,) = run(job)
    (stored,) = read_file(data)
    assert stored.layout.metres_per_unit == 0.01
    assert np.allclose(stored.names.skeleton.tails[2], [0, 90, 0])
    assert 0.1 < report.errors_mm[2].max() <= 0.2


def test_a_bone_that_flips_gets_a_sample_that_says_which_way(tmp_path):
    angles = np.where(np.arange(20) < 10, 0, np.pi - 1e-4)
    model = Model({"name": "Thumb"}, frames=20)
    flip = Rotation.from_rotvec(np.outer(angles, [0.6, 0, 0.8])) * Rotation.from_quat(
        turns(0, 20)[0]
    )
    result = packed(model.animate("Flip", [(0, "rotation", flip.as_quat())]), tmp_path)
    assert_holds(result)
    assert 9.5 in read_file(result[0][1].read_bytes())[0].layout.times


def test_a_source_whose_quaternions_are_not_quite_of_unit_length(tmp_path):
    model = Model({"name": "Boom", "children": [1]}, {"name": "Tip", "translation": [4, 0, 0]})
    swing = Rotation.from_rotvec([0, 0, 2]) * Rotation.from_quat(turns(0, 40, 0.1))
    model.animate("Swing", [(0, "rotation", swing.as_quat() * (1 + 3e-5))])
    assert_holds(packed(model, tmp_path))


def test_a_step_is_never_late(tmp_path):
    times = np.nextafter((np.arange(1, 13) / 30).astype(np.float32), 0)
    model = swinging_arm()
    model.animate("Jump", [(0, "translation", np.outer(np.arange(12), [1, 0, 0]), times, "STEP")])
    assert_holds(packed(model, tmp_path))


def test_the_tolerance_holds_between_keys_that_are_far_apart(tmp_path):
    """A method allows twice the tolerance there, so this rests on the pipeline's player."""
    chain = [{"name": f"n{n}", "translation": [0, 0.5, 0], "children": [n + 1]} for n in range(4)]
    model = Model(*chain, {"name": "Tip", "translation": [0, 0.5, 0]}, frames=30)
    wide = Rotation.from_rotvec(0.8 * np.random.default_rng(0).normal(size=(120, 3))).as_quat()
    model.animate("Flail", [(n, "rotation", wide[n::4]) for n in range(4)])
    assert_holds(packed(model, tmp_path))


def test_what_the_character_lacks_is_named(tmp_path):
    (_, kpk), _ = packed(Walker(frames=5).add_odd_animation(), tmp_path)
    other = Model({"name": "Hips"})
    other.animate("Walk", [(0, "translation", np.zeros((40, 3)))]).save(tmp_path / "other.gltf")
    (answer,) = played((tmp_path / "other.gltf", kpk))
    assert set(answer["clips"][0]["keys"]) == {"Hips.position", "Hips.quaternion"}
    assert len(answer["clips"][0]["unbound"]) == 20
    assert 'Skin: key_blocks["target_0"].value' in answer["clips"][1]["unbound"]
    assert "LeftFoot" in answer["warnings"][0]


def test_markers_names_and_notes(tmp_path):
    model = swinging_arm().animate("", [(0, "translation", np.ones((40, 3)))])
    swing = model.json["animations"][0]
    swing["extras"] = {"markers": [{"name": "hit", "time": 0.5}, {"name": "bad"}]}
    pointer = {"KHR_animation_pointer": {"pointer": "/materials/0/alphaCutoff"}}
    swing["channels"].append({"sampler": 0, "target": {"path": "pointer", "extensions": pointer}})
    notes = Notes()
    paths, _ = packed(model, tmp_path, notes=notes)
    assert list(notes) == ['Left out of "Swing": channels that move no node or morph target']
    clips = played(paths)[0]["clips"]
    assert clips[0]["markers"] == [{"name": "hit", "time": 0.5}]
    assert [clip["name"] for clip in clips] == ["Swing", "animation_1"]
    for name in ("animation_1", "Anim_1"):
        assert [report.name for report in packed(model, tmp_path, name)[1]] == ["Anim_1"]
    with pytest.raises(KinepackError, match=r'no action "Run" \(it has: Swing, Anim_1\)'):
        packed(model, tmp_path, "Run")


@pytest.mark.parametrize(
    "options",
    [
        {"method": "wavelet", "ratio": 5},
        {"method": "wavelet-perceptual", "ratio": 4},
        {"method": "vq", "tolerance": "5mm"},
        {"method": "lowe", "keep": 0.3},
        {"method": "keys", "only_bones": ["Left*"], "frame_range": (2, 15), "effort": "fast"},
    ],
    ids=lambda options: options["method"],
)
def test_every_kind_of_method_packs(tmp_path, options):
    paths, (report,) = packed(Walker(frames=20), tmp_path, **options)
    assert report.method == options["method"]
    if report.method != "vq":
        assert 0 < played(paths)[0]["max_mm"] <= report.max_error_mm + 2e-3


def test_a_captures_stream_plays_while_it_arrives_on_bones_with_other_axes(tmp_path):
    clip = replace(walk(40, 30), metres_per_unit=0.01)
    skeleton = clip.skeleton
    # The character is twice as large, stands under a turned node, and has random bone axes.
    axes = Rotation.from_rotvec(np.random.default_rng(0).normal(size=(len(skeleton) + 1, 3)))
    nodes = [
        {
            "name": name,
            "translation": axes[parent].inv().apply(2 * skeleton.rest[number, :3, 3]).tolist(),
            "rotation": (axes[parent].inv() * axes[number]).as_quat().tolist(),
            "children": np.flatnonzero(skeleton.parents == number).tolist(),
        }
        for number, (name, parent) in enumerate(zip(skeleton.names, skeleton.parents, strict=True))
    ]
    model = Model(*nodes, {"name": "Rig", "rotation": axes[-1].as_quat().tolist(), "children": [0]})
    model.json["scenes"] = [{"nodes": [len(nodes)]}]
    model.save(tmp_path / "character.gltf")
    encoder = StreamEncoder(clip, share=0.5, options=Perceptual(window=8))
    data = encoder.push(clip.values) + encoder.finish()
    (tmp_path / "take").write_bytes(data)

    frames = node("stream.js", tmp_path / "character.gltf", tmp_path / "take")
    assert len(frames) == 40
    assert frames[0]["sent"] < len(data) / 2
    values = np.hstack([piece.values for piece in StreamDecoder().feed(data)])
    places = [[frame["places"][name] for name in skeleton.names] for frame in frames]
    assert np.allclose(places, 2 * forward(clip, values).world[:, :, 3].T, rtol=0, atol=1e-5)
