"""Results as real engines play them."""

import gzip
import importlib.util

import engine_check
import numpy as np
import pytest
from models import Walker, compressed, tracks_of
from needs import missing

from kinepack.core.formats.gltf.document import MESHOPT, as_glb, read_document

OPTIONS = {
    "compatible": {},
    "web": {"target": "web"},
    "spline": {"interpolation": "spline"},
}


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    source = Walker().add_odd_animation().save(tmp_path_factory.mktemp("engines") / "a.gltf")
    found = {"source": source.with_suffix(".glb")}
    found["source"].write_bytes(as_glb(read_document(source)))
    for name, options in OPTIONS.items():
        found[name], reports = compressed(source, tolerance="2mm", effort="fast", **options)
        assert not any(report.notes for report in reports)
    return found


@pytest.mark.usefixtures("engine")
def test_three_js_plays_every_kind_within_the_bound(files):
    for figures in engine_check.check_all(files["source"], [files[name] for name in OPTIONS]):
        assert figures["errors"] == figures["new_findings"] == []
        assert 0.5 < figures["max_mm"] <= 2
    assert "CUBICSPLINE" in {how for *_, how in tracks_of(files["spline"]).values()}


def test_raylib_plays_the_compatible_target_within_the_bound(files):
    if not importlib.util.find_spec("raylib"):
        missing("raylib is not installed")
    source, result = (
        engine_check.raylib_joints(files[name])[0] for name in ("source", "compatible")
    )
    assert np.ptp(source, axis=0).max() > 0.1
    assert 0.2 < 1000 * np.linalg.norm(source - result, axis=2).max() <= 2


def test_the_compatible_target_has_only_what_every_engine_reads(files):
    content = read_document(files["compatible"]).json
    assert "extensionsRequired" not in content
    for sampler in (each for clip in content["animations"] for each in clip["samplers"]):
        times, values = (content["accessors"][sampler[end]] for end in ("input", "output"))
        assert times["count"] >= 2 and values["componentType"] == 5126
        assert sampler.get("interpolation") != "CUBICSPLINE"


def test_the_web_target_is_the_smaller_download(files):
    assert read_document(files["web"]).json["extensionsRequired"] == [MESHOPT]
    web, plain = (len(gzip.compress(files[name].read_bytes())) for name in ("web", "compatible"))
    assert web < 0.75 * plain


def test_a_file_from_gltfpack_is_read_and_keeps_its_meshes(tmp_path, engine):
    packed = tmp_path / "packed.glb"
    engine_check.gltfpack(Walker().save(tmp_path / "a.gltf"), packed, "-cc", "-kn")
    web = compressed(packed, tolerance="3mm", target="web")[0]
    plain, [report] = compressed(packed, tolerance="3mm", effort="fast")
    assert all(0.5 < each["max_mm"] <= 3 for each in engine_check.check_all(packed, [web, plain]))
    assert any("unpacked" in note for note in report.notes)
    assert not read_document(plain).uses(MESHOPT)

    def stored(path):
        document = read_document(path)
        primitive = document.json["meshes"][0]["primitives"][0]
        accessors = [document.json["accessors"][n] for n in primitive["attributes"].values()]
        return [document.views[accessor["bufferView"]] for accessor in accessors]

    assert stored(web) == stored(packed)
