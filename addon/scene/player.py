"""Blender as the pipeline's player: it poses rigs, and plays the whole scene with the results."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from types import TracebackType
from typing import Any, Self

import numpy as np

from ...core.arrays import Ints
from ...core.jobs import Job
from ...core.measure.character import Character
from ...core.pipeline.attempt import Attempt, Finding
from ...core.pipeline.request import Request
from ...core.settings import Settings
from .characters import MovedObjects, SkinCache, dependencies_of, read_moved_objects
from .clips import Source
from .dependencies import Dependencies
from .isolation import take_down_scratch_scene
from .layers import read_layers
from .scene_check import check_scene
from .simulations import simulation_notes
from .tolerances import with_bone_tolerances


class BlenderPlayer:
    """Use it in a `with` block. The characters that it gives can be posed until the block ends.

    It poses them in a scratch scene, which it takes down again.
    """

    def __init__(self, scene: Any) -> None:
        self.scene = scene
        self._skins: SkinCache = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        take_down_scratch_scene()

    @property
    def dependencies(self) -> Dependencies:
        """What follows what in the file."""
        return dependencies_of(self.scene, self._skins)

    def character(self, source: Source) -> Job[Character]:
        """All that the source's curves move."""
        return (
            yield from read_moved_objects(source, self.scene, Settings(), self._skins)
        ).character

    def request(self, source: Source, settings: Settings) -> Job[Request]:
        """Describe an action to the pipeline, with all that it moves and when it plays."""
        settings = with_bone_tolerances(settings, source)
        moved = yield from read_moved_objects(source, self.scene, settings, self._skins)
        layers = yield from read_layers(source, moved.placement, self.scene, self.dependencies)
        return Request(
            source.clip,
            replace(settings, notes=(*settings.notes, *simulation_notes(moved.objects))),
            moved.character,
            source=moved,
            placement=moved.placement,
            moves={obj: _nodes_moving(moved, obj) for obj in moved.objects},
            layers=layers,
            owner=source.binding.owner,
            follower_points=moved.follower_points,
            poses_only_followers=bool(moved.uncovered),
        )

    def play(
        self, attempts: Sequence[Attempt], fresh: Collection[Attempt]
    ) -> Job[Mapping[Attempt, Finding]]:
        """Play the scene wherever posing each action by itself has not shown everything."""
        in_scene = [each for each in attempts if each.request.source is not None]
        return check_scene(in_scene, fresh, self.scene, self.dependencies)


def _nodes_moving(moved: MovedObjects, obj: Any) -> Ints:
    """The nodes that an object's points belong to."""
    owners = [own for (other, _), own in moved.owners.items() if other == obj]
    if not owners or (obj == moved.source.binding.object and obj.pose):
        return np.arange(len(moved.source.clip.skeleton))
    return np.unique(np.concatenate(owners))
