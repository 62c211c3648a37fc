"""The times at which a scene plays a clip, which need not be the clip's own frames."""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..motion.clip import nearest
from ..motion.curve import ON_KEY
from ..settings import Settings


@dataclass(frozen=True, eq=False)
class Placement:
    """Where and how a clip plays. Scene times are past any time stretching of the scene."""

    scene_times: Floats  # The scene's whole frames on which it plays, for each strip in turn.
    clip_times: Floats  # The clip's own time on each of them.
    in_strip: bool = False
    is_layer: bool = False  # It is added to what lies beneath it, and does not replace that.
    is_blended: bool = False  # It is not all that plays on its owner, or not at full strength.
    stretch: float = 1.0  # The scene times that pass in one frame of the scene.

    @property
    def plays(self) -> bool:
        """Whether the scene plays the clip at all."""
        return bool(len(self.scene_times))

    @property
    def is_retimed(self) -> bool:
        """Whether some frame of the scene falls between two of the clip's."""
        return bool((np.abs(self.clip_times - np.round(self.clip_times)) > ON_KEY).any())

    def scene_time(self, clip_time: float) -> float:
        """About when the scene plays this moment of the clip."""
        if not self.plays:
            return clip_time
        return float(self.scene_times[np.abs(self.clip_times - clip_time).argmin()])

    def shown_at(self, scene_times: Floats) -> Floats:
        """The clip's time at any scene times. Where it does not play, it holds its nearest pose."""
        order = np.argsort(self.scene_times, kind="stable")
        return self.clip_times[order[nearest(self.scene_times[order], scene_times)]]

    def in_clip_time(self, settings: Settings) -> Settings:
        """Turn the scene's frames in the settings into those of the clip that play on them.

        Frames on which a strip does not play are moved past the end of the clip that is nearer.
        """
        if not self.plays or (not self.in_strip and self.stretch == 1):
            return settings
        frames = self.scene_times / self.stretch
        kept = [time for frame in settings.keep_frames for time in self._during(frames, frame)]
        kept = list(dict.fromkeys(kept))
        frame_range = None
        if settings.frame_range:
            shown = self._during(frames, *settings.frame_range)
            frame_range = min(shown), max(*shown, min(shown) + 2 * ON_KEY)
        return replace(settings, keep_frames=kept, frame_range=frame_range)

    def _during(self, frames: Floats, first: float, last: float | None = None) -> list[float]:
        """The clip's times from one frame of the scene to another, or on one frame."""
        last = first if last is None else last
        shown = self.clip_times[(frames > first - 0.5) & (frames <= last + 0.5)]
        if len(shown):
            return shown.tolist()
        if first > frames.max():
            return [float(self.clip_times.max() + each - frames.max()) for each in (first, last)]
        return [float(self.clip_times.min() + each - frames.min()) for each in (first, last)]


def cycled(times: Floats, first: float, last: float, mirrored: bool) -> Floats:
    """The times from `first` to `last` that a curve shows at `times`, if it repeats that span."""
    rounds, passed = np.divmod(times - first, last - first)
    backward = (rounds % 2 == 1) & mirrored
    repeated = np.where(backward, last - passed, first + passed)
    return np.where((times >= first) & (times <= last), times, repeated)
