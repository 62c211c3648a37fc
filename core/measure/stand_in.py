"""Finds a quick model to fit against, for a character that only Blender can pose exactly.

It is the core's own kinematics where those answer to small errors as Blender does, and otherwise
a linear model. Neither is trusted: the result is measured on the true character afterwards.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..arrays import Floats, Ints, Mask, norms
from ..jobs import Job
from ..motion.clip import Clip, merge_times
from .allowance import Allowance
from .body import VERTEX, Body, make_body, rigid_bind
from .bound import Bound
from .character import Character, Evaluator
from .differences import linear_character
from .linear import MOST_LINEAR_CHANNELS
from .scope import discrete_channels
from .sensitivity import deviation_limits, measure_sensitivities, probe_samples, unit_steps
from .skin import Skin
from .unflip import unflipped_curves

# The core's kinematics will do if no point's move is off by more than this share of the largest.
LIKENESS = 0.2
FEW_NODES = 0.3  # A share of those that have points.
MOST_TARGETS = 2  # A follower that reads more limbs than this is taken to read all their nodes.
MOST_GAIN, GAIN_MARGIN = 50, 1.15  # A few probes seldom find the largest gain.
# A follower with a motion of its own is modelled in this many places, if that adds few points.
PLACES, MOST_PLACED_POINTS = 40, 2000
SPREAD_POINTS = 60  # Watched besides the outline, for moving least like any that are.
# A nudge is about as large as the errors will be, but at least this many times Blender's rounding.
LEAST_NUDGE = 50
TURN_RADIUS = 0.25  # Of the rig's size: how far from its joint a turn is taken to act.
PROPERTY_NUDGE = 0.02  # Of its range.
STILL = 1e-3  # A channel whose whole range is this share of its nudge is not worth a pose.


def kinematic_stand_in(
    bound: Bound, true: Character, changeable: Mask, followers: int, lenient: bool
) -> Job[Character | None]:
    """The `true` character as the core's kinematics pose it, or None if that is too unlike it.

    The last `followers` of its vertices belong to objects that are not its own skin. `lenient` says
    that a check will make good what the model misses, so that it may leave some things out.
    """
    clip, kinematic = bound.clip, replace(true, evaluate=None, size=bound.size)
    body = make_body(clip, kinematic, bound.shell)
    true_body, moving = replace(body, character=true), _nudges(bound) * changeable > 0
    errors = yield from _likely_errors(replace(bound, body=body), moving)
    source, nudged = yield from _probed(true_body, errors)
    own_source, own_nudged = yield from _probed(body, errors)
    modelled = norms(own_nudged - own_source)
    yield None
    moves = np.nan_to_num(nudged - source, copy=False)
    yield None
    first_follower = len(body.owners) - followers
    scale = modelled[: first_follower or None].max(axis=0)
    allowed = LIKENESS * np.maximum(scale, modelled) + bound.rounding
    # Only distances are compared, since a moving parent turns every error and changes none.
    distances = norms(moves)
    unlike = np.flatnonzero((np.abs(distances - modelled) > allowed).any(axis=1))
    following = (distances > bound.rounding).all(axis=1)
    following[:first_follower] = following[unlike] = False
    places = yield from _places(true_body, np.flatnonzero(following), bound.tolerance)
    if kinematic.skin and len(places[1]):
        everyone = np.ones(len(kinematic.skin.owners), bool)
        kinematic = replace(kinematic, skin=_edited(kinematic.skin, everyone, *places))
    if not len(unlike):
        return kinematic

    # A prop that has a motion of its own is carried by its node, only not always in one place.
    local, predicted = yield from _carried_from(body, true, errors, source, unlike)
    responds = distances[unlike] > LIKENESS * scale + bound.rounding
    misses = norms(predicted - moves[:, unlike]) - LIKENESS * norms(predicted)
    carried = ((misses <= LIKENESS * scale + bound.rounding) | ~responds).all(axis=1)
    carried &= body.kinds[unlike] == VERTEX
    # Any other follower, such as a camera that tracks a bone, tightens the nodes that it reads.
    left_out = ~carried & (unlike >= first_follower) & lenient
    share = len(set(body.owners[unlike[~carried & ~left_out]])) / len(set(body.owners))
    if share > (FEW_NODES if lenient and moving.sum() > MOST_LINEAR_CHANNELS else 0):
        return None
    if kinematic.skin is None:
        return kinematic
    kept = np.ones(len(body.owners), bool)
    kept[unlike[left_out | (carried & (unlike >= first_follower))]] = False
    points, probes = np.nonzero(responds & carried[:, None])
    added = local[:, points, probes].T, body.owners[unlike[points]]
    vertices = np.append(kept[body.kinds == VERTEX], np.ones(len(places[1]), bool))
    model = replace(kinematic, skin=_edited(kinematic.skin, vertices, *added))
    if not left_out.any():
        return model
    unmodelled = np.isin(np.arange(len(kept)), unlike[left_out])
    gains = yield from _gains(true_body, body.only(body.outline & kept), unmodelled, errors, bound)
    return replace(model, allowance=Allowance.even(1 / gains, clip.times))


def _gains(true: Body, model: Body, followers: Mask, errors: Floats, bound: Bound) -> Job[Floats]:
    """(nodes,): how many times farther the `followers` move than the nodes that they read.

    It is over 1 for each of those nodes. They are found by giving `errors` to one node at a time.
    """
    clip, true = true.clip, true.only(followers)
    skeleton, nudged = clip.skeleton, np.unique(clip.nodes[errors.any(axis=1)])
    samples = probe_samples(clip)[::2]
    moved = np.zeros((len(nudged), len(samples)))
    own = np.zeros((len(nudged), len(skeleton), len(samples)))
    for row, node in enumerate(nudged):
        alone = errors[:, ::2] * (clip.nodes == node)[:, None]
        moved[row] = np.nan_to_num((yield from _distances(true, samples, alone))).max(axis=0)
        own[row] = model.largest_per_node((yield from _distances(model, samples, alone)))
    responds = moved > bound.rounding
    read = np.isin(np.arange(len(skeleton)), nudged[responds.any(axis=1)])
    deepest = read & (skeleton.moved_by[read].sum(axis=0) == 1)
    if deepest.sum() <= MOST_TARGETS:  # The others only move it by carrying these.
        read = deepest
    read[1:] |= read[skeleton.parents[1:]]  # A bone's head is moved by its parent alone.
    theirs = own[:, read].max(axis=1, initial=0)
    ratios = (moved / np.maximum(theirs, bound.rounding))[responds & (theirs > 0)]
    return np.where(read, np.clip(ratios.max(initial=1), 1, MOST_GAIN) * GAIN_MARGIN, 1)


def _distances(body: Body, samples: Ints, errors: Floats) -> Job[Floats]:
    """(points, samples): how far these errors move them."""
    values, times = body.clip.values[:, samples], body.clip.times[samples]
    points = yield from body.points(np.hstack([values, values + errors]), np.tile(times, 2))
    return norms(np.subtract(*np.split(points, 2, axis=2)))


def _carried_from(
    body: Body, true: Character, errors: Floats, source: Floats, points: Ints
) -> Job[tuple[Floats, Floats]]:
    """Some `points`, each (3, points, probes): where they are in the space of their nodes, and how
    far the `errors` would move them if those nodes carried them from there."""
    assert true.evaluate is not None
    clip, nodes = body.clip, body.owners[points]
    local, moves = np.zeros((2, 3, len(points), errors.shape[1]))
    for column, sample in enumerate(probe_samples(clip)):
        values = clip.values[:, [sample]] + np.outer(errors[:, column], [0, 1])
        before, after = true.evaluate(values, clip.times[[sample, sample]])[0].transpose(3, 1, 0, 2)
        inside = _inside(before, nodes, source[:, points, column].T)
        change = (after - before)[nodes]
        local[..., column] = inside.T
        moves[..., column] = np.einsum("nij,nj->in", change[..., :3], inside) + change[..., 3].T
        yield None
    return local, moves


def _places(true: Body, points: Ints, tolerance: float) -> Job[tuple[Floats, Ints]]:
    """For those `points` that wander in the space of their nodes: where they get to (places, 3),
    and those nodes. A fit that knew one place alone would let the node turn about it."""
    clip, nodes, evaluate = true.clip, true.owners[points], true.character.evaluate
    assert evaluate is not None
    count = min(PLACES, MOST_PLACED_POINTS // len(points)) if len(points) else 0
    samples = probe_samples(clip, count)
    local, reach = np.zeros((len(samples), len(points), 3)), np.zeros(len(points))
    for row, sample in enumerate(samples):
        values, times = clip.values[:, [sample]], clip.times[[sample]]
        where = yield from true.points(values, times)
        world = evaluate(values, times)[0][..., 0].transpose(1, 0, 2)
        local[row] = _inside(world, nodes, where[:, points, 0].T)
        gone = np.einsum("nij,nj->in", world[nodes, :, :3], local[row] - local[0])
        reach = np.maximum(reach, norms(gone))
        yield None
    wanders = reach > tolerance
    return local[:, wanders].reshape(-1, 3), np.tile(nodes[wanders], len(samples))


def _inside(world: Floats, nodes: Ints, points: Floats) -> Floats:
    """The points (points, 3) in the space of their nodes, whose matrices are (nodes, 3, 4)."""
    offsets = np.nan_to_num(points - world[nodes, :, 3])
    return np.einsum("nij,nj->ni", np.linalg.pinv(world[:, :, :3])[nodes], offsets)


def _edited(skin: Skin, kept: Mask, local: Floats, owners: Ints) -> Skin | None:
    """With only the `kept` vertices, and with more points that each move with one node."""
    rows = np.flatnonzero(kept)
    if not len(rows) + len(owners):
        return None
    bind = sparse.vstack([skin.bind[rows], rigid_bind(local, owners, skin.bind.shape[1] // 4)])
    morphs = skin.morphs
    if morphs is not None:
        none = sparse.csr_array((len(owners), morphs.bind.shape[1]))
        morphs = replace(morphs, bind=sparse.csr_array(sparse.vstack([morphs.bind[rows], none])))
    return Skin(sparse.csr_array(bind), np.append(skin.owners[rows], owners), skin.deformed, morphs)


def linear_stand_in(
    bound: Bound, changeable: Mask, may_unflip: Mask, correctable: bool
) -> Job[tuple[Clip, Character]]:
    """The clip and the character to compress in place of the bound's own."""
    clip, nudges = bound.clip, _nudges(bound) * changeable
    source, nudged = yield from _probed(bound.body, nudges[:, None] * _signs(clip))
    watched = yield from _spread(np.nan_to_num(nudged - source), bound.body.outline)
    # A linear model holds near its own values alone, so flips are taken out before it is made.
    curves = yield from unflipped_curves(bound, may_unflip)
    clip = replace(clip.with_curves(tuple(curves)), keeps_flips=True)
    bound = replace(bound, body=replace(bound.body, clip=clip))
    return clip, (yield from linear_character(bound, nudges, watched, correctable))


