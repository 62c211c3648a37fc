"""Straight keys and free handles."""

from dataclasses import replace

import numpy as np
import pytest
from motions import creature, errors_mm, off_the_chord_mm, walk, wander

from kinepack.core import compress
from kinepack.core.errors import SettingsError
from kinepack.core.motion.curve import BEZIER, CONSTANT, FREE, LINEAR


def kinks(curve):
    return np.array([curve.slope(k, 1) - curve.slope(k, -1) for k in range(len(curve))])


@pytest.mark.parametrize("sync", ["channel", "bone"])
def test_free_handles_need_fewer_keys_and_keep_to_the_chord(sync):
    clip = creature(1, frames=90, bones=4)
    clip.values[:] += 0.01 * wander(np.random.default_rng(0), clip.values.shape, 1.5)
    aligned = compress(clip, tolerance="1mm", sync=sync)
    free = compress(clip, tolerance="1mm", sync=sync, handles="free")
    assert free.report.keys_after < 0.92 * aligned.report.keys_after
    assert errors_mm(clip, free.clip).max() <= 1
    assert off_the_chord_mm(clip, free.clip) <= 2
    for curve in free.clip.curves:
        assert (curve.handle_types[np.abs(kinks(curve)) > 1e-5] == FREE).all()
        assert np.allclose(curve.right[:-1, 0], curve.times[:-1] + np.diff(curve.times) / 3)


def test_free_handles_leave_a_seam_and_the_edge_of_a_range_smooth():
    clip = creature(2, frames=61, modes=("XYZ",), bones=3)
    phases = np.arange(len(clip.values))[:, None] + 2 * np.pi * np.arange(61) / 60
    clip = replace(clip, values=clip.values[:, :1] + 0.2 * np.sin(phases))
    for curve in compress(clip, tolerance="2mm", handles="free").clip.curves:
        assert curve.slope(0, 1) == pytest.approx(curve.slope(len(curve) - 1, -1), abs=1e-6)
    for curve in compress(clip, tolerance="2mm", handles="free", frame_range=(10, 50)).clip.curves:
        assert np.abs(kinks(curve)[np.isin(curve.times, (10, 50))]).max() < 1e-6


@pytest.mark.parametrize("sync", ["channel", "bone"])
def test_straight_keys_hold_the_bound(sync):
    clip = walk(60)
    result = compress(clip, tolerance="3mm", interpolation="linear", sync=sync)
    assert all((curve.interpolation == LINEAR).all() for curve in result.clip.curves)
    assert result.report.keys_after < 0.3 * result.report.keys_before
    assert errors_mm(clip, result.clip).max() <= 3


def test_sparse_bezier_keys_become_straight_though_that_takes_more_and_steps_stay():
    sparse = compress(creature(0, bones=3), tolerance="10mm").clip
    sparse.curves[0].interpolation[1] = CONSTANT
    sparse = sparse.with_curves(tuple(replace(curve) for curve in sparse.curves))
    result = compress(sparse, tolerance="1mm", interpolation="linear")
    assert result.report.keys_after > result.report.keys_before
    assert errors_mm(sparse, result.clip).max() <= 1
    for curve, source in zip(result.clip.curves, sparse.curves, strict=True):
        assert BEZIER not in curve.interpolation
        old = curve.origins >= 0
        assert np.array_equal(curve.times[old], source.times[curve.origins[old]])
    assert CONSTANT in result.clip.curves[0].interpolation


def test_the_ends_of_a_curve_that_extrapolates_stay_curved_and_that_is_said():
    sparse = compress(creature(0, bones=2), tolerance="5mm").clip
    sparse = sparse.with_curves((replace(sparse.curves[0], extrapolates=True), *sparse.curves[1:]))
    result = compress(sparse, tolerance="1mm", interpolation="linear")
    beyond = np.array([-20.0, 90.0])
    assert result.clip.at(beyond)[0] == pytest.approx(sparse.at(beyond)[0], abs=1e-6)
    assert any("2 keys are not straight" in note for note in result.report.notes)


def test_straight_keys_take_no_handles():
    with pytest.raises(SettingsError, match="straight keys have no handles"):
        compress(walk(20), interpolation="linear", handles="auto")


@pytest.mark.parametrize("handles", ["aligned", "free"])
def test_the_half_frames_beside_ends_between_frames_are_held(handles):
    clip = creature(2, frames=23, bones=3)
    clip.values[:] += 0.2 * wander(np.random.default_rng(0), clip.values.shape, 1)
    clip = replace(clip, times=0.2 + 0.8 * np.arange(23))
    result = compress(clip, tolerance="1mm", handles=handles).clip
    halves = np.array([0.5, 17.5])
    before, after = (
        replace(each, times=halves, values=each.at(halves), curves=None) for each in (clip, result)
    )
    assert errors_mm(before, after).max() <= 2
