"""Runs the steps of a clean-up in order, and measures what each one did."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Mask
from ..compare.files import play
from ..errors import KinepackError
from ..jobs import Job, part
from ..kpk.foot_cleanup import eased
from ..measure.bound import matching
from ..measure.character import Character
from ..measure.scope import changeable_channels, discrete_channels, exact_channels
from ..motion import stretches
from ..motion.clip import Clip, nearest
from ..motion.curve import ON_KEY
from ..motion.flips import without_flips
from ..motion.loops import SAME, seam_signs
from ..notes import Notes
from ..quality import signals
from ..quality.glitches import Glitch, find_glitches, sign_flips
from ..quality.limbs import Limbs, find_limbs, foot_slide
from ..quality.sampled import SampledMotion
from ..settings import Settings
from .denoising import denoised, denoised_property
from .feet import EASE_SECONDS
from .groups import UNCHANGED, channel_groups
from .mending import Mender
from .planting import Planter
from .report import Change, CleanupReport, MendedGlitch, describe_mended, distances_mm
from .splice import spliced
from .steps import CleanupSteps as CleanupSteps

MAX_ATTEMPTS = 8  # At mending. A glitch can hide a smaller one, or need more frames than it seems.
NAMED_CURVES = 3
CAPTURED = 0.5  # A curve with keys on fewer of its frames than this was made by hand.
_QUOTED_NAME = re.compile(r'\["((?:[^"\\]|\\.)*)"\]')


@dataclass(frozen=True, eq=False)
class Cleaned:
    clip: Clip
    report: CleanupReport
    changed_channels: set[int]
    holds: Mapping[int, Floats]  # The stretches in which the channels of IK controls are held flat.


def clean(
    clip: Clip,
    character: Character,
    steps: CleanupSteps,
    capture: Clip | None = None,
    edits: Mapping[int, Floats] | None = None,
) -> Job[Cleaned]:
    """Clean a clip. The result has the source's keys wherever nothing changed.

    `capture` has the same channels, as they were before any clean-up. A foot that the user frees
    gets that motion back. `edits` has each channel's stretches of keys that the user has set. Those
    have no noise.
    """
    notes = Notes(clip.warnings)
    played = yield from part(play(clip, character), 0, 0.2)
    source = SampledMotion.of(played, character.evaluate)
    limbs = yield from find_limbs(source, character)
    aimed = _aimed_channels(clip, steps)
    editable = aimed & _editable_channels(clip)
    _note_what_stays(clip, aimed & ~editable, steps, notes)
    listed = [
        glitch for glitch in find_glitches(source) if _is_aimed_at(glitch, source, aimed, steps)
    ]
    chosen = _chosen(clip, listed, steps) if steps.glitches else []
    unflipped = _without_sign_flips(source, editable, chosen)
    work = _Cleaner(source, unflipped, aimed, editable, steps, notes)
    moved: dict[str, Floats] = {}  # (points, frames) for each step, in millimetres

    def measured(name: str, step: Job[None], start: float, end: float) -> Job[None]:
        before = work.motion
        yield from part(step, start, end)
        moved[name] = np.maximum(moved.get(name, 0), distances_mm(before, work.motion))

    if steps.glitches:
        yield from measured("glitches", work.mend(chosen), 0.2, 0.4)
    if steps.denoise:
        yield from measured("noise", work.denoise(edits or {}), 0.4, 0.6)
    if steps.feet:
        yield from measured("feet", work.hold_feet(limbs, capture), 0.6, 0.8)
    if steps.glitches and not steps.chooses and (steps.denoise or steps.feet):
        # A small pop can stand out once the noise around it is gone, and mending may move a foot.
        unmended = work.motion
        yield from measured("glitches", work.mend([]), 0.8, 0.85)
        if steps.feet and work.motion is not unmended:
            yield from measured("feet", work.hold_feet(limbs, capture), 0.85, 0.9)

    notes.extend(work.feet_notes)
    result = work.result()
    motion = replace(work.motion, played=replace(work.motion.played, clip=result))
    left = find_glitches(motion)
    if steps.glitches and (stay := work.meant(left, chosen)):
        frames = ", ".join(str(glitch.frame) for glitch in stay[:12])
        notes.add(f"Could not mend the glitches on these frames: {frames}")
    mended = [each for each, glitch in work.mended if not _near(glitch, left, same_bone=True)]
    pairs = enumerate(zip(clip.as_curves(), result.as_curves(), strict=True))
    changed = {row for row, (old, new) in pairs if not new.same_keys(old)}
    change = Change.of(distances_mm(source, motion), source)
    if change is None and (count := (clip.slots[list(changed)] < 0).sum()):
        notes.add(f"Curves that were smoothed, and whose effect is not measured: {count:,}")
    yield 0.95
    report = CleanupReport(
        name=clip.name,
        frames=len(clip.whole_frames),
        change=change,
        steps={name: Change.of(distances, source) for name, distances in moved.items()},
        mended=sorted(mended, key=lambda glitch: glitch.frame),
        glitches_left=left,
        foot_slide_mm_s={"source": foot_slide(limbs, source), "result": foot_slide(limbs, motion)},
        noise_mm={"source": signals.noise_mm(source), "result": signals.noise_mm(motion)},
        notes=tuple(notes),
    )
    return Cleaned(result, report, changed, work.holds)


def names_in(paths: Iterable[str]) -> list[str]:
    """List the bones, shape keys and custom properties that these data paths name."""
    quoted = (name for path in paths for name in _QUOTED_NAME.findall(path))
    return list(dict.fromkeys(re.sub(r"\\(.)", r"\1", name) for name in quoted))


class _Cleaner:
    """Holds the motion on its whole frames, as the steps so far have left it."""

    def __init__(
        self,
        source: SampledMotion,
        clip: Clip,
        aimed: Mask,
        editable: Mask,
        steps: CleanupSteps,
        notes: Notes,
    ) -> None:
        frames = clip.whole_frames
        self._clip = clip
        self._source_values = clip.at(frames)
        self._aimed = aimed
        self._editable = editable
        self._groups = channel_groups(clip, editable)
        self._steps = steps
        self._notes = notes
        self._in_range = (frames >= steps.span[0]) & (frames <= steps.span[1])
        sampled = replace(clip, times=frames, values=self._source_values, curves=None)
        self.motion = replace(source, played=replace(source.played, clip=sampled))
        self.mended: list[tuple[MendedGlitch, Glitch]] = []
        self.holds: dict[int, Floats] = {}
        self.feet_notes = Notes()
        if not self._in_range.any():
            notes.add(
                f"The frame range lies outside the clip's frames, {frames[0]:g} to {frames[-1]:g}"
            )

    def meant(self, listed: list[Glitch], chosen: Iterable[Glitch]) -> list[Glitch]:
        """Pick the glitches that the user wants mended."""
        return [
            glitch
            for glitch in listed
            if _is_aimed_at(glitch, self.motion, self._aimed, self._steps)
            and (not self._steps.chooses or _near(glitch, chosen))
        ]

    def mend(self, glitches: list[Glitch]) -> Job[None]:
        before = self.motion
        tried: dict[Glitch, list[int]] = {glitch: [] for glitch in glitches}  # With changed frames.
        for attempt in range(MAX_ATTEMPTS):
            listed = find_glitches(self.motion)
            pending = self.meant(listed, tried)
            if not pending:
                break
            values = self.motion.clip.values.copy()
            mender = Mender(self.motion, self._groups, self.motion.is_kinematic, attempt)
            while listed:
                fault = mender.with_way_back(listed[0], listed)
                listed = [glitch for glitch in listed if glitch not in fault]
                if any(glitch in pending for glitch in fault):
                    first, last = self._steps.span
                    changed = [frame for frame in mender.mend(fault) if first <= frame <= last]
                    for glitch in fault:
                        same = (old for old in tried if _near(glitch, [old]))
                        known = glitch if glitch in tried else next(same, glitch)
                        tried[known] = [*tried.get(known, ()), *changed]
                    yield None
            mender.write(values)
            yield from self._adopt(values)
        self.mended += zip(describe_mended(tried, before, self.motion), tried, strict=True)

    def denoise(self, edits: Mapping[int, Floats]) -> Job[None]:
        clip, strength = self.motion.clip, self._steps.strength
        if len(clip.times) < signals.FEWEST_FRAMES:
            self._notes.add(f"No denoising: it takes at least {signals.FEWEST_FRAMES} frames")
            return
        values, freedom = clip.values.copy(), self._freedom()
        captured = self._captured_channels()

        def shares(rows: Iterable[int]) -> Floats:
            edited = stretches.union(*(edits.get(row, stretches.NEVER) for row in rows))
            return freedom * ~stretches.covers(edited, clip.times)

        for number, group in enumerate(self._groups):
            if captured[group.rows].any():
                group.blend(
                    values, denoised(group.path(values), clip.fps, strength), shares(group.rows)
                )
            yield 0.5 * number / len(self._groups)
        for row in np.flatnonzero(captured & (clip.slots < 0)).tolist():
            change = denoised_property(values[row], clip.fps, strength) - values[row]
            values[row] += shares([row]) * change * (np.abs(change) > UNCHANGED)
            yield None
        yield from part(self._adopt(values), 0.5, 1)

    def hold_feet(self, limbs: Limbs | None, capture: Clip | None) -> Job[None]:
        steps = self._steps
        if limbs is None and steps.only_last_mark:
            raise KinepackError(
                f'bone "{steps.marks[-1].bone}" moves no foot or hand in this action'
            )
        if limbs is None:
            self._notes.add("No feet were held: nothing is planted")
            return
        self.feet_notes = Notes()  # Only those of the last time are still true.
        planter = Planter(self.motion, limbs, self._groups, self._freedom(), steps, self.feet_notes)
        if steps.frees_a_foot:
            yield from planter.free(steps.marks[-1], capture or self.motion.clip)
        else:
            yield from planter.plant()
        self.motion = planter.motion
        self.holds = planter.holds
        yield from self._adopt(self.motion.clip.values)

    def result(self) -> Clip:
        clip, sampled = self._clip, self.motion.clip
        if clip.curves is None and np.array_equal(clip.times, sampled.times):
            return sampled
        pairs = list(zip(clip.as_curves(), self._source_values, sampled.values, strict=True))
        curves = tuple(spliced(curve, sampled.times, old, new) for curve, old, new in pairs)
        if any(
            _between_frames(after.times) < _between_frames(before.times)
            for before, after in zip(clip.as_curves(), curves, strict=True)
        ):
            self._notes.add("Where it changed, keys between frames gave way to keys on frames")
        return clip.with_curves(curves)

    def _captured_channels(self) -> Mask:
        """(channels,): those that may be denoised.

        A whole scene is cleaned at once, so a camera or a face that was keyed by hand is spared.
        """
        clip = self._clip
        keys = np.array([len(curve) for curve in clip.as_curves()])
        by_hand = clip.skeleton.is_object[clip.nodes] & (keys < CAPTURED * len(clip.whole_frames))
        spared = self._editable & by_hand & (np.ptp(clip.values, axis=1) > SAME)
        if spared.any():
            self._notes.add(f"Curves with too few keys to have noise were left: {spared.sum():,}")
        return self._editable & ~by_hand

    def _freedom(self) -> Floats:
        """(frames,): 1, but falling to 0 at the frame range's ends, and at those of a cycle."""
        clip = self.motion.clip
        first, last = self._steps.span
        first = first - 1 if first > clip.times[0] else -np.inf
        last = last + 1 if last < clip.times[-1] else np.inf
        if seam_signs(clip, clip.values[:, [0, -1]]) is not None and (clip.slots >= 0).any():
            first, last = max(first, clip.times[0]), min(last, clip.times[-1])
        from_ends = np.minimum(clip.times - first, last - clip.times)
        return eased(from_ends / max(min(EASE_SECONDS * clip.fps, (last - first) / 4), 2))

    def _adopt(self, values: Floats) -> Job[None]:
        values = np.where(self._in_range, values, self._source_values)
        self.motion = yield from self.motion.with_values(values)