def nodes_moved_by(bound: Bound, channels: Mask) -> Job[Mask]:
    """(nodes,): those whose points the channels move, through parents or in any other way."""
    clip, body = bound.clip, bound.body
    moved = clip.skeleton.moved_by[:, clip.nodes[channels]].any(axis=1)
    if channels.all():
        return np.ones_like(moved)
    if body.character.evaluate is None and (clip.slots[channels] >= 0).all():
        # A vertex may belong to one node and yet be weighted to the next.
        columns = np.repeat(moved, 4).astype(float)
        weighted = abs(body.bind[:, : len(columns)]) @ columns > 0
        moved[body.owners[weighted]] = True
        return moved
    source, nudged = yield from _probed(body, (_nudges(bound) * channels)[:, None] * _signs(clip))
    distances = body.largest_per_node(np.nan_to_num(norms(nudged - source)))
    return moved | (distances.max(axis=1) > bound.rounding)


def _nudges(bound: Bound) -> Floats:
    """(channels,): 0 for those that stand still or only switch."""
    clip = bound.clip
    length = max(bound.tolerance, LEAST_NUDGE * bound.rounding)
    nudges = unit_steps(
        bound, length, min(length / (TURN_RADIUS * bound.size), 0.02), PROPERTY_NUDGE
    )
    moving = np.ptp(clip.values, axis=1) > STILL * nudges
    return nudges * (moving & ~discrete_channels(clip))


