from dataclasses import replace

import numpy as np
import pytest
from motions import FIXTURES, creature, errors_mm, walk, with_values
from scipy.optimize import brentq

from kinepack.core import KinepackError, Settings, compress, decompress, key_poses, read, write
from kinepack.core.jobs import run
from kinepack.core.keys.classic import heuristics
from kinepack.core.keys.classic.tracks import SampledCurves, interpolated
from kinepack.core.measure.bound import make_bound
from kinepack.core.measure.character import Character
from kinepack.core.measure.classic import classic_errors, length_factors
from kinepack.core.motion.handles import INTERPOLATIONS

AIMED = ("periodic", "curvature", "lowe", "angular", "endpoint")


def tracks_of(clip, **options):
    settings = Settings(**options)
    return SampledCurves.of(run(make_bound(clip, settings, Character())), settings)


@pytest.mark.parametrize("method", AIMED)
@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
def test_the_share_is_met_with_the_source_s_own_values(method, interpolation):
    clip = creature(len(method), 120)
    result = compress(
        clip, method=method, keep=0.2, interpolation=interpolation, keep_frames=[50], shell="3cm"
    )
    assert result.report.keys_after == int(0.2 * clip.values.size)
    assert result.report.max_error_mm == pytest.approx(errors_mm(clip, result.clip).max(), rel=0.02)
    for curve, values in zip(result.clip.curves, clip.values, strict=True):
        assert {1, 2, 50, 119, 120} <= set(curve.times)
        assert np.allclose(np.abs(curve.values), np.abs(values[curve.times.astype(int) - 1]))


@pytest.mark.parametrize("method", AIMED)
def test_the_share_is_of_the_keys_that_may_change(method):
    clip = walk(100)
    result = compress(clip, method=method, keep=0.4, only_bones=["Right*Arm"])
    chosen = np.isin(np.array(clip.skeleton.names)[clip.nodes], ["RightArm", "RightForeArm"])
    counts = np.array([len(curve) for curve in result.clip.curves])
    assert counts[chosen].sum() == 0.4 * clip.values[chosen].size
    assert (counts[~chosen] == 100).all() and not result.report.notes


def test_the_error_minimisers_win_on_their_own_measures_and_keys_beats_all():
    clip = walk(400)
    reports = {m: compress(clip, method=m, keep=0.1).report for m in AIMED}
    assert min(reports, key=lambda m: reports[m].angular_error_deg) == "angular"
    assert min(reports, key=lambda m: reports[m].endpoint_error_m) == "endpoint"
    best = min(report.mean_error_mm for report in reports.values())
    assert compress(clip, keep=0.1).report.mean_error_mm < best


def test_the_interpolations_are_the_paper_s():
    keys = np.array([[0.0, 4, 10, 13, 21], [0, 3, -1, 2, 5]])
    basis = np.array([[0, 2, 0, 0], [-1, 0, 1, 0], [2, -5, 4, -1], [-1, 3, -3, 1]]) / 2

    def spline(u):
        return u ** np.arange(4) @ basis @ keys[:, :4].T

    at = np.array([6.0])
    strict = spline(brentq(lambda u: spline(u)[0] - 6, 0, 1))[1]
    assert interpolated(keys, "catmull-rom").at(at) == pytest.approx(strict, abs=1e-6)
    assert interpolated(keys, "approximate").at(at) == pytest.approx(spline(1 / 3)[1], abs=1e-6)
    assert interpolated(keys, "linear").at(at) == pytest.approx(5 / 3)


@pytest.mark.parametrize("interpolation", INTERPOLATIONS)
def test_the_search_plays_keys_as_their_curves_do(interpolation):
    tracks = tracks_of(creature(2, 90), interpolation=interpolation)
    kept = tracks.fixed | (np.random.default_rng(0).random(tracks.fixed.shape) < 0.15)
    played = [curve.at(np.arange(1.0, 91)) for curve in tracks.reduced(kept)]
    assert np.allclose(tracks.play(kept), played, atol=1e-4)


