"""Seeded clips whose curves mix every kind of key, time and hold."""

from dataclasses import replace

import numpy as np
import pytest
from motions import BOUNDED, creature, errors_mm

from kinepack.core import compress
from kinepack.core.motion.clip import merge_times
from kinepack.core.motion.curve import Curve


def odd_curve(rng, times, values, longest_handle=2):
    values = values.copy()
    if rng.random() < 0.3:
        start = rng.integers(len(values))
        values[start : start + rng.integers(2, 20)] = values[start]
    chosen = rng.random(len(times)) < rng.choice([0.05, 0.3, 1, 1])
    chosen[rng.integers(len(times))] = True
    shift = rng.choice([0, 0, 0, 0.3, 0.5, 0.004])
    keys = np.float32([times[chosen] + shift, values[chosen]]).T.astype(float)
    kinds = rng.choice([[1], [2], [0, 1, 2, 2, 2]][rng.integers(3)], len(keys))
    reach = np.stack(
        [rng.uniform(0.1, longest_handle, len(keys)), rng.normal(0, 0.01, len(keys))], axis=1
    )
    left, right = np.float32(keys - reach).astype(float), np.float32(keys + reach).astype(float)
    return Curve(keys, left, right, kinds, bool(rng.random() < 0.1))


def odd_clip(seed, longest_handle=2):
    rng = np.random.default_rng(seed)
    clip = creature(seed, int(rng.integers(2, 50)), bones=int(rng.integers(1, 5)))
    curves = tuple(odd_curve(rng, clip.times - 7, values, longest_handle) for values in clip.values)
    keyed = np.concatenate([curve.times for curve in curves])
    times = merge_times(np.arange(round(keyed.min()), round(keyed.max()) + 1.0), keyed)
    return replace(clip, times=times).with_curves(curves)


@pytest.mark.parametrize("method", BOUNDED)
@pytest.mark.parametrize("seed", range(12))
def test_the_bound_holds_and_no_curve_gains_keys(method, seed):
    clip, millimetres = odd_clip(seed), (0.3, 3, 30)[seed % 3]
    result = compress(
        clip, method=method, tolerance=f"{millimetres}mm", effort=("fast", "normal")[seed % 2]
    )
    assert errors_mm(clip, result.clip).max() <= millimetres
    assert result.report.relative_errors.max() <= 1
    if method == "keys":
        for before, after in zip(clip.curves, result.clip.curves, strict=True):
            assert len(after) <= len(before) and (np.diff(after.times) > 0).all()


@pytest.mark.parametrize("seed", range(10))
def test_synced_curves_share_their_keys_within_the_bound(seed):
    clip, millimetres, sync = (
        odd_clip(seed, 0.6),
        (0.3, 3, 30)[seed % 3],
        ("bone", "pose")[seed % 2],
    )
    result = compress(clip, tolerance=f"{millimetres}mm", sync=sync)
    assert errors_mm(clip, result.clip).max() <= millimetres
    rows = {}
    for node, curve in zip(clip.nodes, result.clip.curves, strict=True):
        if len(curve) > 2 and not curve.extrapolates:
            times = rows.setdefault(node if sync == "bone" else 0, curve.times)
            assert curve.times == pytest.approx(times, abs=3e-4)


@pytest.mark.parametrize("seed", range(20))
def test_added_keys_leave_the_shape(seed):
    rng = np.random.default_rng(seed)
    curve = odd_curve(rng, np.arange(30.0), rng.normal(size=30), (0.6, 2)[seed % 2])
    times = np.arange(-3, 34, 0.75)
    filled, between = curve.with_keys_at(times), np.arange(-5, 36, 0.13)
    assert np.allclose(filled.at(between), curve.at(between), atol=1e-3)
    if seed % 2 == 0 and not curve.extrapolates:
        assert np.isin(times, filled.times).all()
