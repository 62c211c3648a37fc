from dataclasses import replace

import numpy as np
import pytest
from motions import (
    compress_job,
    creature,
    errors_mm,
    off_the_chord_mm,
    points,
    skin_of,
    walk,
    wander,
    with_values,
)

from kinepack.core import Settings, compress
from kinepack.core.errors import KinepackError
from kinepack.core.jobs import run
from kinepack.core.keys import bezier_adapter, effort, method, plan, settling
from kinepack.core.keys.appraisal import Appraisal
from kinepack.core.keys.batches import batches_of
from kinepack.core.keys.kinked import KinkedAppraisal
from kinepack.core.keys.spline import Knots, LeastSquares, Weights
from kinepack.core.keys.tracks import KEYED, Tracks
from kinepack.core.measure.bound import make_bound
from kinepack.core.measure.character import Character
from kinepack.core.measure.meter import measure_clip
from kinepack.core.methods import compress_all
from kinepack.core.motion.curve import BEZIER, Curve
from kinepack.core.motion.kinematics import forward
from kinepack.core.pipeline.loop import compress_clip
from kinepack.core.workers.messages import Conversation, name_of, named


@pytest.mark.parametrize("kind", ["aligned", "straight", "broken"])
def test_an_appraisal_is_what_the_edit_then_costs(kind):
    rng, at = np.random.default_rng(0), np.array([0, 9, 20, 28, 41, 59])
    target, flags = wander(rng, (1, 60), 2.0), np.zeros((1, 60), np.uint8)
    flags[:, [0, -1]] = KEYED
    tracks = Tracks(
        np.arange(60.0), target, 0 * target, flags, kind == "straight", broken=kind == "broken"
    )
    weights = Weights(tracks, rng.uniform(1, 5, (1, 60)), np.full((1, 1), 1e-9))

    def error(keys):
        knots = Knots(tracks, np.array(keys))
        fitted = LeastSquares(knots, weights).fit(knots.right_sides(target * weights.all))
        return (weights.all * knots.offsets(fitted) ** 2).sum()

    appraisal = Appraisal(LeastSquares(Knots(tracks, at), weights), weights, target * weights.all)
    if kind != "aligned":
        appraisal = KinkedAppraisal(Knots(tracks, at), weights, target * weights.all)
    one = np.array([1])
    assert appraisal.removal_costs()[1] == pytest.approx(
        error(np.delete(at, 2)) - error(at), rel=0.01
    )
    moved = appraisal.gains(one, one + 2, np.array([17]))[0]
    assert moved == pytest.approx(error(at) - error([0, 9, 17, 28, 41, 59]), rel=0.01)
    added = appraisal.gains(one, one + 1, np.array([15]))[0]
    assert added == pytest.approx(error(at) - error([0, 9, 15, 20, 28, 41, 59]), rel=0.01)


def test_keys_are_few_aligned_and_keep_both_ends():
    clip = walk(240)
    result = compress(clip, tolerance="2mm")
    assert result.report.keys_after < 0.05 * result.report.keys_before
    for curve, source in zip(result.clip.curves, clip.values, strict=True):
        assert curve.times[[0, -1]].tolist() == [1, 240]
        assert np.allclose(curve.values[[0, -1]], source[[0, -1]], atol=1e-6)
        assert (curve.interpolation == BEZIER).all()
        assert np.allclose(
            curve.right[:-1, 0] - curve.times[:-1], np.diff(curve.times) / 3, atol=1e-4
        )
        assert np.allclose(
            *([curve.slope(k, side) for k in range(len(curve))] for side in (-1, 1)), atol=1e-6
        )


def test_a_curve_strays_no_more_than_its_own_shell_allows():
    clip = walk(200)
    result = compress(clip, tolerance="3mm", contacts=False)
    assert np.abs(result.clip.values - clip.values)[clip.props == "rotation"].max() <= 3 / 30


def test_a_constant_curve_keeps_one_key():
    clip = walk(50)
    clip.values[10], clip.values[11] = 0.5, 0.25 + 1e-8 * np.sin(clip.times)
    curves = compress(clip).clip.curves
    assert [curves[10].keys.tolist(), len(curves[11])] == [[[1, 0.5]], 1]


def test_more_effort_gives_fewer_keys():
    counts = [compress(walk(60), effort=name).report.keys_after for name in effort.EFFORTS]
    assert counts[0] > counts[1] > counts[2]


@pytest.fixture
def short_windows(monkeypatch):
    monkeypatch.setitem(effort.EFFORTS, "normal", replace(effort.EFFORTS["normal"], window=1))
    monkeypatch.setattr(plan, "SHORTEST_WINDOW", 100)


def test_windows_play_the_shape_keys_that_another_action_sets(short_windows):
    clip, character = skin_of(creature(0, frames=220, bones=2), 40, shapes=2)
    set_by_another = replace(
        character.shape_values, channels=np.array([-1, -1]), played=clip.values[-2:]
    )
    character = replace(character, shape_values=set_by_another)
    clip = clip.only_channels(list(range(len(clip.channels) - 2)))
    result = run(compress_clip(clip, Settings(tolerance="5mm", effort="normal"), character))
    assert result.report.keys_after < 0.6 * result.report.keys_before
    assert result.report.max_error_mm <= 5


def test_windows_join_smoothly_even_inside_a_hold(short_windows):
    clip = walk(260)
    clip.values[20, 60:220] = clip.values[20, 200]
    result = compress(clip, tolerance="1mm")
    assert errors_mm(clip, result.clip).max() <= 1
    assert off_the_chord_mm(clip, result.clip) <= 2
    curve = result.clip.curves[5]
    join = curve.times.tolist().index(87)
    assert curve.slope(join, -1) == pytest.approx(curve.slope(join, 1), abs=1e-6)
    assert not np.ptp(result.clip.values[20, 60:220])


