"""Passes on some curves or some frames add up, and the bound holds against the original.

Objective: leave what earlier passes made as it is.
Constraint: all that the new pass moves stays within its tolerance of the original.
Method: fit the new pass alone and measure the sum. If errors add up to too much, fit it to what
the earlier ones leave of the tolerance. Failing that, fit all passes together from the original,
one stretch of frames at a time.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.jobs import Job, part
from ...core.lengths import Length
from ...core.measure.bound import Bound
from ...core.measure.meter import Measurement, measure_clip
from ...core.measure.scope import changeable_channels
from ...core.methods import method_for
from ...core.motion.clip import Clip
from ...core.motion.splicing import spliced
from ...core.report import Result, make_report
from ...core.settings import Settings
from ..scene import compat
from ..scene.bindings import Binding
from ..scene.clips import Address, Source, read_source
from ..scene.isolation import restore_scene
from . import records
from .comparison import bound_of
from .compression import compress_bindings, with_bone_tolerances
from .outcomes import Outcome

# A pass is fitted to what earlier ones leave of its tolerance only if that is this share of it.
LEAST_ROOM = 0.5
SMALLEST_LIMIT_MM = 1e-3  # A pass that aimed at a size may have had no error at all.
_STYLE = ("contacts", "effort", "sync", "handles", "keep_frames")
REFITTED = "Earlier passes were fitted again with this one, so that their errors do not add up"
NOT_ADDED = "This starts from the original: passes do not add up where one of them is baked"
OF_WHAT_WAS_LEFT = "Where an earlier pass had been, the share counts from the keys that it left"


@dataclass(frozen=True)
class PassRequest:
    binding: Binding  # Its action may be an original or any of its results.
    settings: Settings
    curves: frozenset[Address] | None = None  # The only ones that may change.


@dataclass(frozen=True)
class Pass:
    """One click's work on one slot, as a result's report keeps it."""

    curves: frozenset[Address] | None  # None for all.
    frames: tuple[float, float] | None
    limit_mm: float  # Its tolerance, or its error where the aim was a size.
    bounded: bool
    style: dict[str, Any]  # The settings in `_STYLE`.

    @property
    def span(self) -> tuple[float, float]:
        return self.frames or (-np.inf, np.inf)

    def has(self, address: Address) -> bool:
        return self.curves is None or address in self.curves

    def covers(self, other: "Pass") -> bool:
        if self.span[0] > other.span[0] or self.span[1] < other.span[1]:
            return False
        return self.curves is None or (other.curves is not None and other.curves <= self.curves)

    def overlaps(self, other: "Pass") -> bool:
        if self.span[0] >= other.span[1] or self.span[1] <= other.span[0]:
            return False
        return self.curves is None or any(map(other.has, self.curves))

    def as_json(self) -> dict[str, Any]:
        return asdict(self) | {"curves": None if self.curves is None else sorted(self.curves)}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Pass":
        curves, frames = stored["curves"], stored["frames"]
        curves = None if curves is None else frozenset(map(tuple, curves))
        return cls(**stored | {"curves": curves, "frames": frames and tuple(frames)})


@dataclass(frozen=True)
class Compressed:
    """One slot's new curves. The outcome's report is of all its passes, against `original`."""

    outcome: Outcome
    original: Any
    passes: list[Pass]
    earlier: Any = None  # The result that it adds to, whose other curves and slots stay.
    written: frozenset[Address] | None = None  # The curves that are new. None for all.


def with_sources(requests: Sequence[PassRequest]) -> Job[list[PassRequest]]:
    """With each action replaced by its `records.source_of`, and only the first request for it."""
    unique: dict[tuple[Any, str], PassRequest] = {}
    for request in requests:
        binding = yield from records.from_source(request.binding)
        unique.setdefault((binding.action, binding.slot), replace(request, binding=binding))
        yield None
    return list(unique.values())


def compress_requests(requests: Sequence[PassRequest], scene: Any) -> Job[list[Compressed]]:
    """Changes nothing in the file."""
    fresh, added = [], []
    for request in (yield from with_sources(requests)):
        earlier, passes = _earlier_result(request.binding), []
        if earlier and _is_partial(request):
            passes = _passes_of(earlier, request.binding.slot)
        if earlier and (method_for(request.settings).makes_bytes or records.PACKED in earlier):
            if passes:
                request = replace(request, settings=_noting(request.settings, NOT_ADDED))
            earlier, passes = None, []
        request = yield from _with_channels(request, scene)
        if passes:
            added.append((request, earlier, passes))
        else:
            other_slots = earlier and set(_stored_passes(earlier)) - {request.binding.slot}
            fresh.append((request, earlier if other_slots else None))
        yield None

    count, compressed = len(fresh) + len(added), []
    if fresh:
        jobs = [(request.binding, request.settings) for request, _ in fresh]
        outcomes = yield from part(compress_bindings(jobs, scene), 0, len(fresh) / count)
        added_to = {request.binding: earlier for request, earlier in fresh}
        for outcome in outcomes:
            binding = outcome.source.binding
            compressed.append(
                Compressed(outcome, binding.action, [_pass(outcome)], added_to[binding])
            )
    for number, (request, earlier, passes) in enumerate(added, len(fresh)):
        job = _add_pass(request, earlier, passes, scene)
        try:
            compressed.append((yield from part(job, number / count, (number + 1) / count)))
        finally:
            restore_scene()
    return compressed


def starting_point(request: PassRequest) -> Job[Binding]:
    """For a preview: the source, or else the result that this pass would add to."""
    binding = yield from records.from_source(request.binding)
    earlier = _earlier_result(binding) if _is_partial(request) else None
    return (
        replace(binding, action=earlier) if earlier and records.PACKED not in earlier else binding
    )


def _is_partial(request: PassRequest) -> bool:
    settings = request.settings
    limits = (request.curves, settings.only_bones, settings.frame_range)
    return any(limit is not None for limit in limits)


def _earlier_result(binding: Binding) -> Any:
    """The latest result of the binding's action, unless either was edited before `from_source`."""
    results = [
        each for each in records.results_from(binding.action) if not records.is_blocking(each)
    ]
    latest = max(results, key=lambda result: result.kinepack.serial, default=None)
    if latest is None or records.is_edited(latest, quick=True):
        return None
    if records.original_is_edited(latest, quick=True):
        return None
    return latest


