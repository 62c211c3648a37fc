"""A stretch of motion: channels over time, on a skeleton."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Floats, Ints
from ..errors import KinepackError
from .curve import ON_KEY, Curve
from .curve_chain import curves_at
from .skeleton import POSE_SIZE, POSE_SLOTS, Skeleton

MAX_FRAMES = 2_000_000
MAX_SAMPLES = 2**28  # frames x channels
# Beyond this a value is damage, not motion, and its square no longer fits a 32-bit float.
MAX_VALUE = 1e15
MARKERS = "markers"  # The key of a clip's markers in its extras.


class Marker(NamedTuple):
    """A named moment of a clip, such as a footstep. Games use markers as events."""

    name: str
    frame: float


@dataclass(frozen=True)
class Channel:
    """One animated number of a node.

    `prop` is "location", "rotation" or "scale", or else the data path of any other property.
    """

    node: int
    prop: str
    index: int


@dataclass(frozen=True, eq=False)
class Clip:
    """Channels sampled at every source key time and, for compressing, on every whole frame."""

    name: str
    skeleton: Skeleton
    channels: tuple[Channel, ...]
    times: Floats  # (samples,), in frames, rising
    values: Floats  # (channels, samples); angles in radians, lengths in the clip's units
    fps: float
    metres_per_unit: float = 1.0
    # The keys behind the samples. Without them the samples are keys joined by straight lines.
    curves: tuple[Curve, ...] | None = None
    # What a file format needs to write the clip as it came, as plain JSON values.
    extras: dict[str, Any] = field(default_factory=dict)
    # Channels that play but must stay as they are, each with the reason.
    kept: dict[int, str] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    unit_is_stored: bool = False  # It came from a .kpk, which takes no other scale.
    # Its Euler wraps and quaternion sign flips must stay, since a blend or a driver reads them.
    keeps_flips: bool = False

    @cached_property
    def slots(self) -> Ints:
        """(channels,): each channel's place in the flattened pose, or -1 for other properties."""
        return np.array(
            [
                c.node * POSE_SIZE + POSE_SLOTS[c.prop] + c.index if c.prop in POSE_SLOTS else -1
                for c in self.channels
            ],
            np.int64,
        )

    @cached_property
    def nodes(self) -> Ints:
        return np.array([channel.node for channel in self.channels], np.int64)

    @cached_property
    def props(self) -> np.ndarray:
        return np.array([channel.prop for channel in self.channels], str)

    @cached_property
    def rotation_channels(self) -> dict[int, dict[int, int]]:
        """For each node that turns, the channel of each component that has one."""
        found: dict[int, dict[int, int]] = {}
        for number, channel in enumerate(self.channels):
            if channel.prop == "rotation":
                found.setdefault(channel.node, {})[channel.index] = number
        return found

    @property
    def whole_frames(self) -> Floats:
        return np.arange(round(self.times[0]), round(self.times[-1]) + 1, dtype=float)

    @property
    def key_count(self) -> int:
        return self.values.size if self.curves is None else sum(map(len, self.curves))

    @property
    def markers(self) -> tuple[Marker, ...]:
        """The markers in the extras. An entry that is no name with a frame is skipped."""
        entries = self.extras.get(MARKERS)
        if not isinstance(entries, list):
            return ()
        return tuple(Marker(*entry) for entry in entries if _is_marker(entry))

    def with_markers(self, markers: Iterable[tuple[str, float]]) -> "Clip":
        """Return the clip with these names and frames in place of its own markers."""
        extras = {key: value for key, value in self.extras.items() if key != MARKERS}
        in_order = sorted(markers, key=lambda marker: marker[1])
        if in_order:
            extras[MARKERS] = [[name, frame] for name, frame in in_order]
        return replace(self, extras=extras)

    def at(self, times: Floats) -> Floats:
        """(channels, times): the values at any times."""
        if self.curves is not None:
            return curves_at(self.curves, times)
        place = np.interp(times, self.times, np.arange(len(self.times)))
        before = place.astype(np.int64)
        values, share = self.values[:, before], place - before
        if share.any():
            after = np.minimum(before + 1, len(self.times) - 1)
            return values + share * (self.values[:, after] - values)
        return values

    def as_curves(self) -> tuple[Curve, ...]:
        if self.curves is not None:
            return self.curves
        return tuple(Curve.linear(self.times, values) for values in self.values)

    def with_curves(self, curves: tuple[Curve, ...]) -> "Clip":
        keyed = replace(self, curves=curves)
        return replace(keyed, values=keyed.at(self.times))

    def only_channels(self, rows: list[int]) -> "Clip":
        """Return a clip of these channels alone."""
        return replace(
            self,
            channels=tuple(self.channels[row] for row in rows),
            values=self.values[rows],
            curves=self.curves and tuple(self.curves[row] for row in rows),
            kept={new: self.kept[row] for new, row in enumerate(rows) if row in self.kept},
        )

    def on_all_frames(self) -> "Clip":
        """Return the same motion with a sample on each whole frame between its first and last."""
        times = with_whole_frames(self.times)
        if np.array_equal(times, self.times):
            return self
        return replace(self, times=times, values=self.at(times), curves=self.as_curves())

    def part_moving(self, nodes: Ints) -> tuple["Clip", Ints, Ints]:
        """A clip of only these nodes and their ancestors, with no samples, for quick kinematics.

        Also returns which of the channels it has, and each node's new number.
        """
        skeleton = self.skeleton
        needed = skeleton.moved_by[nodes].any(axis=0)
        kept, numbers = np.flatnonzero(needed), np.append(np.cumsum(needed) - 1, -1)
        arrays = ("rest", "tails", "pose", "connected", "is_object")
        skeleton = replace(
            skeleton,
            names=tuple(skeleton.names[node] for node in kept),
            parents=numbers[skeleton.parents[kept]],
            rotation_modes=tuple(skeleton.rotation_modes[node] for node in kept),
            **{name: getattr(skeleton, name)[kept] for name in arrays},
        )
        rows = np.flatnonzero(needed[self.nodes])
        channels = tuple(replace(self.channels[c], node=int(numbers[self.nodes[c]])) for c in rows)
        part = Clip(self.name, skeleton, channels, self.times[:0], self.values[rows, :0], self.fps)
        return part, rows, numbers

    def describe(self, channel: int) -> str:
        """Such as: bone "Hips", location[2]."""
        c = self.channels[channel]
        kind = "object" if self.skeleton.is_object[c.node] else "bone"
        return f'{kind} "{self.skeleton.names[c.node]}", {c.prop}[{c.index}]'

    def check_finite(self) -> None:
        """Refuse NaN, infinity and absurd values, naming the first."""
        keyed = [curve.values for curve in self.curves or ()]
        everything = (self.values, np.concatenate([[0], *keyed]))
        if all(np.abs(values).max(initial=0) < MAX_VALUE for values in everything):
            return
        for channel, values in enumerate(self.values):
            bad = self.times[~(np.abs(values) < MAX_VALUE)]
            if self.curves is not None:
                keys = self.curves[channel].keys
                bad_keys = keys[~(np.abs(keys[:, 1]) < MAX_VALUE), 0]
                bad = bad_keys if len(bad_keys) else bad
            if len(bad):
                raise KinepackError(
                    f"{self.name}: {self.describe(channel)} is not a usable number "
                    f"(NaN, infinite or huge) on frame {bad[0]:g}"
                )


