"""How the measured points answer to the channels."""

import numpy as np

from ..arrays import Floats, Ints, Mask, norms
from ..jobs import Job
from ..motion.clip import Clip
from ..motion.skeleton import POSE_SIZE, POSE_SLOTS
from .body import Body
from .bound import POINT_SAMPLES_AT_ONCE, Bound

PROBES = 5  # Poses on which each channel is nudged. An outside evaluator pays for every one.
NUDGE = 0.004  # Radians, or a share of the rig's size: small, yet far above 32-bit rounding.
LOCATION_DEVIATION = 2  # Tolerances. A location may go past one to make up for its parents.


def measure_sensitivities(bound: Bound, channels: Ints) -> Job[Floats]:
    """(channels, nodes): the most that a unit of each channel moves each node's points."""
    body, clip = bound.body, bound.clip
    # A property that only Blender can play may move inner vertices alone.
    if body.character.evaluate is None or (clip.slots[channels] >= 0).all():
        body = body.only(body.outline)
    probes = probe_samples(clip)
    times, values = clip.times[probes], clip.values[:, probes]
    source = yield from body.points(values, times)
    sensitivities = np.zeros((len(channels), len(clip.skeleton)))
    spans = np.ptp(clip.values[channels], axis=1)
    nudges = unit_steps(bound, NUDGE * bound.size, NUDGE, 5 * NUDGE)[channels]
    # Nudge toward the middle of the channel's range, since a property may be clamped at its ends.
    middles = (clip.values[channels].max(axis=1) - spans / 2)[:, None]
    signed = np.where(values[channels] > middles, -1, 1) * nudges[:, None]

    step = max(POINT_SAMPLES_AT_ONCE // source[0].size, 1)
    for start in range(0, len(channels), step):
        rows = np.arange(start, min(start + step, len(channels)))
        nudged = np.repeat(values[:, None], len(rows), axis=1)
        nudged[channels[rows], rows - start] += signed[rows]
        points = yield from body.points(nudged.reshape(len(values), -1), np.tile(times, len(rows)))
        moved = norms(points.reshape(3, -1, len(rows), len(times)) - source[:, :, None]).max(axis=2)
        sensitivities[rows] = body.largest_per_node(moved).T / nudges[rows, None]
    return sensitivities


def probe_samples(clip: Clip, count: int = PROBES) -> Ints:
    return np.unique(np.linspace(0, len(clip.times) - 1, count).round().astype(np.int64))


def unit_steps(bound: Bound, length: float, angle: float, share: float) -> Floats:
    """(channels,): a step of this length in world space, this angle, or this share of its range."""
    clip = bound.clip
    spans = np.ptp(clip.values, axis=1)
    steps = np.where(clip.slots < 0, share * np.where(spans > 0, spans, 1), angle)
    steps[clip.props == "location"] = length / _parent_scales(bound, np.arange(len(steps)))
    return steps


def _parent_scales(bound: Bound, channels: Ints) -> Floats:
    """About how long, in world space, a unit is of each location among `channels`."""
    clip = bound.clip
    nodes = clip.nodes[channels][clip.props[channels] == "location"]
    skeleton = clip.skeleton
    scales = np.linalg.norm(skeleton.world_rest[:, :3, :3], axis=1).mean(axis=1)
    for node in np.flatnonzero(skeleton.is_object):
        below = skeleton.moved_by[:, node] & (np.arange(len(skeleton)) != node)
        scales[below] *= np.abs(skeleton.pose[node, 7:]).mean() or 1
    return np.maximum(scales[nodes], 1e-9)


def rigid_channels(body: Body, channels: Ints) -> Mask:
    """Which of `channels` have a Jacobian: locations and rotations, in the core's kinematics."""
    slots = body.clip.slots[channels]
    return (slots >= 0) & (slots % POSE_SIZE < POSE_SLOTS["scale"]) & body.kinematic


def deviation_limits(bound: Bound, sensitivities: Floats) -> Floats:
    """(channels,): how far each channel may leave its source, whatever the pose does.

    Channels can cancel each other and move no point, but animators see that in the Graph Editor.
    A rotation may be off by what takes its own shell to the tolerance. A property that moves
    nothing is held to the same share of its range as the tolerance is of the rig.
    """
    clip = bound.clip
    tolerances = bound.node_tolerances[clip.nodes]
    max_deviations = tolerances / bound.shell
    in_quaternion = np.array(clip.skeleton.rotation_modes)[clip.nodes] == "QUATERNION"
    max_deviations[in_quaternion & (clip.props == "rotation")] /= 2
    locations = clip.props == "location"
    scales = _parent_scales(bound, np.flatnonzero(locations))
    max_deviations[locations] = LOCATION_DEVIATION * tolerances[locations] / scales
    other = clip.slots < 0
    spans, reach = np.ptp(clip.values[other], axis=1), sensitivities[other].max(axis=1, initial=0)
    by_effect = np.minimum(tolerances[other] / np.where(reach > 0, reach, np.inf), spans / 20)
    max_deviations[other] = np.maximum(spans * tolerances[other] / bound.size, by_effect)
    return np.maximum(max_deviations, 1e-6 * np.abs(clip.values).max(axis=1) + 1e-12)
