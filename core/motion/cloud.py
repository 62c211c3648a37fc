"""The points of one frame of a volumetric take."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats
from .clip import MAX_VALUE


@dataclass(frozen=True, eq=False)
class Cloud:
    points: Floats  # (points, 3)
    normals: Floats | None = None
    colours: Floats | None = None  # From 0 to 255, as a screen shows them.

    def __len__(self) -> int:
        return len(self.points)

    def only(self, chosen: np.ndarray | slice) -> "Cloud":
        normals, colours = (
            None if each is None else each[chosen] for each in (self.normals, self.colours)
        )
        return Cloud(self.points[chosen], normals, colours)

    def finite(self) -> "Cloud":
        """Without the points that are NaN, and without normals unless nearly all are usable."""
        with np.errstate(invalid="ignore", over="ignore"):
            cloud = self.only((np.abs(self.points) < MAX_VALUE).all(axis=1))
            colours = (
                None if cloud.colours is None else np.clip(np.nan_to_num(cloud.colours), 0, 255)
            )
            if cloud.normals is None:
                return Cloud(cloud.points, None, colours)
            lengths = np.linalg.norm(cloud.normals, axis=1)
            usable = (lengths > 0) & (lengths < MAX_VALUE)
        if usable.sum() <= 0.9 * len(cloud):
            return Cloud(cloud.points, None, colours)
        return Cloud(
            cloud.points, cloud.normals / np.where(usable, lengths, 1)[:, None], colours
        ).only(usable)
