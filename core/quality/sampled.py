"""A clip as it plays on its whole frames, in the terms that the measures use."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays import Floats, Ints, Mask
from ..compare.files import Played, play
from ..errors import KinepackError
from ..formats.captures import RATES
from ..jobs import Job
from ..measure.body import TAIL, Body, make_body, rig_size
from ..measure.character import Evaluator
from ..measure.classic import endpoints
from ..motion.clip import Clip
from ..motion.kinematics import carried_points
from ..motion.plain import unscaled
from ..settings import Settings


@dataclass(frozen=True, eq=False)
class SampledMotion:
    played: Played
    size: float  # In the clip's units, as all lengths are.
    body: Body  # The shells and tips, or the outline of what an object or a shape key moves.
    evaluate: Evaluator | None = None  # Poses a rig that plain kinematics do not cover.

    @classmethod
    def of(cls, played: Played, evaluate: Evaluator | None = None) -> "SampledMotion":
        clip = played.clip
        if clip.fps > RATES[1]:  # The measures look at stretches of so many seconds.
            raise KinepackError(
                f"{clip.name}: {clip.fps:,.0f} frames a second is over the limit of {RATES[1]:,.0f}"
            )
        size = rig_size(clip, played.character)
        body = make_body(clip, played.character, Settings().shell_length.in_units(size, 1))
        motion = cls(played, size, body.only(body.kinds <= TAIL), evaluate)
        if played.character.skin is None or not clip.skeleton.is_object[clip.nodes].all():
            return motion
        outline = body.only(body.outline)
        moving = np.ptp(outline.carried(motion.columns), axis=2).any(axis=0)
        return replace(motion, body=outline.only(moving)) if moving.any() else motion

    def with_values(self, values: Floats) -> Job["SampledMotion"]:
        """Play other values (channels, frames). The clip must be sampled on its whole frames.

        Only the frames that changed are posed again, since a rig may need Blender for that.
        """
        played = self.played
        changed = np.flatnonzero((values != played.clip.values).any(axis=0))
        if not len(changed):
            return self
        clip = replace(played.clip, values=values)
        character = replace(played.character, evaluate=self.evaluate)
        posed = (yield from play(clip, character, changed / clip.fps)).world
        world = played.world.copy()
        # Another way to write the same rotation differs by rounding alone.
        moved = ~np.isclose(posed, world[..., changed], 1e-9, 1e-9).all(axis=(0, 1, 2))
        world[..., changed[moved]] = posed[..., moved]
        return replace(self, played=replace(played, clip=clip, world=world))

    @cached_property
    def columns(self) -> Floats:
        """(3, columns, frames): what the body's points are linear in, shape keys included."""
        world = self.played.world
        if not self.clip.skeleton.is_object[self.clip.nodes].all():
            return world.reshape(3, -1, world.shape[-1])
        frames = self.clip.whole_frames[: world.shape[-1]]
        return self.body.columns(world, self.clip.at(frames), frames)

    @property
    def clip(self) -> Clip:
        return self.played.clip

    @property
    def is_kinematic(self) -> bool:
        """Tell whether the bones move as their hierarchy says."""
        return self.evaluate is None or self.played.character.bones_agree

    @property
    def up(self) -> int:
        return "XYZ".index(self.clip.skeleton.up)

    @property
    def heads(self) -> Floats:
        """(3, nodes, frames)."""
        return self.played.world[:, :, 3]

    @cached_property
    def bones(self) -> Ints:
        return np.unique(self.body.owners)

    @cached_property
    def tips(self) -> Floats:
        """(3, nodes, frames)."""
        skeleton, tails = self.clip.skeleton, self.clip.skeleton.tails.copy()
        leaves, tips = endpoints(skeleton)
        tails[leaves] = tips
        return carried_points(self.played.world, np.arange(len(skeleton)), tails)

    @cached_property
    def turns(self) -> Floats:
        """(nodes, frames, 3, 3): in world space."""
        return unscaled(self.played.world[:, :, :3]).transpose(1, 3, 0, 2)

    @cached_property
    def quaternions(self) -> Floats:
        """(nodes, frames, 4): each in its parent's space, as (x, y, z, w) of either sign."""
        parents, local = self.clip.skeleton.parents, self.turns.copy()
        local[parents >= 0] = self.turns[parents[parents >= 0]].swapaxes(2, 3) @ local[parents >= 0]
        return quaternions_of(local)

    def carrier(self, nodes: Ints | Mask) -> int:
        """The last node that moves all of these."""
        return int(np.flatnonzero(self.clip.skeleton.moved_by[nodes].all(axis=0)).max(initial=0))


def quaternions_of(matrices: Floats) -> Floats:
    """(..., 3, 3) to (..., 4)."""
    return (
        Rotation.from_matrix(matrices.reshape(-1, 3, 3)).as_quat().reshape(*matrices.shape[:-2], 4)
    )
