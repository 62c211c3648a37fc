"""The model that is tracked: points with normals and colours, each fixed to a link."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints, Mask
from ..motion.cloud import Cloud
from . import matching
from .limbs import Limb, unit
from .links import Links, estimate_links
from .puppet import Puppet

MODEL_POINTS = 2500
SMOOTHING = 0.008  # Of the points: the patch that gives a normal in one camera's noisy depth.


@dataclass(frozen=True, eq=False)
class BodyModel:
    links: Links
    owners: Ints  # (points,): each one's link
    points: Floats  # (points, 3), in the axes of that link's node
    normals: Floats  # (points, 3), likewise
    palette: Floats  # (hues, 3)
    hues: Mask  # (points, hues): the colours that each point can be matched with
    outward: int = 0  # 1 or -1 if the clouds' normals all point out or in, and else 0.
    camera: Floats | None = None  # The way toward the camera, if there is only one.

    @property
    def nodes(self) -> Ints:
        return self.links.nodes[self.owners]

    def outward_normals(self) -> Floats:
        """The normals, each turned away from the middle of its link."""
        ways = self.points - self.links.tails[self.owners] / 2
        return self.normals * np.where((ways * self.normals).sum(axis=1) < 0, -1, 1)[:, None]


def body_of_cloud(puppet: Puppet, cloud: Cloud, size: float) -> BodyModel:
    """As in the paper, the model is the first cloud. `cloud` is in random order."""
    normals = cloud.normals
    if normals is None:
        normals = matching.estimate_normals(cloud.points, cloud.points)
    pose, outward = puppet.first, 0
    links = estimate_links(puppet, cloud.points, normals, False, size)
    if (
        cloud.normals is not None
    ):  # They may all point out, or all in. Mixed ones only give an axis.
        ways = links.segment(pose, cloud.points, normals, False)[1]
        share = ((ways * normals).sum(axis=1) > 0).mean()
        outward = int(share > 0.8) - int(share < 0.2)
    if outward:
        normals = normals * outward
        links = estimate_links(puppet, cloud.points, normals, True, size)
    kept, normals = cloud.only(slice(MODEL_POINTS)), normals[:MODEL_POINTS]
    owners = links.segment(pose, kept.points, normals, bool(outward))[0]
    nodes, palette = links.nodes[owners], matching.palette_of(cloud.colours)
    shades = matching.colour_distances(kept.colours, palette, len(kept))
    return BodyModel(
        links,
        owners,
        pose.in_axes(nodes, kept.points - pose.heads[nodes]),
        pose.in_axes(nodes, normals),
        palette,
        shades <= shades.min(axis=1, keepdims=True) + matching.NEAR_COLOUR,
        outward,
    )


def body_of_one_side(
    puppet: Puppet, cloud: Cloud, size: float, camera: Floats, limbs: list[Limb]
) -> BodyModel:
    """One camera shows half of each link, and a limb soon turns its other half to it.

    So limbs are whole capsules, and the rest is the first cloud with its mirror image as a back.
    """
    pose, points = puppet.first, cloud.points[:MODEL_POINTS]
    count = max(int(SMOOTHING * len(cloud)), matching.NEIGHBOURS)
    normals = matching.estimate_normals(cloud.points, points, count)
    normals *= np.where(normals @ camera < 0, -1, 1)[:, None]
    links = estimate_links(puppet, points, None, False, size, limbs)
    owners, ways = links.segment(pose, points, None)
    round_links = np.zeros(len(links), bool)
    for limb in limbs:
        round_links |= limb.straight[links.nodes]
    seen = ~round_links[owners]

    depths = np.maximum(ways @ camera, 0)[:, None]
    back = seen & (np.arange(len(points)) % 2 == 0)
    owners = np.concatenate([owners[seen], owners[back]])
    points = np.vstack([points[seen], (points - 2 * depths * camera)[back]])
    normals = np.vstack([normals[seen], (normals - 2 * np.outer(normals @ camera, camera))[back]])
    nodes = links.nodes[owners]
    capsules = body_of_capsules(links, size, round_links)
    return replace(
        capsules,
        owners=np.concatenate([owners, capsules.owners]),
        points=np.vstack([pose.in_axes(nodes, points - pose.heads[nodes]), capsules.points]),
        normals=np.vstack([pose.in_axes(nodes, normals), capsules.normals]),
        hues=np.ones((len(owners) + len(capsules.owners), 1), bool),
        camera=camera,
    )


def body_of_capsules(links: Links, size: float, chosen: Mask) -> BodyModel:
    """Points spread evenly over the `chosen` links, along a spiral of the golden angle."""
    lengths = np.linalg.norm(links.tails, axis=1)
    spans = lengths + 2 * links.radii
    areas = 2 * np.pi * links.radii * spans / size**2  # A whole person has about 0.8.
    counts = np.ceil(MODEL_POINTS * areas).astype(np.int64) * chosen
    owners = np.repeat(np.arange(len(links)), counts)
    numbers = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
    radii, axes = links.radii[owners], unit(links.tails)[owners]
    along = (numbers + 0.5) / counts[owners] * spans[owners] - radii
    held = np.clip(along, 0, lengths[owners])
    rises, angles = ((along - held) / radii)[:, None], np.pi * (3 - 5**0.5) * numbers[:, None]
    across = unit(np.cross(axes, np.eye(3)[np.abs(axes).argmin(axis=1)]))
    around = np.cos(angles) * across + np.sin(angles) * np.cross(axes, across)
    normals = rises * axes + np.sqrt(1 - rises**2) * around
    points = held[:, None] * axes + radii[:, None] * normals
    return BodyModel(
        links, owners, points, normals, np.zeros((1, 3)), np.ones((len(owners), 1), bool)
    )
