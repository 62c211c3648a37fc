"""The loop, with a small NumPy scene as its player."""

from dataclasses import replace

import numpy as np
import pytest
from motions import creature, errors_mm, points

from kinepack.core import Settings
from kinepack.core.jobs import run
from kinepack.core.kpk.container import read_file
from kinepack.core.measure.character import Character
from kinepack.core.motion.kinematics import forward
from kinepack.core.pipeline import retrying
from kinepack.core.pipeline.attempt import Finding
from kinepack.core.pipeline.fitting import fit_all
from kinepack.core.pipeline.loop import compress, first_attempts
from kinepack.core.pipeline.placement import Placement, cycled
from kinepack.core.pipeline.request import Request

SETTINGS = Settings(tolerance="2mm", effort="fast", contacts=False)


class Stack:
    """A scene in which the errors of all clips add up on one thing, and are magnified."""

    def __init__(self, gain=1.0):
        self.gain, self.calls = gain, 0

    def errors(self, clips, results):
        times = clips[0].times
        pairs = zip(clips, results, strict=True)
        moves = sum(points(result.clip, times) - points(clip, times) for clip, result in pairs)
        return self.gain * 1000 * np.linalg.norm(moves, axis=0).max(axis=1)

    def play(self, attempts, fresh):
        self.calls += 1
        clips = [each.request.clip for each in attempts]
        errors = self.errors(clips, [each.result for each in attempts])
        finding = Finding(clips[0].times, errors / 2, errors.max(), "thing", 1, 2)
        yield None
        return dict.fromkeys(attempts, finding)


def on_stage(clip, settings=SETTINGS, plays=True, **more):
    times = clip.times if plays else np.zeros(0)
    moves = {"thing": np.arange(len(clip.skeleton))}
    return Request(clip, settings, placement=Placement(times, times), moves=moves, **more)


@pytest.mark.parametrize("method", ["keys", "wavelet"])
def test_what_the_player_finds_over_is_tightened_and_reported(method):
    clip, player = creature(0, 30, 4), Stack(gain=3)
    (result,) = run(compress([on_stage(clip, replace(SETTINGS, method=method))], player))
    true = player.errors([clip], [result]).max()
    assert 0.5 < true <= 2 and player.calls > 1
    assert result.report.max_error_mm == pytest.approx(true)
    if result.data:
        assert read_file(result.data)[0].layout.max_error_mm == pytest.approx(true, rel=1e-2)


def test_a_finding_that_changes_no_figure_leaves_the_file_alone():
    request = Request(creature(0, 30, 4), replace(SETTINGS, method="wavelet"))
    (attempt,) = run(fit_all(run(first_attempts([request], Stack()))))
    report = attempt.result.report
    milder = Finding(np.zeros(1), np.zeros((1, 1)), 0.0, "thing", 1, report.tolerance_mm)
    assert attempt.with_finding(milder).result.data is attempt.result.data
    worse = attempt.with_finding(replace(milder, max_error_mm=9.0))
    assert read_file(worse.result.data)[0].layout.max_error_mm == 9


@pytest.mark.parametrize("seed", range(3))
def test_clips_that_move_one_thing_share_the_tolerance(seed):
    clips, player = [creature(seed + n, 30, 4) for n in range(3)], Stack()
    results = run(compress(list(map(on_stage, clips)), player))
    assert player.errors(clips, results).max() <= 2
    assert all("shared with other actions" in each.report.notes[-1] for each in results)


def test_clips_that_no_player_adds_up_keep_to_their_shares():
    clips = [creature(seed, 30, 4) for seed in range(2)]
    results = run(compress([on_stage(clip, plays=False) for clip in clips]))
    assert sum(errors_mm(c, r.clip).max() for c, r in zip(clips, results, strict=True)) <= 2


def test_clips_that_take_turns_each_have_the_whole_tolerance():
    clips = [creature(seed, 30 + seed, 4) for seed in range(2)]  # Unlike lengths are not batched.
    results = run(compress([on_stage(clip, owner="rig") for clip in clips]))
    alone = [run(compress([Request(clip, SETTINGS)]))[0] for clip in clips]
    assert [r.report.keys_after for r in results] == [r.report.keys_after for r in alone]


def test_what_no_fit_holds_is_left_as_it_was_and_named(monkeypatch):
    monkeypatch.setattr(retrying, "MAX_FITS", 2)
    clip = creature(0, 30, 4)
    (result,) = run(compress([on_stage(clip)], Stack(gain=1e6)))
    assert result.clip is clip and result.report.max_error_mm == 0
    assert result.report.notes[0].startswith('Left as it was, "creature"')


def test_a_character_that_kinematics_do_not_explain_gets_a_linear_model():
    clip = creature(1, 30, 4, modes=("XYZ",))

    def magnified(values):
        return clip.values[:, :1] + 4 * (values - clip.values[:, :1])

    def evaluate(values, times):
        return forward(clip, magnified(values)).world, np.zeros((3, 0, len(times)))

    (result,) = run(compress([Request(clip, SETTINGS, Character(evaluate=evaluate))]))
    before, after = (
        replace(c, values=magnified(c.values), curves=None) for c in (clip, result.clip)
    )
    assert 0.5 < errors_mm(before, after).max() <= result.report.max_error_mm + 0.01 <= 2.01


def test_a_slowed_clip_is_held_on_the_frames_of_the_scene():
    clip, shown = creature(2, 20, 4), np.arange(1, 20, 0.3)
    placement = Placement(np.arange(len(shown), dtype=float), shown, in_strip=True)
    (result,) = run(compress([Request(clip, SETTINGS, placement=placement)]))
    assert errors_mm(clip, result.clip, shown).max() <= 2


def test_the_frames_of_the_scene_become_those_of_a_moved_and_repeated_strip():
    frames = np.arange(21.0, 41)
    placement = Placement(frames, 1 + (frames - 21) % 10, in_strip=True)
    own = placement.in_clip_time(Settings(keep_frames=[24, 37, 5], frame_range=(23, 28)))
    assert own.keep_frames == (4, 7, -15) and own.frame_range == (3, 8)


def test_times_are_folded_into_a_cycle():
    times = np.array([-1, 2, 5.5, 6, 11])
    assert cycled(times, 1, 5.5, mirrored=False).tolist() == [3.5, 2, 5.5, 1.5, 2]
    assert cycled(times, 1, 5.5, mirrored=True).tolist() == [3, 2, 5.5, 5, 2]


def test_frames_that_the_clip_does_not_have_are_named():
    settings = replace(SETTINGS, keep_frames=[5, 90], frame_range=(40, 60))
    (result,) = run(compress([Request(creature(0, 10, 2), settings)]))
    assert result.report.notes[:2] == (
        'No key was kept on frame 90: "creature" has frames 1 to 10',
        'Nothing lies in the frame range: "creature" has frames 1 to 10',
    )
