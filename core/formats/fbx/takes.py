"""The takes of an FBX file: which curves drive which properties, and how their layers mix."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from ...arrays import Floats
from ...errors import FileError, KinepackError
from ...motion import rotations
from ...motion.clip import check_size, merge_times
from ...motion.curve import Curve
from .curves import Clock, Keys, as_curve, read_keys
from .nodes import ROTATION, SCALING, TRANSFORM, Nodes, Values, turn_matrices
from .objects import FbxObject, Objects

AXES = ("d|X", "d|Y", "d|Z")
SAME_VALUE = 3e-7  # Keys have 32 bits, so this share of a value is rounding.
ADDITIVE, OVERRIDE = 0, 1  # A layer's blend modes. The third fades from what lies below.


@dataclass(frozen=True, eq=False)
class StoredCurve:
    """An AnimationCurve that has keys."""

    source: FbxObject
    keys: Keys
    curve: Curve


@dataclass(frozen=True, eq=False)
class Track:
    """What one layer does to one property. FBX calls it an AnimationCurveNode."""

    source: FbxObject
    target: FbxObject
    name: str  # The property's.
    defaults: tuple[float, ...]  # Each axis has its value here wherever it has no curve.
    curves: tuple[StoredCurve | None, ...]

    @property
    def address(self) -> tuple[int, str]:
        return self.target.id, self.name

    @property
    def label(self) -> str:
        return f'{self.name} of "{self.target.name}"'

    @property
    def keyed(self) -> list[StoredCurve]:
        return [stored for stored in self.curves if stored]

    @cached_property
    def is_still(self) -> bool:
        """Whether it only ever gives the property the value that it has anyway."""
        if not all(stored.curve.is_flat for stored in self.keyed):
            return False
        still = still_values(self.target, self.name, len(self.curves))
        return bool(np.allclose(self.at(np.zeros(1))[:, 0], still, rtol=SAME_VALUE, atol=1e-12))

    def at(self, frames: Floats) -> Floats:
        """Return the values (axes, frames)."""
        values = np.repeat(np.array(self.defaults)[:, None], len(frames), axis=1)
        for axis, stored in enumerate(self.curves):
            if stored:
                values[axis] = stored.curve.at(frames)
        return values


@dataclass(frozen=True, eq=False)
class Layer:
    """A set of tracks, which plays on top of the layers before it. A muted one has none."""

    source: FbxObject
    tracks: list[Track] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class Take:
    """One named animation. FBX calls it an AnimationStack."""

    source: FbxObject
    nodes: Nodes
    layers: list[Layer]
    stated_span: tuple[float, float] | None  # The first and last frame, where the file says them.

    @property
    def name(self) -> str:
        return self.source.name

    @cached_property
    def tracks(self) -> list[Track]:
        return [track for layer in self.layers for track in layer.tracks]

    @cached_property
    def curves(self) -> list[StoredCurve]:
        return [stored for track in self.tracks for stored in track.keyed]

    @cached_property
    def is_layered(self) -> bool:
        """Whether a curve may play as anything but its own values."""
        return any(layer.tracks for layer in self.layers[1:])

    @cached_property
    def span(self) -> tuple[float, float]:
        """The first and the last frame between which it moves. The take must have a curve."""
        first = min(float(stored.curve.times[0]) for stored in self.curves)
        last = max(float(stored.curve.times[-1]) for stored in self.curves)
        if self.stated_span and any(stored.keys.extrapolates for stored in self.curves):
            first = min(first, self.stated_span[0])
            last = max(last, self.stated_span[1])
        return first, last

    @cached_property
    def frames(self) -> Floats:
        """Every whole frame of the span, and every key's time."""
        times = np.unique(np.concatenate([stored.curve.times for stored in self.curves]))
        first, last = self.span
        try:
            check_size(max(last - first, len(times)), len(self.curves))
        except KinepackError as error:
            raise FileError(self.source.document.path, f'take "{self.name}": {error}') from None
        return merge_times(np.arange(round(first), round(last) + 1, dtype=float), times)

    def values(self, frames: Floats, only: tuple[int, str] | None = None) -> Values:
        """Return the values of all animated properties or of `only` one, with the layers mixed."""
        values: dict[tuple[int, str], Floats] = {}
        for number, layer in enumerate(self.layers):
            weight = self._weight(layer, frames)
            for track in (each for each in layer.tracks if only in (None, each.address)):
                own = track.at(frames)
                if number:
                    below = values.get(track.address)
                    if below is None or len(below) != len(own):
                        below = np.full(own.shape, float(track.name == SCALING))
                    own = self._mixed(layer.source, track, below, own, weight)
                values[track.address] = own
        return values

    def pose(self, frames: Floats) -> Floats:
        """Return the nodes' world matrices (3, nodes, 4, frames)."""
        return self.nodes.pose(self.values(frames), len(frames))

    def _weight(self, layer: Layer, frames: Floats) -> Floats:
        percent = np.full(len(frames), layer.source.number("Weight", 100))
        for track in self.tracks:
            if track.target is layer.source and track.name == "Weight":
                percent = track.at(frames)[0]
        return np.clip(percent / 100, 0, 1)

    def _mixed(
        self, layer: FbxObject, track: Track, below: Floats, own: Floats, weight: Floats
    ) -> Floats:
        mode = layer.number("BlendMode", ADDITIVE)
        adds = mode == ADDITIVE
        node = self.nodes.numbers.get(track.target.id)
        remaining = 1 if adds else 0 if mode == OVERRIDE else 1 - weight
        if node is not None and track.name == SCALING and not layer.number("ScaleAccumulationMode"):
            signs = np.sign(own * below if adds else np.where(weight > 0.5, own, below))
            return signs * np.abs(below) ** remaining * np.abs(own) ** weight
        by_channel = mode == OVERRIDE or layer.number("RotationAccumulationMode")
        if node is None or track.name != ROTATION or by_channel:
            return below * remaining + own * weight
        order = self.nodes.orders[node]
        matrices = (np.moveaxis(turn_matrices(angles, order), -1, 0) for angles in (below, own))
        start, turn = map(Rotation.from_matrix, matrices)
        step = turn if adds else start.inv() * turn
        mixed = start * Rotation.from_rotvec(step.as_rotvec() * weight[:, None])
        return np.degrees(rotations.from_matrices(order, np.moveaxis(mixed.as_matrix(), 0, -1))[:3])