def _likely_errors(bound: Bound, moving: Mask) -> Job[Floats]:
    """(channels, probes): as large as a fit to this bound's model might leave, with any sign."""
    clip = bound.clip
    sensitivities = np.zeros((len(moving), len(clip.skeleton)))
    sensitivities[moving] = yield from measure_sensitivities(bound, np.flatnonzero(moving))
    reach = np.maximum(sensitivities.max(axis=1), 1e-30)
    sizes = np.minimum(bound.tolerance / reach, deviation_limits(bound, sensitivities)) * moving
    return sizes[:, None] * _signs(clip)


def _signs(clip: Clip) -> Ints:
    return np.random.default_rng(0).choice([-1, 1], (len(clip.channels), len(probe_samples(clip))))


def _probed(body: Body, errors: Floats) -> Job[tuple[Floats, Floats]]:
    """The points (3, points, probes), without these errors and with them."""
    probes = probe_samples(body.clip)
    points = np.empty((2, 3, len(body.owners), len(probes)))
    for column, sample in enumerate(probes):
        values = body.clip.values[:, [sample]] + np.outer(errors[:, column], [0, 1])
        both = yield from body.points(values, body.clip.times[[sample, sample]])
        points[..., column] = both.transpose(2, 0, 1)
        yield None
    return points[0], points[1]


