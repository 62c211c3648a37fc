"""Splits 4 x 4 matrices into the translation, rotation and scale that exchange formats store."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays import Floats, Ints, Mask
from .clip import nearest

COLLAPSED = 1e-9  # A matrix with an axis this short has no inverse and no rotation.


@dataclass(frozen=True, eq=False)
class Transforms:
    """The transform of one node on some samples."""

    translation: Floats  # (samples, 3)
    rotation: Floats  # (samples, 4): quaternions (x, y, z, w)
    scale: Floats  # (samples, 3)

    @classmethod
    def of(cls, matrices: Floats) -> "Transforms":
        """Split matrices (samples, 4, 4). Shear is lost, since it has no place among the parts."""
        scale = np.linalg.norm(matrices[:, :3, :3], axis=1)
        scale[np.linalg.det(matrices[:, :3, :3]) < 0] *= -1
        rotation = np.tile([0.0, 0, 0, 1], (len(matrices), 1))
        sound = _is_sound(matrices)
        if sound.any():
            taken = _nearest_of(sound)
            rotation = Rotation.from_matrix(matrices[taken, :3, :3] / scale[taken, None]).as_quat()
        return cls(matrices[:, :3, 3], rotation, scale)

    def matrices(self) -> Floats:
        """Return the matrices (samples, 4, 4)."""
        matrices = np.tile(np.eye(4), (len(self.scale), 1, 1))
        matrices[:, :3, :3] = Rotation.from_quat(self.rotation).as_matrix() * self.scale[:, None]
        matrices[:, :3, 3] = self.translation
        return matrices

    def blended(self, starts: Ints, ends: Ints, shares: Floats) -> "Transforms":
        """Return what a player shows at these shares of the way from one sample to another.

        Translations and scales go in a straight line, and rotations the short way round.
        """

        def straight(values: Floats) -> Floats:
            return values[starts] + shares[:, None] * (values[ends] - values[starts])

        first = Rotation.from_quat(self.rotation[starts])
        turns = (first.inv() * Rotation.from_quat(self.rotation[ends])).as_rotvec()
        rotation = (first * Rotation.from_rotvec(shares[:, None] * turns)).as_quat()
        return Transforms(straight(self.translation), rotation, straight(self.scale))


def in_space_of(parent: Floats, matrices: Floats) -> Floats:
    """Return matrices (samples, 4, 4) relative to a parent's.

    Under a parent that is scaled to nothing, a node stays as on the nearest sample where it shows.
    """
    sound = _is_sound(parent)
    if not sound.any():
        return np.linalg.pinv(parent) @ matrices
    taken = _nearest_of(sound)
    return np.linalg.solve(parent[taken], matrices[taken])


def _is_sound(matrices: Floats) -> Mask:
    lengths = np.linalg.norm(matrices[:, :3, :3], axis=1)
    volume = np.abs(np.linalg.det(matrices[:, :3, :3]))
    return (lengths.min(axis=1) > COLLAPSED) & (volume > COLLAPSED * lengths.prod(axis=1))


def _nearest_of(chosen: Mask) -> Ints:
    """Return for each sample the nearest one that is chosen."""
    places = np.flatnonzero(chosen)
    return places[nearest(places.astype(float), np.arange(len(chosen), dtype=float))]
