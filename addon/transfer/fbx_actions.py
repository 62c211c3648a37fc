"""Writes the takes of an FBX as actions, with a straight key on every frame and source key."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import bpy
import numpy as np

from ...core.arrays import Floats
from ...core.exchange.fbx.baked import ROUNDING, settled
from ...core.formats.fbx.curves import ZERO_FRAME
from ...core.formats.fbx.meshes import (
    FOCUS_UNITS,
    SHAPE_PERCENT,
    camera_of,
    geometry_of,
    shape_channels,
    shape_weights,
    shapes_of,
)
from ...core.formats.fbx.nodes import TRANSFORM, Values
from ...core.formats.fbx.objects import FbxObject
from ...core.formats.fbx.still import shape_mark
from ...core.formats.fbx.takes import Take, Track
from ...core.listing import some
from ...core.motion.clip import merge_times
from ...core.motion.curve import CONSTANT, LINEAR
from ...core.notes import Notes
from ..scene import compat
from ..scene.keyframes import write_samples
from ..scene.temporary import set_value
from .fbx_joints import ImportedJoint, ImportedJoints, basis_values, shell_gaps
from .takes import TAKE_NAME, TAKE_SPAN

Action = tuple[Any, Any, str]  # An owner, its action and the slot.
MIN_KEY_GAP = 0.012  # Frames. Blender merges keys that are under 0.01 apart.
BESIDE_STEP = 0.02  # A step is sampled this many frames from its key.
BAKING_NOISE = 1e-3  # In the file's units. A property that moves less is not missed.
MAX_SHAPE_VALUE = 10  # Blender's limit.


@dataclass(frozen=True, eq=False)
class _Keyed:
    """A property of Blender's, and its values on all samples of a take."""

    owner: Any
    path: str
    values: Floats  # (components, samples)
    group: str = ""


