"""Measures one file against another, whatever made them.

Nodes are matched by name, and time runs in seconds from the start of each clip. The second file's
nodes carry the first one's points, so axes, rotation modes, units and frame rates may differ.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Ints
from ..errors import KinepackError
from ..jobs import Job, run
from ..listing import some
from ..measure.body import TAIL, rig_size
from ..measure.bound import make_bound
from ..measure.character import Character
from ..measure.meter import ErrorMeter
from ..measure.sticks import stick_figure
from ..motion.clip import Clip
from ..motion.kinematics import forward
from ..motion.plain import Z_UP_TO_Y_UP, standing
from ..notes import Notes
from ..settings import Settings
from .study import Entry, Study, as_poses, shown_frames

SAME_REST = 0.01  # Of the rig's size.
SAME_AXES = 0.1  # Of their length. Axes of another convention differ by far more.


@dataclass(frozen=True, eq=False)
class Played:
    """Holds nothing of Blender's, so another file may be opened."""

    clip: Clip
    character: Character
    seconds: Floats  # (samples,)
    world: Floats  # (3, nodes, 4, samples)

    @property
    def times(self) -> Floats:
        return _span(self.clip)[0] + self.seconds * self.clip.fps


def play(clip: Clip, character: Character, seconds: Floats | None = None) -> Job[Played]:
    """On its whole frames, or at those of `seconds` that it reaches."""
    clip.check_finite()
    start, end = _span(clip)
    if seconds is None:
        seconds = (clip.whole_frames - start) / clip.fps
    else:
        reached = int(np.searchsorted(seconds, (end - start + 0.501) / clip.fps))
        seconds = seconds[: max(reached, 1)]
    times, parts = start + seconds * clip.fps, []
    step = character.batch if character.evaluate else 2000
    for batch in np.split(times, range(step, len(times), step)):
        values = clip.at(batch)
        parts.append(
            character.evaluate(values, batch)[0]
            if character.evaluate
            else forward(clip, values).world
        )
        yield len(parts) * step / (len(times) + step)
    return Played(clip, replace(character, evaluate=None), seconds, np.concatenate(parts, axis=-1))


def _span(clip: Clip) -> tuple[float, float]:
    """The first and the last key. A take that states its own span has that instead."""
    span = clip.times[[0, -1]]
    if clip.curves:
        ends = np.array([curve.times[[0, -1]] for curve in clip.curves])
        keyed = np.array([ends[:, 0].min(), ends[:, 1].max()])
        span = np.where(np.abs(keyed - span) <= 0.5, keyed, span)
    return float(span[0]), float(span[1])


def is_cut_short(first: Played, second: Played) -> bool:
    """Tell whether the second ends more than a frame before the first."""
    missing = first.seconds[-1] - second.seconds[-1]
    return bool(missing * min(first.clip.fps, second.clip.fps) > 1.01)


def measure_against(
    first: Played, second: Played, settings: Settings, label: str, notes: Notes
) -> Study:
    """Measure the second clip, which was played at the first one's seconds."""
    clip, other = first.clip, second.clip
    bound = run(make_bound(clip, replace(settings, contacts=False), first.character))
    matches = _matching_nodes(clip, other)
    body = bound.body.only(matches[bound.body.owners] >= 0)
    names = clip.skeleton.names
    if not len(body.owners):
        example = names[bound.body.owners[0]]
        raise KinepackError(f'the files share no bone: "{example}" is not in {label}')
    if missing := [names[node] for node in np.setdiff1d(bound.body.owners, body.owners)]:
        notes.add(f"Left out, since {label} lacks them: {some(missing, 12)}")
    count = len(second.seconds)
    if abs((np.ptp(other.times) / other.fps - first.seconds[-1]) * min(clip.fps, other.fps)) > 1.01:
        notes.add(f"The two differ in length; {count:,} frames were compared")

    source = first.world[..., :count]
    result = _in_axes_of(first, second, matches, notes)
    times = first.times[:count]
    values = clip.at(times)
    result_values = _with_shapes_of(first, second, values, notes)
    # Each file's shape keys are worked into its columns here, so the meter must add none.
    plain = replace(body, character=replace(body.character, shape_values=None))
    measurement = ErrorMeter.at(replace(bound, body=plain), times, values).read_poses(
        body.columns(source, values, times), body.columns(result, result_values, times)
    )
    to_mm = 1000 * clip.metres_per_unit
    errors = measurement.distances * to_mm
    node, frame = np.unravel_index(errors.argmax(), errors.shape)
    figures = {
        "name": clip.name,
        "frames": count,
        "max_error_mm": float(errors.max()),
        "mean_error_mm": float(measurement.frame_means.mean() * to_mm),
        "worst_bone": names[node],
        "worst_frame": float(clip.whole_frames[frame]),
        "keys_before": clip.key_count,
        "keys_after": other.key_count,
        "notes": list(notes),
    }

    joints = body.only(body.kinds <= TAIL)
    shown = shown_frames(count, clip.fps)
    pairs, _, sticks = stick_figure(joints)
    before, after = (as_poses(joints.carried(w[..., shown]), pairs, clip) for w in (source, result))
    return Study(clip.name, clip, before, sticks, [Entry.of(label, figures, errors, clip, after)])


