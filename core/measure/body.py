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
POINT_SIZE = 1e-6  # Anything smaller, in its object's units, is a point.
TRAVEL_POSES = 1000  # On which the way of a point is followed.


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
        bind = self.bind.copy()  # `astype` also sorts and merges entries, which takes far longer.
        bind.data = bind.data.astype(np.float32)
        return bind

    @cached_property
    def joint_points(self) -> Floats:
        """(points that are no vertices, 3): each in the space of its node."""
        entries = self.bind[np.flatnonzero(self.kinds != VERTEX)].tocoo()
        local = np.zeros((entries.shape[0], 4))
        local[entries.row, entries.col % 4] = entries.data
        return local[:, :3]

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
        columns = world.reshape(3, -1, world.shape[-1])
        skin = self.character.skin
        if skin is None or skin.morphs is None or self.character.shape_values is None:
            return columns
        shapes = self.character.shape_values.at(values, times)[skin.morphs.shapes]
        scaled = world[:, skin.morphs.nodes, :3] * shapes[:, None].astype(world.dtype)
        return np.concatenate([columns, scaled.reshape(3, -1, world.shape[-1])], axis=1)

    def carried(self, columns: Floats) -> Floats:
        """(3, points, samples), from a pose's columns or from the nodes' world matrices alone."""
        columns = columns.reshape(3, -1, columns.shape[-1])
        bind = self._bind32 if columns.dtype == np.float32 else self.bind
        if bind.shape[1] > columns.shape[1]:  # With every shape key off.
            bind = bind[:, : columns.shape[1]]
        return np.array([bind @ rows for rows in columns])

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
        chosen = self.kinds != VERTEX
        skin = self.character.skin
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


def make_body(clip: Clip, character: Character, shell: float | Floats) -> Body:
    """Choose the points on which error is measured.

    `shell` is the radius around each joint, in world space: one for all nodes, or (nodes,).
    """
    skeleton, skin = clip.skeleton, character.skin
    measured = np.flatnonzero(_measured(skeleton, character))
    radii = shell / _scales(clip, character)
    # A bone on the edge of the importer's length limit may get either shape: cover both.
    tails, other_tails = (visible_tails(skeleton, clip.metres_per_unit * k) for k in (1.01, 0.99))
    unsure = measured[(tails != other_tails).any(axis=1)[measured]]
    nodes = np.append(measured, unsure)
    tips = np.vstack([tails[measured], other_tails[unsure]])

    # (nodes, 7, ...): the six points of each shell, and then the tail.
    axes = bone_axes(skeleton, nodes, tips).transpose(0, 2, 1) * radii[nodes, None, None]
    local = np.concatenate([axes, -axes, tips[:, None]], axis=1)
    present = np.ones(local.shape[:2], bool)
    present[:, -1] = tips.any(axis=1) & ~skeleton.is_object[nodes] & (not (skin and skin.deformed))
    rows, places = np.nonzero(present)
    owners = nodes[rows]
    kinds = np.where(places < 6, SHELL, TAIL)
    bind = rigid_bind(local[present], owners, len(skeleton))
    if skin is None:
        return Body(clip, character, bind, owners, kinds, np.zeros(0, np.int64))
    bind.resize(bind.shape[0], skin.full_bind.shape[1])
    bind = sparse.csr_array(sparse.vstack([bind, skin.full_bind]))
    owners = np.append(owners, skin.owners)
    kinds = np.append(kinds, np.full(len(skin.owners), VERTEX))
    return Body(clip, character, bind, owners, kinds, np.arange(len(skin.owners)))


def _scales(clip: Clip, character: Character) -> Floats:
    return object_scales(clip) if character.object_scales is None else character.object_scales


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
    """Return the longest side of the box around the character at rest, in the clip's units."""
    if character.size:
        return character.size
    return float(character_sizes(clip, character, np.zeros(len(clip.skeleton), np.int64))[0])


def character_sizes(clip: Clip, character: Character, groups: Ints) -> Floats:
    """Return (nodes,): the size of each node's character. `groups` (nodes,) tells those apart.

    A size is the longest side of the box around the measured points at rest. What is only a point,
    such as an empty, is as large as the way that it travels, and at least one unit.
    """
    skeleton = clip.skeleton
    body = make_body(clip, character, 0.0)
    if len(skeleton) > 1 and skeleton.is_object.all():  # A hierarchy of objects has no rest pose.
        world = forward(clip, clip.values[:, :1]).world
        scales: Floats = np.ones(len(skeleton))
    else:
        world = skeleton.in_armature()[:, :3].transpose(1, 0, 2)[..., None]
        scales = _scales(clip, character)
    points = body.carried(world)[..., 0]

    sizes = np.zeros(len(skeleton))
    for group in np.unique(groups[body.owners]):
        nodes = groups == group
        own = nodes[body.owners]
        placing = placing_nodes(clip, nodes)[body.owners] & (body.kinds != VERTEX)
        on_bones = own & ~skeleton.is_object[body.owners] & ~placing
        own = on_bones if on_bones.any() else own
        sizes[nodes] = np.ptp(points[:, own], axis=1).max() * scales[body.owners[own]].max()
    is_point = sizes <= POINT_SIZE * scales
    if is_point[clip.nodes].any():
        poses = clip.values[:, :: len(clip.times) // TRAVEL_POSES + 1]
        travels = np.ptp(forward(clip, poses).world[:, :, 3], axis=2).max(axis=0)
        for group in np.unique(groups[is_point & (travels > 1)]):
            sizes[groups == group] = travels[groups == group].max()
    return np.where(is_point, np.maximum(sizes, 1), sizes)
