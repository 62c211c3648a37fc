"""A clip as it plays on its whole frames, in the terms that the measures use."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays import Floats, Ints, Mask
from ..compare.files import Played
from ..errors import KinepackError
from ..formats.captures import RATES
from ..measure.body import TAIL, Body, make_body, rig_size
from ..measure.classic import endpoints
from ..motion.clip import Clip
from ..motion.kinematics import carried_points
from ..motion.plain import unscaled
from ..settings import Settings


@dataclass(frozen=True, eq=False)
class SampledMotion:
    played: Played
    size: float  # In the clip's units, as all lengths are.
    body: Body  # The shells and tips.

    @classmethod
    def of(cls, played: Played) -> "SampledMotion":
        clip = played.clip
        if clip.fps > RATES[1]:  # The measures look at stretches of so many seconds.
            raise KinepackError(
                f"{clip.name}: {clip.fps:,.0f} frames a second is over the limit of {RATES[1]:,.0f}"
            )
        size = rig_size(clip, played.character)
        body = make_body(clip, played.character, Settings().shell_length.in_units(size, 1))
        return cls(played, size, body.only(body.kinds <= TAIL))

    @property
    def clip(self) -> Clip:
        return self.played.clip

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
