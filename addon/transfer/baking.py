"""Samples a take for a format that joins its keys by straight lines.

The samples are the take's keys and frames, the moments before its steps, and as many times between
those as it takes for the lines to follow what Blender plays. What the lines still miss is measured,
so that the caller can take it off the tolerance.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ...core.arrays import Floats, Mask
from ...core.errors import KinepackError
from ...core.jobs import Job, part
from ...core.lengths import Length
from ...core.methods import method_for
from ...core.motion.bake_errors import MIN_GAP, THIRDS, BakedNode, Probes, parts_needed
from ...core.motion.clip import MAX_FRAMES, MAX_VALUE, merge_times, nearest
from ...core.notes import Notes
from ...core.report import Report
from ...core.settings import Settings
from ..scene.clips import metres_per_unit
from .reaches import Joint, Reaches, shape_reaches
from .staging import ExportStage, bone_matrices
from .takes import SceneTake, distinct, is_simulated, may_move_unkeyed

# A linear track holds a step as a ramp of this many frames: a third of a millisecond at 30 fps.
STEP_RAMP = 0.01
# The share of the tolerance that the lines may use. Less would cost time, and more would cost keys.
BAKE_SHARE = 0.1
MAX_BAKE_SHARE = 0.25  # Where they miss by more and cannot be mended, a note says so.
ROUNDS = 4  # How often the gaps are probed.
# Noise would be split without end, so a take gets this many more samples a frame, and these spare.
SAMPLES_PER_FRAME, SPARE_SAMPLES = 12, 1000

Hierarchy = Mapping[Joint, Joint | None]  # The parent that each has in the file, parents first.
# The turn (3, 3) from each joint's axes to those that it has in a file. None stands for the world.
EulerAxes = Mapping[Joint | None, Floats]
Property = tuple[Any, str]  # A data-block, and the data path of one of its numbers.


@dataclass(frozen=True, eq=False)
class BakedTake:
    """A take as Blender plays it on some frames."""

    frames: Floats  # (samples,)
    seconds: Floats  # (samples,): from the take's start.
    in_ramp: Mask  # (samples,): those that are only there to be just before a step.
    # By object its world matrix (samples, 4, 4), by a rig's pose its bones' matrices in the rig's
    # space (samples, bones, 4, 4), by shape keys their values (samples, keys), and by a Property
    # its value (samples,).
    played: Mapping[Any, Floats]

    def world(self, joint: Joint) -> Floats:
        """Return the world matrices (samples, 4, 4) of an object or a bone."""
        return _world(self.played, joint)


@dataclass(eq=False)
class Baker:
    """Bakes the takes of one export, and keeps count of what that costs."""

    stage: ExportStage
    notes: Notes
    settings: Settings = field(default_factory=Settings)
    bone_tolerances: Mapping[Joint, Length] = field(default_factory=dict)  # As the rigs store them.

    def __post_init__(self) -> None:
        self.spent = 0.0  # The largest share of a limit by which lines miss any take.
        self.errors: dict[str, float] = {}  # The most by which they miss each take, in metres.
        self._unit = metres_per_unit(self.stage.scene)
        self._reaches = Reaches(self.stage.with_instanced)

    def bake(
        self,
        take: SceneTake,
        hierarchy: Hierarchy,
        properties: Iterable[Property] = (),
        euler_axes: EulerAxes | None = None,
    ) -> Job[BakedTake]:
        """Sample the joints and shape keys that the take moves, and any other `properties`.

        With `euler_axes`, lines between the file's Euler angles must follow the take too.
        """
        joints = _moved_joints(hierarchy, take)
        shaped = [o for o in self.stage.with_instanced if _shape_keys(o) in take.movers]
        sampler = _Sampler(self.stage, take, {*(o for o, _ in joints), *shaped}, list(properties))
        frames, ramps, starts = _first_frames(self.stage, take)
        if not self._holds_between_frames:
            whole = np.floor(starts) + 1
            frames = merge_times(frames, whole[whole < take.last])
            starts = starts[:0]
        plain_count = len(frames)
        yield from part(sampler.add(frames), 0, 0.2 if len(starts) else 1)

        left = np.zeros((3, 0))  # The start, share and metres of each gap that stays as it is.
        for attempt in range(ROUNDS):
            if not len(starts):
                break
            ends = frames[np.searchsorted(frames, starts) + 1]
            job = self._misses(sampler, joints, euler_axes, starts, ends)
            shares, metres = yield from part(job, 1 - 0.8 / 2**attempt, 1 - 0.4 / 2**attempt)
            budget = (1 + SAMPLES_PER_FRAME) * plain_count + SPARE_SAMPLES - len(frames)
            parts = parts_needed(
                ends - starts, shares / BAKE_SHARE, budget * (attempt < ROUNDS - 1)
            )
            done = parts == 1
            left = np.hstack([left, [starts[done], shares[done], metres[done]]])
            added = _inner_frames(starts[~done], ends[~done], parts[~done])
            frames = np.union1d(frames, added)
            starts = np.union1d(starts[~done], added)

        self._count(take, *left)
        # A start that is all but whole may have been rounded down.
        seconds = np.maximum(frames - take.first, 0) / self.stage.fps
        return BakedTake(frames, seconds, np.isin(frames, ramps), sampler.on(frames))

    @property
    def _holds_between_frames(self) -> bool:
        settings = self.settings
        is_bounded = settings.aim == "tolerance" and "tolerance" in method_for(settings).aims
        return is_bounded and not settings.whole_frames

    def remaining(self) -> tuple[Settings, dict[Joint, Length]]:
        """Return the settings and the bones' tolerances for reducing what has been baked."""

        def less(length: Length) -> Length:
            return replace(length, amount=length.amount * (1 - self.spent))

        settings = self.settings
        if self.spent:
            bones = {pattern: less(length) for pattern, length in settings.bone_lengths}
            settings = replace(settings, tolerance=less(settings.tolerance_length), bones=bones)
        return settings, {joint: less(length) for joint, length in self.bone_tolerances.items()}

    def from_source(self, reports: list[Report]) -> list[Report]:
        """Turn the reports on reducing the bake into reports that count from the scene."""
        return [
            replace(
                report,
                max_error_mm=report.max_error_mm + 1000 * self.errors.get(report.name, 0),
                tolerance_mm=report.tolerance_mm and report.tolerance_mm / (1 - self.spent),
            )
            for report in reports
        ]

    def _misses(
        self,
        sampler: "_Sampler",
        joints: Hierarchy,
        euler_axes: EulerAxes | None,
        starts: Floats,
        ends: Floats,
    ) -> Job[tuple[Floats, Floats]]:
        """Return by how much lines miss each gap, as a share of the limit and in metres."""
        starts, ends = starts.repeat(len(THIRDS)), ends.repeat(len(THIRDS))
        probed = _playable(starts + (ends - starts) * np.resize(THIRDS, len(starts)))
        frames = np.unique([starts, probed, ends])
        yield from sampler.add(frames)
        played = sampler.on(frames)
        middle, before, after = (np.searchsorted(frames, each) for each in (probed, starts, ends))
        probes = Probes(middle, before, after, (probed - starts) / (ends - starts))
        limits = {obj: self._limit(obj, played) for obj in sampler.objects}

        numbers = {joint: number for number, joint in enumerate(joints)}
        nodes = []
        for joint, parent in joints.items():
            obj = joint[0]
            world = _world(played, joint)
            shell = self.settings.shell_length.in_units(self._size(obj, played), self._unit)
            reach = max((yield from self._reaches.of_joint(joint)), shell / _scale(world))
            above = numbers[parent] if parent else -1
            axes = (euler_axes[parent], euler_axes[joint]) if euler_axes else None
            nodes.append(BakedNode(above, world, reach, obj in sampler.take.movers, axes))
        by_joints = np.zeros((2, len(probed)))
        for (obj, _), missed in zip(joints, probes.missed_points(nodes), strict=True):
            by_joints = np.maximum(by_joints, [missed / limits[obj], missed * self._unit])
            yield None
        by_shapes = np.zeros((2, len(probed)))
        for obj in (obj for obj in sampler.objects if _shape_keys(obj) in sampler.take.movers):
            reaches = shape_reaches(_shape_keys(obj)) * _scale(played[obj])
            missed = probes.missed_values(played[_shape_keys(obj)]) @ reaches
            by_shapes = np.maximum(by_shapes, [missed / limits[obj], missed * self._unit])
        shares, metres = (by_joints + by_shapes).reshape(2, -1, len(THIRDS)).max(axis=2)
        return shares, metres

    def _size(self, obj: Any, played: Mapping[Any, Floats]) -> float:
        """Return the size of the character that an object is a part of."""
        size = 0.0
        while obj in played:
            size = max(size, self._reaches.size(obj) * _scale(played[obj]))
            obj = obj.parent
        return size or 1 / self._unit

    def _limit(self, obj: Any, played: Mapping[Any, Floats]) -> float:
        """Return the smallest tolerance of an object or any of its bones, in the scene's units."""
        rig = obj.find_armature() or obj
        lengths = [self.settings.tolerance_length, *dict(self.settings.bone_lengths).values()]
        lengths += [length for (own, _), length in self.bone_tolerances.items() if own == rig]
        size = self._size(obj, played)
        return min(length.in_units(size, self._unit) for length in lengths)

    def _count(self, take: SceneTake, starts: Floats, shares: Floats, metres: Floats) -> None:
        """Book the errors of the gaps that stay as they are."""
        small = shares <= MAX_BAKE_SHARE
        self.spent = float(shares[small].max(initial=self.spent))
        self.errors[take.name] = float(metres[small].max(initial=0))
        if not small.all():
            worst = shares.argmax()
            self.notes.add(
                f'Clip "{take.name}" jumps or shakes near frame {starts[worst]:.5g}, where it may '
                f"be another {Length(metres[worst])} off between two frames"
            )


