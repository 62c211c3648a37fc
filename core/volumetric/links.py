"""Links as capsules around the bones, and which link each point belongs to."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..errors import KinepackError
from ..kpk.volumetric.grids import Capsules
from ..kpk.volumetric.placement import LinkPlacement
from .limbs import Limb
from .puppet import Puppet

SHORTEST_LINK = 0.01  # Of the cloud's size.
THINNEST = 0.004
FEWEST_SHARE = 0.002  # Of the points, for a bone to count as a link.
INSIDE = 0.6  # Inside several links, depth below the surface still decides, but counts for less.
BEHIND = 3.0  # Radii that are added for a point whose normal faces the link.
# The paper measures depth in the link's own radius. In full, that lets a thick link take the points
# of its thin neighbours, and so grow thicker still.
OWN_RADIUS = 0.2
ROUNDS = 5
POINTS_AT_ONCE = 2500  # So that the arrays stay in the cache.


class Links(Capsules):
    def only(self, chosen: Mask) -> "Links":
        return Links(self.nodes[chosen], self.tails[chosen], self.radii[chosen])

    def share_of(self, puppet: Puppet) -> float:
        """Of the length of all bones: those that have points around them."""
        lengths = np.linalg.norm(puppet.tails, axis=1) * ~puppet.clip.skeleton.is_object
        return float(lengths[self.nodes].sum() / lengths.sum())

    def distances(self, pose: LinkPlacement, points: Floats) -> Floats:
        """(points, links): to each link's axis."""
        origin = pose.heads[self.nodes].mean(axis=0)
        heads, axes = pose.heads[self.nodes] - origin, pose.turned(self.nodes, self.tails)
        return _to_axes(points - origin, heads, axes)[0]

    def segment(
        self, pose: LinkPlacement, points: Floats, normals: Floats | None, signed: bool = True
    ) -> tuple[Ints, Floats]:
        """Each point's closest link, and the way out to it from that link's axis (points, 3).

        The paper's closeness is exp(-depth / radius) outside a link, and zero for a point that
        faces it. This ranks by its logarithm, and still gives every point a link.
        """
        found, ways = [], []
        origin = pose.heads[self.nodes].mean(axis=0)
        median = np.median(self.radii)
        # Near the origin single precision is enough, and takes half the time.
        heads = (pose.heads[self.nodes] - origin).astype(np.float32)
        axes = pose.turned(self.nodes, self.tails).astype(np.float32)
        radii = self.radii.astype(np.float32)
        scales = (median * (self.radii / median) ** OWN_RADIUS).astype(np.float32)
        for start in range(0, len(points), POINTS_AT_ONCE):
            own = (points[start : start + POINTS_AT_ONCE] - origin).astype(np.float32)
            apart, shares = _to_axes(own, heads, axes)
            costs = (apart - radii) / scales
            costs = np.maximum(costs, -INSIDE * costs)
            if normals is not None:
                facing = normals[start : start + POINTS_AT_ONCE].astype(np.float32)
                outward = (
                    (facing * own).sum(axis=1)[:, None]
                    - facing @ heads.T
                    - shares * (facing @ axes.T)
                ) / apart
                costs += BEHIND * (outward <= 0) * signed + 0.5 * (1 - np.abs(outward))
            found.append(best := costs.argmin(axis=1))
            ways.append(own - heads[best] - shares[np.arange(len(own)), best, None] * axes[best])
        return np.concatenate(found), np.concatenate(ways).astype(float)


def _to_axes(points: Floats, heads: Floats, axes: Floats) -> tuple[Floats, Floats]:
    """(points, links) twice: the distance to each axis, and the share along it of the foot."""
    squares, along = (axes**2).sum(axis=1), points @ axes.T - (heads * axes).sum(axis=1)
    shares = np.clip(along / squares, 0, 1)
    apart = (points**2).sum(axis=1)[:, None] - 2 * points @ heads.T + (heads**2).sum(axis=1)
    return np.sqrt(np.maximum(apart + shares * (shares * squares - 2 * along), 1e-30)), shares


def estimate_links(
    puppet: Puppet,
    points: Floats,
    normals: Floats | None,
    signed: bool,
    size: float,
    slender: Sequence[Limb] = (),
) -> Links:
    """Radii start out equal, and then follow the points that each link wins.

    The `slender` limbs were seen from one side only. They keep their bones, and grow no thicker
    than limbs usually are.
    """
    pose, lengths = puppet.first, np.linalg.norm(puppet.tails, axis=1)
    moved = puppet.clip.skeleton.moved_by[:, puppet.root] & ~puppet.clip.skeleton.is_object
    nodes = np.flatnonzero(moved & (lengths > SHORTEST_LINK * size))
    # Importers make tips up. No bone is longer than the cloud reaches along it.
    reach = np.einsum(
        "pni,ni->pn",
        points[:: len(points) // 2000 + 1, None] - pose.heads[nodes],
        pose.turned(nodes, puppet.tails[nodes]),
    ).max(axis=0)
    shares = np.clip(reach / lengths[nodes] ** 2, SHORTEST_LINK * size / lengths[nodes], 1)
    links = Links(nodes, puppet.tails[nodes] * shares[:, None], np.full(len(nodes), 0.04 * size))
    leaves = ~np.isin(np.arange(len(lengths)), puppet.parents)
    thickest, sure = np.full(len(lengths), 0.15 * size), np.zeros(len(lengths), bool)
    for limb in slender:
        lower = puppet.clip.skeleton.moved_by[:, limb.joints[1]]
        thickest[limb.straight] = limb.radii[lower[limb.straight].astype(np.int64)]
        sure |= limb.straight
    for round_ in range(ROUNDS):
        if not len(links):
            break
        owners, ways = links.segment(pose, points, normals, signed)
        apart, counts = np.linalg.norm(ways, axis=1), np.bincount(owners, minlength=len(links))
        radii = [
            np.median(apart[owners == link]) if counts[link] else 0 for link in range(len(links))
        ]
        links = replace(links, radii=np.clip(radii, THINNEST * size, thickest[links.nodes]))
        # A bone that lies outside the body, as a root on the floor does, is one-sided.
        around = np.array(
            [np.bincount(owners, way, len(links)) for way in (ways / (apart[:, None] + 1e-30)).T]
        )
        aside = np.linalg.norm(around, axis=0) > (0.99 if slender else 0.93) * counts
        if round_ < ROUNDS - 2:  # A last bone's tip is often a guess. Aim it through its points.
            middles = (
                np.array([np.bincount(owners, row, len(links)) for row in points.T]).T
                / np.maximum(counts, 1)[:, None]
            )
            aims = 1.3 * pose.in_axes(links.nodes, middles - pose.heads[links.nodes])
            aimed = (leaves & ~sure)[links.nodes] & (
                np.linalg.norm(aims, axis=1) > SHORTEST_LINK * size
            )
            links, aside = (
                replace(links, tails=np.where(aimed[:, None], aims, links.tails)),
                aside & ~aimed,
            )
        links = links.only(
            (counts >= max(FEWEST_SHARE * len(points), 2)) & ~aside | sure[links.nodes]
        )
    if not len(links) or np.median(apart) > 0.12 * size:
        raise KinepackError(
            f"{puppet.clip.name}: its first pose does not lie in the first cloud; "
            "check its place, axes and units"
        )
    return links
