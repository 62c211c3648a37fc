import importlib.util
import json
from dataclasses import replace

import numpy as np
import pytest
from browser import MARKUP, opened
from motions import errors_mm, walk, with_values

from kinepack.cli.main import main
from kinepack.core import read, write
from kinepack.core.methods import METHODS

needs_blender = pytest.mark.skipif(
    not importlib.util.find_spec("bpy"), reason="bpy is not installed"
)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("walk.bvh", walk(60))


def figures(capsys, line):
    capsys.readouterr()
    assert main([*line.split(), "--json"]) == 0
    return [json.loads(text) for text in capsys.readouterr().out.splitlines()]


def test_every_method_runs_and_agrees_with_compress(capsys):
    found = {each["label"]: each for each in figures(capsys, "compare walk.bvh --effort fast")}
    assert {each["method"] for each in found.values()} == set(METHODS)
    assert not any("contacts" in note for each in found.values() for note in each["notes"])
    own, alone = (
        found["lowe, keep 15%"],
        figures(capsys, "compress walk.bvh -o a.bvh --method lowe")[0],
    )
    for key in ("keys_after", "max_error_mm", "angular_error_deg", "endpoint_error_m"):
        assert own[key] == alone[key]
    assert max(own["error_over_time_mm"]) == pytest.approx(own["max_error_mm"], rel=1e-3)
    assert next(iter(own["worst_bones_mm"])) == own["worst_bone"]


def test_the_page_plays_and_markup_stays_text(tmp_path):
    clip, name = walk(60), "<i>a&b.bvh"
    write(
        name,
        replace(
            clip, skeleton=replace(clip.skeleton, names=tuple(f"{MARKUP}{n}" for n in range(21)))
        ),
    )
    assert main(["compare", name, "-o", "a.html", "--method", "periodic", "--method", "vq"]) == 0
    with opened(tmp_path / "a.html") as page:
        assert page.title() == page.inner_text("h1") == "Kinepack: <i>a&b"
        assert not page.locator("img, b, i").count() and page.locator("svg:visible").count() == 3
        assert "</script><b>$x^$&amp;" in page.locator(".detail:visible").text_content()

        def picture():
            return page.evaluate("document.getElementById('stage').toDataURL()")

        pictures = [picture()]
        page.fill("#time", "9")
        pictures.append(picture())
        assert page.inner_text("#frame") == "Frame 37"
        page.click("#results tbody tr:nth-child(4)")
        assert len({*pictures, picture()}) == 3
        assert page.input_value("#result") == "periodic, keep 5%"
        page.click("#play")
        page.locator("#frame", has_text="Frame 5").wait_for()


def test_one_file_against_another(capsys, tmp_path):
    clip = walk(60)
    values = clip.values.copy()
    values[0, 30] += 0.004
    write("b.bvh", with_values(clip, values[:, :50]))
    (found,) = figures(capsys, "compare walk.bvh b.bvh --scale 1 -o a.html")
    assert (found["frames"], found["worst_frame"]) == (50, 31) and "differ in length" in found[
        "notes"
    ][0]
    assert found["max_error_mm"] == pytest.approx(4, abs=0.01)
    assert found["mean_error_mm"] == pytest.approx(4 / 50, abs=0.002)
    with opened(tmp_path / "a.html") as page:
        assert page.input_value("#result") == "b.bvh"
    write("c.bvh", replace(clip, skeleton=replace(clip.skeleton, names=tuple(map(str, range(21))))))
    assert (
        main(["compare", "walk.bvh", "c.bvh"]) == 1 and "share no bone" in capsys.readouterr().err
    )


@pytest.mark.parametrize("suffix", ["kpk", "amc", pytest.param("blend", marks=needs_blender)])
@pytest.mark.parametrize("method", ["keys", "wavelet"])
def test_it_measures_what_compress_reported_across_formats(capsys, suffix, method):
    line = f"compress walk.bvh -o a.{suffix} --tolerance 3mm --method {method}"
    (report,), (found,) = (
        figures(capsys, line),
        figures(capsys, f"compare walk.bvh a.{suffix} --shell 3cm"),
    )
    for key in ("max_error_mm", "mean_error_mm"):
        assert found[key] == pytest.approx(report[key], abs=0.03)
    assert not found["notes"]


def test_stored_keys_go_back_to_the_same_bvh(capsys):
    figures(capsys, "compress walk.bvh -o a.kpk --method keys --tolerance 1mm")
    figures(capsys, "decompress a.kpk -o a.bvh")
    source, back = read("walk.bvh"), read("a.bvh")
    assert back.channels == source.channels and np.allclose(
        back.skeleton.rest, source.skeleton.rest
    )
    assert errors_mm(source, back).max() <= 1.002
