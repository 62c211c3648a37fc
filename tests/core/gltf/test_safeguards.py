"""Each test here fails if one safeguard of the .glb route is taken out."""

from dataclasses import replace

import numpy as np
import pytest
from models import Model, Walker, compressed, swinging_arm, tracks_of, world_matrices

from kinepack.core.exchange.gltf.check import PlaybackCheck
from kinepack.core.jobs import run
from kinepack.core.settings import TARGETS


@pytest.fixture
def checks(monkeypatch):
    """The checks that a compression measures its results with."""
    found, measure = [], PlaybackCheck.measure
    monkeypatch.setattr(
        PlaybackCheck,
        "measure",
        lambda check, tracks: found.append(check) or measure(check, tracks),
    )
    return found


def measured(check, tracks):

    return run(check.measure(tracks))


@pytest.mark.parametrize("target", TARGETS)
def test_planted_feet_keep_to_a_quarter_of_the_tolerance(tmp_path, checks, target):
    model = Walker()
    source = model.save(tmp_path / "a.gltf")
    result = compressed(source, tolerance="8mm", target=target, effort="fast")[0]
    planted = checks[0].bound.contacts[0, 1:22]
    offsets = world_matrices(source, model.times) - world_matrices(result, model.times)
    distances = np.linalg.norm(offsets[:21, :, :3, 3], axis=-1)
    assert planted.sum() > 20
    assert distances[planted].max() <= 0.002 < distances.max()


def test_the_check_refuses_a_planted_foot_that_is_half_a_tolerance_off(tmp_path, checks):
    compressed(Walker().save(tmp_path / "a.gltf"), tolerance="8mm", target="web")
    hips, *others = checks[0].sampled.tracks
    shifted = [replace(hips, values=hips.values + np.array([[0.004], [0], [0]])), *others]
    measurement = measured(checks[0], shifted)
    assert measurement.distances.max() < 0.005
    assert not measurement.holds


def test_the_check_counts_what_a_rounded_quaternion_stretches(tmp_path, checks):
    model = swinging_arm({"children": [1]}, {"translation": [20, 0, 0]})
    compressed(model.save(tmp_path / "a.gltf"), tolerance="0.1mm", effort="fast")
    [turn] = checks[0].sampled.tracks
    longer = replace(turn, values=turn.values * (1 + 4e-5))

    def tip(quaternions):
        """As an engine places it that does not normalise."""
        _, _, z, w = quaternions
        return 20 * np.array([1 - 2 * z * z, 2 * z * w])

    stretch = np.linalg.norm(tip(longer.values) - tip(turn.values), axis=0).max()
    assert stretch > 5e-4
    assert stretch <= measured(checks[0], [longer]).distances.max() < 2 * stretch


@pytest.mark.parametrize("target", TARGETS)
def test_a_spline_that_bends_between_frames_gets_keys_there(tmp_path, target):
    model = Model({"mesh": 0}, frames=6, fps=30)
    model.add_triangle()
    heights = np.outer([0, 0.05] * 3, [0, 1, 0])
    rows = np.stack([0 * heights, heights, 0 * heights], axis=1).reshape(-1, 3)
    model.animate("Bounce", [(0, "translation", rows, model.times, "CUBICSPLINE")])
    options = {"tolerance": "1mm", "target": target, "effort": "fast"}
    result, [report] = compressed(model.save(tmp_path / "a.gltf"), **options)
    times, rows, interpolation = tracks_of(result)[0, "translation"]
    assert interpolation == "LINEAR" and not report.notes
    shares = np.linspace(0, 1, 50)
    eased = 0.05 * shares**2 * (3 - 2 * shares)
    assert np.abs(np.interp(shares / 30, times, rows[:, 1]) - eased).max() <= 1e-3
