"""Poses, extremes, whole frames, and fitting given keys again."""

from dataclasses import replace

import numpy as np
import pytest
from motions import creature, errors_mm, walk, wander
from scipy.signal import find_peaks

from kinepack.core import Settings, compress
from kinepack.core.errors import SettingsError
from kinepack.core.jobs import run
from kinepack.core.keys.landmarks import large_swings
from kinepack.core.keys.refit import refit
from kinepack.core.measure.bound import make_bound
from kinepack.core.measure.character import Character
from kinepack.core.motion.clip import Channel
from kinepack.core.motion.curve import BEZIER, BREAKDOWN, CONSTANT, EXTREME, Curve


def small(seed=0, frames=60):
    return creature(seed, frames=frames, bones=3, modes=("XYZ", "QUATERNION"))


def columns(result):
    (times,) = {tuple(curve.times) for curve in result.clip.curves}
    return list(times)


@pytest.mark.parametrize("seed", range(5))
def test_large_swings_are_the_prominent_peaks_and_valleys(seed):
    values = wander(np.random.default_rng(seed), 300, 2.0)
    prominent = np.concatenate([find_peaks(s * values, prominence=0.5)[0] for s in (1, -1)])
    assert np.flatnonzero(large_swings(values, 0.5)).tolist() == sorted(prominent)


@pytest.mark.parametrize("options", [{"sync": "bone"}, {"handles": "free"}, {"handles": "auto"}])
def test_large_extremes_get_level_keys_and_the_others_are_breakdowns(options):
    clip = creature(0, frames=90, bones=3, modes=("XYZ",))
    result = compress(clip, tolerance="10mm", extremes=True, contacts=False, **options)
    assert errors_mm(clip, result.clip).max() <= 10
    count = 0
    for components in clip.rotation_channels.values():
        channel = max(components.values(), key=lambda c: np.ptp(clip.values[c]))
        curve, values = result.clip.curves[channel], clip.values[channel]
        least = max(np.ptp(values) / 4, np.radians(10))
        for peak in np.concatenate([find_peaks(s * values, prominence=least)[0] for s in (1, -1)]):
            key = curve.times.tolist().index(clip.times[peak])
            assert curve.key_types[key] == EXTREME
            assert abs(curve.slope(key, -1)) + abs(curve.slope(key, 1)) < 1e-6 or "auto" in str(
                options
            )
            count += 1
    assert count > 5
    assert any(BREAKDOWN in curve.key_types for curve in result.clip.curves)


def test_the_ends_of_a_contact_are_keyed_on_its_limb():
    clip = walk(130)
    contacts = run(make_bound(clip, Settings(), Character())).contacts.any(axis=0)
    foot = int(np.diff(contacts).sum(axis=1).argmax())
    down = contacts[clip.skeleton.moved_by[:, foot]].any(axis=0)
    ends = clip.times[1:-1][down[1:-1] & ~(down[:-2] & down[2:])]
    result = compress(clip, tolerance="30mm", sync="bone", extremes=True, effort="fast")
    curves = [result.clip.curves[c] for c in clip.rotation_channels[foot].values()]
    assert len(ends) and set(ends) <= set(max(curves, key=len).times)


def test_whole_frames_hold_a_fast_take_in_a_slow_scene():
    clip = small(frames=149)
    clip.values[:] += np.random.default_rng(0).normal(0, 0.003, clip.values.shape)
    clip = replace(clip, times=1 + np.arange(149) / 5)
    curves = list(clip.as_curves())
    curves[0] = replace(Curve.linear(np.array([1, 9.4]), np.array([0, 0.1])))
    curves[0].interpolation[:] = CONSTANT
    clip = clip.with_curves(tuple(curves))
    result = compress(clip, tolerance="2mm", whole_frames=True)
    assert not np.concatenate([curve.times % 1 for curve in result.clip.curves]).any()
    assert errors_mm(clip, result.clip, np.arange(1, 33)).max() <= 2
    assert result.clip.curves[0].at(np.array([9, 9.9, 10])) == pytest.approx([0, 0, 0.1])
    assert result.report.keys_before == clip.key_count


def test_keys_that_must_stay_between_frames_are_counted():
    clip = replace(small(frames=40), times=1 + 0.8 * np.arange(40))
    result = compress(clip, tolerance="5mm", whole_frames=True, frame_range=(4, 30))
    assert f"{2 * len(clip.channels)} keys stay between frames" in result.report.notes[0]
    anywhere = compress(clip, tolerance="5mm", frame_range=(4, 30))
    assert result.report.keys_after < 1.3 * anywhere.report.keys_after
    posed = compress(clip, poses=8, frame_range=(4, 30)).report
    assert len(posed.pose_frames) == 8
    assert posed.max_error_mm < 5


@pytest.mark.parametrize("count", [2, 7, 60])
def test_a_number_of_poses_is_exact_and_whole(count):
    clip = small()
    clip.values[1] = 0.2
    clip.values[2, 20:45] = clip.values[2, 20]
    result = compress(clip, poses=count, effort="fast")
    assert len(columns(result)) == count == result.report.keyed_frames
    assert list(result.report.pose_frames) == columns(result)
    assert all((curve.interpolation == BEZIER).all() for curve in result.clip.curves)
    assert not result.report.notes


