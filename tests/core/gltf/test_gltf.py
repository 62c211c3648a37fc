import json
import random
from dataclasses import replace

import numpy as np
import pytest
from fuzz import mutated
from models import Model, Walker, apart_mm, compressed, swinging_arm, tracks_of
from motions import wander
from scipy.spatial.transform import Rotation

from kinepack.core import KinepackError
from kinepack.core.exchange.gltf import method
from kinepack.core.exchange.gltf.check import PlaybackCheck
from kinepack.core.formats.gltf.document import read_document
from kinepack.core.formats.gltf.tracks import Track
from kinepack.core.keys.effort import EFFORTS
from kinepack.core.settings import TARGETS
from kinepack.core.workers.messages import Conversation

SHELL = 0.03 * np.vstack([np.eye(3), -np.eye(3)])
targets = pytest.mark.parametrize("target", TARGETS)


def random_tree(seed):
    """Turned joints with dense or sparse keys, some steps, and some location and scale."""
    rng, count = np.random.default_rng(seed), 5
    nodes = [{"translation": (0.2 * rng.normal(size=3)).tolist()} for _ in range(count)]
    for node in range(1, count):
        nodes[rng.integers(max(node - 2, 0), node)].setdefault("children", []).append(node)
    model, tracks = Model(*nodes, frames=25), []
    for node in range(count):
        turns = rng.normal(size=3) + 0.5 * wander(rng, (3, 25)).T
        rows = {"rotation": Rotation.from_rotvec(turns).as_quat() * rng.choice([-1, 1], (25, 1))}
        if rng.random() < 0.4:
            rows["translation"] = 0.1 * wander(rng, (3, 25)).T
        if rng.random() < 0.2:
            rows["scale"] = 1 + 0.1 * wander(rng, (3, 25)).T
        for path, values in rows.items():
            keys = slice(None, None, rng.choice([1, 1, 1, 6]))
            how = "STEP" if rng.random() < 0.1 else "LINEAR"
            tracks.append((node, path, values[keys], model.times[keys], how))
    return model.animate("Take", tracks)


@targets
@pytest.mark.parametrize("seed", range(4))
def test_the_bound_holds_by_slerp_and_by_components(tmp_path, seed, target):
    source, limit = random_tree(seed).save(tmp_path / "a.gltf"), (0.3, 1, 3, 10)[seed % 4]
    result, [report] = compressed(source, tolerance=f"{limit}mm", target=target, effort="fast")
    errors = [apart_mm(source, result, SHELL, by_components=way) for way in (False, True)]
    assert max(errors) <= report.max_error_mm + 1e-3 and report.max_error_mm <= limit


@targets
@pytest.mark.parametrize("carrier", ["instance", "pointer", "camera", "orthographic camera"])
def test_the_bound_holds_wherever_the_file_puts_a_point(tmp_path, carrier, target):
    model, point = swinging_arm({"children": [1]}, {"mesh": 0}), [0.1, 0, 0]
    if carrier == "instance":
        copies = {"attributes": {"TRANSLATION": model.add([[0, 0, 0], [2, 0, 0]], "VEC3")}}
        model.json["nodes"][1]["extensions"] = {"EXT_mesh_gpu_instancing": copies}
        point = [2.1, 0, 0]
    elif carrier == "pointer":
        model.animate("", [(1, "translation", np.outer(2 * model.times, [1, 0, 0]))])
        swing, moved = model.json["animations"][0], model.json["animations"].pop()
        pointer = {"KHR_animation_pointer": {"pointer": "/nodes/1/translation"}}
        swing["channels"] += [{"sampler": 1, "target": {"path": "pointer", "extensions": pointer}}]
        swing["samplers"] += moved["samplers"]
    else:
        kind, lens = "perspective", {"yfov": 2 * np.arctan(0.2), "aspectRatio": 1}
        if carrier != "camera":
            kind, lens = "orthographic", {"xmag": 2, "ymag": 2}
        model.json["nodes"][1], point = {"camera": 0}, [2, 2, -10]
        model.json["cameras"] = [{"type": kind, kind: lens}]
    source = model.save(tmp_path / "a.gltf")
    result = compressed(source, tolerance="10mm", target=target, effort="fast")[0]
    assert 0.3 < apart_mm(source, result, [point], [1]) <= 10


@targets
def test_morph_weights_that_rest_at_0_or_1_still_do(tmp_path, target):
    model = Model({"mesh": 0}, frames=90)
    moves = [{"POSITION": model.add_vertices(0.03 * np.eye(3) * side)} for side in (1, -1)]
    model.add_triangle()["targets"] = moves
    weights = np.clip(0.5 + 0.6 * np.sin(np.outer(model.times, [3, 5])), 0, 1)
    source = model.animate("Smile", [(0, "weights", weights.ravel())]).save(tmp_path / "a.gltf")
    times, rows, _ = tracks_of(compressed(source, tolerance="1mm", target=target)[0])[0, "weights"]
    played = np.array([np.interp(model.times.astype("f4"), times, row) for row in rows.T]).T
    resting = np.isin(weights, (0, 1))
    assert np.array_equal(played[resting], weights[resting])
    assert len(times) < 60 and 0.03 * np.abs((played - weights) @ [1, -1]).max() <= 1e-3


