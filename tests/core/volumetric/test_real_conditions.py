"""What real takes bring: a room, no skeleton or a wrong one, one camera, and limbs that jump."""

import json
from dataclasses import replace

import numpy as np
import pytest
from performers import FIRST, TRUTH, cloud, cloud_of, in_a_room, joint_errors, joints_of
from scipy.spatial.transform import Rotation

from kinepack.cli.main import main
from kinepack.core import Cloud, KinepackError, read
from kinepack.core.formats.ply import write_ply
from kinepack.core.jobs import run
from kinepack.core.volumetric.joint_ranges import joint_ranges
from kinepack.core.volumetric.limbs import find_limbs, in_pairs, unit
from kinepack.core.volumetric.puppet import Puppet
from kinepack.core.volumetric.room import find_room
from kinepack.core.volumetric.start import TrackOptions, room_of
from kinepack.core.volumetric.tracking import Clouds, track
from kinepack.core.volumetric.views import DepthMaps, camera_direction

ENDS = ("LeftHand", "RightHand", "LeftFoot", "RightFoot")
PUPPET = Puppet(FIRST)
LIMBS = find_limbs(PUPPET, 1.7)
ARM = next(limb for limb in LIMBS if FIRST.skeleton.names[limb.joints[0]] == "LeftArm")
CAMERA = Rotation.from_euler("yx", [0.6, 0.2]).as_matrix()[2]  # The first of the synthetic ring.


def with_the_arm(upper, lower):
    directions = unit(np.array([upper, lower], float))
    return PUPPET.as_still(ARM.aimed(PUPPET, PUPPET.first, directions, PUPPET.first.local))


RAISED = with_the_arm([1, 0.2, 0.2], [0.1, 1, 0.2])


def tracked_through(clouds, first=FIRST):
    return run(track(first, Clouds(len(clouds), clouds.__getitem__)))


def test_the_room_is_taken_out_and_named():
    tracked = tracked_through([in_a_room(cloud(n), n) for n in range(4)])
    assert joint_errors(tracked.clip).max() < 0.02 and not tracked.lost
    assert "2 floors and walls, objects that stand apart, stray points" in tracked.notes[0]
    assert tracked.points == pytest.approx(sum(len(cloud(n)) for n in range(4)), rel=0.03)


def test_a_clean_cloud_and_a_kept_room_lose_no_point():
    assert len(find_room(cloud(0), None).cleared(cloud(9))) == len(cloud(9))
    whole = in_a_room(cloud(0))
    assert len(room_of(whole, None, TrackOptions(keep_room=True))[1]) == len(whole)