def test_poses_keep_to_given_frames_and_to_a_range():
    clip, frames = small(), [1, 9, 30, 41, 60]
    assert columns(compress(clip, poses=5, keep_frames=frames, effort="fast")) == frames
    assert "5 poses, not 3" in compress(clip, poses=3, keep_frames=frames).report.notes[0]
    ranged = compress(clip, poses=4, frame_range=(10, 40), effort="fast")
    assert len(columns(ranged)) == 9 + 4 + 20


def test_a_blocking_holds_the_sources_poses_and_a_switch_keeps_its_keys():
    clip = small()
    channels = (*clip.channels, Channel(0, "switch", 0))
    clip = replace(clip, channels=channels, values=np.vstack([clip.values, clip.times > 17]))
    result = compress(clip, poses=5, interpolation="stepped", effort="fast")
    frames = np.array(result.report.pose_frames)
    assert len(frames) == 5
    for later in (0, 0.9):
        assert np.allclose(result.clip.at(frames + later)[:-1], clip.at(frames)[:-1], atol=1e-6)
    assert np.array_equal(result.clip.values[-1], clip.values[-1])
    assert "switch[0]" in result.report.notes[0]


@pytest.mark.parametrize(
    "options, words",
    [
        ({"poses": 1}, "at least 2"),
        ({"poses": 2.5}, "whole number"),
        ({"poses": 5, "keep": 0.1}, "only one"),
        ({"poses": 5, "sync": "bone"}, "all bones together"),
        ({"poses": 5, "method": "wavelet"}, "number of poses"),
        ({"interpolation": "stepped"}, "number of poses"),
        ({"extremes": True, "method": "wavelet"}, "extremes"),
    ],
)
def test_settings_that_do_not_go_together_are_refused(options, words):
    with pytest.raises(SettingsError, match=words):
        compress(small(), **options)


@pytest.mark.parametrize("aim", [{"poses": 7}, {"sync": "pose"}, {"sync": "bone"}])
def test_baked_poses_come_back(aim):
    frames = [1, 13, 21, 33, 43, 52, 60]
    posed = compress(small(3), poses=7, keep_frames=frames, effort="fast")
    assert columns(compress(replace(posed.clip, curves=None), **aim)) == frames


@pytest.mark.parametrize("sync", ["channel", "bone", "pose"])
def test_a_number_of_keys_is_about_as_near_as_a_tolerance_that_leaves_as_many(sync):
    clip = small(4, frames=90)
    clip.values[-1] = 0.3
    bounded = compress(clip, tolerance="5mm", sync=sync).report
    share = compress(clip, keep=(bounded.keys_after + 0.5) / bounded.keys_before, sync=sync).report
    assert 0.96 * bounded.keys_after <= share.keys_after <= bounded.keys_after
    assert share.max_error_mm <= 1.2 * bounded.max_error_mm


def test_the_report_names_the_busiest_row():
    clip = small()
    clip.values[clip.nodes == 1] += 0.05 * np.sin(clip.times)
    result = compress(clip, tolerance="5mm", sync="bone", effort="fast")
    rows = [set(curve.times) for curve in result.clip.curves]
    assert result.report.keyed_frames == len(set().union(*rows))
    assert result.report.busiest_row == "b1"
    assert result.report.busiest_row_frames == max(map(len, rows))


def slid(curve, key, frames):
    shift = np.outer(np.arange(len(curve)) == key, [frames, 0])
    return replace(
        curve, keys=curve.keys + shift, left=curve.left + shift, right=curve.right + shift
    )


@pytest.mark.parametrize(
    "kind", [{}, {"handles": "free"}, {"handles": "auto"}, {"interpolation": "linear"}]
)
def test_refit_keeps_the_times_and_takes_back_the_error(kind):
    clip = small(1)
    posed = compress(clip, poses=9, **kind)
    gaps = np.diff(columns(posed))
    key = 1 + int(gaps[1:].argmax())
    edited = [slid(curve, key, 2.5) for curve in posed.clip.curves]
    before = errors_mm(clip, clip.with_curves(tuple(edited))).max()
    every = [np.ones(9, bool)] * len(edited)
    bound = run(make_bound(clip, Settings(shell="3cm"), Character()))
    result = run(refit(bound, edited, every, [~own for own in every]))
    assert columns(result) == edited[0].times.tolist()
    assert result.report.max_error_mm == pytest.approx(errors_mm(clip, result.clip).max(), rel=0.01)
    assert result.report.max_error_mm < 0.6 * before


def test_refit_leaves_pinned_values_and_keys_that_were_not_chosen():
    clip = small(1)
    edited = [slid(curve, 4, 1) for curve in compress(clip, poses=9, effort="fast").clip.curves]
    chosen, pinned = np.isin(np.arange(9), (3, 4)), np.arange(9) == 3
    bound = run(make_bound(clip, Settings(), Character()))
    result = run(refit(bound, edited, [chosen] * len(edited), [pinned] * len(edited)))
    for before, after in zip(edited, result.clip.curves, strict=True):
        assert after.select(np.flatnonzero(~chosen)).same_keys(
            before.select(np.flatnonzero(~chosen))
        )
        assert after.values[3] == before.values[3] and after.values[4] != before.values[4]
