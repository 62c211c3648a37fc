import json
import subprocess
import sys

import format_decoder_volumetric as second
import numpy as np
import pytest
from motions import FIXTURES
from performers import FIRST, apart_mm, cloud, joint_errors
from scipy.spatial import KDTree

from kinepack.cli.main import main
from kinepack.core import Cloud, CloudDecoder, CloudEncoder, KinepackError
from kinepack.core.formats.ply import read_ply, write_ply
from kinepack.core.kpk.container import join_chunks
from kinepack.core.volumetric.take import Player

STREAMS = ("v2-surface", "v2-voxels")
NOTHING = Cloud(np.zeros((0, 3)))


def rows_of(clouds):
    return np.vstack([np.hstack([each.points, each.colours]) for each in clouds])


@pytest.mark.parametrize("seed", range(8))
def test_no_point_moves_farther_than_the_tolerance(seed):
    rng = np.random.default_rng(seed)
    tolerance, spread = 10 ** rng.uniform(-3, -1), 10 ** rng.uniform(-3, 0.5, 3) * (seed > 0)
    points = rng.normal(size=(rng.integers(30, 400), 3)) * spread + rng.normal(size=3) * 5
    colours = np.tile([200.0, 30, 90], (len(points), 1)) if seed % 2 == 0 else None
    (result,) = CloudDecoder().feed(
        CloudEncoder(tolerance=tolerance).push(Cloud(points, None, colours))
    )
    assert KDTree(result.points).query(points)[0].max() <= tolerance
    assert KDTree(points).query(result.points)[0].max() <= tolerance
    assert (
        result.colours is None if colours is None else np.abs(result.colours - colours[0]).max() < 9
    )


def test_a_tolerance_keeps_the_colours_that_residuals_blur(tmp_path, capsys):
    speckled = np.random.default_rng(0).integers(0, 256, (len(cloud(0)), 3))
    write_ply(tmp_path / "1.ply", Cloud(cloud(0).points, cloud(0).normals, speckled))
    (tmp_path / "2.ply").write_bytes(b"")
    words = ["track", str(tmp_path), "-o", str(tmp_path / "a.kpk"), "--tolerance", "1mm", "--json"]
    assert main(words) == 0
    report, result = json.loads(capsys.readouterr().out), Player(tmp_path / "a.kpk").cloud(1)
    apart, nearest = KDTree(result.points).query(cloud(0).points)
    assert 1000 * apart.max() <= report["max_error_mm"] + 0.001 <= 1
    assert np.abs(result.colours[nearest] - speckled).mean() < 4
    assert "normals were not stored" in report["notes"][-1]
    assert main([*words, "--residuals", "50%"]) == 2


def test_each_live_frame_decodes_before_the_next_is_pushed():
    encoder, decoder = CloudEncoder(FIRST, fps=20), CloudDecoder()
    for frame in range(4):
        data = encoder.push(NOTHING if frame == 2 else cloud(frame))
        assert decoder.feed(data[:-1]) == [] and encoder.lost == (frame == 2)
        (result,) = decoder.feed(data[-1:])
        assert apart_mm(cloud(frame - (frame == 2)), result) < 20
        if frame == 0:
            assert joint_errors(encoder.pose) < 1e-6
    assert encoder.pose.fps == 20
    assert encoder.pose.times == [4] and len(data) < len(cloud(3)) * 15 / 40
    assert decoder.feed(encoder.finish()) == [] and decoder.ended
    with pytest.raises(KinepackError, match="finished"):
        encoder.push(cloud(4))


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        ({"residuals": 2}, NOTHING, "from 0% to 100%"),
        ({"skeleton": FIRST, "tolerance": "4mm"}, NOTHING, "give no skeleton"),
        ({"scale": 0}, NOTHING, "above zero"),
        ({}, NOTHING, "has 0 points"),
        ({}, np.zeros((50, 3)), "expected a Cloud"),
        ({}, Cloud(np.zeros((50, 2))), "a row of 3"),
        ({}, Cloud(np.zeros((50, 3)), None, np.zeros((9, 3))), "colours must have"),
        ({"tolerance": "0.01mm"}, Cloud(np.eye(50, 3) * 1000), "too small"),
    ],
)
def test_the_encoder_names_what_is_wrong(options, given, message):
    with pytest.raises(KinepackError, match=message):
        CloudEncoder(**options).push(given)


@pytest.mark.parametrize("name", STREAMS)
def test_stored_streams_open_here_and_in_a_decoder_that_follows_the_docs(name):
    data, known = (FIXTURES / f"{name}.kpv").read_bytes(), np.load(FIXTURES / f"{name}.npy")
    assert np.allclose(rows_of(CloudDecoder().feed(data)), known, atol=1e-4)
    assert np.allclose(np.vstack(list(second.stream_clouds(data))), known, atol=1e-4)


def test_stored_voxels_open_here_and_in_a_decoder_that_follows_the_docs():
    path, known = FIXTURES / "v2-voxels.kpk", np.load(FIXTURES / "v2-voxels.npy")
    assert np.allclose(rows_of(map(Player(path).cloud, range(3))), known, atol=1e-4)
    model, *frames = second.chunks_of(path.read_bytes())[-4:]
    assert np.allclose(np.vstack(list(second.voxel_clouds(model, frames))), known, atol=1e-4)


@pytest.mark.parametrize("name", STREAMS)
def test_a_damaged_stream_is_refused(name):
    data = (FIXTURES / f"{name}.kpv").read_bytes()
    model, first, *_ = (chunk.data for chunk in second.chunks_of(data))
    cases = {
        "cut short": data[:-9],
        "after its end": data + b"\0",
        "checksum": data[:-20] + bytes([data[-20] ^ 1]) + data[-19:],
        "not a Kinepack stream of point clouds": (FIXTURES / "v1.kps").read_bytes(),
        "version 2.*update": data[:4] + b"\2" + data[5:],
        "a kind that this Kinepack lacks": join_chunks(data[:4], [b"\7"], 1),
        "left over": join_chunks(data[:4], [model, first + b"\0"], 1),
        "ends too early": join_chunks(data[:4], [model, first[:-3]], 1),
    }
    for message, damaged in cases.items():
        decoder = CloudDecoder()
        with pytest.raises(KinepackError, match=message):
            decoder.feed(damaged)
            decoder.close()


def test_the_commands_stream_through_a_pipe(tmp_path, capfdbinary):
    for frame in (0, 1):
        write_ply(tmp_path / f"{frame}.ply", cloud(frame))
    assert main(["track", str(tmp_path), "-o", "-", "--tolerance", "5mm"]) == 0
    sent = capfdbinary.readouterr()
    assert b"normals were not stored" in sent.err
    code = "import sys; from kinepack.cli.main import main; sys.exit(main(sys.argv[1:]))"
    command = [sys.executable, "-c", code, "decompress", "-", "-o", tmp_path / "out"]
    subprocess.run(command, input=sent.out, check=True, cwd=tmp_path)
    assert apart_mm(cloud(1), read_ply(tmp_path / "out" / "frame_0002.ply")) < 4