def test_lowe_adds_the_keys_that_one_at_a_time_would():
    tracks = tracks_of(creature(3, 70))
    budget, samples = int(0.25 * tracks.values.size), np.arange(70)
    kept = run(heuristics.lowe(tracks, budget))
    counts = heuristics.share_out(tracks, budget)
    for own, values, count in zip(kept, tracks.values, counts, strict=True):
        chosen = [0, 1, 68, 69]
        for _ in range(count):
            off = np.abs(values - np.interp(samples, chosen, values[chosen]))
            chosen = sorted([*chosen, off.argmax()])
        assert np.flatnonzero(own).tolist() == chosen


def test_extrema_keeps_the_peaks_and_takes_no_setting():
    source = walk(100)
    values = np.zeros_like(source.values)
    values[5] = np.sin(np.arange(100) * np.pi / 40)
    clip = with_values(source, values)
    curves = compress(clip, method="extrema").clip.curves
    assert curves[5].times.tolist() == [1, 2, 21, 61, 99, 100] and len(curves[6]) == 1
    with pytest.raises(KinepackError, match="takes no keep"):
        compress(clip, method="extrema", keep=0.1)
    with pytest.raises(KinepackError, match="aims at a keep"):
        compress(clip, method="lowe", tolerance="1mm")


@pytest.mark.parametrize("method", [*AIMED, "extrema"])
@pytest.mark.parametrize("frames", [1, 2, 3, 6])
def test_short_and_still_clips_keep_their_ends(method, frames):
    moving = creature(1, frames)
    for clip in (moving, with_values(moving, moving.values[:, [0] * frames])):
        result = compress(clip, method=method).clip
        assert max(curve.times[-1] for curve in result.curves) == frames
        assert errors_mm(clip, result, [1, frames]).max() < 1e-3


def test_the_paper_s_measures_on_a_known_change():
    clip = walk(10)
    hand = clip.skeleton.names.index("LeftHand")
    values, row = clip.values.copy(), np.flatnonzero(clip.nodes == hand)[-1]
    values[row] += 0.1
    values[row - 1] += 2 * np.pi
    errors = classic_errors(clip, with_values(clip, values))
    factors = length_factors(clip)
    assert factors[3::3].sum() == pytest.approx(1)
    assert errors["angular_error_deg"] == pytest.approx(10 * np.degrees(0.1) * factors[row])
    assert errors["endpoint_error_m"] == pytest.approx(10 * 0.15 * 0.1, rel=1e-3)


@pytest.mark.parametrize(
    "options",
    [{"tolerance": "2mm"}, *({"method": "angular", "interpolation": i} for i in INTERPOLATIONS)],
)
def test_keys_come_back_from_a_file_the_same(tmp_path, options):
    result = compress(walk(300), **options)
    write(tmp_path / "a.kpk", result)
    for before, after in zip(result.clip.curves, read(tmp_path / "a.kpk").curves, strict=True):
        assert after.same_keys(before)
    per_key = ((tmp_path / "a.kpk").stat().st_size - 600) / result.report.keys_after
    assert per_key < (4.5 if "method" in options else 9)


def test_stored_keys_of_version_1_open():
    known = np.load(FIXTURES / "v1-keys.npy")
    curves = [c for n in "abcd" for c in decompress(FIXTURES / "v1-keys.kpk", name=n).curves]
    assert np.array_equal(np.vstack([np.hstack([c.keys, c.left, c.right]) for c in curves]), known)


def test_key_poses_are_the_poses_that_the_motion_was_made_from():
    source, frames = walk(2), [1, 20, 31, 75, 88, 130, 150]
    poses = np.random.default_rng(0).normal(size=(len(source.values), len(frames))) * 0.3
    clip = replace(source, times=np.array(frames, float), values=poses)
    clip = with_values(source, clip.at(np.arange(1.0, 151)))
    assert key_poses(clip, 7) == frames
    assert key_poses(clip, 500) == list(range(1, 151))
    with pytest.raises(KinepackError, match="at least 2"):
        key_poses(clip, 1)