def _between_frames(times: Floats) -> int:
    return int((np.abs(times - np.rint(times)) > ON_KEY).sum())


def _near(glitch: Glitch, others: Iterable[Glitch], same_bone: bool = False) -> bool:
    """Whether its frames touch those of any of the others."""
    return any(
        glitch.span[0] <= other.span[1] + 1 and other.span[0] <= glitch.span[1] + 1
        for other in others
        if not same_bone or other.bone == glitch.bone
    )


def _chosen(clip: Clip, listed: list[Glitch], steps: CleanupSteps) -> list[Glitch]:
    own = [glitch for glitch in listed if steps.bone in (None, glitch.bone)]
    whose = "" if steps.bone is None else f' of bone "{steps.bone}"'
    if steps.frames is None:
        if steps.chooses and not own:
            raise KinepackError(f"{clip.name}: there is no glitch{whose}")
        return own
    chosen = []
    for frame in steps.frames:
        found = [glitch for glitch in own if glitch.span[0] <= frame <= glitch.span[1]]
        if not found:
            nearby = sorted(own, key=lambda glitch: abs(glitch.frame - frame))
            hint = f" (the nearest is on frame {nearby[0].frame})" if nearby else ""
            raise KinepackError(f"{clip.name}: there is no glitch{whose} on frame {frame}{hint}")
        chosen += [glitch for glitch in found if glitch not in chosen]
    return chosen


