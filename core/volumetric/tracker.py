"""ArtICP: fits a body, link by link, to each cloud of a take.

The objective is the robust sum of squared distances from the cloud's points to the body, plus weak
springs toward the expected pose and the first one. The constraint is that links stay joined. The
method is articulated ICP by Gauss-Newton steps, and then the global fit, which searches for the
limbs that ICP has left behind. Points of the cloud look for the body, not the other way round, so
that a hidden part draws nothing astray. Lengths are in units of the first cloud's size.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from ..arrays import Floats, Ints
from ..measure.foot_contacts import limb_tops
from ..motion.cloud import Cloud
from . import joints, matching
from .body import MODEL_POINTS, BodyModel, body_of_cloud, body_of_one_side
from .joint_ranges import joint_ranges
from .limb_search import Evidence, LimbSearch
from .limbs import LONGEST_GIRDLE, Limb, find_limbs, in_pairs, unit
from .puppet import Pose, Puppet
from .trust import TrustCheck
from .views import DepthMaps, size_of

SAMPLE_POINTS, SURVEY_POINTS = 1000, 20_000
MOMENTUM, ROOT_MOMENTUM = 0.6, 0.85  # The shares of the last change that are expected again.
REACH = 0.4
# Each round of ICP: how far out from the root joints turn, the share of the sample, the
# miss at which a pair's weight has halved, and how much a miss along the surface counts.
COARSE = ((0, 0.2, 0.04, 0.8), (1, 0.3, 0.05, 0.7), (9, 0.4, 0.05, 0.5), (9, 0.5, 0.02, 0.2))
FINE = ((9, 0.7, 0.008, 0.08), (9, 1, 0.006, 0.05))
REFINING = ((9, 0.5, 0.03, 0.5), (9, 0.5, 0.015, 0.2))
TOTAL_WEIGHT = 1500  # Of a sample of any size.
# Springs, against that weight: toward the expected pose, and toward the first one, so that what
# the points leave open cannot drift. Joints of the trunk bend less than those of limbs.
STEADY, LIMB_SPRING, TRUNK_SPRING = 0.001, 0.0003, 0.02
# With one camera, a limb's few points should count for more than the first pose, and the trunk's
# turn is too uncertain to be carried far forward.
HELD_SPRING, TURN_MOMENTUM = 0.00003, 0.4
UNSEEN_SPRING = 0.0003  # Added for a limb that shows no points, so that it does not wander.
OFF = 0.02  # A point this far from the body is not explained by it.
MOMENT_LIMIT = 0.2  # Of a link's length and radius.
LEAST_GAIN = 0.002  # Of the points. A search that explains no more than this changes nothing.
SHORTEST_MOVE = 0.05  # ICP makes shorter ones itself, and more steadily.
TRUNK_STRIDE = 4  # One in so many of the trunk's points keeps limbs out of it.
PROBE_STRIDE = 8  # One in so many of the body's points is kept out of empty space.
RESTART_EVERY, RESTART_GAIN = 4, 0.8  # Lost frames, and the share of the cost that it must beat.
LEG_SEARCH = 0.1  # Seconds between two searches for legs, which ICP loses less often than arms.
SETTLING_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class _Sample:
    points: Floats
    normals: Floats | None
    hues: Ints | None
    signed: bool
    maps: Callable[[], DepthMaps]  # Made when they are first needed.

    def first(self, share: float) -> "_Sample":
        own = slice(max(int(share * SAMPLE_POINTS), 200))
        normals = None if self.normals is None else self.normals[own]
        hues = None if self.hues is None else self.hues[own]
        return _Sample(self.points[own], normals, hues, self.signed, self.maps)


@dataclass(frozen=True, eq=False)
class _Pairs:
    nodes: Ints
    points: Floats  # The body's,
    normals: Floats
    misses: Floats  # and the way from each to its point of the cloud.
    apart: Floats  # Infinite for a point that has no match.

    @property
    def cost(self) -> float:
        return float((np.minimum(self.apart, 3 * OFF) ** 2).mean())


class Tracker:
    def __init__(
        self,
        puppet: Puppet,
        body: BodyModel,
        size: float,
        global_fit: bool = True,
        off: float = OFF,
    ) -> None:
        self.puppet, self.body, self.size = puppet, body, size
        self.pose = self._before = puppet.first
        self.limbs = find_limbs(puppet, size)
        self._groups = in_pairs(self.limbs)
        self._ranges = joint_ranges(puppet, self._groups, body.camera, size)
        self._frame, self._misfits = 0, 0
        self._global_fit, self._rng, self._nodes = global_fit, np.random.default_rng(0), body.nodes
        self._moments = self._third_moments(body.owners, body.points)
        # Even a perfect fit leaves points some way from the body, the more so the sparser it is.
        self._off = max(off, 1.2 / np.sqrt(len(body.points)))

        skeleton = puppet.clip.skeleton
        tops, lengths = limb_tops(skeleton), np.linalg.norm(puppet.tails, axis=1) / size
        # A collarbone or a hip starts a limb, but is as stiff as the trunk.
        self._stiff = (tops < 0) | ((tops == np.arange(len(tops))) & (lengths < LONGEST_GIRDLE))
        in_limbs = np.zeros(len(tops), bool)
        for limb in self.limbs:
            in_limbs |= limb.nodes
        self._stiff &= ~in_limbs
        self._trunk = np.flatnonzero(~in_limbs[self._nodes])[::TRUNK_STRIDE]
        self._trunk_normals = body.outward_normals()[self._trunk]
        self._depths = skeleton.moved_by[:, ~self._stiff].sum(axis=1)
        self._springs = np.where(self._stiff, TRUNK_SPRING, LIMB_SPRING) * size**2
        self._springs[puppet.root] = 0
        if body.camera is not None:
            for limb in self.limbs:
                self._springs[limb.joints[:2]] = HELD_SPRING * size**2

        seen = self._nodes[self._placed(puppet.first)[0]]
        self.trust = TrustCheck(puppet, self.limbs, seen, size, self._off, body.camera)

    @classmethod
    def of_cloud(
        cls, puppet: Puppet, cloud: Cloud, camera: Floats | None, global_fit: bool = True
    ) -> "Tracker":
        """The body is made of `cloud`, in which the puppet's first pose lies."""
        size = size_of(cloud.points)
        survey = cloud.only(np.random.default_rng(0).permutation(len(cloud))[:SURVEY_POINTS])
        if camera is None:
            body = body_of_cloud(puppet, survey, size)
        else:
            body = body_of_one_side(puppet, survey, size, camera, find_limbs(puppet, size))
        tracker = cls(puppet, body, size, global_fit)
        if camera is None and len(survey) > MODEL_POINTS + 200:
            others = tracker._sample(survey.only(slice(MODEL_POINTS, None)))
            usual = np.quantile(np.minimum(tracker._pairs(puppet.first, others).apart, 1), 0.99)
            return cls(puppet, body, size, global_fit, float(np.clip(1.15 * usual, OFF, 3 * OFF)))
        return tracker

    def follow(self, cloud: Cloud, frames: int = 1) -> bool:
        """Fit `pose` to a cloud so many frames after the last. Returns whether to trust it."""
        sample = self._sample(cloud)
        self._frame += frames
        pose, pairs = self._fit(self._expected(frames), sample)
        before = self.pose if frames == 1 else pose
        self._misfits = 0 if self.trust.explains(pairs.apart) else self._misfits + 1
        if self._global_fit and self._misfits % RESTART_EVERY == 2:
            # The trunk may be wrong too. Start afresh from the first pose, where the cloud is.
            start = self.puppet.pose(self.puppet.first.local, pose.root)
            shift = np.median(sample.points, axis=0) - np.median(self._placed(start)[1], axis=0)
            afresh = self._fit(self.puppet.pose(start.local, start.root + shift), sample)
            if afresh[1].cost < RESTART_GAIN * pairs.cost:
                pose, pairs = afresh
                before = pose
        if self.body.camera is not None:  # Capsules show no twist, so it would drift.
            for limb in self.limbs:
                pose = limb.untwisted(self.puppet, pose)
        # Rounding errors would grow from frame to frame, until the matrices were no turns.
        pose = self.puppet.pose(joints.turn_matrices(joints.turn_vectors(pose.local)), pose.root)
        trusted = self.trust.trusts(pairs.nodes, pairs.apart, pose, self.pose, frames)
        self._before, self.pose = before, pose
        return trusted

    def settle(self, cloud: Cloud) -> Floats:
        """Fit `pose` to a cloud from a rough guess. Returns how far its points stay off."""
        sample = self._sample(cloud)
        for _ in range(SETTLING_ROUNDS):
            self.pose, pairs = self._fit(self.pose, sample, search_all=True)
        self._before = self.pose
        return pairs.apart

    def _fit(
        self, expected: Pose, sample: _Sample, search_all: bool = False
    ) -> tuple[Pose, _Pairs]:
        pose, pairs = self._icp(expected, expected, sample, COARSE)
        if not self._global_fit:
            groups = []
        elif search_all:
            groups = self._groups
        elif self.body.camera is not None:  # One side's moments say nothing.
            legs_due = self._frame % max(round(LEG_SEARCH * self.puppet.clip.fps), 1) == 0
            groups = [limbs for limbs in self._groups if limbs[0].is_arm or legs_due]
        else:
            groups = self._misshapen(pose, sample, pairs)
        for limbs in groups:
            found = self._search(limbs, pose, sample)
            if found is not pose:
                pose = expected = found
        return self._icp(pose, expected, sample, FINE)

    def _sample(self, cloud: Cloud) -> _Sample:
        count, body = min(SAMPLE_POINTS, len(cloud)), self.body
        chosen = cloud.only(self._rng.choice(len(cloud), count, replace=False))
        thinned = cloud.points[:: len(cloud) // (4 * SAMPLE_POINTS) + 1]
        maps = cache(lambda: DepthMaps(thinned, body.camera, self.size))
        if body.camera is not None:  # One camera's depth is too noisy to match by normals.
            return _Sample(chosen.points, None, None, False, maps)
        if chosen.normals is None:
            normals = matching.estimate_normals(thinned, chosen.points)
        else:
            normals = chosen.normals * (body.outward or 1)
        hues = None
        if chosen.colours is not None:
            hues = matching.colour_distances(chosen.colours, body.palette, count).argmin(axis=1)
        signed = bool(body.outward) and chosen.normals is not None
        return _Sample(chosen.points, normals, hues, signed, maps)

    def _expected(self, frames: int) -> Pose:
        now, before = self.pose, self._before
        spins = joints.turn_vectors(before.local.swapaxes(1, 2) @ now.local)
        shares = np.where(self._stiff | self.trust.unseen, 0, MOMENTUM)
        shares[self.puppet.root] = ROOT_MOMENTUM if self.body.camera is None else TURN_MOMENTUM
        local = now.local @ joints.turn_matrices(shares[:, None] * spins)
        return self.puppet.pose(
            local, now.root + min(frames, 3) * ROOT_MOMENTUM * (now.root - before.root)
        )

    def _icp(
        self,
        pose: Pose,
        expected: Pose,
        sample: _Sample,
        rounds: tuple[tuple[int, float, float, float], ...],
    ) -> tuple[Pose, _Pairs]:
        """Returns the pairs of the last round too."""
        steady = np.full(len(self._springs), STEADY * self.size**2)
        springs = self._springs + UNSEEN_SPRING * self.size**2 * self.trust.unseen
        pulls = [(expected.local, steady), (self.puppet.first.local, springs)]
        for depth, share, scale, sliding in rounds:
            stride = 2 if scale > OFF and len(self._nodes) > MODEL_POINTS / 2 else 1
            pairs = self._pairs(pose, sample.first(share), stride)
            misses = np.abs((pairs.misses * pairs.normals).sum(axis=1)) / self.size
            weights = 1 / (1 + (np.maximum(misses, pairs.apart - self._off / 2.5) / scale) ** 2)
            weights *= TOTAL_WEIGHT / len(weights)
            equations = joints.normal_equations(
                pose, pairs.nodes, pairs.points, pairs.normals, pairs.misses, weights, sliding
            )
            if self.body.camera is not None:
                more = self._out_of_empty_space(pose, sample.maps())
                equations = equations[0] + more[0], equations[1] + more[1]
            free = self.puppet.free & (self._depths <= depth)
            pose = joints.step(self.puppet, pose, free, equations, pulls)
        return pose, pairs

    def _out_of_empty_space(self, pose: Pose, maps: DepthMaps) -> tuple[Floats, Floats]:
        """Equations that push the body back to where the camera saw something."""
        nodes = self._nodes[::PROBE_STRIDE]
        points = pose.carried(nodes, self.body.points[::PROBE_STRIDE])
        ways = maps.look(points)[0]
        depths = np.linalg.norm(ways, axis=1) / self.size
        out = depths > 0
        weights = PROBE_STRIDE / (1 + (depths[out] / OFF) ** 2)
        return joints.normal_equations(
            pose, nodes[out], points[out], unit(ways[out]), ways[out], weights, 0
        )

    def _placed(self, pose: Pose, stride: int = 1) -> tuple[Ints, Floats, Floats]:
        """The numbers, places and normals of the body's points that a camera could see."""
        body, numbers = self.body, np.arange(0, len(self._nodes), stride)
        turns = pose.turns[self._nodes[::stride]]
        points = np.einsum("nij,nj->ni", turns, body.points[::stride])
        points += pose.heads[self._nodes[::stride]]
        normals = np.einsum("nij,nj->ni", turns, body.normals[::stride])
        if body.camera is None:
            return numbers, points, normals
        seen = normals @ body.camera > -0.1
        return numbers[seen], points[seen], normals[seen]

    def _pairs(self, pose: Pose, sample: _Sample, stride: int = 1) -> _Pairs:
        numbers, points, normals = self._placed(pose, stride)
        if sample.normals is None:
            found, apart = matching.nearest(points, sample.points)
            apart = apart / self.size
        else:
            grey = np.ones((len(points), 1), bool)
            hues = grey if sample.hues is None else self.body.hues[numbers]
            tree = matching.ClusteredTree(points / self.size, normals, hues, sample.signed)
            found, apart = tree.nearest(
                sample.points / self.size, sample.normals, sample.hues, REACH
            )
        misses = sample.points - points[found]
        return _Pairs(self._nodes[numbers[found]], points[found], normals[found], misses, apart)

    def _third_moments(self, links: Ints, local: Floats) -> Floats:
        """(links, 3): about each link's middle and in its own axes."""
        cubes, count = (local - self.body.links.tails[links] / 2) ** 3, len(self.body.links)
        sums = np.array([np.bincount(links, column, count) for column in cubes.T]).T
        return sums / np.maximum(np.bincount(links, minlength=count), 1)[:, None]

    def _misshapen(self, pose: Pose, sample: _Sample, pairs: _Pairs) -> list[list[Limb]]:
        """The paper's test for limbs to search for: every point goes to its closest link, however
        far that is, and a link is off if its points then have another shape than its own."""
        astray, links = pairs.apart > self._off, self.body.links
        if astray.mean() < 0.005:
            return []
        own = sample.first(len(astray) / SAMPLE_POINTS)
        owners = links.segment(pose, own.points, own.normals, own.signed)[0]
        nodes = links.nodes[owners]
        moments = self._third_moments(owners, pose.in_axes(nodes, own.points - pose.heads[nodes]))
        extents = np.linalg.norm(links.tails, axis=1) / 2 + links.radii
        off = np.linalg.norm(moments - self._moments, axis=1) > MOMENT_LIMIT * extents**3
        # A part that was hidden at first changes the moments too, but lies near the body.
        if not (off & (np.bincount(owners, astray, len(links)) >= 2)).any():
            return []
        return [g for g in self._groups if any(limb.nodes[links.nodes[off]].any() for limb in g)]

    def _search(self, limbs: list[Limb], pose: Pose, sample: _Sample) -> Pose:
        body, (numbers, points, _) = self.body, self._placed(pose)
        others = ~np.any([limb.straight[self._nodes[numbers]] for limb in limbs], axis=0)
        if not others.any():
            return pose
        apart = matching.nearest(points[others], sample.points)[1]
        nodes = self._nodes[self._trunk]
        trunk = Cloud(
            pose.carried(nodes, body.points[self._trunk]), pose.turned(nodes, self._trunk_normals)
        )
        evidence = Evidence(
            sample.points, apart, sample.maps(), body.camera, trunk, self.size, self._ranges
        )

        def carried(earlier: Pose) -> list[Floats]:
            """The limbs' directions in an earlier pose, turned as the trunk has turned since."""
            turn = earlier.turns[limbs[0].base] @ pose.turns[limbs[0].base].T
            return [limb.directions(earlier) @ turn for limb in limbs]

        search = LimbSearch(evidence, pose, self._rng)
        found, gain = search.best(limbs, carried(self.pose), carried(self.puppet.first))
        if gain < LEAST_GAIN:
            return pose
        moved = pose
        for limb, directions in zip(limbs, found, strict=True):
            start = self.pose.local if body.camera is None else self.puppet.first.local
            moved = limb.aimed(self.puppet, moved, directions, start)
        if np.linalg.norm(moved.heads - pose.heads, axis=1).max() < SHORTEST_MOVE * self.size:
            return pose
        if body.camera is not None:
            return moved
        # The first cloud is a better judge than capsules are.
        tried = [self._icp(each, each, sample, REFINING)[0] for each in (pose, moved)]
        return min(tried, key=lambda each: self._pairs(each, sample).cost)
