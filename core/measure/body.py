"""The points on which error is measured, and where a pose puts them."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints, Mask, norms
from ..jobs import Job
from ..motion.bone_axes import bone_axes, visible_tails
from ..motion.clip import Clip
from ..motion.kinematics import Poses, forward
from ..motion.skeleton import Skeleton
from ..motion.stem import placing_nodes
from .character import Character
from .clusters import VertexClusters
from .skin import Skin

SHELL, TAIL, VERTEX = range(3)


@dataclass(frozen=True, eq=False)
class Body:
    """Six points on the shell around each joint, the bones' tails, and the skin."""

    clip: Clip
    character: Character
    bind: sparse.csr_array  # (points, columns), as in Skin
    owners: Ints  # (points,)
    kinds: Ints  # (points,): SHELL, TAIL or VERTEX; the vertices come last
    vertices: Ints  # Which of the skin's vertices are among the points.

    @property
    def kinematic(self) -> bool:
        return self.character.evaluate is None or self.character.bones_agree

    @cached_property
    def _bind32(self) -> sparse.csr_array:
        return self.bind.astype(np.float32)

    @cached_property
    def by_owner(self) -> sparse.csr_array:
        """(nodes, points): sums over the points of each node."""
        count = len(self.owners)
        entries = (np.ones(count, np.float32), (self.owners, np.arange(count)))
        return sparse.csr_array(entries, shape=(len(self.clip.skeleton), count))

    @cached_property
    def _owner_groups(self) -> tuple[Ints, Ints, Ints]:
        order = np.argsort(self.owners, kind="stable")
        nodes, starts = np.unique(self.owners[order], return_index=True)
        return order, nodes, np.append(starts, len(order))

    def largest_per_node(self, per_point: Floats) -> Floats:
        """(points, samples) to (nodes, samples)."""
        order, nodes, edges = self._owner_groups
        largest = np.zeros((len(self.clip.skeleton), per_point.shape[1]), per_point.dtype)
        grouped = per_point[order]
        for node, start, end in zip(nodes, edges[:-1], edges[1:], strict=True):
            grouped[start:end].max(axis=0, out=largest[node])
        return largest

    def columns(self, world: Floats, values: Floats, times: Floats) -> Floats:
        """(3, columns, samples): what the points are linear in, as `skin.py` explains."""
        columns, skin = world.reshape(3, -1, world.shape[-1]), self.character.skin
        if skin is None or skin.morphs is None or self.character.shape_values is None:
            return columns
        shapes = self.character.shape_values.at(self.clip, values, times)[skin.morphs.shapes]
        scaled = world[:, skin.morphs.nodes, :3] * shapes[:, None].astype(world.dtype)
        return np.concatenate([columns, scaled.reshape(3, -1, world.shape[-1])], axis=1)

    def carried(self, columns: Floats) -> Floats:
        """(3, points, samples), from a pose's columns or from the nodes' world matrices alone."""
        columns = columns.reshape(3, -1, columns.shape[-1])
        bind = self._bind32 if columns.dtype == np.float32 else self.bind
        if bind.shape[1] > columns.shape[1]:  # With every shape key off.
            bind = bind[:, : columns.shape[1]]
        return np.stack([bind @ rows for rows in columns])

    def pose(self, values: Floats, times: Floats) -> Job[tuple[Floats, Poses | None]]:
        """The points (3, points, samples), and the poses if the core's kinematics made them."""
        if self.character.evaluate is None:
            poses = forward(self.clip, values)
            return self.carried(self.columns(poses.world, values, times)), poses
        points = np.empty((3, len(self.owners), len(times)), values.dtype)
        for start in range(0, len(times), self.character.batch):
            batch = slice(start, start + self.character.batch)
            world, vertices = self.character.evaluate(values[:, batch], times[batch])
            points[:, :, batch] = self.carried(self.columns(world, values[:, batch], times[batch]))
            vertices = vertices[:, self.vertices]
            skin = points[:, len(self.owners) - len(self.vertices) :, batch]
            np.copyto(skin, vertices, where=~np.isnan(vertices))
            yield None
        return points, forward(self.clip, values) if self.kinematic else None

    def points(self, values: Floats, times: Floats) -> Job[Floats]:
        return (yield from self.pose(values, times))[0]

    def only(self, chosen: Mask) -> "Body":
        if chosen.all():
            return self
        return replace(
            self,
            bind=self.bind[np.flatnonzero(chosen)],
            owners=self.owners[chosen],
            kinds=self.kinds[chosen],
            vertices=self.vertices[chosen[self.kinds == VERTEX]],
        )

    @cached_property
    def outline(self) -> Mask:
        """(points,): the joints' points, and each bone's outermost vertices."""
        chosen, skin = self.kinds != VERTEX, self.character.skin
        if skin is not None:
            chosen[self.kinds == VERTEX] = skin.outline[self.vertices]
        return chosen

    @property
    def clustered_skin(self) -> Skin | None:
        """The skin, if the core poses all of it, so that its clusters can stand for it."""
        skin = self.character.skin
        if skin is None or self.character.evaluate or len(self.vertices) < len(skin.owners):
            return None
        return skin

    @property
    def clusters(self) -> VertexClusters | None:
        """Stand for all the points that are not in the outline, where that saves time."""
        return self.clustered_skin.clusters if self.clustered_skin else None


