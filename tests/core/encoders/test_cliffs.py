"""A local trouble has a local cost, and a rotation costs the same in any mode."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from motions import compress_job, creature, errors_mm, skin_of, walk, with_values
from variations import in_mode, with_glitches

from kinepack.core import KinepackError, Settings, compress, decompress
from kinepack.core.encoders import bounded, prepare
from kinepack.core.jobs import run
from kinepack.core.kpk.container import payloads_of, read_file
from kinepack.core.measure.character import Character
from kinepack.core.motion.clip import Channel
from kinepack.core.motion.curve import BEZIER, CONSTANT
from kinepack.core.motion.kinematics import forward
from kinepack.core.workers import pool

METHODS = ("wavelet", "vq")
BODY = creature(4, 300, bones=4, modes=["XYZ"])


def packed(clip, method="wavelet", **options):
    result = compress(clip, method=method, tolerance="1mm", contacts=False, **options)
    assert errors_mm(clip, decompress(result.data)).max() <= 1
    return result


@cache
def plain_bytes(method):
    return packed(BODY, method).report.motion_bytes


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("mode", ["QUATERNION", "AXIS_ANGLE"])
def test_a_rotation_costs_the_same_in_any_mode_and_comes_back_in_its_own(method, mode):
    clip = in_mode(BODY, mode)
    result = packed(clip, method)
    assert result.report.motion_bytes < 1.05 * plain_bytes(method)
    assert result.clip.skeleton.rotation_modes == clip.skeleton.rotation_modes
    angles = [c.prop == "rotation" and (mode == "QUATERNION" or not c.index) for c in clip.channels]
    assert np.abs(result.clip.values - clip.values)[angles].max() < 1 / 30


@pytest.mark.parametrize("kind", ["pop", "flip", "gimbal lock", "dropped frame"])
def test_a_glitch_costs_a_few_bytes(kind):
    assert packed(with_glitches(BODY, kind, 3)).report.motion_bytes < 1.1 * plain_bytes("wavelet")


@pytest.mark.parametrize("method", METHODS)
def test_a_sign_flip_on_the_step_where_another_joint_turns_over_is_held_locally(method):
    values = BODY.values.copy()
    values[BODY.rotation_channels[3][0], 150:] += 3.1
    clip = in_mode(with_values(BODY, values), "QUATERNION")
    clip.values[list(clip.rotation_channels[0].values()), 150:] *= -1
    report = packed(clip, method).report
    assert not report.notes and report.motion_bytes < 1.3 * plain_bytes(method)


def test_frames_that_are_all_shown_twice_cost_little_more():
    twice = with_values(BODY, np.repeat(BODY.values, 2, axis=1))
    assert packed(twice).report.motion_bytes < 1.15 * plain_bytes("wavelet")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("steps", [slice(150, 151), slice(None)], ids=["one", "all"])
def test_stepped_keys_stay_steps_and_are_compressed(method, steps):
    clip = with_values(
        BODY, BODY.values + np.outer(BODY.props != "scale", 0.3 * (BODY.times > 151))
    )
    curves = clip.as_curves()
    for curve in curves:
        curve.interpolation[steps] = CONSTANT
    result = packed(clip.with_curves(curves), method)
    assert result.report.motion_bytes < 1.3 * plain_bytes(method)
    assert np.array_equal(*decompress(result.data).at(np.array([151, 151.99])).T)


def test_a_stepped_quaternion_that_turns_about_one_axis_keeps_its_step():
    clip = creature(4, 40, bones=2, modes=["QUATERNION"])
    halves, turns = 0.2 * np.sin(clip.times / 5) + (clip.times > 20), clip.rotation_channels[0]
    noise = np.random.default_rng(0).normal(0, 1e-7, (2, 40))
    clip.values[list(turns.values())] = [np.cos(halves), *noise, np.sin(halves)]
    curves = clip.as_curves()
    for channel in turns.values():
        curves[channel].interpolation[19] = CONSTANT
    clip = clip.with_curves(curves)
    assert errors_mm(clip, packed(clip).clip, [20.5]).max() <= 2


@pytest.mark.parametrize("method", METHODS)
def test_a_shape_key_that_rests_at_0_or_1_does_so_exactly(method):
    clip, character = skin_of(creature(0, 60, bones=2), 40, shapes=3)
    job = compress_job(clip, Settings(method=method, tolerance="1mm"), character)
    source, result = clip.values[-3:], decompress(run(job).data).values[-3:]
    resting = np.isin(source[:, 1:], (0, 1)) & (np.diff(source) == 0)
    assert {0, 1} == set(source[:, 1:][resting]) and not np.array_equal(source, result)
    for side in (slice(1, None), slice(None, -1)):
        assert np.array_equal(result[:, side][resting], source[:, side][resting])


def test_a_scale_that_hides_a_bone_is_exactly_zero_and_not_stored_as_keys():
    scale = np.clip(1.5 * np.sin(BODY.times / 20), 0, None)
    channels = tuple(c for c in BODY.channels if c.prop != "scale")
    values = np.vstack([BODY.values[BODY.props != "scale"], scale])
    result = packed(replace(BODY, channels=(*channels, Channel(3, "scale", 1)), values=values))
    assert not result.clip.values[-1, scale == 0].any() and result.clip.curves is None


def test_an_importers_noise_on_constant_channels_takes_no_bytes():
    clip = in_mode(walk(20), "QUATERNION")
    more = [Channel(n, p, i) for n in range(1, 21) for p in ("location", "scale") for i in range(3)]
    rests = np.array([c.prop == "scale" for c in more], float)
    noisy = rests + np.random.default_rng(0).normal(0, 1e-7, len(more))
    noisy[0] = 0.0123  # Somebody typed it.
    values = np.vstack([clip.values, np.repeat(noisy[:, None], 20, axis=1)])
    result = packed(replace(with_values(clip, values), channels=(*clip.channels, *more)))
    assert result.clip.values[-len(more) :, 0].tolist() == [np.float32(0.0123), *rests[1:]]


def test_a_skeleton_takes_under_30_bytes_a_bone():
    stored = read_file(packed(creature(2, 4, bones=31), effort="fast").data)
    assert len(payloads_of(stored)[0]) < 30 * 31


def test_a_rig_that_only_blender_can_pose_is_given_its_own_modes():
    clip, lengths = in_mode(creature(4, 24, bones=2, modes=["XYZ"]), "QUATERNION"), []
    turns = list(clip.rotation_channels[1].values())
    clip.values[turns] *= -1

    def evaluate(values, times):
        lengths.append((values[turns] * clip.at(times)[turns]).sum(axis=0).min())
        return forward(clip, values).world, np.zeros((3, 0, len(times)))

    settings = Settings(method="wavelet", tolerance="2mm", effort="fast")
    result = run(compress_job(clip, settings, Character(evaluate=evaluate, batch=99)))
    assert errors_mm(clip, result.clip).max() <= 2 and min(lengths) > 0.9
    assert len(read_file(result.data)[0].layout.coded) < len(clip.channels)


@pytest.mark.parametrize("method", METHODS)
def test_a_result_over_its_bound_is_an_error(method, monkeypatch):
    monkeypatch.setattr(bounded, "ATTEMPTS", 2)
    clip, rng = creature(0, 6, bones=2, modes=["XYZ"]), np.random.default_rng(0)

    def never_the_same(values, times):
        world = forward(clip, values).world
        world[:, :, 3] += rng.normal(0, 0.01, world[:, :, 3].shape)
        return world, np.zeros((3, 0, len(times)))

    settings = Settings(method=method, tolerance="1mm")
    with pytest.raises(KinepackError, match=f'{method} cannot hold the tolerance for "b'):
        run(compress_job(clip, settings, Character(evaluate=never_the_same, batch=999)))


@pytest.mark.parametrize("method", METHODS)
def test_the_last_resort_keeps_only_the_failing_limb_as_keys(method, monkeypatch):
    monkeypatch.setattr(bounded, "ATTEMPTS", 1)
    monkeypatch.setattr(prepare, "_bent_half_frames", lambda *_: (yield from ()) or np.zeros(0))
    clip = walk(20)
    curves, knee = list(clip.as_curves()), clip.rotation_channels[2][0]
    turn = curves[knee].keys + np.outer(clip.times > 9, [0, 2 * np.pi])  # Late within one frame.
    right = turn + np.outer(clip.times == 9, [0.9, 0])
    spin = replace(curves[knee], keys=turn, left=turn, right=right)
    curves[knee], clip = (
        replace(spin, interpolation=np.full(20, BEZIER)),
        replace(clip, keeps_flips=True),
    )
    result = packed(clip.with_curves(tuple(curves)), method)
    assert "stay as keys" in result.report.notes[0]
    assert 0 < len(read_file(result.data)[0].layout.coded) < len(curves)
    assert errors_mm(clip.with_curves(tuple(curves)), result.clip, [9.5]).max() <= 2


def test_blocks_from_a_worker_are_the_same_bytes(monkeypatch):
    monkeypatch.setattr(prepare, "BLOCK_SAMPLES", 128)
    alone, sent = packed(BODY, effort="fast").data, []

    def through_messages(function, tasks, sizes, processes):
        ours, theirs = pool.Conversation(), pool.Conversation()
        sent.append((len(tasks), processes))
        tasks = [theirs.decode(ours.encode((pool.name_of(function), task)))[1] for task in tasks]
        return pool.run_all(function, tasks, sizes, 1)

    monkeypatch.setattr(bounded, "run_all", through_messages)
    assert packed(BODY, effort="fast", processes=2).data == alone and sent == [(3, 2)]
