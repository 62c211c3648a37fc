"""Measures one file against another, whatever made them.

Bones are matched by name, and time runs in seconds from each one's first key. The second file's
bones carry the first one's points, so axes, rotation modes, units and frame rates may differ.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats
from ..errors import KinepackError
from ..jobs import Job, run
from ..measure.body import TAIL, rig_size
from ..measure.bound import make_bound
from ..measure.character import Character
from ..measure.meter import ErrorMeter
from ..measure.sticks import stick_figure
from ..motion.clip import Clip
from ..motion.kinematics import forward
from ..motion.plain import Z_UP_TO_Y_UP, standing
from ..settings import Settings
from .study import Entry, Study, as_poses, shown_frames

SAME_REST = 0.01  # Of the rig's size.


@dataclass(frozen=True, eq=False)
class Played:
    """Holds nothing of Blender's, so another file may be opened."""

    clip: Clip
    character: Character
    seconds: Floats  # (samples,)
    world: Floats  # (3, nodes, 4, samples)


def play(clip: Clip, character: Character, seconds: Floats | None = None) -> Job[Played]:
    """On its whole frames, or at those of `seconds` that it reaches."""
    clip.check_finite()
    ends = np.array(
        [c.times[[0, -1]] for c in clip.curves] if clip.curves else [clip.times[[0, -1]]]
    )
    start, end = ends[:, 0].min(), ends[:, 1].max()
    if seconds is None:
        seconds = (clip.whole_frames - start) / clip.fps
    seconds = seconds[: max(np.searchsorted(seconds, (end - start + 0.501) / clip.fps), 1)]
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


def measure_against(first: Played, second: Played, settings: Settings, label: str) -> Study:
    clip, other, notes = first.clip, second.clip, list[str]()
    names, bones = clip.skeleton.names, ~clip.skeleton.is_object
    theirs = {n: i for i, n in enumerate(other.skeleton.names) if not other.skeleton.is_object[i]}
    matches = np.array(
        [theirs.get(name, -1) if bone else -1 for name, bone in zip(names, bones, strict=True)]
    )
    root, other_root = bones.argmax(), (~other.skeleton.is_object).argmax()
    # Formats have their own names for the root.
    if not bones.any() or (matches[root] < 0 <= matches.max() and other_root not in matches):
        matches[root] = other_root
    ours = np.flatnonzero(matches >= 0)
    if not len(ours):
        raise KinepackError(f'the files share no bone: "{names[bones.argmax()]}" is not in {label}')
    if missing := [names[node] for node in np.flatnonzero(bones & (matches < 0))]:
        notes.append(f"Left out, since {label} lacks them: {', '.join(missing[:12])}")
    count = len(second.seconds)
    if abs((np.ptp(other.times) / other.fps - first.seconds[-1]) * min(clip.fps, other.fps)) > 1.01:
        notes.append(f"The two differ in length; {count:,} frames were compared")

    turns = {"YZ": Z_UP_TO_Y_UP, "ZY": Z_UP_TO_Y_UP.T}.get(
        clip.skeleton.up + other.skeleton.up, np.eye(3)
    )
    convert = turns * (other.metres_per_unit / clip.metres_per_unit)
    rest = standing(clip)[:, ours].transpose(1, 0, 2)
    other_rest = convert @ standing(other)[:, matches[ours]].transpose(1, 0, 2)
    size = rig_size(clip, first.character)
    source, moved = (
        first.world[..., :count],
        np.tensordot(convert, second.world[:, matches[ours]], 1),
    )
    fits = np.linalg.pinv(other_rest[:, :, :3]) @ rest[:, :, :3]
    if np.ptp(rest[:, :, 3] - other_rest[:, :, 3], axis=0).max() > SAME_REST * size:
        notes.append("The rest poses differ, so a bone's constant turn is not counted")
        given, wanted = (
            w[:, :, :3].transpose(1, 3, 0, 2).reshape(len(ours), -1, 3)
            for w in (moved, source[:, ours])
        )
        fits = np.linalg.pinv(given) @ wanted
    moved[:, :, :3] = np.einsum("inks,nkl->inls", moved[:, :, :3], fits)
    result = source.copy()
    result[:, ours] = moved

    bound = run(make_bound(clip, replace(settings, contacts=False), first.character))
    body, to_mm = bound.body.only(matches[bound.body.owners] >= 0), 1000 * clip.metres_per_unit
    meter = ErrorMeter.at(replace(bound, body=body), clip.times[0] + second.seconds * clip.fps)
    measurement = meter.read_poses(source, result)
    errors, means = measurement.distances * to_mm, measurement.frame_means * to_mm
    node, frame = np.unravel_index(errors.argmax(), errors.shape)
    figures = {"name": clip.name, "frames": count, "max_error_mm": float(errors.max())}
    figures |= {"mean_error_mm": float(means.mean()), "worst_bone": names[node]}
    figures |= {"worst_frame": float(clip.whole_frames[frame]), "keys_before": clip.key_count}
    figures |= {"keys_after": other.key_count, "notes": notes}

    body, shown = body.only(body.kinds <= TAIL), shown_frames(count, clip.fps)
    pairs, _, sticks = stick_figure(body)
    before, after = (as_poses(body.carried(w[..., shown]), pairs, clip) for w in (source, result))
    return Study(clip.name, clip, before, sticks, [Entry.of(label, figures, errors, clip, after)])
