"""Python, the command line and the operator follow one set of rules."""

import json

import numpy as np
import pytest
from motions import walk
from spellings import OPTIONS, from_python, said, spellings

from kinepack.cli.commands.compress import settings_of
from kinepack.cli.main import main, parse
from kinepack.core import KinepackError, Settings, compress, decompress, read, write
from kinepack.core.methods import METHODS, resolve


@pytest.mark.parametrize("method", METHODS)
def test_the_command_line_asks_for_what_python_does(method):
    for option in OPTIONS:
        keywords, flags, _ = spellings(method, option)
        options = parse(f"compress a.bvh -o a.kpk --method {method} {flags}".split())
        try:
            asked = settings_of(options, ".kpk")
        except KinepackError as error:
            asked = str(error)
        expected = from_python(method, keywords)
        assert (asked, said(asked)) == (expected, said(expected)), option


@pytest.fixture
def walk_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write("walk.bvh", walk(40))


def run_command(capsys, line):
    assert main([*line.split(), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_python_and_the_command_line_write_the_same_file(walk_file, capsys, tmp_path):
    run_command(capsys, "compress walk.bvh -o a.kpk --method vq --tolerance 2mm --effort best")
    result = compress(read("walk.bvh"), method="vq", tolerance="2mm", effort="best")
    assert result.data == (tmp_path / "a.kpk").read_bytes()
    assert "Not used: the vq method takes no effort" in result.report.notes


def test_effort_is_noted_at_a_ratio():
    notes = resolve(Settings(method="wavelet", ratio=9, effort="fast")).notes
    assert notes == ("Not used: the wavelet method takes effort only with a tolerance",)


@pytest.mark.parametrize("limit", [{"only_bones": "*Arm"}, {"frame_range": (20, 50)}])
def test_a_share_is_of_the_keys_that_may_change(limit):
    clip = walk(80)
    result = compress(clip, keep=0.4, **limit)
    frozen = compress(clip, keep=0.001, **limit).report.keys_after
    assert 0.25 < (result.report.keys_after - frozen) / (clip.key_count - frozen) < 0.41
    assert result.report.max_error_mm < 2


@pytest.mark.parametrize("frames", [(7, 21), (0, 5), (13, 13), (33, 90)])
def test_a_range_of_stored_keys_has_only_its_own(frames, tmp_path):
    write(tmp_path / "a.kpk", compress(walk(40), tolerance="5mm"))
    whole, part = decompress(tmp_path / "a.kpk"), decompress(tmp_path / "a.kpk", frames=frames)
    first, last = max(frames[0], 1), min(frames[1], 40)
    assert all(first <= curve.times[0] and curve.times[-1] <= last for curve in part.curves)
    times = np.linspace(first, last, 57)
    assert np.allclose(part.at(times), whole.at(times), atol=1e-6)


def test_a_kpk_is_not_told_to_take_a_scale(walk_file, capsys):
    report = run_command(capsys, "compress walk.bvh -o a.kpk --scale 100 --tolerance 9cm")
    assert "set --scale" in report["notes"][0]
    (note,) = run_command(capsys, "compress a.kpk -o b.kpk --tolerance 9cm")["notes"]
    assert "original capture" in note and "--scale" not in note


@pytest.mark.parametrize(
    ("given", "meant"),
    [
        ({"only_bones": "Hips"}, {"only_bones": ["Hips"]}),
        ({"keep": "15%"}, {"keep": 0.15}),
        ({"ratio": "45"}, {"ratio": 45}),
        ({"frame_range": "3:9"}, {"frame_range": (3, 9)}),
        ({"keep_frames": 5}, {"keep_frames": [5]}),
        ({"keep_frames": np.array([5, 7])}, {"keep_frames": "5, 7"}),
    ],
)
def test_python_takes_what_is_plainly_meant(given, meant):
    assert Settings(**given) == Settings(**meant)
    assert Settings(only_bones="Hips").only_bones == ("Hips",)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: compress(walk(9), tolerence="1mm"), "did you mean tolerance"),
        (lambda: compress(walk(9), frame_range=5), "frame_range must be a first and a last"),
        (lambda: compress(walk(9), keep="some"), "keep must be a number"),
        (lambda: compress(walk(9), bones="Head"), "bones must look like"),
        (lambda: compress(walk(9), tolerance=[1]), "tolerance must be a number"),
        (lambda: compress(walk(9), "1mm"), "give a Settings"),
        (lambda: compress("walk.bvh"), "expected a Clip"),
        (lambda: read("walk.bvh", scal=1), "did you mean scale"),
        (lambda: read(None), "must be a path"),
        (lambda: decompress(b"", frames=5), "frames must be a first and a last"),
    ],
)
def test_python_refuses_the_rest_by_name(call, cause):
    with pytest.raises(KinepackError, match=cause) as caught:
        call()
    assert isinstance(caught.value, TypeError)