def _is_marker(entry: Any) -> bool:
    if not isinstance(entry, list) or len(entry) != 2:
        return False
    name, frame = entry
    return isinstance(name, str) and type(frame) in (int, float) and abs(frame) < MAX_VALUE


def with_whole_frames(keyed: Floats) -> Floats:
    """Return these frames and the whole frames between them, in rising order.

    The ends stay where they are, so a clip keeps a length that is no whole number of frames.
    Only where no whole frame lies between them is the nearest one added, since the meter needs one.
    """
    whole = np.arange(np.ceil(keyed.min() - ON_KEY), np.floor(keyed.max() + ON_KEY) + 1)
    return merge_times(whole if len(whole) else np.round(keyed[:1]), keyed)


def merge_times(first: Floats, second: Floats) -> Floats:
    """All of `first`, and those of `second` that are not on one of them or on each other."""
    second = np.unique(second)
    second = second[np.diff(second, prepend=-np.inf) > ON_KEY]
    if len(first):
        second = second[np.abs(first[nearest(first, second)] - second) > ON_KEY]
    return np.sort(np.concatenate([first, second]))


def nearest(grid: Floats, times: Floats) -> Ints:
    """The index in `grid` that is nearest to each time."""
    return np.searchsorted((grid[1:] + grid[:-1]) / 2, times)


def check_size(frames: float, channels: int) -> None:
    if not frames <= MAX_FRAMES or frames * channels > MAX_SAMPLES:
        raise KinepackError(
            f"{frames:,.0f} frames of {channels:,} channels is over the limit of "
            f"{MAX_FRAMES:,} frames and {MAX_SAMPLES:,} values"
        )