def _aimed_channels(clip: Clip, steps: CleanupSteps) -> Mask:
    """(channels,): those of the bones, objects and shape keys that the user chose."""
    if steps.only_bones is None:
        return np.ones(len(clip.channels), bool)
    owners = [[clip.skeleton.names[c.node], *names_in([c.prop])] for c in clip.channels]
    names = list(dict.fromkeys([*clip.skeleton.names, *names_in(clip.props.tolist())]))
    chosen = set()
    for pattern in steps.only_bones:
        if not (matches := matching(names, pattern)):
            raise KinepackError(f'{clip.name}: no bone matches "{pattern}"')
        chosen |= {names[match] for match in matches}
    return np.array([not chosen.isdisjoint(own) for own in owners], bool)


def _is_aimed_at(glitch: Glitch, motion: SampledMotion, aimed: Mask, steps: CleanupSteps) -> bool:
    """On a control rig any control may cause a glitch, and some kinds are of the whole pose."""
    clip = motion.clip
    if not steps.span[0] <= glitch.frame <= steps.span[1]:
        return False
    if steps.only_bones is None or not motion.is_kinematic or glitch.kind in ("t-pose", "frozen"):
        return True
    return clip.skeleton.names.index(glitch.bone) in clip.nodes[aimed]


def _editable_channels(clip: Clip) -> Mask:
    """(channels,): those that are neither locked nor stepped, and that their keys alone play."""
    editable = ~exact_channels(clip, changeable_channels(clip, Settings()))
    editable[[row for row, curve in enumerate(clip.curves or ()) if curve.player]] = False
    return editable


