"""Finds limbs wherever they are, which ICP cannot: it only goes downhill from the last pose.

The objective is the share of the points that stay unexplained, plus penalties for a limb that lies
in empty space, inside the trunk, out of sight, or far from where it was. The variables are the
directions of each limb's two segments. The method is random search in two generations, with guesses
that reach for the unexplained points. Two limbs that hang from one node are chosen as a pair, so
that neither keeps the other's points. Lengths below are shares of the body's size.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from ..motion.cloud import Cloud
from . import matching
from .joint_ranges import JointRange
from .limbs import Limb, unit
from .puppet import Pose
from .views import DepthMaps

NEAR, FAR = 0.008, 0.06  # A point this far from the body is wholly explained, or not at all.
# How far a person reaches, with the shoulder pushed out. Skeletons stop short of it, and the hand's
# points would then draw the other arm.
ARM_REACH = 0.46
MOST_POINTS = 140
REACHING, NEARBY, REFINED, PARENTS = 110, 50, 90, 6  # Guesses for each limb.
# Penalties, as shares of the cloud's points. A forearm has about 0.03 of them.
EMPTY_COST, EMPTY_FULL = 0.008, 0.04  # For each station, and how far out it is due in full.
INSIDE_COST, INSIDE_FULL = 0.005, 0.02  # For each station that lies so deep in the trunk.
HIDDEN_COST, HIDDEN_FULL = 0.002, 0.2
MOVE_COST, MOVE_FULL = 0.007, 0.25  # For the elbow, and for the tip.
REST_COST = 0.002  # For each size between those and their places in the first pose.
RANGE_COST = 0.015  # For a shoulder or an elbow that is turned farther than a person's can be.
FOLDED_COST, MOST_BEND = 0.02, -0.8  # The cosine at which an elbow is shut.


@dataclass(frozen=True, eq=False)
class Evidence:
    """What one frame says about where some limbs are."""

    points: Floats  # (points, 3): a sample of the cloud
    apart: Floats  # (points,): how far each is from the body without these limbs
    maps: DepthMaps
    camera: Floats | None
    trunk: Cloud  # With normals that point out.
    size: float
    ranges: dict[Limb, JointRange]


def _point_costs(apart: Floats) -> Floats:
    return np.clip((apart - NEAR) / (FAR - NEAR), 0, 1) ** 2


class LimbSearch:
    def __init__(self, evidence: Evidence, pose: Pose, rng: np.random.Generator) -> None:
        self._evidence, self._pose, self._rng = evidence, pose, rng
        costs = _point_costs(evidence.apart / evidence.size)
        # Systematic resampling: each point that is kept stands for an equal share of the cost.
        marks = (np.arange(MOST_POINTS) + 0.5) / MOST_POINTS * costs.sum()
        kept, counts = np.unique(np.searchsorted(np.cumsum(costs), marks), return_counts=True)
        self._points, self._costs = evidence.points[kept], costs[kept] + 1e-9
        self._weights = counts * costs.mean() / MOST_POINTS

    def best(
        self, limbs: list[Limb], expected: list[Floats], resting: list[Floats]
    ) -> tuple[list[Floats], float]:
        """Directions (2, 3) for one limb or two, and how much less they cost than the pose's.

        `expected` and `resting` are each limb's directions on the last frame and on the first.
        """
        guesses, left, penalties = [], [], []
        for limb, last, rest in zip(limbs, expected, resting, strict=True):
            own = self._first_guesses(limb, last, rest)
            guesses.append(own)
            left.append(self._unexplained(limb, own))
            penalties.append(self._penalties(limb, own, last, rest))
        totals = self._totals(left, penalties)
        for number, limb in enumerate(limbs):
            ranks = np.argsort(totals.min(axis=1 - number))[:PARENTS]
            own = self._jittered(guesses[number][ranks], REFINED, 0.05, 0.3)
            more = self._penalties(limb, own, expected[number], resting[number])
            guesses[number] = np.concatenate([guesses[number], own])
            left[number] = np.concatenate([left[number], self._unexplained(limb, own)])
            penalties[number] = np.concatenate([penalties[number], more])
        totals = self._totals(left, penalties)
        chosen = np.unravel_index(totals.argmin(), totals.shape)
        found = [own[choice] for own, choice in zip(guesses, chosen, strict=False)]
        return found, float(totals[0, 0] - totals.min())

    def _totals(self, left: list[Floats], penalties: list[Floats]) -> Floats:
        """(guesses, guesses): a point stays unexplained as far as both limbs leave it so."""
        if len(left) == 1:
            return (left[0] @ self._weights + penalties[0])[:, None]
        together = (left[0] * self._weights.astype(np.float32)) @ left[1].T
        return together + penalties[0][:, None] + penalties[1]

    def _first_guesses(self, limb: Limb, last: Floats, rest: Floats) -> Floats:
        """(guesses, 2, 3). The first is the limb as it is."""
        known = np.array([limb.directions(self._pose), last, rest])
        return np.concatenate(
            [known, self._jittered(known, NEARBY, 0.1, 0.7), self._reaching(limb)]
        )

    def _jittered(self, parents: Floats, count: int, least: float, most: float) -> Floats:
        spreads = self._rng.uniform(least, most, (count, 1, 1))
        noise = spreads * self._rng.normal(size=(count, 2, 3))
        return unit(parents[np.arange(count) % len(parents)] + noise)

    def _reaching(self, limb: Limb) -> Floats:
        """Two-bone inverse kinematics toward unexplained points, with the elbow turned anyhow."""
        upper, lower = limb.lengths
        ways = self._points - self._pose.heads[limb.joints[0]]
        odds = (self._weights + 1e-12) * np.where(
            np.linalg.norm(ways, axis=1) < 1.4 * (upper + lower), 1, 1e-6
        )
        ways = ways[self._rng.choice(len(ways), REACHING, p=odds / odds.sum())]
        spans = np.linalg.norm(ways, axis=1, keepdims=True) + 1e-30
        cosines = np.clip((upper**2 + spans**2 - lower**2) / (2 * upper * spans), -1, 1)
        aside = unit(np.cross(ways, self._rng.normal(size=ways.shape)))
        uppers = cosines * ways / spans + np.sqrt(1 - cosines**2) * aside
        return np.stack([uppers, unit(ways - upper * uppers)], axis=1)

    def _unexplained(self, limb: Limb, guesses: Floats) -> Floats:
        """(guesses, points): the share of each point's cost that is left."""
        camera, size = self._evidence.camera, self._evidence.size
        starts = np.zeros((len(guesses), 3), np.float32)
        nearest = np.full((len(guesses), len(self._points)), np.inf, np.float32)
        upper, lower = limb.lengths.tolist()
        lengths = upper, max(lower, min(ARM_REACH * size - upper, 1.5 * lower))
        for segment, (length, radius) in enumerate(zip(lengths, limb.radii.tolist(), strict=True)):
            points = self._points - self._pose.heads[limb.joints[0]]
            if camera is not None:  # The side that is seen is like a thinner limb further forward.
                points, radius = points - 0.5 * radius * camera, 0.7 * radius
            points, ways = points.astype(np.float32), guesses[:, segment].astype(np.float32)
            along = ways @ points.T - (ways * starts).sum(axis=1, keepdims=True)
            squares = (starts**2).sum(axis=1, keepdims=True) - 2 * starts @ points.T
            held = np.clip(along, 0, length)
            squares += (points**2).sum(axis=1) + held * (held - 2 * along)
            np.minimum(nearest, np.sqrt(np.abs(squares)) - radius, out=nearest)
            starts = starts + length * ways
        costs = _point_costs(nearest / size)
        return np.minimum(costs / self._costs.astype(np.float32), 1)

    def _depths_in_trunk(self, places: Floats) -> Floats:
        """Below the trunk's nearest point, along its normal. Zero or less outside."""
        trunk, depths = self._evidence.trunk, np.zeros(len(places))
        if len(trunk) and trunk.normals is not None:
            near = ((places > trunk.points.min(axis=0)) & (places < trunk.points.max(axis=0))).all(
                1
            )
            found, apart = matching.nearest(trunk.points, places[near])
            below = ((trunk.points[found] - places[near]) * trunk.normals[found]).sum(axis=1)
            # Past an open edge, as at the hips, a place is beside that point and not below it.
            depths[near] = below * (apart < 2 * below + INSIDE_FULL * self._evidence.size)
        return depths

    def _penalties(self, limb: Limb, guesses: Floats, last: Floats, rest: Floats) -> Floats:
        evidence, pose, size = self._evidence, self._pose, self._evidence.size
        ends, stations = limb.ends(pose, guesses), limb.stations(pose, guesses)
        empty, hidden = (each.ravel() for each in evidence.maps.look_at_limb(stations))
        stations = stations.reshape(-1, 3)
        costs = EMPTY_COST * np.minimum(empty / (EMPTY_FULL * size), 1)
        costs += HIDDEN_COST * np.clip((hidden - 2 * limb.radii[0]) / (HIDDEN_FULL * size), 0, 1)
        costs += INSIDE_COST * np.clip(self._depths_in_trunk(stations) / (INSIDE_FULL * size), 0, 1)
        costs = costs.reshape(len(guesses), -1).sum(axis=1)

        moved = np.linalg.norm(ends - limb.ends(pose, last), axis=2) / (MOVE_FULL * size)
        costs += MOVE_COST * np.minimum(moved, 1).sum(axis=1)
        costs += REST_COST * np.linalg.norm(ends - limb.ends(pose, rest), axis=2).sum(axis=1) / size
        if limb in evidence.ranges:
            costs += RANGE_COST * evidence.ranges[limb].excess(guesses @ pose.turns[limb.base])
        return costs + FOLDED_COST * ((guesses[:, 0] * guesses[:, 1]).sum(axis=1) < MOST_BEND)
