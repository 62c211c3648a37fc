"""The probes of a bake find what straight lines miss."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from kinepack.core.motion.bake_errors import MIN_GAP, THIRDS, BakedNode, Probes, parts_needed
from kinepack.core.motion.transforms import Transforms, in_space_of

TIMES = np.array([0, 1, *THIRDS, *np.linspace(0, 1, 41)])


def cubic_motion(rng):
    def cubic(size):
        return np.vander(TIMES, 4) @ rng.normal(0, size, (4, 3))

    return Transforms(cubic(0.1), Rotation.from_rotvec(cubic(0.1)).as_quat(), 1 + cubic(0.02))


def in_the_gap(samples):
    starts = np.zeros(len(samples), np.int64)
    return Probes(samples, starts, starts + 1, TIMES[samples])


@pytest.mark.parametrize("seed", range(8))
def test_two_probes_bound_what_lines_miss_anywhere_in_a_gap(seed):
    rng = np.random.default_rng(seed)
    arm, hand = cubic_motion(rng), cubic_motion(rng)
    world = arm.matrices() @ hand.matrices()
    nodes = [BakedNode(-1, arm.matrices(), 0.1, True), BakedNode(0, world, 0.3, True)]
    *_, estimate = in_the_gap(np.array([2, 3])).missed_points(nodes)

    dense = in_the_gap(np.arange(4, len(TIMES)))
    lines = [
        part.blended(dense.starts, dense.ends, dense.shares).matrices() for part in (arm, hand)
    ]
    directions = Rotation.random(200, random_state=seed).apply([0.3, 0, 0])
    offsets = (lines[0] @ lines[1] - world[4:]) @ np.c_[directions, np.ones(200)].T
    true = np.linalg.norm(offsets, axis=1).max()
    assert true <= estimate.max() <= 2 * true


def test_a_mirrored_node_under_a_parent_that_vanishes_keeps_its_transform():
    local = cubic_motion(np.random.default_rng(0)).matrices()[:1].repeat(3, axis=0)
    local[:, :3, :3] *= -1
    parent = np.array([np.diag([size, size, size, 1.0]) for size in (2, 0, 1)])
    assert np.allclose(Transforms.of(in_space_of(parent, parent @ local)).matrices(), local)


def test_splitting_stops_at_the_shortest_gap_and_at_the_budget():
    gaps, excess = np.array([1, 1, 1, 1.5 * MIN_GAP]), np.array([0.9, 3, 1e6, 1e6])
    assert parts_needed(gaps, excess, 100).tolist() == [1, 2, 8, 1]
    assert (parts_needed(gaps, excess, 4) - 1).sum() <= 4


def test_a_steady_turn_is_missed_only_by_a_file_of_euler_angles():
    turns = Rotation.from_rotvec(np.outer(TIMES, [0.3, 0.3, 0.3])).as_quat()
    world = Transforms(np.zeros((len(TIMES), 3)), turns, np.ones((len(TIMES), 3))).matrices()
    along_x = Rotation.align_vectors([[1, 1, 1]], [[1, 0, 0]])[0].as_matrix()
    missed = [
        next(
            in_the_gap(np.array([2, 3])).missed_points([BakedNode(-1, world, 1, True, axes)])
        ).max()
        for axes in (None, (along_x, along_x), (np.eye(3), np.eye(3)))
    ]
    assert missed[0] == missed[1] == 0 and missed[2] > 0.01