def played_weights(folder, weights, target):
    """Compress targets that all move the same vertices by 3 cm, and play them on each frame."""
    model = Model({"mesh": 0}, frames=len(weights))
    move = {"POSITION": model.add_vertices(0.03 * np.eye(3))}
    model.add_triangle()["targets"] = [move] * weights.shape[1]
    source = model.animate("Smile", [(0, "weights", weights.ravel())]).save(folder / "a.gltf")
    times, rows, _ = tracks_of(compressed(source, tolerance="1mm", target=target)[0])[0, "weights"]
    played = np.array([np.interp(model.times.astype("f4"), times, row) for row in rows.T]).T
    assert 0.03 * np.abs((played - weights).sum(axis=1)).max() <= 1e-3
    return played, len(times)


@targets
def test_a_weight_that_flickers_around_its_rest_stays_at_rest(tmp_path, target):
    weights = np.zeros((90, 1))
    weights[5:55:3] = 0.008
    weights[60:, 0] = np.linspace(0, 0.9, 30)
    played, keys = played_weights(tmp_path, weights, target)
    assert not played[:60].any() and keys == 3


def test_weights_that_are_small_alone_but_not_together_leave_their_rest(tmp_path):
    weights = np.zeros((260, 12))
    weights[20:40] = 0.004
    weights[60:, 0] = 0.5 + 0.4 * np.sin(np.arange(200) / 15)
    played, _ = played_weights(tmp_path, weights, "compatible")
    assert played[20:40].all()
    assert 0.03 * np.abs(played - weights)[60:].max() > 0.5e-3  # The rest was not held tighter.


def test_a_face_that_stands_still_is_not_held_as_a_planted_foot(tmp_path):
    weights = 0.5 + 0.4 * np.sin(np.arange(200)[:, None] / 15)
    played, _ = played_weights(tmp_path, weights, "compatible")
    assert 0.03 * np.abs(played - weights).max() > 0.5e-3


@targets
def test_all_but_the_animation_comes_through_unchanged(tmp_path, target):
    source = Walker(20).add_odd_animation().save(tmp_path / "a.gltf")
    result = compressed(source, "Walk", target=target, effort="fast")[0]
    before, after = read_document(source), read_document(result)
    for key in ("meshes", "skins", "materials", "scenes", *["nodes"] * (target != "web")):
        assert after.json[key] == before.json[key]
    for old, new in zip(before.json["nodes"], after.json["nodes"], strict=True):
        places = (node.get("translation", [0, 0, 0]) for node in (old, new))
        assert np.allclose(*places, rtol=0, atol=1e-7) and old["name"] == new["name"]
    assert after.json["animations"][1] == before.json["animations"][1]
    others = [*before.json["meshes"][0]["primitives"][0]["attributes"].values()]
    others += [before.json["skins"][0]["inverseBindMatrices"]]
    others += [sampler["output"] for sampler in before.json["animations"][1]["samplers"]]
    assert all(np.array_equal(after.array(index), before.array(index)) for index in others)
    assert all("bufferView" in accessor for accessor in after.json["accessors"])
    assert sum(map(len, after.views)) < 0.6 * sum(map(len, before.views))


@targets
def test_clips_keep_their_lengths_and_two_keys_in_each_track_that_any_needs(tmp_path, target):
    model, turn = swinging_arm({"children": [1]}, {"mesh": 0}), [0, 0, 0.6, 0.8]
    late = np.array([0.25, 0.5, 1.5])
    tracks = [(0, "rotation", [[0, 0, 0, 1]] * 3), (1, "rotation", [turn] * 3)]
    tracks += [(1, "scale", np.ones((3, 3)))]
    model.animate("Hold", [(*track, late, "LINEAR") for track in tracks])
    model.animate("Pose", [(1, "rotation", [turn], [0.0], "LINEAR")])
    result = compressed(model.save(tmp_path / "a.gltf"), target=target, effort="fast")[0]
    hold, pose = tracks_of(result, 1), tracks_of(result, 2)
    assert hold.keys() == {(0, "rotation"), (1, "rotation")}
    assert {len(times) for times, *_ in (*hold.values(), *pose.values())} == {2}
    times = np.concatenate([times for times, *_ in hold.values()])
    assert (times.min(), times.max()) == (0.25, 1.5)


