import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from motions import FIXTURES
from performers import FIRST, POINTS, TRUTH, apart_mm, cloud, joint_errors
from scipy.spatial import KDTree

from kinepack.cli.main import main
from kinepack.core import KinepackError, read, write
from kinepack.core.formats.ply import Cloud, read_ply, write_ply
from kinepack.core.jobs import run
from kinepack.core.kpk.binary import Reader, Writer
from kinepack.core.kpk.volumetric.images import read_image
from kinepack.core.kpk.volumetric.placement import LinkPlacement
from kinepack.core.motion.plain import Z_UP_TO_Y_UP
from kinepack.core.volumetric import images
from kinepack.core.volumetric.detail import Detail
from kinepack.core.volumetric.links import Links
from kinepack.core.volumetric.take import Player, write_take
from kinepack.core.volumetric.tracking import Clouds, track


@cache
def tracked():
    return run(track(FIRST, Clouds(36, cloud)))


def test_it_follows_a_walk_without_drift():
    errors = joint_errors(tracked().clip)
    assert errors[0] < 1e-6 and errors.mean() < 0.01 and errors[-8:].mean() < 0.01
    assert not tracked().lost
    links = tracked().start.tracker.body.links
    radii = dict(zip(links.nodes, links.radii, strict=True))
    assert radii[TRUTH.skeleton.names.index("LeftLeg")] == pytest.approx(0.05, rel=0.15)


@pytest.mark.parametrize("normals", [None, -1])
def test_it_needs_no_colours_and_no_outward_normals(normals):
    clouds = Clouds(6, lambda n: Cloud(cloud(n).points, normals and normals * cloud(n).normals))
    assert joint_errors(run(track(FIRST, clouds)).clip).mean() < 0.02


def test_a_point_that_faces_a_link_goes_to_another():
    pose = LinkPlacement(np.array([np.eye(3)] * 2), np.array([[0.0, 0, 0], [0.25, 0, 0]]))
    links, point = (
        Links(np.arange(2), np.array([[0.0, 1, 0]] * 2), np.array([0.1, 0.1])),
        [[0.12, 0.5, 0]] * 2,
    )
    assert links.segment(pose, np.array(point), np.array([[1.0, 0, 0], [-1, 0, 0]]))[
        0
    ].tolist() == [0, 1]


def test_lost_frames_are_flagged_and_a_skeleton_elsewhere_is_refused():
    def with_a_stranger(n):
        points = cloud(n).points + np.outer(np.arange(len(cloud(n))) < 1000 * (n == 3), [3, 0, 0])
        return replace(cloud(n), points=points)

    assert run(track(FIRST, Clouds(6, with_a_stranger))).lost == [4]
    with pytest.raises(KinepackError, match="does not lie in the first cloud"):
        run(track(FIRST, Clouds(2, lambda n: Cloud(cloud(n).points * 100))))


def test_clouds_in_other_axes_are_pointed_out():
    turned = Clouds(2, lambda n: Cloud(cloud(n).points @ Z_UP_TO_Y_UP))
    try:
        said = run(track(FIRST, turned)).as_dict()["notes"][-1]
    except KinepackError as error:
        said = str(error)
    assert "axes and units" in said and not tracked().as_dict()["notes"]


@pytest.mark.parametrize("shape", [(1, 4), (7, 33), (40, 19)])
def test_an_image_comes_back_within_its_steps(shape):
    image, writer = np.random.default_rng(0).normal(size=(2, *shape)) * 50, Writer()
    images.write_image(writer, image, np.array([0, 12]))
    off = np.sqrt(
        ((read_image(Reader(bytes(writer.data)), 2, *shape) - image) ** 2).mean(axis=(1, 2))
    )
    assert (off < [1, 8]).all()