def test_workers_give_the_same_keys_bit_for_bit(short_windows, monkeypatch):
    monkeypatch.setattr(plan, "SHORTEST_WINDOW", 40)
    clip, sent = creature(0, frames=120, bones=3), []

    def through_messages(function, tasks, sizes, processes):
        """As the pool does for a worker, without the second that one takes to start."""
        here, there, results = Conversation(), Conversation(), []
        for task in tasks:
            sent.append(here.encode((name_of(function), task)))
            name, arguments = there.decode(sent[-1])
            results.append(here.decode(there.encode((yield from named(name)(*arguments)))))
        return results

    alone = compress(clip, sync="bone")
    monkeypatch.setattr(method, "run_all", through_messages)
    shared = compress(clip, sync="bone")
    assert len(sent) == 3
    assert all(map(Curve.same_keys, alone.clip.curves, shared.clip.curves))
    assert np.array_equal(alone.report.errors_mm, shared.report.errors_mm)


def test_a_bound_that_not_even_the_source_keeps_is_an_error():
    clip, rng = creature(0, frames=12, bones=2), np.random.default_rng(0)

    def never_the_same(values, times):
        world = forward(clip, values).world
        return world + 0.01 * rng.random(world.shape), np.zeros((3, 0, len(times)))

    job = compress_job(
        clip, Settings(tolerance="1mm", effort="fast"), Character(evaluate=never_the_same, batch=99)
    )
    with pytest.raises(KinepackError, match="not even the source's own keys"):
        run(job)


@pytest.mark.parametrize("handles", ["aligned", "auto", "free"])
def test_the_last_resort_holds_the_bound_by_itself(handles, monkeypatch):
    monkeypatch.setattr(settling, "SETTLE_ROUNDS", 0)
    monkeypatch.setattr(bezier_adapter, "RELEASES", 0)
    clip = walk(60)
    result = compress(clip, tolerance="1mm", handles=handles)
    assert any("Auto Clamped" in note for note in result.report.notes) == (handles == "auto")
    assert errors_mm(clip, result.clip).max() <= 1
    assert any((curve.interpolation != BEZIER).any() for curve in result.clip.curves)


@pytest.mark.parametrize("frames", [100, 250])
def test_a_share_of_the_keys_is_met(frames, short_windows):
    reports = [compress(walk(frames), keep=share).report for share in (0.2, 0.07)]
    assert [r.keys_after / r.keys_before for r in reports] == pytest.approx([0.2, 0.07], rel=0.02)
    assert reports[0].mean_error_mm < reports[1].mean_error_mm < 1
    assert reports[0].tolerance_mm is None


def test_a_share_that_cannot_be_met_is_said_so():
    assert "More keys stay" in compress(walk(20), keep=0.01).report.notes[0]


def test_a_frame_range_leaves_the_rest_and_joins_it_smoothly():
    clip = walk(150)
    clip = with_values(clip, np.float32(clip.values).astype(float))
    result = compress(clip, tolerance="1mm", frame_range=(40, 110)).clip
    outside = np.r_[1:40:0.5, 110:150:0.5]
    assert np.array_equal(result.at(outside), clip.at(outside))
    assert errors_mm(clip, result).max() <= 1
    for curve in result.curves:
        assert len(curve) < 80 + 30
        assert curve.slope(39, 1) == pytest.approx(curve.slope(39, -1), abs=1e-6)


def test_named_frames_keep_their_key():
    clip = walk(100)
    for curve, source in zip(
        compress(clip, keep_frames=[33]).clip.curves, clip.values, strict=True
    ):
        assert curve.values[curve.times == 33] == pytest.approx([source[32]], abs=1e-6)


def test_progress_rises():
    shares = [done for done in compress_job(walk(60), Settings()) if done is not None]
    assert len(shares) > 5 and shares == sorted(shares) and 0 <= shares[0] < shares[-1] <= 1


def test_small_clips_are_fitted_together_each_to_its_own_bound(monkeypatch):
    tasks = []
    for seed in range(5):
        clip, character = skin_of(creature(seed, frames=40 + (seed == 2), bones=2), 12, seed)
        tasks.append((clip, Settings(tolerance="0.3%", sync="bone", extremes=True), character))
    assert batches_of(tasks) == [[0, 1, 3, 4], [2]]
    together = run(compress_all(tasks))
    alone = [run(compress_job(*task)) for task in tasks]
    for (clip, _, character), result, single in zip(tasks, together, alone, strict=True):
        assert result.report.tolerance_mm == single.report.tolerance_mm
        assert run(measure_clip(run(make_bound(clip, tasks[0][1], character)), result.clip)).holds
        assert result.report.keys_after < 1.3 * single.report.keys_after


@pytest.mark.parametrize("handles", ["aligned", "free"])
def test_half_frames_keep_to_their_limit_where_frames_alone_would_not_see_to_it(handles):
    clip = creature(0, frames=40, modes=("XYZ",), bones=4)
    clip.values[3:, ::9] += 0.3
    result = compress(clip, tolerance="1mm", contacts=False, handles=handles)
    frames, halves = points(clip, clip.times), clip.times[:-1] + 0.5
    played = points(result.clip, halves)
    chords = (frames[..., 1:] + frames[..., :-1]) / 2
    off = np.linalg.norm([played - points(clip, halves), played - chords], axis=1).min(axis=0)
    bends = np.pad(np.linalg.norm(np.diff(frames, 2), axis=0) / 4, ((0, 0), (0, 0), (1, 1)))
    assert (off - np.maximum(bends[..., 1:], bends[..., :-1])).max() <= 0.002