class ActionWriter:
    """Makes one action for each take and each thing that the take moves."""

    def __init__(self, joints: ImportedJoints) -> None:
        self._joints = joints
        self._file = joints.file
        self._shape_keys = dict(self._named_shape_keys())
        self._keyed_nodes = {
            track.target
            for take in self._file.takes
            for track in take.tracks
            if track.name in TRANSFORM
        }
        self._still: dict[
            tuple[Any, str], Any
        ] = {}  # The values of all but joints, before any take.
        for keyed in self._shapes({}, 1):
            set_value(keyed.owner, keyed.path, float(keyed.values[0, 0]))

    def _named_shape_keys(self) -> Iterator[tuple[FbxObject, dict[float, Any]]]:
        """Give shape keys their names back, and yield each channel's by their full values."""
        file = self._file
        for joint in (each for each in self._joints.all if each.obj.type == "MESH"):
            keys = joint.obj.data.shape_keys
            geometry = (
                None if joint.node is None else geometry_of(file, file.nodes.models[joint.node])
            )
            for channel in shape_channels(file, geometry) if keys and geometry else ():
                blocks = {}
                for value, shape in shapes_of(file, channel).items():
                    if block := keys.key_blocks.get(shape_mark(shape)):
                        block.name = shape.name or channel.name
                        blocks[value] = block
                if blocks:
                    yield channel, blocks

    def write(self, take: Take, notes: Notes) -> tuple[list[Action], float]:
        """Return the take's actions, and the frame on which they are farthest from it."""
        beside = _beside_steps(take.tracks)
        frames = _key_frames(take, beside)
        values = take.values(frames)
        wanted = self._joints.wanted(self._file.nodes.pose(values, len(frames)))
        bases, reached = self._joints.bases(wanted)
        gaps = [np.zeros(len(frames)), *(shell_gaps(wanted[j], reached[j]) for j in wanted)]

        others, held = self._other_properties(take, values)
        animated = (self._shape_keys.get(track.target, {}) for track in take.tracks)
        shaped = {block.id_data for blocks in animated for block in blocks.values()}
        others += [each for each in self._shapes(values, len(frames)) if each.owner in shaped]
        for each in others:
            value = each.owner.path_resolve(each.path)
            self._still.setdefault(
                (each.owner, each.path), value if np.isscalar(value) else value[:]
            )
        keyed = [*self._transforms(take, bases), *others]

        actions: dict[Any, Action] = {}
        for each in keyed:
            if each.owner not in actions:
                actions[each.owner] = (each.owner, *self._new_action(take, each.owner))
            for index, row in enumerate(each.values):
                fcurve = compat.new_fcurve(*actions[each.owner][1:], each.path, index, each.group)
                _write_keys(fcurve, frames, row, beside)
        _note_left_out(take, held | {(c.id, SHAPE_PERCENT) for c in self._shape_keys}, notes)
        return list(actions.values()), float(frames[np.max(gaps, axis=0).argmax()])

    def rest(self) -> None:
        """Put all but the joints back as they are when no take plays."""
        for (owner, path), value in self._still.items():
            set_value(owner, path, value)

    def _new_action(self, take: Take, owner: Any) -> tuple[Any, str]:
        """It gets the name that Blender's own importer would give it."""
        names = [owner.name, take.name]
        if take.layers[0].source.name != take.name:
            names.append(take.layers[0].source.name)
        action, slot = compat.new_action("|".join(names), owner)
        action.use_fake_user = True
        action[TAKE_NAME] = take.name
        span = take.stated_span or take.span
        action[TAKE_SPAN] = [(frame - ZERO_FRAME) / self._file.clock.fps for frame in span]
        return action, slot

    def _transforms(self, take: Take, bases: dict[ImportedJoint, Any]) -> Iterator[_Keyed]:
        """A rig gets curves for each bone that any take keys, so none stays as another left it."""
        models = self._file.nodes.models
        animated = {track.target for track in take.tracks if track.name in TRANSFORM}
        found = []
        moved = set()
        for joint, parts in bases.items():
            assert joint.node is not None
            still = basis_values(joint, self._joints.still[joint])
            reach = np.abs(joint.offset[:3, 3]).max()
            values = {
                path: settled(
                    own, still[path][:, 0], ROUNDING * (reach if path == "location" else 1)
                )
                for path, own in basis_values(joint, parts).items()
            }
            differs = any((own != still[path]).any() for path, own in values.items())
            if differs or models[joint.node] in animated:
                moved.add(joint.obj)
            if differs or models[joint.node] in self._keyed_nodes:
                found.append((joint, values))
        for joint, values in (each for each in found if each[0].obj in moved):
            for path, own in values.items():
                yield _Keyed(joint.obj, joint.holder.path_from_id(path), own, joint.bone)

    def _shapes(self, values: Values, samples: int) -> Iterator[_Keyed]:
        for channel, blocks in self._shape_keys.items():
            still = np.full((1, samples), channel.number(SHAPE_PERCENT))
            percents = values.get((channel.id, SHAPE_PERCENT), still)[0]
            weights = shape_weights(list(blocks), percents / 100)
            for block, own in zip(blocks.values(), weights, strict=True):
                block.slider_min = max(min(block.slider_min, np.floor(own.min())), -MAX_SHAPE_VALUE)
                block.slider_max = min(max(block.slider_max, np.ceil(own.max())), MAX_SHAPE_VALUE)
                yield _Keyed(block.id_data, block.path_from_id("value"), own[None])

    def _other_properties(
        self, take: Take, values: Values
    ) -> tuple[list[_Keyed], set[tuple[int, str]]]:
        """Return lenses, colours and custom properties, and the addresses that they stand for."""
        file = self._file
        places: dict[tuple[int, str], tuple[Any, str, float]] = {}
        for joint in (each for each in self._joints.all if each.node is not None):
            assert joint.node is not None
            model = file.nodes.models[joint.node]
            if (camera := camera_of(file, model)) and joint.obj.type == "CAMERA":
                places[camera.id, "FocalLength"] = joint.obj.data, "lens", 1.0
                factor = file.metres_per_unit / FOCUS_UNITS
                places[camera.id, "FocusDistance"] = joint.obj.data, "dof.focus_distance", factor
            prefix = joint.holder.path_from_id() if joint.bone else ""
            for name, value in joint.holder.items():
                if isinstance(value, int | float):
                    path = f'{prefix}["{bpy.utils.escape_identifier(name)}"]'
                    places[model.id, name] = joint.obj, path, 1.0
        for material in file.objects.of_kind("Material"):
            if owner := bpy.data.materials.get(material.name):
                places[material.id, "DiffuseColor"] = owner, "diffuse_color", 1.0
        addresses = {t.address for t in take.tracks if t.address in places and _moves(t)}
        keyed = []
        for address in sorted(addresses):
            owner, path, factor = places[address]
            rows = 3 if path == "diffuse_color" else 1
            keyed.append(_Keyed(owner, path, factor * values[address][:rows]))
        return keyed, addresses