def test_a_share_of_the_keys(tmp_path):
    report = compressed(swinging_arm().save(tmp_path / "a.gltf"), keep=0.3, effort="fast")[1][0]
    assert report.keys_after / report.keys_before == pytest.approx(0.3, rel=0.1)


@targets
def test_a_long_take_holds_where_its_parts_meet(tmp_path, monkeypatch, target):
    monkeypatch.setitem(EFFORTS, "fast", replace(EFFORTS["fast"], window=1500))
    monkeypatch.setattr("kinepack.core.exchange.gltf.web_fit.POINT_SAMPLES_AT_ONCE", 1000)
    source = Walker().save(tmp_path / "a.gltf")
    result, [report] = compressed(source, tolerance="3mm", effort="fast", target=target)
    assert 1 < apart_mm(source, result, SHELL, slice(21)) <= 3
    assert report.motion_bytes < 0.6 * report.bytes_before


def test_a_wide_turn_between_two_keys_costs_few_keys(tmp_path):
    options = {"tolerance": "2mm", "effort": "fast"}
    plain = compressed(Walker().save(tmp_path / "a.gltf"), **options)[1][0]
    source = Walker(first_turn=2.5).save(tmp_path / "b.gltf")
    result, [report] = compressed(source, **options)
    assert apart_mm(source, result, SHELL, slice(21)) <= 2
    assert report.motion_bytes < 1.3 * plain.motion_bytes


@targets
def test_a_fit_that_stays_over_the_bound_is_no_result(tmp_path, monkeypatch, target):
    measure, source = PlaybackCheck.measure, swinging_arm().save(tmp_path / "a.gltf")

    def stricter(check, tracks):
        found = yield from measure(check, tracks)
        return replace(found, relative_errors=1e6 * found.relative_errors + floor)

    monkeypatch.setattr(PlaybackCheck, "measure", stricter)
    floor = 0
    result = compressed(source, tolerance="5mm", target=target, effort="fast")[0]
    assert apart_mm(source, result, SHELL) < 1e-3
    floor = 2
    result, [report] = compressed(source, tolerance="5mm", target=target, effort="fast")
    assert "Left as it was" in report.notes[-1] and apart_mm(source, result, SHELL) == 0


@targets
def test_a_worker_gives_the_same_bytes(tmp_path, monkeypatch, target):
    def through_messages(function, tasks, sizes, processes):
        parent, worker, results = Conversation(), Conversation(), []
        for task in tasks:
            result = yield from function(*worker.decode(parent.encode(task)))
            results.append(parent.decode(worker.encode(result)))
        return results

    source = Walker(12).save(tmp_path / "a.gltf")
    options = {"target": target, "effort": "fast", "bones": {"Head": "0.5mm"}}
    alone = compressed(source, **options)[0]
    monkeypatch.setattr(method, "run_all", through_messages)
    assert compressed(source, **options)[0].read_bytes() == alone.read_bytes()


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda j: j.pop("animations"), "nothing in it is animated"),
        (lambda j: j["nodes"][3].update(children=[0]), "circle"),
        (lambda j: j["accessors"][1].update(count=10**6), "reaches past"),
        (lambda j: j["accessors"][1].update(count=5), 'translation of "Hips" has 9 times for 5'),
        (lambda j: j["buffers"][0].update(uri="../secret.bin"), "outside its folder"),
        (lambda j: j["animations"][0]["channels"][0].pop("sampler"), "'sampler' is missing"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, change, cause):
    source = Walker(9).save(tmp_path / "a.gltf")
    content = json.loads(source.read_text())
    change(content)
    source.write_text(json.dumps(content))
    with pytest.raises(KinepackError, match=f"a.gltf: .*{cause}"):
        compressed(source)


def test_fuzzed_json_is_compressed_or_refused(tmp_path):
    source, rng, refused = Walker(3).save(tmp_path / "a.gltf"), random.Random(0), 0
    text, _, buffers = source.read_bytes().partition(b'"buffers"')
    for turn in range(120):
        source.write_bytes(mutated(text, rng) + b'"buffers"' + buffers)
        try:
            compressed(source, effort="fast", target=TARGETS[turn % 2])
        except KinepackError:
            refused += 1
    assert 50 < refused < 118


@pytest.mark.parametrize(("path", "width"), [("rotation", 4), ("translation", 3)])
def test_lines_as_a_spline_play_the_same(path, width):
    rng = np.random.default_rng(0)
    track = Track(
        0, path, "LINEAR", np.cumsum(rng.integers(1, 9, 20)) / 8, rng.normal(size=(width, 20))
    )
    times = np.linspace(0, 14, 2000)
    lines, spline = track.at(times), track.as_spline().at(times)
    assert np.abs(spline * np.sign((lines * spline).sum(axis=0)) - lines).max() < 2e-6