class _Sampler:
    """Reads a take on more and more frames, and on each only once."""

    def __init__(
        self, stage: ExportStage, take: SceneTake, objects: set[Any], properties: list[Property]
    ) -> None:
        self.take = take
        self.objects = objects
        self._stage = stage
        self._properties = properties
        self._states: dict[float, dict[Any, Any]] = {}

    def add(self, frames: Floats) -> Job[None]:
        """Play those of the frames that are new."""
        new = [frame for frame in frames.tolist() if frame not in self._states]
        states = yield from self._stage.sample(self.take, np.array(new), self._read, skins=False)
        for frame, state in zip(new, states, strict=True):
            for key, values in state.items():
                if not (usable := np.abs(values) < MAX_VALUE).all():
                    raise KinepackError(
                        f"{self.take.name}: {self._describe(key, usable)} is not a usable number "
                        f"(NaN, infinite or huge) on frame {frame:g}"
                    )
        self._states.update(zip(new, states, strict=True))

    def on(self, frames: Floats) -> dict[Any, Floats]:
        """Return what was read on these frames, as `BakedTake.played` has it."""
        states = [self._states[frame] for frame in frames.tolist()]
        return {key: np.array([state[key] for state in states], float) for key in states[0]}

    def _describe(self, key: Any, usable: Mask) -> str:
        """Name the first thing under a key of `BakedTake.played` that is not usable."""
        if isinstance(key, tuple):
            return f'{key[1]} of "{key[0].name}"'
        if key in self.objects:
            return f'the transform of object "{key.name}"'
        number = int(np.argwhere(~usable)[0, 0])
        if hasattr(key, "bones"):
            return f'the transform of bone "{key.bones[number].name}"'
        return f'the value of shape key "{key.key_blocks[number].name}"'

    def _read(self, graph: Any) -> dict[Any, Any]:
        state: dict[Any, Any] = {}
        for obj in self.objects:
            posed = obj.evaluated_get(graph)
            state[obj] = np.array(posed.matrix_world)
            if obj.pose:
                state[obj.pose] = bone_matrices(posed)
            if keys := _shape_keys(obj):
                state[keys] = [block.value for block in keys.evaluated_get(graph).key_blocks]
        for owner, path in self._properties:
            state[owner, path] = owner.evaluated_get(graph).path_resolve(path)
        return state