def _spread(moves: Floats, chosen: Mask) -> Job[Mask]:
    """`chosen`, and points whose `moves` differ most from each other: farthest-point sampling."""
    features = moves.transpose(1, 0, 2).reshape(len(chosen), -1).astype(np.float32)
    chosen, distances = chosen.copy(), (features**2).sum(axis=1)
    for _ in range(SPREAD_POINTS):
        farthest = distances.argmax()
        chosen[farthest] = True
        distances = np.minimum(distances, ((features - features[farthest]) ** 2).sum(axis=1))
        yield None
    return chosen


def remembering(evaluate: Evaluator, clip: Clip, most_bytes: int) -> Evaluator:
    """Keeps the source's pose and the latest other one at each time, while there is room."""
    times = merge_times(clip.times, clip.whole_frames[:-1] + 0.5)
    sources = dict(zip(times.tolist(), map(_as_stored, clip.at(times).T), strict=True))
    kept: dict[tuple[float, bool], tuple[bytes, Floats, Floats]] = {}

    def pose(values: Floats, time: float) -> tuple[Floats, Floats]:
        stored = _as_stored(values)
        key = time, stored == sources.get(time)
        if key in kept and kept[key][0] == stored:
            return kept[key][1:]
        world, vertices = evaluate(values[:, None], np.array([time]))
        vertices = vertices.astype(np.float32)  # As Blender has them.
        if key in kept or (len(kept) + 1) * (world.nbytes + vertices.nbytes) <= most_bytes:
            kept[key] = stored, world, vertices
        return world, vertices

    def remembered(values: Floats, times: Floats) -> tuple[Floats, Floats]:
        worlds, vertices = zip(*map(pose, values.T, times.tolist()), strict=True)
        return np.concatenate(worlds, axis=-1), np.concatenate(vertices, axis=-1)

    return remembered


def _as_stored(values: Floats) -> bytes:
    return values.astype(np.float32).tobytes()
