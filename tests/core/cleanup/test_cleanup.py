import json
from dataclasses import replace

import faults
import numpy as np
import pytest
from motions import creature, errors_mm, walk, with_values
from scipy import signal
from synthetic import treadmill

from kinepack.cli.main import main
from kinepack.core import KinepackError, read, write
from kinepack.core.cleanup.denoising import denoised
from kinepack.core.cleanup.feet import TurningLimb
from kinepack.core.cleanup.groups import channel_groups
from kinepack.core.cleanup.method import CleanupSteps, clean
from kinepack.core.cleanup.splice import spliced
from kinepack.core.compare.files import play
from kinepack.core.jobs import run
from kinepack.core.keys.classic.tracks import interpolated
from kinepack.core.measure.character import Character
from kinepack.core.quality.analysis import analyse
from kinepack.core.quality.limbs import find_limbs
from kinepack.core.quality.sampled import SampledMotion


def cleaned(clip, **steps):
    return run(clean(clip, Character(), CleanupSteps(**steps)))


def figures(clip):
    return run(analyse(clip, Character())).figures


def rows_of(clip, bone):
    node = clip.skeleton.names.index(bone)
    return np.flatnonzero((clip.nodes == node) & (clip.props == "rotation"))


def changed_frames(source, result):
    return source.times[errors_mm(source, result).max(axis=0) > 1e-4]