def _stored_passes(result: Any) -> dict[str, list[dict[str, Any]]]:
    """By slot. Blender 4.2 has none and calls the one "", which a later Blender gives a name."""
    stored, slots = dict(records.report_of(result).get("passes", {})), compat.slots(result)
    if len(stored) == len(slots) == 1:
        return {slots[0][0]: next(iter(stored.values()))}
    return stored


def _passes_of(result: Any, slot: str) -> list[Pass]:
    report, stored = records.report_of(result), _stored_passes(result)
    if stored:
        return [Pass.from_json(each) for each in stored.get(slot, ())]
    # Release 1 kept no passes, so its result counts as one on everything.
    limit = report.get("tolerance_mm", report.get("max_error_mm"))
    return [Pass(None, None, limit, "tolerance_mm" in report, {})] if limit else []


def passes_for_report(slots: Sequence[Compressed]) -> dict[str, Any]:
    """Of one action, by slot."""
    earlier = next((each.earlier for each in slots if each.earlier), None)
    stored = _stored_passes(earlier) if earlier else {}
    for each in slots:
        stored[each.outcome.source.binding.slot] = [one.as_json() for one in each.passes]
    return stored


def _noting(settings: Settings, note: str) -> Settings:
    return replace(settings, notes=(*settings.notes, note))


