from dataclasses import replace

import numpy as np
import pytest

from kinepack.core.motion import curve_chain
from kinepack.core.motion.curve import Curve
from kinepack.core.motion.curve_chain import CurveChain


def odd_curve(rng):
    count = rng.integers(1, 12)
    times = np.sort(rng.choice(60, count, replace=False)) / 2
    keys = np.stack([times, rng.normal(size=count)], axis=1)
    left, right = (keys + side * rng.random((count, 2)) * [2, 1] for side in (-1, 1))
    return Curve(keys, left, right, rng.integers(4, size=count), bool(rng.random() < 0.3))


@pytest.mark.parametrize("seed", range(10))
def test_a_chain_plays_each_curve_as_it_plays_alone(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    curves, times = [odd_curve(rng) for _ in range(8)], np.arange(-3, 34, 0.25)
    alone = np.array([curve.keyed_at(times) for curve in curves])
    assert np.allclose(CurveChain.of(curves).at(times), alone, atol=1e-7)
    monkeypatch.setattr(curve_chain, "LONGEST_UNCUT", 0)
    assert np.allclose(CurveChain.of(curves, 10, 15).at(times[52:73]), alone[:, 52:73], atol=1e-7)


@pytest.mark.parametrize("group_size", [1, 700, 10**6])
@pytest.mark.parametrize("order", [1, -1])
def test_curves_play_alike_in_groups_of_any_size(group_size, order, monkeypatch):
    monkeypatch.setattr(curve_chain, "GROUP_SIZE", group_size)
    rng = np.random.default_rng(group_size)
    times = np.arange(-3, 34, 0.25)[::order]
    curves = [odd_curve(rng) for _ in range(30)]
    curves[4] = replace(curves[4], player=np.sin)
    curves[5] = Curve.linear(np.array([1.0, 9.0]), np.array([2.0, 2.0]))
    alone = np.array([curve.at(times) for curve in curves])
    assert np.allclose(curve_chain.curves_at(curves, times), alone, atol=1e-7)


def test_a_damaged_curve_does_not_spoil_the_one_before_it():
    times = np.arange(3.0)
    curves = [Curve.linear(times, times), Curve.linear(times, np.array([np.nan, 0, 1]))]
    assert curve_chain.curves_at(curves, times)[0].tolist() == [0, 1, 2]