def make_body(clip: Clip, character: Character, shell: float) -> Body:
    """`shell` is the radius around each joint, in the clip's units and in world space."""
    skeleton, skin = clip.skeleton, character.skin
    measured = np.flatnonzero(_measured(skeleton, character))
    radii = shell / (
        object_scales(clip) if character.object_scales is None else character.object_scales
    )
    local, owners, kinds = [], [], []
    # A bone on the edge of the importer's length limit may get either shape: cover both.
    tails, other_tails = (visible_tails(skeleton, clip.metres_per_unit * k) for k in (1.01, 0.99))
    unsure = measured[(tails != other_tails).any(axis=1)[measured]]
    for nodes, tips in ((measured, tails[measured]), (unsure, other_tails[unsure])):
        for node, tip, axes in zip(nodes, tips, bone_axes(skeleton, nodes, tips), strict=True):
            has_tail = not (skeleton.is_object[node] or (skin and skin.deformed))
            local += [*(axes.T * radii[node]), *(axes.T * -radii[node]), *[tip] * has_tail]
            owners += [node] * (6 + has_tail)
            kinds += [SHELL] * 6 + [TAIL] * has_tail
    bind = rigid_bind(np.array(local).reshape(-1, 3), np.array(owners, int), len(skeleton))
    if skin:
        bind.resize(bind.shape[0], skin.full_bind.shape[1])
        bind = sparse.csr_array(sparse.vstack([bind, skin.full_bind]))
    skin_owners = skin.owners if skin else np.zeros(0, int)
    all_owners = np.concatenate([np.array(owners, int), skin_owners])
    all_kinds = np.concatenate([np.array(kinds, int), np.full(len(skin_owners), VERTEX)])
    return Body(clip, character, bind, all_owners, all_kinds, np.arange(len(skin_owners)))


def _measured(skeleton: Skeleton, character: Character) -> Mask:
    if character.measured is not None:
        return character.measured
    return skeleton.is_object if skeleton.is_object.all() else ~skeleton.is_object


def rigid_bind(local: Floats, owners: Ints, node_count: int) -> sparse.csr_array:
    """The bind matrix of points (points, 3) that each move with one node."""
    data = np.hstack([local, np.ones((len(local), 1))]).ravel()
    columns = (4 * owners[:, None] + np.arange(4)).ravel()
    starts = np.arange(len(local) + 1) * 4
    return sparse.csr_array((data, columns, starts), shape=(len(local), 4 * node_count))


def object_scales(clip: Clip) -> Floats:
    """(nodes,): the mean world scale of the object that each node is, or belongs to."""
    skeleton = clip.skeleton
    world = forward(clip, clip.values[:, -1:]).world
    own = norms(world[:, :, :3, 0]).mean(axis=1)
    scales = np.ones(len(skeleton))
    for node, parent in enumerate(skeleton.parents):
        if skeleton.is_object[node] and own[node] > 0:
            scales[node] = own[node]
        elif parent >= 0:
            scales[node] = scales[parent]
    return scales


def rig_size(clip: Clip, character: Character) -> float:
    """The longest side of the box around the character at rest, in the clip's units."""
    if character.size:
        return character.size
    skeleton = clip.skeleton
    body = make_body(clip, character, 0.0)
    scale = (
        object_scales(clip) if character.object_scales is None else character.object_scales
    ).max()
    world = skeleton.in_armature()
    points = body.carried(world[:, :3].transpose(1, 0, 2)[..., None])
    if not character.skin and skeleton.is_object.all():  # An empty or a camera: as far as it goes.
        return max(float(np.ptp(forward(clip, clip.values).world[:, :, 3], axis=-1).max()), 1.0)
    bones = ~skeleton.is_object[body.owners]
    bones &= ~placing_nodes(clip)[body.owners] | (body.kinds == VERTEX)
    if bones.any() and character.object_scales is None:
        scale = object_scales(clip)[body.owners[bones][0]]
    return float(np.ptp(points[:, bones] if bones.any() else points, axis=1).max() * scale) or 1.0