def _with_channels(request: PassRequest, scene: Any) -> Job[PassRequest]:
    if request.curves is None:
        return request
    source = yield from read_source(request.binding, scene)
    channels = [n for n, address in enumerate(source.addresses) if address in request.curves]
    return replace(request, settings=replace(request.settings, only_channels=channels))


def _scope(source: Source, settings: Settings) -> Pass:
    """A pass of which only its curves and frames are known yet."""
    changeable = changeable_channels(source.clip, settings)
    curves = None
    if changeable.sum() < len(changeable) - len(source.clip.kept):
        curves = frozenset(source.addresses[channel] for channel in np.flatnonzero(changeable))
    style = {name: getattr(settings, name) for name in _STYLE}
    return Pass(curves, settings.frame_range, 0.0, False, style)


def _pass(outcome: Outcome) -> Pass:
    report = outcome.result.report
    return replace(
        _scope(outcome.source, outcome.settings),
        limit_mm=report.tolerance_mm or report.max_error_mm,
        bounded=report.tolerance_mm is not None,
    )


def _compress(binding: Binding, settings: Settings, scene: Any) -> Job[Outcome]:
    return (yield from compress_bindings([(binding, settings)], scene))[0]


def _add_pass(
    request: PassRequest, earlier: Any, passes: list[Pass], scene: Any
) -> Job[Compressed]:
    binding, settings = request.binding, request.settings
    source = yield from read_source(binding, scene)
    new = _scope(source, settings)
    staying = [each for each in passes if not new.covers(each)]
    if not staying:
        outcome = yield from _compress(binding, settings, scene)
        return Compressed(outcome, binding.action, [_pass(outcome)], earlier)

    before = yield from read_source(replace(binding, action=earlier), scene)
    bound = yield from bound_of(source, scene, settings)
    unit = source.clip.metres_per_unit
    settings = replace(settings, shell=bound.shell * unit)
    # Whole curves can be made afresh. A range has to join up with the earlier result's keys.
    start = before.binding if new.frames else binding
    on_fitted_keys = bool(new.frames) and any(map(new.overlaps, passes))
    attempts = [settings]
    if settings.aim == "tolerance" and "tolerance" in method_for(settings).aims:
        tolerance = bound.tolerance * unit
        new = replace(new, limit_mm=1000 * tolerance, bounded=True)
        room = tolerance - records.report_of(earlier)["max_error_mm"] / 1000
        attempts = [] if on_fitted_keys else [replace(settings, tolerance=tolerance)]
        if room >= LEAST_ROOM * tolerance:
            attempts.append(replace(settings, tolerance=room))
    elif on_fitted_keys:
        attempts = [_noting(settings, OF_WHAT_WAS_LEFT)]

    done = 0.0
    for attempt in attempts:  # Each takes half of the progress that is left.
        outcome = yield from part(_compress(start, attempt, scene), done, (done + 1) / 2)
        done = (done + 1) / 2
        pairs = zip(before.clip.as_curves(), outcome.result.clip.as_curves(), strict=True)
        curves = [pair[new.has(a)] for a, pair in zip(source.addresses, pairs, strict=True)]
        clip = source.clip.with_curves(tuple(curves))
        measurement = yield from part(measure_clip(bound, clip), done, done)
        if not new.bounded:
            new = replace(new, limit_mm=1000 * unit * float(measurement.distances.max()))
        if not new.bounded or _holds(measurement, outcome, new):
            passes = [*staying, new]
            outcome = _reported(outcome, source, bound, clip, measurement, passes)
            return Compressed(outcome, binding.action, passes, earlier, new.curves)

    passes = [*staying, new]
    job = _fit_together(source, bound, _noting(settings, REFITTED), passes, scene)
    return Compressed((yield from part(job, done, 1)), binding.action, passes, earlier)


def _holds(measurement: Measurement, outcome: Outcome, new: Pass) -> bool:
    """On the bones that the new pass has moved. All else is as the earlier passes left it."""
    moved = outcome.result.report.errors_mm.any(axis=1)
    during = (measurement.times > new.span[0]) & (measurement.times < new.span[1])
    return bool(measurement.relative_errors[moved][:, during].max(initial=0) <= 1)


