"""Runs the steps of a clean-up in order, and measures what each one did."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Floats, Mask
from ..compare.files import play
from ..errors import KinepackError, SettingsError
from ..jobs import Job, part
from ..kpk.foot_cleanup import eased
from ..measure.character import Character
from ..measure.foot_contacts import FootContacts, find_foot_contacts
from ..measure.scope import changeable_channels, exact_channels
from ..motion.clip import Clip, nearest
from ..motion.curve import ON_KEY
from ..motion.flips import without_flips
from ..motion.loops import SAME, seam_signs
from ..quality import signals
from ..quality.glitches import Glitch, find_glitches, sign_flips
from ..quality.sampled import SampledMotion
from ..settings import Settings
from .denoising import denoised
from .feet import EASE_SECONDS, ground_moves, hold_feet, meant_slides
from .groups import channel_groups
from .mending import Mender
from .report import Change, CleanupReport, MendedGlitch, describe_mended, distances_mm
from .splice import spliced

MOST_ATTEMPTS = 8  # At mending. A glitch can hide a smaller one, or need more frames than it seems.
NAMED_CURVES = 3


@dataclass(frozen=True, kw_only=True)
class CleanupSteps:
    glitches: bool = True
    feet: bool = True
    denoise: bool = False
    # Only the glitches that Analyze lists on these frames, and only those of this bone.
    frames: Sequence[int] | None = None
    bone: str | None = None

    def __post_init__(self) -> None:
        if not (self.glitches or self.feet or self.denoise):
            raise SettingsError("give at least one step: glitches, feet or denoise")
        if self.chooses and not self.glitches:
            raise SettingsError("the glitches were turned off, so none can be chosen")

    @property
    def chooses(self) -> bool:
        return self.frames is not None or self.bone is not None


@dataclass(frozen=True, eq=False)
class Cleaned:
    clip: Clip
    report: CleanupReport
    changed_channels: set[int]


def clean(clip: Clip, character: Character, steps: CleanupSteps) -> Job[Cleaned]:
    """The result has the source's frames, and the source's keys wherever nothing changed."""
    source = SampledMotion.of((yield from part(play(clip, character), 0, 0.2)))
    listed = find_glitches(source)
    chosen = _chosen(clip, listed, steps) if steps.glitches else []
    editable = _editable_channels(clip)
    unflipped = _without_sign_flips(source, editable, chosen)
    work = _Cleaner(source, unflipped, character, editable)
    moved: dict[str, Floats] = {}  # (points, frames) for each step, in millimetres

    if steps.glitches:
        yield from part(work.mend(chosen, only_these=steps.chooses), 0.2, 0.4)
        moved["glitches"] = distances_mm(source, work.motion)
    for name, wanted, step, start in (
        ("noise", steps.denoise, work.denoise, 0.4),
        ("feet", steps.feet, work.hold_feet, 0.6),
    ):
        if wanted:
            before = work.motion
            yield from part(step(), start, start + 0.2)
            moved[name] = distances_mm(before, work.motion)
    if steps.glitches and not steps.chooses and (steps.denoise or steps.feet):
        # A small pop can stand out once the noise around it is gone.
        before = work.motion
        yield from part(work.mend(find_glitches(before), only_these=False), 0.8, 0.9)
        moved["glitches"] = np.maximum(moved["glitches"], distances_mm(before, work.motion))

    result = work.result()
    motion = replace(work.motion, played=replace(work.motion.played, clip=result))
    left = find_glitches(motion)
    if steps.glitches and (stay := [g for g in left if not steps.chooses or _near(g, chosen)]):
        frames = ", ".join(str(glitch.frame) for glitch in stay[:12])
        work.notes.append(f"Could not mend the glitches on these frames: {frames}")
    mended = [each for each, glitch in work.mended if not _near(glitch, left, same_bone=True)]
    yield 0.95
    report = CleanupReport(
        name=clip.name,
        frames=len(clip.whole_frames),
        change=Change.of(distances_mm(source, motion), source),
        steps={name: Change.of(distances, source) for name, distances in moved.items()},
        mended=sorted(mended, key=lambda glitch: glitch.frame),
        glitches_left=left,
        foot_slide_mm_s={"source": work.slide(clip), "result": work.slide(result)},
        noise_mm={"source": signals.noise_mm(source), "result": signals.noise_mm(motion)},
        notes=(*clip.warnings, *_left_alone(clip, editable), *work.notes),
    )
    pairs = enumerate(zip(clip.as_curves(), result.as_curves(), strict=True))
    return Cleaned(result, report, {row for row, (old, new) in pairs if not new.same_keys(old)})


class _Cleaner:
    """Holds the motion on its whole frames, as the steps so far have left it."""

    def __init__(
        self, source: SampledMotion, clip: Clip, character: Character, editable: Mask
    ) -> None:
        frames = clip.whole_frames
        self._clip, self._character, self._source_values = clip, character, clip.at(frames)
        sampled = replace(clip, times=frames, values=self._source_values, curves=None)
        self.motion = replace(source, played=replace(source.played, clip=sampled))
        self._groups = channel_groups(clip, editable)
        self._kinematic = character.evaluate is None or character.bones_agree
        self.mended: list[tuple[MendedGlitch, Glitch]] = []
        self.notes: list[str] = []

    def mend(self, glitches: list[Glitch], only_these: bool) -> Job[None]:
        # Each glitch, and the frames that changed for it.
        before, tried = self.motion, {glitch: list[int]() for glitch in glitches}
        for attempt in range(MOST_ATTEMPTS):
            listed = find_glitches(self.motion)
            pending = [glitch for glitch in listed if not only_these or _near(glitch, tried)]
            if not pending:
                break
            values = self.motion.clip.values.copy()
            mender = Mender(self.motion, self._groups, self._kinematic, attempt)
            while listed:
                fault = mender.with_way_back(listed[0], listed)
                listed = [glitch for glitch in listed if glitch not in fault]
                if any(glitch in pending for glitch in fault):
                    changed = mender.mend(fault)
                    for glitch in fault:
                        same = (old for old in tried if _near(glitch, [old]))
                        known = glitch if glitch in tried else next(same, glitch)
                        tried[known] = [*tried.get(known, ()), *changed]
                    yield None
            mender.write(values)
            yield from self._adopt(values)
        self.mended += zip(describe_mended(tried, before, self.motion), tried, strict=True)

    def denoise(self) -> Job[None]:
        clip = self.motion.clip
        if len(clip.times) < signals.FEWEST_FRAMES:
            self.notes.append(f"No denoising: it takes at least {signals.FEWEST_FRAMES} frames")
            return
        values, freedom = clip.values.copy(), self._freedom()
        for number, group in enumerate(self._groups):
            path = group.path(values)
            group.put(values, path + freedom * (denoised(path, clip.fps) - path))
            yield 0.5 * number / len(self._groups)
        yield from part(self._adopt(values), 0.5, 1)

    def hold_feet(self) -> Job[None]:
        contacts = self._contacts(self.motion.clip)
        if contacts is None:
            why = "nothing is planted" if self._kinematic else "this rig needs Blender to pose it"
            self.notes.append(f"No feet were held: {why}")
            return
        if ground_moves(contacts):
            self.notes.append("No feet were held: they slide as on a treadmill, or on the spot")
            return
        sliding = meant_slides(contacts)
        if sliding.any():
            frame = contacts.times[sliding.any(axis=0).argmax()]
            self.notes.append(f"Slides that look meant were left, the first from frame {frame:g}")
        values = yield from part(hold_feet(contacts, self._groups, self._freedom()), 0, 0.6)
        held = replace(contacts.clip, values=values)
        if contacts.slide(held) > contacts.slide(contacts.clip):
            self.notes.append("No feet were held: the limbs cannot turn so that they slide less")
        else:
            yield from part(self._adopt(values), 0.6, 1)

    def slide(self, clip: Clip) -> float | None:
        contacts = self._contacts(clip)
        return contacts.slide(clip) if contacts else None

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
            self.notes.append("Where it changed, keys between frames gave way to keys on frames")
        return clip.with_curves(curves)

    def _contacts(self, clip: Clip) -> FootContacts | None:
        if not self._kinematic:
            return None
        return find_foot_contacts(clip, self.motion.size, self._character)

    def _freedom(self) -> Floats:
        """(frames,): 1, but falling to 0 at the ends of a cycle, which must go on matching."""
        clip = self.motion.clip
        if seam_signs(clip, clip.values[:, [0, -1]]) is None:
            return np.ones(len(clip.times))
        from_ends = np.minimum(clip.times - clip.times[0], clip.times[-1] - clip.times)
        return eased(from_ends / max(EASE_SECONDS * clip.fps, 2))

    def _adopt(self, values: Floats) -> Job[None]:
        """Only the frames that changed are posed again, since a rig may need Blender for that."""
        played = self.motion.played
        changed = np.flatnonzero((values != played.clip.values).any(axis=0))
        if len(changed):
            clip, world = replace(played.clip, values=values), played.world.copy()
            posed = (yield from play(clip, self._character, changed / clip.fps)).world
            # Another way to write the same rotation differs by rounding alone.
            moved = ~np.isclose(posed, world[..., changed], 1e-9, 1e-9).all(axis=(0, 1, 2))
            world[..., changed[moved]] = posed[..., moved]
            self.motion = replace(self.motion, played=replace(played, clip=clip, world=world))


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


def _editable_channels(clip: Clip) -> Mask:
    """Those of the pose that are neither locked nor stepped, and that their keys alone play."""
    editable = (clip.slots >= 0) & ~exact_channels(clip, changeable_channels(clip, Settings()))
    editable[[row for row, curve in enumerate(clip.curves or ()) if curve.player]] = False
    return editable


def _left_alone(clip: Clip, editable: Mask) -> list[str]:
    rows = np.flatnonzero((clip.slots >= 0) & ~editable & (np.ptp(clip.values, axis=1) > SAME))
    usual = "it is stepped, eased or modified, or scales to nothing"
    notes = [
        f"Left as it was, {clip.describe(row)}: {clip.kept.get(row, usual)}"
        for row in rows[:NAMED_CURVES].tolist()
    ]
    if len(rows) > NAMED_CURVES:
        notes.append(f"{len(rows) - NAMED_CURVES:,} more curves were left as they were")
    return notes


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