def _note_what_stays(clip: Clip, staying: Mask, steps: CleanupSteps, notes: Notes) -> None:
    concerned = (clip.slots >= 0) | (steps.denoise & ~discrete_channels(clip))
    rows = np.flatnonzero(staying & concerned & (np.ptp(clip.values, axis=1) > SAME))
    usual = "it is stepped, eased or modified, or scales to nothing"
    for row in rows[:NAMED_CURVES].tolist():
        notes.add(f"Left as it was, {clip.describe(row)}: {clip.kept.get(row, usual)}")
    if len(rows) > NAMED_CURVES:
        notes.add(f"{len(rows) - NAMED_CURVES:,} more curves were left as they were")


def _without_sign_flips(source: SampledMotion, editable: Mask, chosen: list[Glitch]) -> Clip:
    """A quaternion's sign is mended on the keys themselves, and changes no frame's pose."""
    clip, flips = source.clip, [glitch for glitch in sign_flips(source) if glitch in chosen]
    if not flips:
        return clip
    steps_open = np.zeros(len(clip.times) - 1, bool)
    for first, last in nearest(clip.times, np.array([flip.span for flip in flips], float)):
        steps_open[first:last] = True
    nodes = [clip.skeleton.names.index(flip.bone) for flip in flips]
    curves = without_flips(clip, editable & np.isin(clip.nodes, nodes), steps_open)
    unflipped = clip.with_curves(tuple(curves))
    return unflipped if clip.curves else replace(unflipped, curves=None)
