"""ArtICP: fits the first frame's points, link by link, to each later cloud.

Lengths are in units of the first cloud's size. Points of the new cloud look for the model, not the
other way round, so that a hidden part draws nothing astray.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..formats.ply import Cloud
from ..measure.foot_contacts import limb_tops
from . import joints, matching
from .links import Links, estimate_links
from .puppet import Pose, Puppet

MODEL_POINTS, SAMPLE_POINTS, SURVEY_POINTS = 2500, 1500, 20_000
MOMENTUM, ROOT_MOMENTUM = 0.6, 0.85  # The shares of the last change that are expected again.
REACH = 0.4
# Each round of ICP: how far out from the root joints turn, the share of the sample, the
# miss at which a pair's weight has halved, and how much a miss along the surface counts.
ROUNDS = (
    (0, 0.2, 0.05, 1.0),
    (0, 0.3, 0.03, 0.5),
    (1, 0.4, 0.06, 0.7),
    (9, 0.4, 0.05, 0.5),
    (9, 0.5, 0.02, 0.2),
    (9, 1, 0.008, 0.08),
    (9, 1, 0.006, 0.05),
)
REFINING = ((0.1, 1.0), (0.05, 0.6), (0.02, 0.3), (0.01, 0.1))
# Springs, against a full sample: toward the expected pose, and toward the first one, so that what
# the points leave open cannot drift. Joints of the trunk bend less than those of limbs.
STEADY, LIMB_SPRING, TRUNK_SPRING = 0.001, 0.0003, 0.02
OFF = 0.02  # A point this far from the model is not explained by it.
MOMENT_LIMIT = 0.2  # Of a link's length and radius.
LOST_SHARE = 0.04  # Of the points.


@dataclass(frozen=True, eq=False)
class _Sample:
    points: Floats
    normals: Floats
    hues: Ints
    signed: bool

    def first(self, share: float) -> "_Sample":
        own = slice(max(int(share * SAMPLE_POINTS), 200))
        return _Sample(self.points[own], self.normals[own], self.hues[own], self.signed)


@dataclass(frozen=True, eq=False)
class _Pairs:
    nodes: Ints
    points: Floats  # The model's,
    normals: Floats
    misses: Floats  # and the way from each to its point of the cloud.
    apart: Floats  # Infinite for a point that has no match.

    @property
    def cost(self) -> float:
        return float((np.minimum(self.apart, 3 * OFF) ** 2).mean())


class Tracker:
    def __init__(self, puppet: Puppet, cloud: Cloud, global_fit: bool = True) -> None:
        self.puppet, self._global_fit, self._rng = puppet, global_fit, np.random.default_rng(0)
        self.pose = self._before = puppet.first
        self.size = (
            float(np.ptp(np.quantile(cloud.points, (0.002, 0.998), axis=0), axis=0).max()) or 1.0
        )
        self._palette = matching.palette_of(cloud.colours)
        survey = cloud.only(self._rng.permutation(len(cloud))[:SURVEY_POINTS])
        normals = (
            matching.estimate_normals(survey.points, survey.points)
            if survey.normals is None
            else survey.normals
        )
        self.links: Links = estimate_links(puppet, survey.points, normals, False, self.size)
        outward = (self.links.segment(self.pose, survey.points, normals, False)[1] * normals).sum(
            axis=1
        ) > 0
        # Normals may all point out, or all in. Mixed ones only give an axis.
        self.outward = (
            0 if survey.normals is None else int(outward.mean() > 0.8) - int(outward.mean() < 0.2)
        )
        if self.outward:
            normals = normals * self.outward
            self.links = estimate_links(puppet, survey.points, normals, True, self.size)
        owners = self.links.segment(self.pose, survey.points, normals, bool(self.outward))[0]

        self._links = owners[:MODEL_POINTS]
        self._nodes = self.links.nodes[self._links]
        self._points = self.pose.in_axes(
            self._nodes, survey.points[:MODEL_POINTS] - self.pose.heads[self._nodes]
        )
        self._normals = self.pose.in_axes(self._nodes, normals[:MODEL_POINTS])
        shades = matching.colour_distances(survey.colours, self._palette, len(survey))[
            :MODEL_POINTS
        ]
        self._hues = shades <= shades.min(axis=1, keepdims=True) + matching.NEAR_COLOUR
        self._moments = self._third_moments(self._links, self._points)
        # Even a perfect fit leaves points some way from the model, the more so the sparser it is.
        self._off = max(OFF, 1.2 / np.sqrt(len(self._points)))
        if len(survey) > MODEL_POINTS + 200:
            others = self._pairs(self.pose, self._sample(survey.only(slice(MODEL_POINTS, None))))
            self._off = float(
                np.clip(1.15 * np.quantile(np.minimum(others.apart, 1), 0.99), OFF, 3 * OFF)
            )

        skeleton = puppet.clip.skeleton
        self._tops = limb_tops(skeleton)
        lengths = np.linalg.norm(puppet.tails, axis=1) / self.size
        # A collarbone or a hip starts a limb, but is as stiff as the trunk.
        self._stiff = (self._tops < 0) | (
            (self._tops == np.arange(len(skeleton))) & (lengths < 0.15)
        )
        self._depths = skeleton.moved_by[:, ~self._stiff].sum(axis=1)
        self._springs = np.where(self._stiff, TRUNK_SPRING, LIMB_SPRING) * self.size**2
        self._springs[puppet.root] = 0

    def follow(self, cloud: Cloud, frames: int = 1) -> bool:
        """Fit `pose` to a cloud so many frames after the last. Returns whether it explains it."""
        sample, expected = self._sample(cloud), self._expected(frames)
        pose, free = expected, self.puppet.free
        for depth, share, scale, sliding in ROUNDS:
            pairs = self._pairs(pose, sample.first(share))
            pose = self._step(pose, expected, free & (self._depths <= depth), pairs, scale, sliding)
        if self._global_fit and (pairs.apart > self._off).mean() > 0.003:
            pose, pairs = self._refit_links(pose, sample)
        self._before, self.pose = self.pose if frames == 1 else pose, pose
        return bool((pairs.apart > 1.5 * self._off).mean() < LOST_SHARE)

    def _sample(self, cloud: Cloud) -> _Sample:
        chosen = cloud.only(
            self._rng.choice(len(cloud), min(SAMPLE_POINTS, len(cloud)), replace=False)
        )
        if chosen.normals is None:
            around = cloud.points[:: len(cloud) // SURVEY_POINTS + 1]
            normals = matching.estimate_normals(around, chosen.points)
        else:
            normals = chosen.normals * (self.outward or 1)
        hues = matching.colour_distances(chosen.colours, self._palette, len(chosen)).argmin(axis=1)
        hues = hues if chosen.colours is not None else np.full(len(chosen), -1)
        return _Sample(
            chosen.points, normals, hues, bool(self.outward) and chosen.normals is not None
        )

    def _expected(self, frames: int) -> Pose:
        now, before = self.pose, self._before
        spins = joints.turn_vectors(before.local.swapaxes(1, 2) @ now.local)
        shares = np.where(self._stiff, 0, MOMENTUM)
        shares[self.puppet.root] = ROOT_MOMENTUM
        local = now.local @ joints.turn_matrices(shares[:, None] * spins)
        return self.puppet.pose(
            local, now.root + min(frames, 3) * ROOT_MOMENTUM * (now.root - before.root)
        )

    def _pairs(self, pose: Pose, sample: _Sample, among: Mask | None = None) -> _Pairs:
        own = slice(None) if among is None else among
        nodes, grey = self._nodes[own], bool(sample.hues[0] < 0)
        points, normals = (
            pose.carried(nodes, self._points[own]),
            pose.turned(nodes, self._normals[own]),
        )
        hues = np.ones((len(nodes), 1), bool) if grey else self._hues[own]
        tree = matching.ClusteredTree(points / self.size, normals, hues, sample.signed)
        found, apart = tree.nearest(
            sample.points / self.size, sample.normals, np.maximum(sample.hues, 0), REACH
        )
        return _Pairs(
            nodes[found], points[found], normals[found], sample.points - points[found], apart
        )

    def _step(
        self,
        pose: Pose,
        expected: Pose,
        free: Mask,
        pairs: _Pairs,
        scale: float,
        sliding: float,
        count: int = 0,
    ) -> Pose:
        spacing = self._off / 2.5
        depth = np.abs((pairs.misses * pairs.normals).sum(axis=1)) / self.size
        weights = 1 / (1 + (np.maximum(depth, pairs.apart - spacing) / scale) ** 2)
        weights *= SAMPLE_POINTS / (count or len(weights))
        equations = joints.normal_equations(
            pose, pairs.nodes, pairs.points, pairs.normals, pairs.misses, weights, sliding
        )
        steady = np.full(len(free), STEADY * self.size**2)
        pulls = [(expected.local, steady), (self.puppet.first.local, self._springs)]
        return joints.step(self.puppet, pose, free, equations, pulls)

    def _third_moments(self, links: Ints, local: Floats) -> Floats:
        """(links, 3): their cube roots, about each link's middle and in its own axes."""
        cubes, count = (local - self.links.tails[links] / 2) ** 3, len(self.links)
        sums = np.array([np.bincount(links, column, count) for column in cubes.T]).T
        return sums / np.maximum(np.bincount(links, minlength=count), 1)[:, None]

    def _refit_links(self, pose: Pose, sample: _Sample) -> tuple[Pose, _Pairs]:
        """The global fit: every point goes to its closest link, however far that is. A limb with a
        link whose points then have another shape than its own is fitted to those points alone."""
        pairs, links = self._pairs(pose, sample), self.links
        owners = links.segment(pose, sample.points, sample.normals, sample.signed)[0]
        nodes = links.nodes[owners]
        moments = self._third_moments(
            owners, pose.in_axes(nodes, sample.points - pose.heads[nodes])
        )
        extents = np.linalg.norm(links.tails, axis=1) / 2 + links.radii
        off = np.linalg.norm(moments - self._moments, axis=1) > MOMENT_LIMIT * extents**3
        # A part that was hidden at first changes the moments too, but lies near the model.
        astray = pairs.apart > self._off
        off &= np.bincount(owners, astray, len(links)) >= 2
        tops = np.unique(self._tops[links.nodes[off]])
        if not len(tops):
            return pose, pairs
        # Points near the trunk may belong to any limb that has none of its own.
        limbs = np.isin(self._tops, tops) & ~self._stiff
        empty = np.bincount(self._tops[pairs.nodes[~astray]] + 1, minlength=len(limbs) + 1)[1:]
        usual = (
            np.bincount(self._tops[self._nodes] + 1, minlength=len(limbs) + 1)[1:]
            * len(astray)
            / len(self._nodes)
        )
        limbs |= np.isin(self._tops, np.flatnonzero(empty < 0.5 * usual)) & ~self._stiff
        limbs &= self.puppet.free
        among = limbs[self._nodes]
        if not among.any():
            return pose, pairs
        theirs = astray | limbs[pairs.nodes]
        own = replace(
            sample,
            points=sample.points[theirs],
            normals=sample.normals[theirs],
            hues=sample.hues[theirs],
        )
        best = pose, pairs
        for start in (pose.local, self.pose.local):
            tried = self.puppet.pose(np.where(limbs[:, None, None], start, pose.local), pose.root)
            for scale, sliding in (REFINING[0], *REFINING):
                tried = self._step(
                    tried, tried, limbs, self._pairs(tried, own, among), scale, sliding, len(astray)
                )
            found = self._pairs(tried, sample)
            best = min(best, (tried, found), key=lambda each: each[1].cost)
            if (best[1].apart > self._off).sum() < 0.3 * astray.sum():
                break
        return best
