"""Decodes any frame of a stored take."""

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...motion.clip import MAX_VALUE
from ...motion.cloud import Cloud
from ..binary import DamagedError, require
from ..container import StoredClip
from ..decoding import decode
from ..layout import VOXELS
from .placement import placement_of
from .surface import RESTART, Surface, read_surface
from .voxels import read_side, read_voxels


class TakeDecoder:
    def __init__(self, stored: StoredClip) -> None:
        clip, (model, *self._frames) = decode(stored), stored.clouds
        self.count, self.first_frame = len(self._frames), round(clip.times[0])
        self.clip = replace(clip, values=clip.at(self.first_frame + np.arange(float(self.count))))
        self._surface: Surface | None = None
        if VOXELS in stored.layout.parts:
            self.spacing = read_side(model)
        else:
            self._surface = read_surface(model, len(clip.skeleton))
            self.spacing = self._surface.grids.cell
        self._next = 0
        self._residuals: Floats | None = None

    def cloud(self, number: int) -> Cloud:
        if self._surface is None:
            return checked(self._voxels(number))
        if not number // RESTART * RESTART < self._next <= number + 1:
            self._next = number // RESTART * RESTART
        while self._next <= number:
            self._residuals = self._surface.next_residuals(
                self._frames[self._next], self._next, self._residuals
            )
            self._next += 1
        return checked(self._surface.cloud(placement_of(self.clip, number), self._residuals))

    def _voxels(self, number: int) -> Cloud:
        for shown in range(number, -1, -1):
            if (cloud := read_voxels(self._frames[shown], self.spacing)) is not None:
                return cloud
        raise DamagedError("the file is damaged: its first frame has no points")


def checked(cloud: Cloud) -> Cloud:
    require((np.abs(cloud.points) < MAX_VALUE).all(), "its points are out of range")
    return cloud
