"""What an animator needs of the keys, besides the bound."""

from dataclasses import replace

import numpy as np
import pytest
from motions import compress_job, creature, errors_mm, skin_of, walk

from kinepack.core import Settings, compress
from kinepack.core.jobs import run
from kinepack.core.keys import fit, settling
from kinepack.core.keys.preview import prepare_preview
from kinepack.core.measure.character import Character
from kinepack.core.motion.curve import Curve


def key_times(result, node=None):
    """Those of each moving curve, of one bone or of all."""
    pairs = zip(result.clip.channels, result.clip.curves, strict=True)
    return {tuple(c.times) for channel, c in pairs if len(c) > 2 and node in (None, channel.node)}


def overshoot_deg(clip, result):
    worst = 0
    for channel in np.flatnonzero(clip.props == "rotation"):
        source, played = clip.values[channel], result.clip.values[channel]
        keys = np.searchsorted(clip.times, result.clip.curves[channel].times)
        quaternion = clip.skeleton.rotation_modes[clip.nodes[channel]] == "QUATERNION"
        for span in map(slice, keys[:-1], keys[1:] + 1):
            above, below = (
                played[span].max() - source[span].max(),
                source[span].min() - played[span].min(),
            )
            worst = max(worst, max(above, below) * (2 if quaternion else 1))
    return np.degrees(worst)


@pytest.mark.parametrize("sync", ["bone", "pose"])
@pytest.mark.parametrize(
    "options",
    [
        {"tolerance": "3mm", "keep_frames": [17]},
        {"tolerance": "3mm", "frame_range": (10, 50), "handles": "auto", "effort": "fast"},
        {"keep": 0.3, "effort": "fast"},
    ],
)
def test_synced_curves_share_their_key_times(sync, options):
    clip = creature(3, modes=("XYZ", "QUATERNION"), bones=4)
    clip.values[1, 20:40] = clip.values[1, 20]  # A hold, which is kept exactly.
    result = compress(clip, sync=sync, **options)
    for node in range(4) if sync == "bone" else [None]:
        assert len(key_times(result, node)) == 1
    assert not np.ptp(result.clip.values[1, 20:40])
    assert result.report.keys_after < 0.8 * result.report.keys_before
    assert "keep" in options or errors_mm(clip, result.clip).max() <= 3


def test_only_chosen_bones_are_synced():
    clip = creature(1, bones=4)
    result = compress(clip, tolerance="3mm", sync="pose", only_bones=["b1", "b2"], effort="fast")
    assert key_times(result, 1) == key_times(result, 2) != key_times(result, 0)
    assert key_times(result, 0) == {tuple(clip.times)}


def test_synced_curves_with_other_source_keys_are_brought_into_step():
    clip = creature(2, modes=("XYZ",), bones=2)
    sparse = Curve.linear(np.array([1.0, 31, 60]), np.array([0, 0, 0.4]))
    clip = clip.with_curves((sparse, *clip.as_curves()[1:]))
    result = compress(clip, tolerance="3mm", sync="bone")
    assert len(key_times(result, 0)) == 1
    assert not result.clip.values[0, :31].any()


@pytest.mark.parametrize("seed, mm", [(0, 20), (1, 50), (2, 300)])
def test_a_loose_tolerance_invents_no_motion(seed, mm):
    clip = creature(seed, modes=("XYZ", "QUATERNION"))
    result = compress(clip, tolerance=f"{mm}mm", contacts=False)
    assert np.degrees(np.abs(result.clip.values - clip.values)[clip.props == "rotation"].max()) > 3
    assert overshoot_deg(clip, result) <= 2


def test_the_last_resort_stays_local_at_a_loose_tolerance(monkeypatch):
    monkeypatch.setattr(settling, "SETTLE_ROUNDS", 0)
    clip = creature(5, frames=120, modes=("XYZ",))
    result = compress(clip, tolerance="50mm", contacts=False)
    assert result.report.keys_after < 0.7 * result.report.keys_before
    assert errors_mm(clip, result.clip).max() <= 50 and overshoot_deg(clip, result) <= 2


def test_keys_go_to_whole_frames_unless_the_bound_needs_one_between():
    clip = creature(4, frames=81, modes=("XYZ",), bones=3)
    times = 1 + 0.8 * np.arange(81)
    clip.values[3, 38:47] += 0.2 * (-1) ** np.arange(9)  # Quicker than whole frames can follow.
    clip = replace(clip, times=times)
    result = compress(clip, tolerance="3mm", contacts=False)
    keys = np.concatenate([curve.times for curve in result.clip.curves])
    between = keys[keys != np.round(keys)]
    assert len(between) and np.abs(between - times[42]).max() < 6
    assert errors_mm(clip, result.clip).max() <= 3


def test_keys_prefer_extremes(monkeypatch):
    clip = creature(0, frames=200, modes=("XYZ",), bones=4)
    steps = np.diff(clip.values)
    turning_points = steps[:, 1:] * steps[:, :-1] < 0

    def hits():
        curves = compress(clip, tolerance="10mm", contacts=False).clip.curves
        return (turning_points & [np.isin(clip.times[1:-1], c.times) for c in curves]).sum()

    preferring = hits()
    monkeypatch.setattr(fit, "LANDMARK_DISCOUNT", 0)
    assert preferring > 1.2 * hits()


def test_a_shape_key_rests_exactly_however_briefly():
    clip, character = skin_of(creature(0, frames=90, bones=2), 40, shapes=3)
    clip.values[-1] = np.where(clip.times == 1, 1e-7, 0)  # Idle, but for its first frame.
    clip.values[-2, 40:42] = 1
    shapes = clip.values[-3:]
    rests = np.isin(shapes[:, 1:], (0, 1)) & (np.diff(shapes) == 0)
    result = run(compress_job(clip, Settings(tolerance="2mm"), character))
    for times in (clip.times[:-1], clip.times[:-1] + 0.5, clip.times[1:]):
        assert np.array_equal(result.clip.at(times)[-3:][rests], shapes[:, 1:][rests])
    assert len(result.clip.curves[-3]) < 60


def test_a_preview_is_near_the_checked_result_at_any_tolerance():
    clip = walk(90)
    preview = run(prepare_preview(clip, Settings(tolerance="1mm"), Character()))
    first = run(preview.at("5mm"))
    assert run(preview.at("0.5mm")).report.keys_after > 1.3 * first.report.keys_after
    assert np.array_equal(run(preview.at("5mm")).clip.values, first.clip.values)
    checked = compress(clip, tolerance="5mm").report
    assert first.report.keys_after == pytest.approx(checked.keys_after, rel=0.2)
    assert first.report.max_error_mm == pytest.approx(errors_mm(clip, first.clip).max(), rel=0.01)
