"""All that the pipeline needs to know to compress one clip."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Ints, Mask
from ..jobs import Job
from ..keys.sources import sampled_for, with_outer_half_frames
from ..listing import some
from ..measure.bound import Bound
from ..measure.character import Character
from ..measure.scope import changeable_channels, exact_channels
from ..methods import method_for, unused_note, why_unused
from ..motion.clip import Clip, merge_times
from ..motion.curve import LINEAR, Curve
from ..motion.splicing import with_added
from ..motion.stored import Stored
from ..report import Result
from ..settings import Settings
from .passes import Pass
from .placement import Placement

BETWEEN_FRAMES_NOTE = unused_note("whole frames, since the scene plays the action between its own")


@dataclass(frozen=True, eq=False)
class Request:
    """A clip, what is asked of it, and how it is played. Only the first two must be given."""

    clip: Clip  # The original, from which errors are measured.
    settings: Settings
    character: Character = field(default_factory=Character)
    # Fits the clip in place of the method in the settings, for a format with curves of its own.
    fit: Callable[[Bound, Settings], Job[Result]] | None = None
    source: Any = None  # Whatever the player knows the clip by. The pipeline does not look at it.

    # The curves of an earlier result, and the stretches of them that may change.
    stored: Stored | None = None
    # The same with more stretches free, in case the keys that stay are themselves too far off.
    wider: Stored | None = None
    # The passes that made the stored curves, and last the one that is asked for.
    passes: tuple[Pass, ...] = ()

    placement: Placement | None = None  # Where a scene plays the clip.
    # What layers above the clip add to some of its channels. A fit makes one bone's errors cancel
    # another's, which works only in the pose that is really shown.
    layers: Mapping[int, Curve] = field(default_factory=dict)
    # The things in the scene that the clip moves, each with the nodes that move it.
    moves: Mapping[Hashable, Ints] = field(default_factory=dict)
    # Clips that have the same owner take turns, so their errors do not add up.
    owner: Hashable = None
    # How many vertices, at the end of the character's skin, belong to objects that follow it.
    follower_points: int = 0
    # Whether the character needs its evaluator only for things that the player can check instead.
    poses_only_followers: bool = False

    @property
    def is_bounded(self) -> bool:
        """Whether the aim is a tolerance, and not a size."""
        return self.settings.aim == "tolerance" and "tolerance" in method_for(self.settings).aims

    @property
    def makes_bytes(self) -> bool:
        """Whether the result is a .kpk file, and not keys."""
        return method_for(self.settings).makes_bytes

    @cached_property
    def free(self) -> Mask:
        """(channels,): those that may change."""
        return changeable_channels(self.clip, self.fit_settings)

    @cached_property
    def fit_settings(self) -> Settings:
        """The settings for the method. Stored curves say for themselves what is free."""
        if self.stored is None:
            return self.settings
        channels = self.stored.free_channels
        settings = replace(self.settings, only_bones=None, only_channels=channels, frame_range=None)
        if why_unused("frame_range", None, settings):  # It can keep frames, but no stretches.
            return replace(
                settings, keep_frames=[*settings.keep_frames, *self.stored.staying_frames]
            )
        return settings

    @cached_property
    def weight(self) -> int:
        """About how many keys there are to save. With none, a fit will hardly make any error."""
        moving = self.free & (np.ptp(self.clip.values, axis=1) > 0)
        if self.makes_bytes:
            return int((moving & ~exact_channels(self.clip, moving)).sum()) * len(self.clip.times)
        curves = self.clip.as_curves()
        return sum(max(len(curves[channel]) - 2, 0) for channel in np.flatnonzero(moving))

    def on_played_times(self) -> "Request":
        """The same request, with a sample wherever the scene puts a frame between two of its own.

        A slowed strip does that, as do a stretched scene and a cycle of no whole number of frames.
        """
        if self.settings.whole_frames and self.placement and self.placement.is_retimed:
            notes = (*self.settings.notes, BETWEEN_FRAMES_NOTE)
            settings = replace(self.settings, whole_frames=False, notes=notes)
            return replace(self, settings=settings).on_played_times()
        clip = sampled_for(self.clip, self.settings)
        if self.settings.method == "keys" and self.fit is None:
            clip = with_outer_half_frames(clip)
        if self.placement and self.placement.is_retimed:
            straight = all((c.interpolation <= LINEAR).all() for c in clip.as_curves())
            if not (straight and self.makes_bytes):  # Or errors only pass from sample to sample.
                played = np.clip(self.placement.clip_times, *clip.times[[0, -1]])
                times = merge_times(clip.times, played)
                clip = replace(clip, times=times, values=clip.at(times))
        return self if clip is self.clip else replace(self, clip=clip)

    def under_layers(self) -> "Request":
        """The same request, with the same keys, whose curves play with the layers added."""
        if not self.layers or self.makes_bytes:
            return replace(self, layers={})
        stored, wider = (
            each and replace(each, curves=self._layered(each.curves, 1))
            for each in (self.stored, self.wider)
        )
        return replace(self, clip=self.layered(self.clip), stored=stored, wider=wider)

    def layered(self, clip: Clip, sign: int = 1) -> Clip:
        """A clip with the request's channels, with the layers added or taken away again."""
        return clip.with_curves(self._layered(clip.as_curves(), sign)) if self.layers else clip

    def _layered(self, curves: tuple[Curve, ...], sign: int) -> tuple[Curve, ...]:
        return tuple(
            with_added(curve, self.layers[channel].scaled(sign))
            if channel in self.layers
            else curve
            for channel, curve in enumerate(curves)
        )

    def within_the_clip(self) -> "Request":
        """The same request without kept frames that the clip does not have, and with notes."""
        first, last = self.clip.times[[0, -1]].tolist()
        settings, notes = self.settings, list(self.settings.notes)
        has = f'"{self.clip.name}" has frames {first:g} to {last:g}'
        outside = [frame for frame in settings.keep_frames if not first - 1 < frame < last + 1]
        if outside:
            named = some([f"{frame:g}" for frame in dict.fromkeys(outside)], 5)
            notes.append(f"No key was kept on frame {named}: {has}")
        if settings.frame_range:
            start, end = settings.frame_range
            if start >= last or end <= first:
                notes.append(f"Nothing lies in the frame range: {has}")
        if len(notes) == len(settings.notes):
            return self
        kept = [frame for frame in settings.keep_frames if frame not in outside]
        return replace(self, settings=replace(settings, keep_frames=kept, notes=notes))