def _reported(
    outcome: Outcome,
    original: Source,
    bound: Bound,
    clip: Clip,
    measurement: Measurement,
    passes: list[Pass],
) -> Outcome:
    """With the figures of `clip`, which holds all passes. Their bound is the loosest tolerance."""
    own, loosest = outcome.result.report, max(each.limit_mm for each in passes)
    bounded = all(each.bounded for each in passes)
    report = replace(
        make_report(own.method, bound, measurement, bounded),
        tolerance_mm=loosest if bounded else None,
        keys_before=original.clip.key_count + original.other_keys,
        keys_after=clip.key_count + original.other_keys,
        seconds=own.seconds,
        notes=own.notes,
    )
    settings = outcome.settings
    if bounded:
        settings = replace(settings, tolerance=Length(loosest / 1000))
    return replace(outcome, settings=settings, result=Result(outcome.result.clip, report))


def _fit_together(
    source: Source, bound: Bound, settings: Settings, passes: list[Pass], scene: Any
) -> Job[Outcome]:
    """Error on one frame owes nothing to other frames, so each stretch is fitted by itself."""
    first, last = source.clip.times[[0, -1]].tolist()
    inner = {frame for each in passes for frame in each.span if first < frame < last}
    spans = list(pairwise([first, *sorted(inner), last]))
    stretches = []
    for own, group in groupby(spans, lambda span: _settings_for(span, source, settings, passes)):
        joined = list(group)
        stretches.append((joined[0][0], joined[-1][1], own))

    parts = []
    for start, end, own in stretches:
        if own is None:
            parts.append(source.clip.as_curves())
            continue
        own = replace(own, frame_range=(start, end) if len(stretches) > 1 else None)
        shares = (np.array([start, end]) - first) / (last - first)
        outcome = yield from part(_compress(source.binding, own, scene), *shares.tolist())
        parts.append(outcome.result.clip.as_curves())
    cuts: Floats = np.array([start for start, _, _ in stretches[1:]])
    curves = []
    for channel, original in enumerate(source.clip.as_curves()):
        curves.append(spliced([own[channel] for own in parts], cuts, original))
        yield None
    clip = source.clip.with_curves(tuple(curves))
    measurement = yield from part(measure_clip(bound, clip), 1, 1)
    everything = replace(outcome.settings, only_channels=None, frame_range=None)
    outcome = replace(outcome, settings=everything, result=Result(clip, outcome.result.report))
    return _reported(outcome, source, bound, clip, measurement, passes)


def _settings_for(
    span: tuple[float, float], source: Source, settings: Settings, passes: list[Pass]
) -> Settings | None:
    """For the passes on these frames. A bone gets the tolerance of the latest that moves it."""
    active = [each for each in passes if each.span[0] <= span[0] and span[1] <= each.span[1]]
    if not active:
        return None
    skeleton, channels = source.clip.skeleton, set[int]()
    tightest = min(each.limit_mm for each in active)
    limits = np.full(len(skeleton), tightest)
    for each in active:
        own = [n for n, address in enumerate(source.addresses) if each.has(address)]
        limits[skeleton.moved_by[:, source.clip.nodes[own]].any(axis=1)] = each.limit_mm
        channels.update(own)
    bones = {
        skeleton.names[node]: Length(limits[node] / 1000)
        for node in np.flatnonzero((limits > tightest) & ~skeleton.is_object)
    }
    kept = {frame for each in active for frame in each.style.get("keep_frames", ())}
    return replace(
        settings,
        tolerance=Length(max(tightest, SMALLEST_LIMIT_MM) / 1000),
        bones=bones | dict(with_bone_tolerances(settings, source).bones),
        only_bones=None,
        only_channels=sorted(channels),
        **active[-1].style | {"keep_frames": sorted(kept)},
    )