def _shape_keys(obj: Any) -> Any:
    return obj.data.shape_keys if obj.type == "MESH" else None


def _world(played: Mapping[Any, Floats], joint: Joint) -> Floats:
    obj, bone = joint
    return played[obj] @ played[obj.pose][:, obj.pose.bones.find(bone)] if bone else played[obj]


def _scale(matrices: Floats) -> float:
    """Return the most that these matrices (samples, 4, 4) enlarge anything."""
    return float(np.linalg.norm(matrices[:, :3, :3], axis=1).max()) or 1.0


def _moved_joints(hierarchy: Hierarchy, take: SceneTake) -> Hierarchy:
    """Return the joints that a take moves or carries along, and the parents that those hang on."""
    moved: dict[Joint, Joint | None] = {}
    bases: dict[Joint, Joint | None] = {}
    for joint, parent in hierarchy.items():
        if joint[0] in take.movers or parent in moved:
            moved[joint] = parent
            if parent and parent not in moved:
                bases[parent] = None
    return bases | moved


def baked_frames(take: SceneTake) -> Floats:
    """Return a take's ends and keys, and the whole frames where those are over a frame apart."""
    ends = take.first, take.last
    if not take.last - take.first <= MAX_FRAMES:
        raise KinepackError(f"{take.name}: it is longer than the limit of {MAX_FRAMES:,} frames")
    keyed = distinct(np.clip(np.append(take.keys.frames, ends), *ends))
    whole = np.arange(np.ceil(keyed[0]), keyed[-1])
    gaps = np.diff(keyed)[np.searchsorted(keyed, whole, "right") - 1]
    return distinct(np.append(keyed, whole[gaps > 1]))


