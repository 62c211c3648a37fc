"""What every bounded method promises, on the cases that break other reducers."""

from dataclasses import replace

import numpy as np
import pytest
from motions import BOUNDED, creature, errors_mm, off_the_chord_mm, points, walk, with_values

from kinepack.core import KinepackError, Settings, compress
from kinepack.core.jobs import run
from kinepack.core.measure.body import SHELL
from kinepack.core.measure.bound import make_bound
from kinepack.core.measure.character import Character
from kinepack.core.motion import rotations
from kinepack.core.motion.clip import Channel
from kinepack.core.motion.curve import BEZIER, CONSTANT, LINEAR, Curve

pytestmark = pytest.mark.parametrize("method", BOUNDED)


def within_1mm(clip, method, **options):
    result = compress(clip, method=method, tolerance="1mm", **options)
    assert errors_mm(clip, result.clip).max() <= 1
    return result


def really_compressed(result):
    report = result.report
    return report.ratio > 2 if result.data else report.keys_after < 0.6 * report.keys_before


@pytest.mark.parametrize("seed", range(9))
def test_the_bound_holds_on_any_creature(method, seed):
    clip, millimetres = creature(seed, frames=20 + 17 * seed), (0.2, 1, 8)[seed % 3]
    effort = ("fast", "normal", "best")[2 - seed // 3]
    result = compress(clip, method=method, tolerance=f"{millimetres}mm", effort=effort)
    errors = errors_mm(clip, result.clip)
    assert errors.max() <= millimetres
    skeleton_share = 0.008 if result.data else 0  # The report leaves room for its rounding.
    assert -2e-3 < result.report.max_error_mm - errors.max() < 2e-3 + skeleton_share * millimetres
    assert (
        errors[
            clip.skeleton.names.index(result.report.worst_bone), int(result.report.worst_frame) - 1
        ]
        > 0.99 * errors.max()
    )
    assert off_the_chord_mm(clip, result.clip) <= 2 * millimetres
    assert really_compressed(result)


def test_it_is_deterministic_and_leaves_the_source_alone(method):
    clip = walk(90)
    before = clip.values.copy()
    first, second = (compress(clip, method=method) for _ in range(2))
    assert np.array_equal(first.clip.values, second.clip.values)
    assert first.data == second.data
    assert np.array_equal(clip.values, before)


def test_a_planted_foot_is_held_to_a_quarter(method):
    clip = walk(200)
    planted = run(make_bound(clip, Settings(tolerance="4mm"), Character())).contacts[SHELL]

    def on_contacts(**options):
        result = compress(clip, method=method, tolerance="4mm", **options).clip
        moved = np.linalg.norm(points(clip, clip.times) - points(result, clip.times), axis=0)
        return moved[:, :6].max(axis=1)[planted].max() * 1000

    assert on_contacts() <= 1 < on_contacts(contacts=False)


def test_a_bone_can_be_tighter_or_looser(method):
    clip = walk(120)
    result = compress(clip, method=method, tolerance="1mm", bones={"*Hand": "0.2mm", "Head": "6mm"})
    errors = dict(zip(clip.skeleton.names, errors_mm(clip, result.clip).max(axis=1), strict=True))
    assert max(errors["LeftHand"], errors["RightHand"]) <= 0.2
    assert 1 < errors.pop("Head") <= 6
    assert max(errors.values()) <= 1
    with pytest.raises(KinepackError, match='no bone matches "Tail"'):
        compress(clip, method=method, bones={"Tail": "1mm"})


def test_only_the_named_bones_change(method):
    clip = walk(60)
    result = within_1mm(clip, method, only_bones=["Left*Arm"])
    changed = np.abs(result.clip.values - clip.values).max(axis=1) > 1e-6
    assert {clip.skeleton.names[node] for node in clip.nodes[changed]} == {"LeftArm", "LeftForeArm"}


@pytest.mark.parametrize("size", [1e-4, 0.01, 200])
def test_the_default_tolerance_suits_any_size(method, size):
    clip = walk(120)
    rest = clip.skeleton.rest.copy()
    rest[:, :3, 3] *= size
    skeleton = replace(clip.skeleton, rest=rest, tails=clip.skeleton.tails * size, up="Z")
    values = clip.values * np.where(clip.props == "location", size, 1)[:, None]
    result = compress(replace(clip, skeleton=skeleton, values=values), method=method)
    assert 0.5 < result.report.max_error_mm / (1.71 * size) <= 1.03
    assert really_compressed(result)


def test_a_motion_of_a_fifth_of_a_millimetre_survives(method):
    clip = walk(60)
    values = np.zeros_like(clip.values)
    values[0] = 0.0001 * np.sin(np.arange(60) / 4)
    result = compress(with_values(clip, values), method=method)
    assert np.abs(result.clip.values[0] - values[0]).max() < 0.00002
    assert "slight" in result.report.notes[0]


def test_far_from_the_origin_the_report_says_what_floats_allow(method):
    clip = walk(90)
    values = clip.values.copy()
    values[0] = np.float32(values[0] + 2000)
    result = within_1mm(with_values(clip, values), method, contacts=False)
    assert "32-bit floats move in steps of 0.1221 mm" in result.report.notes[0]
    assert really_compressed(result)


def test_a_tolerance_below_rounding_gives_the_source_back(method):
    clip = creature(0, frames=12)
    clip = with_values(clip, clip.values.astype(np.float32).astype(float))
    assert compress(clip, method=method, tolerance="1e-7mm").report.max_error_mm <= 1e-7


def spinning(mode, axis, frames=120):
    clip = creature(3, frames, bones=3, modes=[mode])
    spin = np.vstack([np.linspace(0, 7 * np.pi, frames), np.outer(axis, np.ones(frames))])
    values, rows = clip.values.copy(), list(clip.rotation_channels[1].values())
    values[rows] = rotations.from_matrices(mode, rotations.to_matrices("AXIS_ANGLE", spin))[
        : len(rows)
    ]
    return with_values(clip, values), rows


@pytest.mark.parametrize("kind", ["signs", "spin", "wrap", "gimbal", "axis-angle"])
def test_no_flip_shows_between_frames(method, kind):
    mode = {"signs": "QUATERNION", "spin": "QUATERNION", "axis-angle": "AXIS_ANGLE"}.get(
        kind, "XYZ"
    )
    clip, rows = spinning(mode, [0.01, 1, 0.002] if kind == "gimbal" else [0.1, 0.1, 1])
    values = clip.values.copy()
    if kind in ("signs", "axis-angle"):
        values[rows] *= np.random.default_rng(0).choice([-1, 1], values.shape[1])
    elif kind == "gimbal":  # As an exporter writes it: the middle angle never passes 90 degrees.
        x, y, z = np.linspace(0.2, 0.4, 120), np.linspace(0, 3, 120), np.linspace(0, -0.3, 120)
        values[rows] = np.where(y > np.pi / 2, [x - np.pi, np.pi - y, z + np.pi], [x, y, z])
    elif kind == "wrap":
        values[rows] = (values[rows] + np.pi) % (2 * np.pi) - np.pi
    flipping = with_values(clip, values)
    assert kind == "spin" or off_the_chord_mm(flipping, flipping) > 10
    result = within_1mm(flipping, method)
    assert off_the_chord_mm(flipping, result.clip) <= 2
    assert really_compressed(result)


def test_a_real_jump_keeps_its_own_path(method):
    clip = creature(1, 30, bones=3, modes=["XYZ"])
    values, rows = clip.values * 0.1, list(clip.rotation_channels[0].values())
    values[clip.props == "scale"] = 1
    values[rows, 1:] += np.array([[2.9], [1.2], [2.9]])
    result = within_1mm(with_values(clip, values), method)
    assert errors_mm(with_values(clip, values), result.clip, [1.5]).max() < 200


def with_channel(clip, channel, curve):
    clip = replace(clip, channels=(*clip.channels, channel), curves=(*clip.as_curves(), curve))
    return clip.with_curves(clip.curves)


@pytest.mark.parametrize("kind", [CONSTANT, LINEAR])
def test_a_scale_of_one_zero_one_stays_a_step(method, kind):
    clip, values = walk(40), np.where(np.arange(40) == 20, 0.0, 1.0)
    curve = replace(Curve.linear(clip.times, values), interpolation=np.full(40, kind))
    result = within_1mm(with_channel(clip, Channel(12, "scale", 1), curve), method)
    fine = np.arange(1, 40, 0.05)
    assert np.array_equal(result.clip.at(fine)[-1], curve.at(fine))


def test_one_curve_mixes_steps_and_smooth_parts(method):
    clip = walk(90)
    values = 0.02 * np.sin(clip.times / 9) + 0.1 * (clip.times > 40) * (clip.times // 4 % 2) * (
        clip.times < 60
    )
    kinds = np.where((clip.times >= 40) & (clip.times <= 60), CONSTANT, LINEAR)
    curve = replace(Curve.linear(clip.times, np.float32(values).astype(float)), interpolation=kinds)
    result = within_1mm(with_channel(clip, Channel(12, "location", 0), curve), method).clip
    stepped = np.arange(40, 61, 0.25)
    assert np.array_equal(result.at(stepped)[-1], curve.at(stepped))
    assert method != "keys" or len(result.curves[-1]) < 35


def test_a_switch_stays_exact(method):
    clip, values = walk(40), (np.arange(40) // 3 % 2).astype(float)
    result = within_1mm(
        with_channel(clip, Channel(1, '["ik"]', 0), Curve.linear(clip.times, values)), method
    )
    assert np.array_equal(result.clip.values[-1], values)


def test_a_dead_stop_stays_perfectly_still(method):
    clip = walk(100)
    clip = with_values(clip, np.repeat(clip.values, np.where(np.arange(100) == 50, 12, 1), axis=1))
    result = within_1mm(clip, method)
    assert not np.ptp(result.clip.at(np.arange(51, 62.01, 0.25)), axis=1).any()
    assert really_compressed(result)


@pytest.mark.parametrize("travel", [0, 1.5])
def test_a_loop_still_closes_without_a_kink(method, travel):
    clip, phase = walk(61), np.linspace(0, 2 * np.pi, 61)
    shifts = np.random.default_rng(0).uniform(0, 6, (len(clip.channels), 1))
    values = 0.15 * np.sin(phase + shifts)
    values[:, -1] = values[:, 0]
    values[2] += np.linspace(0, travel, 61)
    result = within_1mm(with_values(clip, values), method).clip
    first, last = result.values[:, 0], result.values[:, -1]
    assert np.array_equal(np.delete(first, 2), np.delete(last, 2))
    assert last[2] - first[2] == pytest.approx(travel, abs=1e-6)
    if method == "keys":
        assert all(
            c.slope(0, 1) == pytest.approx(c.slope(len(c) - 1, -1), abs=1e-5) for c in result.curves
        )
    else:
        steps = np.diff(result.values)
        assert np.abs(steps[:, 0] - steps[:, -1]).max() <= np.abs(np.diff(steps)).max() * 1.5
        assert np.abs(steps[:, 0] - steps[:, -1]).max() <= 0.025  # Radians a frame.


@pytest.mark.parametrize("frames", [1, 2, 3, 4])
@pytest.mark.parametrize("still", [False, True])
def test_the_shortest_clips_keep_their_last_frame(method, frames, still):
    clip = creature(2)
    result = within_1mm(
        with_values(clip, clip.values[:, np.arange(frames) * (0 if still else 7)]), method
    )
    assert max(curve.times[-1] for curve in result.clip.as_curves()) == frames


def test_keys_between_frames_are_held_too(method):
    clip = creature(4, 50)
    uneven = replace(clip, times=0.8 * clip.times, fps=29.97)
    assert really_compressed(within_1mm(uneven, method))
    assert errors_mm(uneven, within_1mm(uneven, method).clip, np.arange(1, 41)).max() <= 1


@pytest.mark.parametrize("bad", [np.nan, np.inf, 1e30])
def test_a_bad_number_is_refused_by_bone_and_frame(method, bad):
    clip = walk(20)
    clip.values[7, 11] = bad
    with pytest.raises(KinepackError, match=r'bone "LeftUpLeg", rotation\[1\].* frame 12$'):
        compress(clip, method=method)


def test_a_curve_of_bezier_keys_plays_the_same(method):
    keys = np.array([[1.0, 0], [20, 0.75], [40, 0.25]])
    curve = Curve(keys, keys - [9, 0], keys + [2, 0], np.full(3, BEZIER))  # noqa: RUF005
    result = within_1mm(with_channel(walk(40), Channel(12, "location", 0), curve), method)
    assert method != "keys" or result.clip.curves[-1].same_keys(curve)


def test_a_kept_frame_is_all_but_exact(method):
    clip = walk(80)
    assert errors_mm(clip, within_1mm(clip, method, keep_frames=[30]).clip, [30]).max() <= 0.05
