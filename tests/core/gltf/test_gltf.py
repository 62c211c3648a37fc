import json
import random

import numpy as np
import pytest
from fuzz import mutated
from models import Model

from kinepack.core import KinepackError, Settings
from kinepack.core.gltf.document import read_document
from kinepack.core.gltf.method import compress_gltf
from kinepack.core.gltf.tracks import Track
from kinepack.core.jobs import run


def compressed(source, only=None, **options):
    data, reports = run(compress_gltf(source, Settings(**options), only))
    result = source.with_name("result.glb")
    result.write_bytes(data)
    return result, reports


@pytest.mark.parametrize(
    ("interpolation", "millimetres"), [(None, 0.3), (None, 2), ("linear", 0.3), ("spline", 2)]
)
def test_the_bound_holds_as_three_js_plays_it(tmp_path, engine, interpolation, millimetres):
    source = Model().add_odd_animation().save(tmp_path / "a.gltf")
    result, reports = compressed(source, tolerance=f"{millimetres}mm", interpolation=interpolation)
    figures = engine(source, result)
    assert 0.5 * millimetres < figures["max_mm"] <= millimetres
    assert max(report.max_error_mm for report in reports) <= millimetres
    assert millimetres < 1 or figures["bytes"] < 0.6 * figures["bytes_before"]
    walk = read_document(result).json["animations"][0]
    used = {sampler.get("interpolation", "LINEAR") for sampler in walk["samplers"]}
    assert ("CUBICSPLINE" in used) == (interpolation == "spline") or interpolation is None


def test_splines_follow_sharp_corners(tmp_path, engine):
    source = Model(frames=6).add_odd_animation().save(tmp_path / "a.gltf")
    result, [_, report] = compressed(source, tolerance="0.3mm", interpolation="spline")
    assert engine(source, result)["max_mm"] <= 0.3
    samplers = read_document(result).json["animations"][1]["samplers"]
    assert not report.notes and "CUBICSPLINE" in {s.get("interpolation") for s in samplers}


def test_all_but_the_animation_comes_through_unchanged(tmp_path):
    source = Model().add_odd_animation().save(tmp_path / "a.gltf")
    before, after = read_document(source), read_document(compressed(source, "Walk")[0])
    for key in before.json.keys() - {"accessors", "bufferViews", "buffers", "animations"}:
        assert after.json[key] == before.json[key]
    assert after.json["animations"][1] == before.json["animations"][1]
    others = [*before.json["meshes"][0]["primitives"][0]["attributes"].values()]
    others += [before.json["skins"][0]["inverseBindMatrices"]]
    others += [sampler["output"] for sampler in before.json["animations"][1]["samplers"]]
    assert all(np.array_equal(after.array(index), before.array(index)) for index in others)
    assert sum(map(len, after.views)) < 0.3 * sum(map(len, before.views))


def test_a_clip_keeps_its_length_and_loses_only_tracks_that_no_clip_needs(tmp_path):
    after = read_document(compressed(Model().add_odd_animation().save(tmp_path / "a.gltf"))[0])
    walk, odd = after.json["animations"]
    times = np.concatenate([after.array(sampler["input"]) for sampler in odd["samplers"]])
    assert (times.min(), times.max()) == pytest.approx((0.25, 1.6))
    assert {"node": 3, "path": "scale"} not in [channel["target"] for channel in walk["channels"]]
    assert {"node": 0, "path": "translation"} in [channel["target"] for channel in odd["channels"]]


def test_a_share_of_the_keys_and_a_long_take(tmp_path, engine, monkeypatch):
    source = Model(300).save(tmp_path / "a.gltf")
    report = compressed(source, keep=0.1, effort="fast")[1][0]
    assert report.keys_after / report.keys_before == pytest.approx(0.1, rel=0.05)
    monkeypatch.setattr("kinepack.core.gltf.fit.WINDOW_VALUES", 20_000)
    for interpolation in ("linear", "spline"):
        result = compressed(source, tolerance="1mm", effort="fast", interpolation=interpolation)[0]
        assert engine(source, result)["max_mm"] <= 1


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
    source = Model(9).save(tmp_path / "a.gltf")
    content = json.loads(source.read_text())
    change(content)
    source.write_text(json.dumps(content))
    with pytest.raises(KinepackError, match=f"a.gltf: .*{cause}"):
        compressed(source)


def test_fuzzed_json_is_compressed_or_refused(tmp_path):
    source, rng, refused = Model(3).save(tmp_path / "a.gltf"), random.Random(0), 0
    text, _, buffers = source.read_bytes().partition(b'"buffers"')
    for _ in range(250):
        source.write_bytes(mutated(text, rng) + b'"buffers"' + buffers)
        try:
            compressed(source, effort="fast", interpolation="linear")
        except KinepackError:
            refused += 1
    assert 100 < refused < 245


@pytest.mark.parametrize(("path", "width"), [("rotation", 4), ("translation", 3)])
def test_lines_as_a_spline_play_the_same(path, width):
    rng = np.random.default_rng(0)
    track = Track(
        0, path, "LINEAR", np.cumsum(rng.integers(1, 9, 20)) / 8, rng.normal(size=(width, 20))
    )
    times = np.linspace(0, 14, 2000)
    lines, spline = track.at(times), track.as_spline().at(times)
    assert np.abs(spline * np.sign((lines * spline).sum(axis=0)) - lines).max() < 2e-6


def test_a_wide_turn_between_two_keys_costs_few_keys(tmp_path, engine):
    plain = compressed(Model().save(tmp_path / "a.gltf"), tolerance="1mm")[1][0]
    source = Model(first_turn=2.5).save(tmp_path / "b.gltf")
    result, [report] = compressed(source, tolerance="1mm")
    assert engine(source, result)["max_mm"] <= 1
    assert report.motion_bytes < 1.3 * plain.motion_bytes