def test_residuals_bring_the_cloud_nearer(tmp_path):
    def bulging(n):  # Which no pose explains.
        own = cloud(n)
        return replace(
            own, points=own.points + own.normals * 0.02 * (n > 0) * (own.points[:, 1:2] > 1)
        )

    errors, sizes, clouds = [], [], Clouds(5, bulging)
    short = run(track(FIRST, clouds))
    for level in (0, 0.25, 1):
        path = tmp_path / f"{level}.kpk"
        sizes.append(run(write_take(path, short, clouds, Detail(level)))["file_bytes"])
        last = Player(path).cloud(4)
        errors.append(apart_mm(bulging(4), last))
        assert 0.7 < len(last) / POINTS < 1.5 and sizes[-1] == path.stat().st_size
    assert errors[2] < errors[1] < 0.85 * errors[0]
    assert sizes[0] < sizes[1] < sizes[2] < sizes[0] + 5 * POINTS * 15 / 25
    nearest = KDTree(cloud(4).points).query(last.points)[1]
    assert np.median(np.abs(last.colours - cloud(4).colours[nearest])) < 10


def test_any_frame_decodes_alone_even_while_the_file_is_replaced(tmp_path):
    path = tmp_path / "take.kpk"
    run(write_take(path, tracked(), Clouds(36, cloud), Detail(0.05)))
    player = Player(path)
    in_order = [player.cloud(n) for n in range(36)]
    path.write_bytes(b"Another take")  # Windows refuses both for a file that is mapped.
    path.unlink()
    for n in (34, 5, 31, 32):
        assert np.array_equal(player.cloud(n).points, in_order[n].points)


def test_a_take_too_large_to_open_is_not_written(tmp_path, monkeypatch):
    monkeypatch.setattr("kinepack.core.volumetric.take.MAX_FILE_BYTES", 9000)
    with pytest.raises(KinepackError, match="ask for less detail"):
        run(write_take(tmp_path / "a.kpk", tracked(), Clouds(36, cloud), Detail.of(None, "5mm")))
    assert not list(tmp_path.iterdir())


def test_a_take_of_version_1_opens():
    cloud, known = Player(FIXTURES / "v1-take.kpk").cloud(2), np.load(FIXTURES / "v1-take.npy")
    assert np.allclose(np.hstack([cloud.points, cloud.colours]), known, atol=1e-4)


def test_the_commands_bridge_bad_frames(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write("first.bvh", FIRST)
    Path("in").mkdir()
    for frame in range(7):
        write_ply(Path(f"in/f{frame}.ply"), cloud(frame))
    Path("in/f0.ply").write_bytes(Path("in/f0.ply").read_bytes().replace(b"Decoded", b"Scanned"))
    Path("in/f4.ply").write_bytes(b"")
    Path("in/f6.ply").write_bytes(Path("in/f6.ply").read_bytes()[:900])
    start = ["track", "in", "--skeleton", "first.bvh", "--json", "-o"]
    assert main([*start, "a.kpk", "--residuals", "50%"]) == main([*start, "a.bvh"]) == 0
    report = json.loads(capsys.readouterr().out.splitlines()[0])
    assert report["bridged_frames"] == [5, 7] and "f4.ply: the file is empty" in report["notes"][0]
    assert (
        joint_errors(read("a.bvh"))[:6].max() < 0.02
        and joint_errors(read("a.kpk"))[:6].max() < 0.02
    )
    assert main(["decompress", "a.kpk", "-o", "out"]) == 0 and len(list(Path("out").iterdir())) == 7
    assert apart_mm(cloud(5), read_ply(Path("out/frame_0006.ply"))) < 19
    assert (
        main(["decompress", "a.kpk", "-o", "in"]) == 1
        and "other .ply files" in capsys.readouterr().err
    )
    assert main([*start, "b.kpk", "--residuals", "120%"]) == 2
    assert (
        main(["decompress", str(FIXTURES / "v1.kpk"), "-o", "none"]) == 1
        and not Path("none").exists()
    )