def _matching_nodes(clip: Clip, other: Clip) -> Ints:
    """(nodes,): each node's number in the other clip, or -1."""
    ours, theirs = clip.skeleton, other.skeleton
    if ours.names == theirs.names:  # Some names may occur twice.
        return np.arange(len(ours))
    by_name = {name: node for node, name in enumerate(theirs.names)}
    by_kind = {
        pair: node
        for node, pair in enumerate(zip(theirs.names, theirs.is_object.tolist(), strict=True))
    }
    pairs = zip(ours.names, ours.is_object.tolist(), strict=True)
    matches = np.array([by_kind.get(pair, by_name.get(pair[0], -1)) for pair in pairs])
    root, other_root = ours.is_object.argmin(), theirs.is_object.argmin()
    shares_bones = (matches[~ours.is_object] >= 0).any()
    # Formats have their own names for the root.
    if len(ours) == 1 or (matches[root] < 0 and shares_bones and other_root not in matches):
        matches[root] = other_root
    return matches


def _in_axes_of(first: Played, second: Played, matches: Ints, notes: Notes) -> Floats:
    """(3, nodes, 4, samples): the first clip's nodes, each moved as its match in the second is."""
    clip, other = first.clip, second.clip
    ours = np.flatnonzero(matches >= 0)
    up_axes = clip.skeleton.up + other.skeleton.up
    turn = {"YZ": Z_UP_TO_Y_UP, "ZY": Z_UP_TO_Y_UP.T}.get(up_axes, np.eye(3))
    convert = turn * (other.metres_per_unit / clip.metres_per_unit)
    result = first.world[..., : len(second.seconds)].copy()
    moved = np.tensordot(convert, second.world[:, matches[ours]], 1)

    wanted = result[:, ours, :3]
    apart = np.abs(moved[:, :, :3] - wanted).max(axis=(0, 2)).min(axis=1)
    same_axes = (apart <= SAME_AXES * np.abs(wanted).max(axis=(0, 2, 3))).all()
    if not (same_axes and clip.skeleton.names == other.skeleton.names):
        rest = standing(clip)[:, ours].transpose(1, 0, 2)
        other_rest = convert @ standing(other)[:, matches[ours]].transpose(1, 0, 2)
        fits = np.linalg.pinv(other_rest[:, :, :3]) @ rest[:, :, :3]
        bones = ~clip.skeleton.is_object[ours]
        offsets = (rest[:, :, 3] - other_rest[:, :, 3])[bones if bones.any() else slice(None)]
        if np.ptp(offsets, axis=0).max() > SAME_REST * rig_size(clip, first.character):
            notes.add("The rest poses differ, so a bone's constant turn is not counted")
            given, goal = (
                w.transpose(1, 3, 0, 2).reshape(len(ours), -1, 3) for w in (moved[:, :, :3], wanted)
            )
            fits = np.linalg.pinv(given) @ goal
        moved[:, :, :3] = np.einsum("inks,nkl->inls", moved[:, :, :3], fits)
    result[:, ours] = moved
    return result


def _with_shapes_of(first: Played, second: Played, values: Floats, notes: Notes) -> Floats:
    """Put the second clip's shape keys into the first one's values, if the meshes are the same."""
    ours, theirs = first.character.shape_values, second.character.shape_values
    if ours is None or not (ours.channels >= 0).any():
        return values
    skins = first.character.skin, second.character.skin
    vertex_counts = {len(skin.owners) if skin else 0 for skin in skins}
    if theirs is None or len(theirs.channels) != len(ours.channels) or len(vertex_counts) > 1:
        notes.add("Shape keys are not compared, since the two files' meshes differ")
        return values
    shapes = theirs.at(second.clip.at(second.times), second.times)
    values = values.copy()
    values[ours.channels[ours.channels >= 0]] = shapes[ours.channels >= 0]
    return values
