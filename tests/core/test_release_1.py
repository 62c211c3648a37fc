"""A program written against release 1's Python interface and command line.

Whatever it does must keep working, so change it only to add to it.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from kinepack.cli.main import main  # What the `kinepack` command calls.
from kinepack.core import (
    Clip,
    KinepackError,
    Perceptual,
    Report,
    Result,
    Settings,
    StreamDecoder,
    StreamEncoder,
    compress,
    decompress,
    key_poses,
    read,
    train,
    write,
)

WALK = Path(__file__).resolve().parents[2] / "examples" / "walk.bvh"
REPORT = {"name", "method", "frames", "max_error_mm", "mean_error_mm", "worst_bone", "worst_frame"}
REPORT |= {"seconds", "notes"}


@pytest.fixture
def clip(tmp_path, monkeypatch):
    """The example's first 40 frames, also as mocap/walk.bvh."""
    monkeypatch.chdir(tmp_path)
    head, _, rows = WALK.read_text(encoding="utf-8").partition("Frames:")
    Path("mocap").mkdir()
    Path("mocap/walk.bvh").write_text("\n".join([head + "Frames: 40", *rows.splitlines()[1:42]]))
    return read("mocap/walk.bvh", scale=1.0, asf=None, fps=None)


def test_clips_keys_and_files(clip):
    assert isinstance(clip, Clip) and clip.name == "walk" and clip.metres_per_unit == 1
    assert clip.fps > 0 and clip.at(clip.times[:3] + 0.5).shape == (len(clip.channels), 3)
    assert (clip.channels[0].node, clip.channels[0].prop, clip.channels[0].index) == (
        0,
        "location",
        0,
    )
    assert clip.skeleton.parents[0] == -1 and clip.skeleton.names[0] == "Hips"

    settings = Settings(
        method="keys", tolerance=0.005, keep=None, ratio=None, effort="fast", shell="3cm",
        bones={"Left*": "2mm"}, contacts=False, only_bones=["*"], frame_range=(2, 39),
        keep_frames=[9], perceptual=Perceptual(), foot_cleanup=True, coder=None, sampling=None,
        interpolation=None, codebook=None,
    )  # fmt: skip
    result = compress(clip, settings)
    assert isinstance(result, Result) and isinstance(result.report, Report) and result.data is None
    assert set(result.report.as_dict()) >= REPORT | {"tolerance_mm", "keys_before", "keys_after"}
    assert result.report.max_error_mm <= result.report.tolerance_mm == pytest.approx(5)
    curve = result.clip.curves[1]
    assert 9 in curve.keys[:, 0] and curve.left.shape == curve.right.shape == curve.keys.shape
    assert np.abs(result.clip.values - clip.values).max() < 0.5

    for name in ("keys.kpk", "keys.bvh", "keys.amc"):
        write(name, result)
        assert len(read(name).times) == 40
    assert np.allclose(decompress("keys.kpk").values, result.clip.values, atol=1e-5)
    assert len(key_poses(clip, 5)) == 5
    with pytest.raises(KinepackError):
        compress(clip, method="none")


def test_bytes_and_codebooks(clip):
    result = compress(clip, method="wavelet", tolerance="2mm", effort="fast")
    assert result.report.file_bytes == len(result.data) > result.report.motion_bytes
    assert np.allclose(decompress(result.data, name="walk").values, result.clip.values)
    assert decompress(result.data, frames=(10, 20)).times.tolist() == list(range(10, 21))

    train([clip], "book.kpb")
    options = {"coder": "base", "sampling": "fixed", "interpolation": "linear"}
    result = compress(clip, method="vq", tolerance="5mm", codebook="book.kpb", **options)
    assert np.allclose(decompress(result.data, codebook="book.kpb").values, result.clip.values)

    options = Perceptual(window=32, bits=8, minimum=1, attention=0.9, allocation="equal")
    result = compress(clip, method="wavelet-perceptual", ratio=5, perceptual=options)
    assert result.report.ratio > 1


def test_live_motion(clip):
    encoder = StreamEncoder(clip, share=0.1, options=Perceptual(window=16))
    decoder, pieces = StreamDecoder(), []
    for frame in range(40):
        encoder.attention = 1 - frame / 100
        pieces += decoder.feed(encoder.push(clip.values[:, frame : frame + 1]))
    assert not decoder.ended
    pieces += decoder.feed(encoder.finish())
    decoder.close()
    assert decoder.ended and sum(piece.values.shape[1] for piece in pieces) == 40


COMMANDS = """
compress mocap/walk.bvh -o a.kpk --tolerance 0.5% --effort fast --shell 2cm --no-contacts --scale 1
compress mocap/walk.bvh --output a.amc --keep 30% --effort fast --only *Arm --frames 5:30
compress a.amc -o b.kpk --asf a.asf --fps 60 --ratio 5 --no-foot-cleanup --bone Head=1mm
compress a.kpk -o c.bvh --action walk --method lowe --keep-frames 1,24 --interpolation linear
compress a.kpk -o c.kpk --method vq-preview
compress a.kpk -o c.kpk --method wavelet-perceptual --ratio 4 --window 32 --bits 8 --minimum 1
compress a.kpk -o c.kpk --method wavelet-perceptual --ratio 4 --attention 1 --allocation equal
train mocap -o book.kpb
compress a.kpk -o d.kpk --method vq --codebook book.kpb --coder enhanced --sampling dyadic
decompress d.kpk -o d.bvh --action walk --frames 3:9 --codebook book.kpb
info d.kpk
info mocap/walk.bvh --scale 1
compare mocap/walk.bvh c.bvh --shell 3cm
compare mocap/walk.bvh --method extrema --effort fast
quality mocap/walk.bvh --feet LeftFoot RightFoot
quality --set one mocap/walk.bvh
compress mocap -o small --to kpk --jobs 1 --effort fast
"""


def test_the_command_line(clip, capsys):
    for line in COMMANDS.strip().splitlines():
        assert main([*line.split(), "--json"]) == 0, line
        rows = [json.loads(row) for row in capsys.readouterr().out.splitlines()]
        assert rows and (not line.startswith("compress") or set(rows[0]) >= REPORT), line
    assert main(["decompress", "small", "-o", "back", "--csv"]) == 0
    assert Path("back/walk.bvh").is_file() and "done" in capsys.readouterr().out
    assert main(["info", "none.bvh"]) == 1 and main(["info"]) == 2


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("compress", "--scheduler curvature extrema angular endpoint hybrid adaptive bone-length"),
        ("track", "--skeleton --output --residuals --fps --scale --json"),
    ],
)
def test_the_remaining_flags(command, words, capsys):
    assert main([command, "--help"]) == 0
    text = capsys.readouterr().out
    assert [word for word in words.split() if word not in text] == []
