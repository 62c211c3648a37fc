"""The frames on which an animator would put keys: extremes, and the ends of contacts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..arrays import Floats, Ints, Mask
from ..measure.bound import Bound
from ..measure.effects import ChannelEffects
from ..motion.clip import Clip
from ..motion.curve import Curve
from ..motion.curve_chain import CurveChain
from .hand_keys import baked_keys

# A curve falls away from a large extreme by this share of its range, on both sides.
LARGE_SHARE = 0.245
LEAST_TURN = np.radians(9.8)  # A smaller swing of a joint is hardly seen.
LEAST_FALL = 3  # For other curves, in times what they may leave their source.
LIMB_SHARE = 0.4  # Of the nodes: the most that a node of a limb moves.
MOVED_SHARE = 0.05  # Of a channel's largest effect: the least with which it moves a node.
SHORTEST_LIFT_SECONDS = 0.15
SAME_MOMENT_SECONDS = 1 / 60  # Landmarks of one limb that are this close become one.


@dataclass(frozen=True, eq=False)
class Landmarks:
    """Each array has an entry for each landmark."""

    channels: Ints
    frames: Floats
    is_extreme: Mask  # Otherwise it is the first or last frame of a contact.
    is_main: Mask  # Whether it lies on one of its bone's main curves.
    sizes: Floats  # How far the swing into and out of an extreme moves the body.

    def only(self, chosen: Mask) -> "Landmarks":
        return Landmarks(*(each[chosen] for each in vars(self).values()))


def find_landmarks(
    bound: Bound, curves: Sequence[Curve], effects: ChannelEffects
) -> tuple[Landmarks, Landmarks]:
    """Return the moving channels' extremes and contacts, and the keys that they were baked from.

    `curves` are the clip's, with any flips taken out.
    """
    clip, frames = bound.clip, bound.clip.whole_frames
    channels = np.flatnonzero(effects.moving)
    values: Floats = np.zeros((0, len(frames)))
    if len(channels):
        values = CurveChain.of([curves[channel] for channel in channels.tolist()]).at(frames)
    spans = np.ptp(values, axis=1)
    least = np.maximum(LARGE_SHARE * spans, _least_swings(clip, effects)[channels])
    swings = np.zeros(values.shape)
    for row in np.flatnonzero(spans > least):
        swings[row] = large_swings(values[row], least[row])
    main = _main_curves(clip, channels, spans, swings.any(axis=1))
    sensitivities = effects.sensitivities[channels]
    sizes = swings * sensitivities.max(axis=1, keepdims=True)

    def listed(found: Mask) -> Landmarks:
        rows, places = np.nonzero(found)
        return Landmarks(
            channels[rows], frames[places], swings[found] > 0, main[rows], sizes[found]
        )

    contacts = _contact_ends(bound, sensitivities)
    return listed((swings > 0) | contacts), listed(baked_keys(clip, channels, values))


def _least_swings(clip: Clip, effects: ChannelEffects) -> Floats:
    quaternions = np.array(clip.skeleton.rotation_modes)[clip.nodes] == "QUATERNION"
    turns = np.where(quaternions, LEAST_TURN / 2, LEAST_TURN)
    return np.where(clip.props == "rotation", turns, LEAST_FALL * effects.max_deviations)


def large_swings(values: Floats, least: float) -> Floats:
    """Return, on each peak and valley whose prominence is at least `least`, its smaller swing.

    This is the zigzag filter: an extreme is confirmed once the curve has come back from it by
    that much. (SciPy's `find_peaks` takes half a second to import.)
    """
    steps = np.diff(values)
    moves = np.flatnonzero(steps)
    turns = np.flatnonzero(np.diff(np.sign(steps[moves])))
    candidates = [*((moves[turns] + 1 + moves[turns + 1]) // 2).tolist(), len(values) - 1]
    heights = values.tolist()
    pivots: list[int] = []
    low = high = direction = 0
    for place in candidates:
        low = place if heights[place] < heights[low] else low
        high = place if heights[place] > heights[high] else high
        if direction <= 0 and heights[place] - heights[low] >= least:
            pivots.append(low)
            high = place
            direction = 1
        elif direction >= 0 and heights[high] - heights[place] >= least:
            pivots.append(high)
            low = place
            direction = -1
    pivots.append(high if direction > 0 else low)
    sizes = np.abs(np.diff(values[pivots]))
    swings = np.zeros(len(values))
    swings[pivots[1:-1]] = np.minimum(sizes[:-1], sizes[1:])
    return swings


def _main_curves(clip: Clip, channels: Ints, spans: Floats, swinging: Mask) -> Mask:
    """Return the widest curve of each property. Of a location, it is the widest that swings."""
    widest = {}
    is_location = clip.props[channels] == "location"
    for row in np.lexsort((spans, swinging & is_location)).tolist():
        channel = clip.channels[channels[row]]
        widest[channel.node, channel.prop] = row
    return np.isin(np.arange(len(channels)), list(widest.values()))


def _contact_ends(bound: Bound, sensitivities: Floats) -> Mask:
    """Return (channels, frames): the first and last frames of contacts, for their limbs."""
    ends = np.zeros((len(sensitivities), len(bound.clip.whole_frames)), bool)
    if bound.contacts is None:
        return ends
    moved = sensitivities > MOVED_SHARE * sensitivities.max(axis=1, keepdims=True)
    measured = max(len(np.unique(bound.body.owners)), 1)
    moved &= moved.sum(axis=1, keepdims=True) <= LIMB_SHARE * measured
    down = moved.astype(np.float32) @ bound.contacts.any(axis=0) > 0
    # A foot that rolls or shakes may seem to lift for a moment.
    width = max(round(SHORTEST_LIFT_SECONDS * bound.clip.fps), 1)
    down |= ndimage.binary_closing(down, np.ones((1, width), bool))
    ends[:, 1:-1] = down[:, 1:-1] & ~(down[:, :-2] & down[:, 2:])
    return ends


def limbs_of(clip: Clip, moving: Mask) -> Ints:
    """Return (channels,): the first node of each one's limb, a chain of bones that has no fork."""
    skeleton = clip.skeleton
    in_use = skeleton.moved_by[clip.nodes[moving]].any(axis=0) & (skeleton.parents >= 0)
    children = np.bincount(skeleton.parents[in_use], minlength=len(skeleton))
    limbs = np.arange(len(skeleton))
    for node, parent in enumerate(skeleton.parents.tolist()):
        if parent >= 0 and children[parent] == 1 and not skeleton.is_object[[node, parent]].any():
            limbs[node] = limbs[parent]
    return limbs[clip.nodes]


def gathered(landmarks: Landmarks, limbs: Ints, fps: float) -> Landmarks:
    """Move each extreme onto a contact or a larger extreme of its limb at the same moment."""
    reach = np.floor(SAME_MOMENT_SECONDS * fps + 1e-6)
    frames = landmarks.frames.copy()
    anchors: dict[tuple[int, float], float] = {}  # By limb and frame.
    for number in np.lexsort((-landmarks.sizes, landmarks.is_extreme)).tolist() if reach else ():
        limb, frame = int(limbs[landmarks.channels[number]]), float(frames[number])
        if landmarks.is_extreme[number] and (limb, frame) in anchors:
            frames[number] = anchors[limb, frame]
        else:
            for near in np.arange(frame - reach, frame + reach + 1).tolist():
                anchors.setdefault((limb, near), frame)
    return Landmarks(**vars(landmarks) | {"frames": frames})
