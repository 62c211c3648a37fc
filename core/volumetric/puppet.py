"""The skeleton as rigid links on ball joints, posed one frame at a time."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Mask
from ..errors import KinepackError
from ..kpk.volumetric.placement import LinkPlacement, rigid_frames
from ..motion import rotations
from ..motion.clip import Clip
from ..motion.kinematics import forward, local_poses


@dataclass(frozen=True, eq=False)
class Pose(LinkPlacement):
    local: Floats  # (nodes, 3, 3): each node's turn in its parent's axes
    root: Floats  # (3,): where the root's joint is


class Puppet:
    """`clip` gives the first pose on its first sample. A joint turns if it has all its channels."""

    def __init__(self, clip: Clip) -> None:
        self.clip, skeleton = clip, clip.skeleton
        self.parents, self._world = skeleton.parents, forward(clip, clip.values[:, :1]).world
        (turns,), (heads,) = rigid_frames(self._world)
        above = np.where(self.parents[:, None, None] < 0, np.eye(3), turns[self.parents])
        offsets = heads - heads[self.parents] * (self.parents >= 0)[:, None]
        self.offsets = np.einsum("nji,nj->ni", above, offsets)
        self.tails = np.einsum("nji,jnk,nk->ni", turns, self._world[:, :, :3, 0], skeleton.tails)
        self.free: Mask = (
            np.bincount(clip.nodes[clip.props == "rotation"], minlength=len(skeleton)) >= 3
        )
        slides = np.bincount(clip.nodes[clip.props == "location"], minlength=len(skeleton)) == 3
        if not (slides & self.free).any():
            raise KinepackError(
                f"{clip.name}: its root needs three position and three rotation channels"
            )
        self.root = int(((slides & self.free) * skeleton.moved_by.sum(axis=0)).argmax())
        self.free &= skeleton.moved_by[:, self.root]
        self.first = self.pose(above.swapaxes(1, 2) @ turns, heads[self.root])

    def pose(self, local: Floats, root: Floats) -> Pose:
        turns, heads = local.copy(), self.offsets.copy()
        for nodes in self.clip.skeleton.levels[1:]:
            above = turns[self.parents[nodes]]
            turns[nodes] = above @ local[nodes]
            heads[nodes] = (
                heads[self.parents[nodes]] + (above @ self.offsets[nodes, :, None])[:, :, 0]
            )
        heads[self.clip.skeleton.moved_by[:, self.root]] += root - heads[self.root]
        return Pose(turns, heads, local, root)

    def as_still(self, pose: Pose) -> Clip:
        """A clip of one frame."""
        return self.as_clip(pose.local[None], pose.root[None], self.clip.times[:1], self.clip.fps)

    def as_clip(self, local: Floats, roots: Floats, times: Floats, fps: float) -> Clip:
        """From turns (frames, nodes, 3, 3) and the root's places (frames, 3)."""
        clip, skeleton = self.clip, self.clip.skeleton
        values = np.repeat(local_poses(clip, clip.values[:, :1]), len(times), axis=2)
        for node in np.flatnonzero(self.free).tolist():
            mode = skeleton.rotation_modes[node]
            first = rotations.to_matrices(mode, values[3:7, node, :1])[..., 0]
            turns = first @ self.first.local[node].T @ local[:, node]
            values[3:7, node] = rotations.from_matrices(mode, turns.transpose(1, 2, 0))
        parent = self.parents[self.root]
        axes = (self._world[:, parent, :3, 0] if parent >= 0 else np.eye(3)) @ skeleton.rest[
            self.root, :3, :3
        ]
        values[:3, self.root] += np.linalg.solve(axes, (roots - self.first.root).T)
        rows = values.transpose(1, 0, 2).reshape(-1, len(times))[clip.slots]
        return replace(clip, times=times, values=rows, fps=fps, curves=None, warnings=())