def still_values(target: FbxObject, name: str, axes: int) -> tuple[float, ...]:
    """Return the values that a property has when no take plays."""
    usual = (float(name == SCALING),) * axes
    values = target.values(name)
    are_numbers = len(values) >= axes and all(isinstance(each, int | float) for each in values)
    return target.numbers(name, usual) if are_numbers else usual


def read_takes(objects: Objects, nodes: Nodes, clock: Clock) -> list[Take]:
    """Read all takes, in the order of the file."""
    curves = {}
    for source in objects.of_kind("AnimationCurve"):
        if len(keys := read_keys(source)):
            curves[source] = StoredCurve(source, keys, as_curve(keys, clock))
    takes = []
    for stack in objects.of_kind("AnimationStack"):
        layers = [Layer(source) for source in objects.parts(stack, "AnimationLayer")]
        for layer in (each for each in layers if not each.source.number("Mute")):
            for source in objects.parts(layer.source, "AnimationCurveNode"):
                layer.tracks.extend(_read_tracks(objects, source, curves))
        takes.append(Take(stack, nodes, layers, _stated_span(stack, clock)))
    return takes


def _read_tracks(
    objects: Objects, source: FbxObject, curves: dict[FbxObject, StoredCurve]
) -> list[Track]:
    """Return a track for each property that a curve node is connected to, which is mostly one."""
    by_axis: dict[str, StoredCurve | None] = {}
    for curve, axis in objects.sources(source, "AnimationCurve"):
        by_axis.setdefault(axis, curves.get(curve))
    listed = [name for name in source.properties if name.startswith("d|")]
    tracks = []
    for target, name in objects.targets(source):
        axes = list(dict.fromkeys([*by_axis, *listed]))
        if name in TRANSFORM or not set(axes).isdisjoint(AXES[1:]):
            axes = list(AXES)
        if name and axes:
            still = still_values(target, name, len(axes))
            defaults = tuple(
                still_values(source, axis, 1)[0] if axis in listed else value
                for axis, value in zip(axes, still, strict=True)
            )
            tracks.append(Track(source, target, name, defaults, tuple(map(by_axis.get, axes))))
    return tracks


def _stated_span(stack: FbxObject, clock: Clock) -> tuple[float, float] | None:
    for prefix in ("Local", "Reference"):
        ends = [(*stack.values(prefix + end), 0)[0] for end in ("Start", "Stop")]
        if all(isinstance(end, int) for end in ends) and ends[1] > ends[0]:
            first, last = clock.frames(np.array(ends, np.int64)).tolist()
            return first, last
    return None