def _first_frames(stage: ExportStage, take: SceneTake) -> tuple[Floats, Floats, Floats]:
    """Return the first samples, those of them before a step, and those before a gap to probe.

    A capture says nothing of the time between its frames, so its gaps are not probed. Nor are those
    in which a rotation is only written another way, where Blender shows a spin that nobody meant.
    """
    own = {binding.owner for binding in take.bindings}
    causes = [take]
    for other in stage.takes:  # What plays beside a take may move its movers too.
        beside = other.playing and own.isdisjoint(binding.owner for binding in other.bindings)
        if beside or not own:
            causes.append(other)
    frames = baked_frames(take)
    flips = np.vstack([cause.keys.flips for cause in causes])
    jumps = np.concatenate([c.keys.jumps for c in causes if c is take or c.movers & take.movers])
    if not own:  # The NLA shifts and stretches actions, so these may come on any frame.
        jumps = frames if len(jumps) else jumps
        flips = np.array([[take.first, take.last]]) if len(flips) else flips

    frames = distinct(np.clip(np.append(frames, jumps), take.first, take.last))
    jumps = frames[np.unique(nearest(frames, jumps))]
    lengths = np.maximum(STEP_RAMP, 4 * np.spacing(np.abs(jumps).astype(np.float32)))
    room = np.diff(frames, prepend=frames[0])[np.searchsorted(frames, jumps)] > 2 * lengths
    ramps = (jumps - lengths)[room]
    frames = np.union1d(frames, ramps)

    starts, ends = frames[:-1], frames[1:]
    probed = ~np.isin(ends, jumps) & (ends - starts >= 2 * MIN_GAP)
    middles = (starts + ends) / 2
    begun, over = (np.searchsorted(np.sort(edges), middles) for edges in flips.T)
    probed &= begun == over
    is_capture = take.keys.is_capture and not any(map(may_move_unkeyed, take.movers))
    if (own and is_capture) or any(map(is_simulated, take.movers)):
        probed &= np.floor(starts) + 1 < ends  # Only a whole frame inside a gap must be held.
    return frames, ramps, starts[probed]


def _inner_frames(starts: Floats, ends: Floats, parts: np.ndarray) -> Floats:
    """Return the frames that split gaps evenly. One that is nearly a whole frame is put on it."""
    found: list[Floats] = [np.zeros(0)]
    for start, end, count in zip(starts, ends, parts, strict=True):
        inner = np.linspace(start, end, count + 1)[1:-1]
        whole = np.floor(start) + 1
        if start + MIN_GAP <= whole <= end - MIN_GAP:
            inner[np.abs(inner - whole).argmin()] = whole
        found.append(_playable(inner))
    return np.concatenate(found)


def _playable(frames: Floats) -> Floats:
    """Return the frames as Blender plays them, which is in 32 bits."""
    return frames.astype(np.float32).astype(float)