def test_without_a_skeleton_the_built_in_human_follows(tmp_path, capsys):
    for frame in range(3):
        write_ply(tmp_path / f"{frame}.ply", cloud(frame))
    assert main(["track", str(tmp_path), "-o", str(tmp_path / "a.bvh"), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["notes"] == []
    offsets = joints_of(read(tmp_path / "a.bvh"), ENDS) - joints_of(TRUTH, ENDS)[:3]
    assert np.linalg.norm(offsets, axis=2).max() < 0.12


def test_the_human_fits_other_axes_and_points_out_other_units():
    turn = 1000 * Rotation.from_euler("yx", [130, -90], degrees=True).as_matrix()  # Z is down.
    tracked = tracked_through([Cloud(cloud(0).points @ turn.T)], None)
    offsets = joints_of(tracked.clip, ENDS) - joints_of(FIRST, ENDS) @ turn.T
    assert np.linalg.norm(offsets, axis=2).max() < 120
    assert len(tracked.notes) == 1 and "check the scale" in tracked.notes[0]


def test_a_cloud_that_is_no_person_is_named_or_refused():
    rng = np.random.default_rng(0)
    sheet = Cloud(rng.random((400, 3)) * [1, 1, 0.01])
    assert "fits the first cloud poorly" in tracked_through([sheet], None).notes[-1]
    with pytest.raises(KinepackError, match="no person was found"):
        tracked_through([Cloud(unit(rng.normal(size=(400, 3))))], None)


@pytest.mark.parametrize(("posed", "true"), [(RAISED, FIRST), (FIRST, RAISED)])
def test_a_wrongly_posed_arm_is_moved_and_named(posed, true):
    whole, errors = cloud_of(true, 0, cameras=1), []
    for seed in range(7):  # The search is random, and one order of the points can be lucky.
        shuffled = whole.only(np.random.default_rng(seed).permutation(len(whole)))
        tracked = tracked_through([shuffled], posed)
        assert '"LeftArm" was posed' in tracked.notes[0]
        errors.append(np.linalg.norm(joints_of(tracked.clip) - joints_of(true), axis=2).max())
    assert np.median(errors) < 0.15


@pytest.mark.parametrize("cameras", [1, 4])
def test_an_arm_that_jumps_is_found_again(cameras):
    poses = [FIRST, RAISED, RAISED, RAISED]
    clouds = [Cloud(cloud_of(pose, 0, cameras=cameras).points) for pose in poses]
    tracked = tracked_through(clouds)
    assert np.linalg.norm(joints_of(tracked.clip)[-1] - joints_of(RAISED)[0], axis=1).max() < 0.1
    assert tracked.lost == ([2] if cameras == 1 else [])  # One camera cannot be sure of a jump.


def test_a_limb_without_points_is_called_lost():
    wrist = joints_of(FIRST, ["LeftHand"])[0]
    handless = cloud(0).only(np.linalg.norm(cloud(0).points - wrist, axis=1) > 0.24)
    assert tracked_through([cloud(0), handless, cloud(0)]).lost == [2]


def test_an_arm_that_one_camera_cannot_see_is_interpolated_and_named():
    whole, (_, elbow, wrist) = cloud_of(RAISED, 0, cameras=1), joints_of(RAISED)[0, ARM.joints]
    armless = whole.only(np.linalg.norm(whole.points - (elbow + wrist) / 2, axis=1) > 0.35)
    tracked = tracked_through([whole, armless, armless, whole, whole], RAISED)
    assert "A mostly hidden arm is interpolated on frames 2 to 3" in tracked.notes
    assert tracked.as_dict()["hidden_frames"] == [2, 3]
    assert np.linalg.norm(joints_of(tracked.clip, ["LeftHand"]) - wrist, axis=2).max() < 0.1


def test_one_camera_is_found_and_its_limbs_do_not_roll():
    clouds = [cloud_of(TRUTH, frame, cameras=1) for frame in range(8)]
    assert camera_direction(cloud(0).points, 1.7) is None
    assert camera_direction(clouds[0].points, 1.7) @ CAMERA > 0.9
    tracked = tracked_through(clouds)
    assert joint_errors(tracked.clip).max() < 0.05
    last, knee = tracked.start.tracker.pose, LIMBS[-1].joints[1]
    turn = Rotation.from_matrix(PUPPET.first.local[knee].T @ last.local[knee]).as_rotvec()
    assert abs(turn @ unit(PUPPET.offsets[LIMBS[-1].joints[2]])) < 1e-6 < np.linalg.norm(turn)


def test_a_camera_at_the_origin_sees_in_perspective():
    wall = np.random.default_rng(0).uniform([-0.5, -0.5, -2], [0.5, 0.5, -2], (4000, 3))
    maps = DepthMaps(wall, np.array([0.0, 0, 1]), 1.0)
    ways, hidden = maps.look(np.array([[0.7, 0, -3], [0.7, 0, -2], [0, 0, -1.5]]))
    assert not ways[0].any() and hidden[0] == pytest.approx(1, abs=0.05)  # In the wall's shadow.
    assert ways[1, 0] == pytest.approx(-0.2, abs=0.04)
    assert ways[2, 2] == pytest.approx(-0.5, abs=0.04)


def test_a_walk_is_in_range_and_a_knee_that_bends_forward_is_not():
    ranges = joint_ranges(PUPPET, in_pairs(LIMBS), None, 1.7)
    assert len(ranges) == 4
    for frame in range(0, 36, 5):
        pose = Puppet(replace(FIRST, values=TRUTH.values[:, frame : frame + 1])).first
        for limb, own in ranges.items():
            assert own.excess(limb.directions(pose)[None] @ pose.turns[limb.base]) < 0.05
    leg = next(limb for limb in LIMBS if not limb.is_arm)
    assert ranges[leg].excess(np.array([[[0.0, -1, 0], [0, 0, 1]]])) == 1
