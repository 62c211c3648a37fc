"""The promise for one clip: how far each point may move, and when."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

import numpy as np

from ..arrays import Floats, Ints, Mask, norms
from ..errors import KinepackError
from ..jobs import Job
from ..lengths import Length
from ..motion.clip import Clip, nearest
from ..motion.stored import Stored
from ..settings import Settings
from .body import SHELL, TAIL, VERTEX, Body, make_body, rig_size
from .character import Character
from .contacts import planted

CONTACT_SHARE = 0.25
# A relative tolerance is cut to this share of the largest movement, so slight motion survives.
MOTION_SHARE = 0.1
# Blender poses in 32-bit floats. Along a limb, two poses differ by up to about this many of
# their smallest steps from rounding alone.
ROUNDING_STEPS = 3
# 32-bit arithmetic is used in the core while the scene is no more tolerances across than this.
SINGLE_PRECISION_SPAN = 20_000
PLAUSIBLE_METRES = (0.1, 6)  # For whatever was captured: a rat to a giraffe.
POINT_SAMPLES_AT_ONCE = 400_000


@dataclass(frozen=True, eq=False)
class Bound:
    """All lengths are in the clip's units, in world space."""

    body: Body
    size: float
    shell: float
    tolerance: float
    node_tolerances: Floats  # (nodes,)
    contacts: Mask | None  # (3, nodes, whole frames): for SHELL, TAIL and VERTEX points
    rounding: float  # What Blender's own arithmetic may add.
    dtype: type[np.floating]
    notes: tuple[str, ...]
    # Where some keys stay as an earlier fit stored them, `clip` has those keys, and errors count
    # from this other clip. Use `original`, which is right in either case.
    reference: Clip | None = None
    # For each channel, the stretches of frames (stretches, 2) in which its keys may change.
    free: tuple[Floats, ...] | None = None

    @property
    def clip(self) -> Clip:
        return self.body.clip

    @property
    def original(self) -> Clip:
        """The motion that errors are measured from."""
        return self.reference or self.clip

    def starting_from(self, stored: Stored | None) -> "Bound":
        """The same promise, for a fit that must leave some keys as they are stored."""
        if stored is None:
            return self
        body = replace(self.body, clip=stored.around(self.clip))
        return replace(self, body=body, reference=self.clip, free=stored.free)

    def limits(self, body: Body, times: Floats, between: Mask | None = None) -> Floats:
        """(points, samples): the distance allowed, which is doubled `between` frames."""
        return self.node_limits(body.kinds, body.owners, times, between)

    def node_limits(self, kinds: Ints, nodes: Ints, times: Floats, between: Mask | None) -> Floats:
        """The same, for any points of these kinds on these nodes."""
        limits = np.repeat(self.node_tolerances[nodes, None], len(times), axis=1)
        if self.body.character.allowance is not None:
            limits *= self.body.character.allowance.local_at(times)[nodes]
        between = np.zeros(len(times), bool) if between is None else between
        if self.contacts is not None:
            frames = nearest(self.clip.whole_frames, times)
            limits[self.contacts[:, :, frames][kinds, nodes] & ~between] *= CONTACT_SHARE
        limits[:, between] *= 2
        return np.maximum(limits - self.rounding, limits / 20).astype(self.dtype)


@dataclass(frozen=True, eq=False)
class Survey:
    """What one playback of the source tells, whatever the tolerance. Lengths as in `Bound`."""

    body: Body
    size: float
    shell: float
    travel: float  # The farthest that any point moves,
    reach: float  # and that any gets from the origin.
    contacts: Mask | None


def make_bound(clip: Clip, settings: Settings, character: Character) -> Job[Bound]:
    return bound_from((yield from survey_clip(clip, settings, character)), settings)


def survey_clip(clip: Clip, settings: Settings, character: Character) -> Job[Survey]:
    size = rig_size(clip, character)
    shell = settings.shell_length.in_units(size, clip.metres_per_unit)
    yield None
    shells = _by_node(settings.shell_length, clip, character, size)
    body = make_body(clip, character, shells)
    yield None
    if body.clustered_skin:
        yield from body.clustered_skin.prepare_clusters()
    joints, sites, travel, reach = yield from _follow_joints(body)
    # Feet belong to the character with the most joints, and not to a larger prop or a camera.
    walker = size if character.sizes is None else float(np.median(character.sizes[sites[1]]))
    contacts = _contacts(clip, joints, sites, walker) if settings.contacts else None
    return Survey(body, size, shell, travel, reach, contacts)


