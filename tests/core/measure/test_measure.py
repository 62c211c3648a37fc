from dataclasses import replace

import numpy as np
import pytest
from motions import creature, errors_mm, points, walk

from kinepack.core import KinepackError, Settings
from kinepack.core.jobs import run
from kinepack.core.lengths import Length
from kinepack.core.measure.body import SHELL
from kinepack.core.measure.bound import make_bound
from kinepack.core.measure.character import Character
from kinepack.core.measure.jacobian import Jacobian
from kinepack.core.measure.meter import measure_clip


def bound_of(clip, **options):
    return run(make_bound(clip, Settings(**options), Character()))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1mm", Length(0.001)),
        ("0,5 CM", Length(0.005)),
        ("2in", Length(0.0508)),
        ("10%", Length(0.1, True)),
    ],
)
def test_lengths(text, expected):
    assert Length.of(text, "it") == expected


@pytest.mark.parametrize(
    "text", ["0", "0mm", "-1mm", "1", "mm", "nan", "1e999mm", "1 parsec", 0, float("nan")]
)
def test_bad_lengths_are_refused(text):
    with pytest.raises(KinepackError, match="the tolerance"):
        Settings(tolerance=text)


def test_a_relative_tolerance_follows_the_rig():
    assert bound_of(walk(60)).tolerance == pytest.approx(0.00171, rel=0.03)


@pytest.mark.parametrize("seed", range(3))
def test_the_meter_reads_what_a_plain_measure_does(seed):
    clip = creature(seed)
    other = replace(
        clip, values=clip.values + np.random.default_rng(seed).normal(0, 1e-3, clip.values.shape)
    )
    measurement = run(measure_clip(bound_of(clip, tolerance="1mm"), other))
    assert np.allclose(
        measurement.distances[:, ~measurement.between] * 1000, errors_mm(clip, other), atol=2e-3
    )
    assert not measurement.holds


def test_the_meter_sees_a_swing_between_frames():
    clip = walk(20)
    times = np.arange(1, 20.1, 0.5)
    values = clip.at(times)
    values[0, 9] += 0.01
    measurement = run(
        measure_clip(bound_of(clip, tolerance="1mm"), replace(clip, times=times, values=values))
    )
    assert measurement.times[measurement.relative_errors.max(axis=0) > 1].tolist() == [5.5]


def test_the_jacobian_is_the_derivative_of_the_weighted_error():
    clip, rng = walk(5), np.random.default_rng(0)
    body, channels = bound_of(clip).body, np.arange(len(clip.channels))
    source, poses = run(body.pose(clip.values, clip.times))
    weights, change = rng.random(source.shape[1:]), rng.normal(size=clip.values.shape) * 1e-6
    moved = run(body.points(clip.values + change, clip.times)) - source
    jacobian = Jacobian(body, channels, poses, source, weights)
    assert (change * jacobian.times(change)).sum() == pytest.approx(
        (weights * moved**2).sum(), rel=1e-4
    )
    assert np.allclose(
        jacobian.gradient(moved * weights), jacobian.times(change), rtol=1e-3, atol=1e-8
    )
    assert np.allclose(
        jacobian.matrices(np.array([2]))[0] @ change[:, 2], jacobian.times(change)[:, 2]
    )


def test_contacts_are_the_stances_whatever_the_bones_are_called():
    clip = walk(400)
    foot, hand = (clip.skeleton.names.index(name) for name in ("LeftFoot", "LeftHand"))
    nameless = replace(clip.skeleton, names=tuple(map(str, range(len(clip.skeleton)))))
    contacts = bound_of(replace(clip, skeleton=nameless)).contacts[SHELL]
    true_path = points(walk(400, noise_degrees=0), clip.times)[:, foot, :6].mean(axis=1)
    stands = np.linalg.norm(np.gradient(true_path, axis=1), axis=0) < 1e-5
    assert stands.mean() > 0.4
    assert contacts[foot][stands].mean() > 0.9
    assert contacts[foot][~stands].mean() < 0.3
    assert not contacts[hand].any()
