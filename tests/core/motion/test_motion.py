from dataclasses import replace

import numpy as np
import pytest
from motions import creature, with_values
from scipy.spatial.transform import Rotation

from kinepack.core.motion import rotations
from kinepack.core.motion.kinematics import forward, local_poses
from kinepack.core.motion.plain import Z_UP_TO_Y_UP, as_plain
from kinepack.core.motion.retarget import retarget


@pytest.mark.parametrize("mode", rotations.EULER_MODES)
def test_euler_orders_match_scipy(mode):
    angles = np.random.default_rng(0).uniform(-3, 3, (4, 20))
    expected = Rotation.from_euler(
        mode.lower(), angles[["XYZ".index(a) for a in mode]].T
    ).as_matrix()
    assert np.allclose(np.moveaxis(rotations.to_matrices(mode, angles), -1, 0), expected)


@pytest.mark.parametrize("mode", rotations.MODES)
def test_matrices_come_back_without_flips(mode):
    spin = Rotation.from_rotvec(np.outer(np.linspace(0.1, 20, 400), [0.6, 0.1, 0.79]))
    matrices = np.moveaxis(spin.as_matrix(), 0, -1)
    values = rotations.from_matrices(mode, matrices)
    assert np.allclose(rotations.to_matrices(mode, values), matrices)
    assert np.abs(np.diff(values)).max() < 1


def test_quaternions_from_matrices_take_the_shorter_way_across_any_jump():
    matrices = np.moveaxis(Rotation.random(200, random_state=0).as_matrix(), 0, -1)
    values = rotations.from_matrices("QUATERNION", matrices)
    assert (values[:, 1:] * values[:, :-1]).sum(axis=0).min() >= 0


def test_quaternions_on_bones_with_other_axes_take_their_own_way_between_frames():
    clip = creature(0, modes=["QUATERNION"])
    values, turns = clip.values.copy(), clip.props == "rotation"
    values[turns] = np.random.default_rng(0).normal(size=values[turns].shape)
    clip = with_values(clip, values)
    roll, rest = np.eye(4), clip.skeleton.rest.copy()
    roll[:3, :3] = Rotation.from_rotvec([0.3, 1, -0.5]).as_matrix()
    rest[-1] = rest[-1] @ roll
    rolled = retarget(clip, replace(clip.skeleton, rest=rest))[0]
    halves = clip.times[:-1] + 0.5
    before, after = (local_poses(c, c.at(halves))[3:7, -1] for c in (clip, rolled))
    assert np.allclose(after[0], before[0])  # The same angle,
    assert np.allclose(roll[:3, :3] @ after[1:], before[1:])  # about the same axis.


@pytest.mark.parametrize("mode", rotations.MODES)
def test_rates_are_the_derivative(mode):
    values = np.random.default_rng(1).normal(size=(4, 9))
    before = rotations.to_matrices(mode, values)
    for component in range(rotations.component_count(mode)):
        after = rotations.to_matrices(mode, values + 1e-7 * np.eye(4)[component][:, None])
        spin = np.einsum("ijs,kjs->iks", after - before, before) / 1e-7
        expected = [spin[2, 1], spin[0, 2], spin[1, 0]]
        assert np.allclose(rotations.rates(mode, values)[:, component], expected, atol=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_a_plain_skeleton_keeps_every_joint_in_place(seed):
    clip = creature(seed)
    plain = as_plain(clip)
    order = [clip.skeleton.names.index(name) for name in plain.skeleton.names]
    heads = np.tensordot(Z_UP_TO_Y_UP, forward(clip, clip.values).world[:, order, 3], 1)
    assert np.allclose(forward(plain, plain.values).world[:, :, 3], heads, atol=1e-6)