@pytest.mark.parametrize("fps", [30, 120])
def test_every_kind_of_glitch_is_mended_and_no_far_frame_changes(fps):
    clip = walk(4 * fps, fps)
    spoiled, made = faults.with_glitches(clip, "LeftArm")
    result = cleaned(spoiled, feet=False)
    assert not figures(result.clip)["glitches"] and not result.report.glitches_left
    assert [each.kind for each in result.report.mended] == [kind for kind, _, _ in made]
    changed = changed_frames(spoiled, result.clip)
    nearest = np.abs(changed[:, None] - [frame for _, _, frame in made]).min(axis=1)
    assert nearest.max() <= fps / 4 + 4
    told = [range(g.changed_frames[0], g.changed_frames[1] + 1) for g in result.report.mended]
    assert set(changed) == {frame for frames in told for frame in frames}
    before_the_jump = errors_mm(clip, result.clip)[:, : made[2][2] - fps // 4]
    assert before_the_jump.max() < (30 if fps == 30 else 5)
    assert result.report.change.max_mm == pytest.approx(
        errors_mm(spoiled, result.clip).max(), rel=0.02
    )


@pytest.mark.parametrize("angle", [0.3, np.pi])
@pytest.mark.parametrize("frames", [1, 4, 40])
@pytest.mark.parametrize("axis", [0, 2])
def test_a_jump_and_the_jump_back_restore_the_motion_between(angle, frames, axis):
    clip = walk(200)
    values = clip.values.copy()
    values[rows_of(clip, "LeftArm")[axis], 80 : 80 + frames] += angle
    result = cleaned(with_values(clip, values), feet=False).clip
    assert errors_mm(clip, result).max() < 8
    assert np.abs(result.values - clip.values).max() < 0.05  # Nor is a whole turn left in a curve.


def test_the_fast_motion_under_a_burst_of_pops_stays():
    clip = walk(240, 120)
    row, seconds = rows_of(clip, "LeftArm")[0], clip.times / 120
    clip.values[row] += np.exp(-(((seconds - 1) / 0.2) ** 2))
    values = clip.values.copy()
    values[row, 112:129:4] += 0.25
    spoiled = with_values(clip, values)
    result = cleaned(spoiled, feet=False)
    assert result.report.mended and not result.report.glitches_left
    assert errors_mm(clip, result.clip).max() < 0.3 * errors_mm(clip, spoiled).max()


@pytest.mark.parametrize("frame", [1, 2, -3, -2])
def test_a_spike_beside_an_end_of_the_take_is_taken_out(frame):
    clip = walk(60)
    values = clip.values.copy()
    values[rows_of(clip, "LeftArm")[0], frame] += 0.5
    assert errors_mm(clip, cleaned(with_values(clip, values), feet=False).clip).max() < 8


def test_a_pause_is_eased_through_without_going_backward():
    clip = walk(200)
    paused = with_values(clip, np.insert(clip.values, [100] * 8, clip.values[:, 99:100], axis=1))
    result = cleaned(paused, feet=False)
    assert [each.kind for each in result.report.mended] == ["frozen"]
    assert np.diff(result.clip.values[2]).min() > 0.4 * np.diff(clip.values[2]).mean()


def test_one_glitch_is_mended_alone():
    spoiled, made = faults.with_glitches(walk(300, 60), "LeftArm")
    frame = made[3][2]
    result = cleaned(spoiled, feet=False, frames=[frame])
    assert changed_frames(spoiled, result.clip).tolist() == [frame, frame + 1]
    assert [g.kind for g in result.report.glitches_left] == ["t-pose", "pop", "pop", "frozen"]
    assert not result.report.notes
    with pytest.raises(
        KinepackError, match=f"on frame {frame + 9} .the nearest is on frame {frame}"
    ):
        cleaned(spoiled, frames=[frame + 9])
    with pytest.raises(KinepackError, match='no glitch of bone "Paw"'):
        cleaned(spoiled, bone="Paw")


def test_sign_flips_are_mended_and_no_pose_changes():
    clip = faults.with_signs_flipped(walk(20))
    result = cleaned(clip, feet=False)
    assert result.report.mended and not figures(result.clip)["glitches"]
    assert result.report.change is None and errors_mm(clip, result.clip).max() < 1e-6


def test_a_locked_curve_stays_and_its_glitch_is_named():
    clip = walk(60)
    values, row = clip.values.copy(), int(rows_of(clip, "LeftArm")[0])
    values[row, 30] += 0.5
    result = cleaned(replace(clip, values=values, kept={row: "locked"}), feet=False)
    assert np.array_equal(result.clip.values[row], values[row]) and not result.report.mended
    assert "locked" in result.report.notes[0] and result.report.notes[1].endswith("frames: 31")


@pytest.mark.parametrize("seed", range(6))
def test_a_path_goes_back_into_any_rotation_mode_as_it_came(seed):
    clip = creature(seed, 30)
    values = clip.values.copy()
    for group in channel_groups(clip, np.ones(len(values), bool)):
        path = group.path(values)
        path[:, seed : 3 * seed + 2] += 1e-6
        group.put(values, path)
    assert 0 < errors_mm(clip, with_values(clip, values)).max() < 0.1
    assert np.array_equal(values[:, 20:], clip.values[:, 20:])


def skating(fps):
    clip = walk(3 * fps, fps)
    clip.values[2] *= 1.05
    clip.values[0] += 0.008 * np.sin(clip.times / fps * 5)
    return clip


@pytest.mark.parametrize("fps", [30, 120])
def test_planted_feet_are_held_by_the_legs_alone_and_no_knee_pops(fps):
    clip = skating(fps)
    result = cleaned(clip)
    before, after = (figures(each)["foot_slide_mm_s"] for each in (clip, result.clip))
    assert after < 0.35 * before
    assert result.report.foot_slide_mm_s == {"source": before, "result": after}
    upper = (clip.nodes == 0) | (clip.nodes >= clip.skeleton.names.index("Spine"))
    assert np.array_equal(result.clip.values[upper], clip.values[upper])
    *sideways, bend = rows_of(clip, "LeftLeg")
    assert np.abs(result.clip.values - clip.values)[sideways].max() < 0.002
    old, new = (np.abs(np.diff(each.values[bend], 2)).max() for each in (clip, result.clip))
    assert new < 1.15 * old and result.clip.values[bend].min() > 0


def test_a_knee_that_touches_the_floor_once_still_turns_smoothly():
    clip = skating(30)
    motion = SampledMotion.of(run(play(clip, Character())))
    limbs, knee = run(find_limbs(motion, Character())), clip.skeleton.names.index("LeftLeg")
    leg, bend = limbs.with_bone("LeftLeg", clip.skeleton.names), rows_of(clip, "LeftLeg")[-1]
    groups = [g for g in channel_groups(clip, clip.slots >= 0) if g.prop == "rotation"]
    points, bends = limbs.paths(motion)[:, leg.sites], []
    for kneels in (False, True):
        planted, values = limbs.contacts(motion).planted[leg.sites], clip.values.copy()
        planted[limbs.nodes[leg.sites] == knee, 0] = kneels
        turning = TurningLimb.of(motion, leg, groups, points, planted, np.zeros(90, bool))
        turning.turn(motion, values, points, np.ones(90))
        bends.append(values[bend] - clip.values[bend])
    assert np.abs(bends[1] - bends[0])[20:].max() < 0.1 * np.abs(bends[0]).max()


def test_a_treadmill_is_left_to_slide():
    clip = treadmill(6, 30)[0]
    result = cleaned(clip)
    assert not result.changed_channels and "treadmill" in result.report.notes[0]


def test_denoising_halves_the_distance_and_leaves_clean_curves_alone():
    clip = walk(240, noise_degrees=0)
    noisy = faults.jittered(clip, 0.5)
    result = cleaned(noisy, glitches=False, feet=False, denoise=True)
    assert faults.apart_mm(clip, result.clip) < 0.4 * faults.apart_mm(clip, noisy)
    assert np.abs(result.clip.values[:3] - clip.values[:3]).max() < 1e-4


def test_a_pop_that_the_noise_hid_is_mended_and_counted():
    clip = faults.jittered(walk(120, noise_degrees=0), 1.0)
    clip.values[rows_of(clip, "LeftArm")[0], 60] += 0.2
    assert not figures(clip)["glitches"]
    report = cleaned(clip, feet=False, denoise=True).report
    assert 61 in [each.frame for each in report.mended] and not report.glitches_left
    assert report.steps["glitches"].max_mm == pytest.approx(max(g.moved_mm for g in report.mended))


def test_denoising_blunts_a_bounce_less_than_a_low_pass_that_leaves_more_noise():
    bounce = 0.5 * np.abs(np.sin(np.arange(600) * np.pi / 60))
    noisy = bounce + np.random.default_rng(0).normal(size=600) * np.radians(0.5)
    ours = denoised(noisy[None], 120)[0] - bounce
    theirs = signal.sosfiltfilt(signal.butter(2, 12, fs=120, output="sos"), noisy) - bounce
    assert ours.std() < theirs.std() and ours[60::60].mean() < 0.7 * theirs[60::60].mean()


def test_a_cycle_still_closes():
    clip = faults.jittered(walk(133), 0.3)
    clip.values[3:, -1] = clip.values[3:, 0]
    result = cleaned(clip, glitches=False, denoise=True)
    assert result.changed_channels
    assert np.allclose(result.clip.values[3:, 0], result.clip.values[3:, -1])


@pytest.mark.parametrize("frames", [1, 2, 5, 17])
def test_short_and_still_clips_keep_their_frames(frames):
    for clip in (creature(frames, frames), with_values(walk(2), walk(2).values[:, [0] * frames])):
        result = cleaned(clip, denoise=True)
        assert result.clip.values.shape == clip.values.shape
        assert json.loads(json.dumps(result.report.as_dict(), allow_nan=False))["frames"] == frames


@pytest.mark.parametrize("seed", range(20))
def test_splicing_plays_the_new_values_and_keeps_the_keys_elsewhere(seed):
    rng, frames = np.random.default_rng(seed), np.arange(1.0, 61)
    times = np.sort(rng.choice(np.arange(2, 120) / 2, rng.integers(2, 25), replace=False))
    kind = ("linear", "approximate")[seed % 2]
    curve = interpolated(np.stack([times, rng.normal(size=len(times))]), kind)
    old, start = curve.at(frames), rng.integers(58)
    new = old + np.isin(np.arange(60), range(start, start + 3))
    result = spliced(curve, frames, old, new)
    assert np.allclose(result.at(frames), new, atol=1e-5)
    far = curve.keys[(times <= frames[start] - 1) | (times >= frames[start] + 3)]
    assert {tuple(key) for key in far} <= {tuple(key) for key in result.keys}


def test_the_command_writes_a_clean_file_and_refuses_what_makes_no_sense(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    write("a.bvh", faults.with_glitches(skating(60), "LeftArm")[0])
    assert main(["clean", "a.bvh", "-o", "b.bvh", "--json"]) == 0
    report, found = json.loads(capsys.readouterr().out), figures(read("b.bvh"))
    assert (found["frames"], found["glitches"], len(report["mended"])) == (180, [], 5)
    assert report["foot_slide_mm_s"]["result"] == pytest.approx(found["foot_slide_mm_s"], rel=0.02)
    assert main(["clean", "a.bvh", "-o", "c.bvh", "--at", "1"]) == 0
    text = capsys.readouterr().out
    assert "1 mended, 4 left. 1 frame moved" in text and "Foot slide" not in text
    assert main(["clean", "a.bvh", "-o", "a.bvh"]) == 1
    assert main(["clean", "a.bvh", "-o", "d.bvh", "--at", "20"]) == 1
    assert main(["clean", "a.bvh", "-o", "d.bvh", "--no-glitches", "--no-feet"]) == 2
    assert main(["clean", "a.bvh", "-o", "d.kpk"]) == 2 and not list(tmp_path.glob("d.*"))