def bound_from(survey: Survey, settings: Settings) -> Bound:
    body, size, travel, reach = survey.body, survey.size, survey.travel, survey.reach
    clip, character, unit = body.clip, body.character, body.clip.metres_per_unit
    tolerance = settings.tolerance_length.in_units(size, unit)

    notes = []
    if settings.tolerance_length.relative and 1e-6 * reach < MOTION_SHARE * travel < tolerance:
        tolerance = MOTION_SHARE * travel
        notes.append(
            f"The motion is slight, so the tolerance was tightened to {Length(tolerance * unit)}"
        )
    node_tolerances = _by_node(settings.tolerance_length, clip, character, size)
    node_tolerances = np.minimum(node_tolerances, tolerance)
    own = [([node], length) for node, length in character.tolerances.items()]
    own += [(named_nodes(clip, pattern), length) for pattern, length in settings.bone_lengths]
    for nodes, length in own:
        node_tolerances[nodes] = _by_node(length, clip, character, size)[nodes]
    if character.allowance is not None:
        node_tolerances *= character.allowance.nodes

    step = float(np.spacing(np.float32(reach)))
    if ROUNDING_STEPS * step > 0.1 * node_tolerances.min():
        notes.append(
            f"At {reach * unit:.4g} m from the origin, 32-bit floats move in steps of "
            f"{Length(step * unit)}; Blender cannot hold a tolerance under about "
            f"{Length(ROUNDING_STEPS * step * unit)} there"
        )
    notes += scale_hint(clip, settings)

    dtype = np.float32 if reach < SINGLE_PRECISION_SPAN * node_tolerances.min() else np.float64
    rounding = ROUNDING_STEPS * step
    return Bound(
        body,
        size,
        survey.shell,
        tolerance,
        node_tolerances,
        survey.contacts,
        rounding,
        dtype,
        tuple(notes),
    )


def _by_node(length: Length, clip: Clip, character: Character, size: float) -> Floats:
    """Return (nodes,), in the clip's units. A share is one of the node's own character."""
    lengths = np.full(len(clip.skeleton), length.in_units(size, clip.metres_per_unit))
    if length.relative and character.sizes is not None:
        lengths *= character.sizes / size
    return lengths


def scale_hint(clip: Clip, settings: Settings) -> list[str]:
    """For a capture, whose file does not say what its unit is."""
    if settings.tolerance_length.relative or clip.skeleton.up != "Y":
        return []
    metres = rig_size(clip, Character()) * clip.metres_per_unit
    if PLAUSIBLE_METRES[0] < metres < PLAUSIBLE_METRES[1]:
        return []
    advice = "set --scale"
    if clip.unit_is_stored:
        advice = "compress the original capture again, with its true scale"
    return [f"The rig is {metres:.3g} m tall; if it should not be, {advice}"]


def matching(names: Sequence[str], pattern: str) -> list[int]:
    """Where this very name is, or else the names that match it as a wildcard pattern."""
    exact = [node for node, name in enumerate(names) if name == pattern]
    return exact or [node for node, name in enumerate(names) if fnmatchcase(name, pattern)]


def named_nodes(clip: Clip, pattern: str) -> list[int]:
    nodes = matching(clip.skeleton.names, pattern)
    if not nodes:
        raise KinepackError(f'{clip.name}: no bone matches "{pattern}"')
    return nodes


def _follow_joints(body: Body) -> Job[tuple[Floats, Ints, float, float]]:
    """Play the source once.

    Returns the heads and tails (3, joints, whole frames), the kind and node of each (2, joints),
    the farthest that any point travels, and the farthest that any gets from the origin.
    """
    clip = body.clip
    outline = body.only(body.outline)
    frames = clip.whole_frames
    shells, tails = (np.flatnonzero(outline.kinds == kind) for kind in (SHELL, TAIL))
    ends_a = np.concatenate([shells[0::6], tails])
    ends_b = np.concatenate([shells[3::6], tails])
    joints = []
    first = None
    travel = 0.0
    reach = 0.0
    dtype = np.float64 if body.character.evaluate else np.float32  # As exact as Blender's poses.
    step = max(POINT_SAMPLES_AT_ONCE // len(outline.owners), 16)
    for start in range(0, len(frames), step):
        times = frames[start : start + step]
        points = yield from outline.points(clip.at(times).astype(dtype), times)
        first = points[:, :, :1] if first is None else first
        travel = max(travel, float(norms(points - first).max()))
        reach = max(reach, float(np.abs(points).max()))
        joints.append(((points[:, ends_a] + points[:, ends_b]) / 2).astype(np.float32))
        yield None
    sites = np.stack([outline.kinds[ends_a], outline.owners[ends_a]])
    return np.concatenate(joints, axis=2), sites, travel, reach


def _contacts(clip: Clip, joints: Floats, sites: Ints, size: float) -> Mask | None:
    skeleton, (kinds, nodes) = clip.skeleton, sites
    if skeleton.is_object[nodes].all():
        return None
    is_leaf = ~np.isin(np.arange(len(skeleton)), skeleton.parents)
    ends = (is_leaf | np.isin(np.arange(len(skeleton)), skeleton.parents[is_leaf]))[nodes]
    contacts = np.zeros((3, len(skeleton), joints.shape[2]), bool)
    # A root bone that lies on the floor beneath the character is not standing on it.
    limbs = skeleton.moved_by.sum(axis=0)[nodes] <= max(len(skeleton) * 0.6, 3)
    if not limbs.any():
        return None
    up = "XYZ".index(skeleton.up)
    contacts[kinds[limbs], nodes[limbs]] = planted(
        joints[:, limbs], ends[limbs], clip.fps, size, up
    )
    contacts[VERTEX] = contacts[SHELL]
    return contacts