def _moves(track: Track) -> bool:
    """Whether it changes, or holds another value than its property has."""
    changes = any(np.ptp(stored.keys.values) > BAKING_NOISE for stored in track.keyed)
    return changes or (all(stored.curve.is_flat for stored in track.keyed) and not track.is_still)


def _beside_steps(tracks: list[Track]) -> Floats:
    """Return a time close to each step, on the side on which the step's key does not hold."""
    times = [np.zeros(0)]
    for stored in (stored for track in tracks for stored in track.keyed):
        curve = stored.curve
        steps = (curve.interpolation[:-1] == CONSTANT) & ~curve.flat
        steps &= np.diff(curve.times) > 2 * BESIDE_STEP
        early = stored.keys.steps_to_next
        times.append(
            np.where(early, curve.times[:-1] + BESIDE_STEP, curve.times[1:] - BESIDE_STEP)[steps]
        )
    return np.unique(np.concatenate(times))


def _key_frames(take: Take, beside_steps: Floats) -> Floats:
    """Return the frames that get keys. Whole ones stay, and others make room where they crowd."""
    first, last = take.span
    frames = take.frames[(take.frames >= first) & (take.frames <= last)]
    frames = merge_times(frames, np.append(beside_steps, take.span))
    whole = np.round(frames)
    offsets = frames - whole
    frames = np.unique(whole + np.sign(offsets) * np.maximum(np.abs(offsets), BESIDE_STEP))
    is_apart = np.diff(frames, append=np.inf) > MIN_KEY_GAP
    return frames[is_apart]


def _write_keys(fcurve: Any, frames: Floats, values: Floats, beside_steps: Floats) -> None:
    """Write straight keys. A curve that holds still up to a step gets a stepped key instead."""
    kinds = np.full(len(frames), LINEAR)
    kept = np.ones(len(frames), bool)
    if not np.ptp(values):
        kept[1:-1] = False
    before_step = np.isin(frames[1:-1], beside_steps) & (np.diff(frames)[1:] < 2 * BESIDE_STEP)
    holds = np.flatnonzero(before_step & np.isclose(values[1:-1], values[:-2], 1e-7, 1e-9))
    kinds[holds[values[holds] != values[holds + 2]]] = CONSTANT
    kept[holds + 1] = False
    write_samples(fcurve, frames[kept], values[kept], kinds[kept])


def _note_left_out(take: Take, held: set[tuple[int, str]], notes: Notes) -> None:
    # Blender's exporter writes each blend shape's curve a second time, as a property of its mesh.
    shape_names = {track.target.name for track in take.tracks if track.name == SHAPE_PERCENT}
    labels = {
        track.label
        for track in take.tracks
        if any(np.ptp(stored.keys.values) > BAKING_NOISE for stored in track.keyed)
        and track.address not in held
        and not (track.target.kind == "Model" and track.name in TRANSFORM)
        and track.target.kind != "AnimationLayer"
        and track.name not in shape_names
    }
    if labels:
        notes.add(f"Blender's importer leaves out the animation of {some(sorted(labels))}")
