"""One binding on its way to a result: fitted to a model, checked by Blender, and fitted again."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...core.arrays import Floats
from ...core.jobs import Job
from ...core.kpk.container import read_file, write_file
from ...core.measure.allowance import WIDESPREAD, Allowance
from ...core.measure.body import VERTEX
from ...core.measure.bound import Bound, make_bound
from ...core.measure.character import Character
from ...core.measure.linear import LinearModel, interpolate
from ...core.measure.meter import ErrorMeter, Measurement, measure_clip
from ...core.measure.scope import changeable_channels, exact_channels
from ...core.measure.stand_in import kinematic_stand_in, linear_stand_in, remembering
from ...core.methods import as_file, method_for
from ...core.motion.clip import Clip, merge_times
from ...core.motion.curve import LINEAR
from ...core.motion.flips import flips_taken_out
from ...core.report import Result, make_report
from ...core.settings import Settings
from ..scene.characters import MovedObjects
from .outcomes import Outcome, Reading, make_outcome

ATTEMPTS = 6
# Errors this many times their limit, on many frames, are the model's fault. A linear one is then
# trusted less, and kinematics give way to a linear one if tightening has not helped.
FAR_OFF, MORE_DOUBT = 1.2, 5
# A linear model is a little off between its knots. Aiming at this share of the tolerance costs
# fewer keys than the tightening after a failed check does, and much less time.
LINEAR_AIM = 0.84
CORRECTED_AIM = 0.99  # Where it is corrected during the fit.
# An error this many times its limit, in an action whose flips were taken out, is blamed on that.
FLIP_ERROR = 3
REWRITTEN_FROM = 0.1  # A change in a rotation curve that is more than an error of the fit.
_MEASURED = ("max_error_mm", "mean_error_mm", "worst_bone", "worst_frame", "errors_mm")
KEPT_FLIPS_NOTE = "Euler wraps and quaternion sign flips were kept: a blend or a driver reads them"


class Fitting:
    def __init__(self, reading: Reading, moved: MovedObjects, memory: int) -> None:
        """`memory` is the bytes that it may use to keep the source's poses."""
        self._reading, self.moved = reading, moved
        self.source, self.settings = source, settings = reading.source, reading.settings
        self._method = method_for(settings)
        self._changeable = changeable_channels(source.clip, settings)
        self.clip, true = self._on_scene_frames(source.clip), moved.character
        if shapes := moved.character.shape_values:
            played = interpolate(source.clip.times, shapes.played.T, self.clip.times).T
            true = replace(true, shape_values=replace(shapes, played=played))
        if true.evaluate:
            true = replace(true, evaluate=remembering(true.evaluate, self.clip, memory))
        self._true = self._character = true  # The second is what its own check measures.
        self.uncovered: list[Any] = []  # The objects that this leaves to the check of the scene.
        self._needs_linear_model = False
        self.bounded = settings.aim == "tolerance" and "tolerance" in self._method.aims
        self.first_allowance: Allowance | None = None  # Its share, where it has to share.
        self.allowance: Allowance | None = None
        # (nodes,): the shares of the tolerance that it must keep to when it plays by itself.
        self.own_shares = np.ones(len(self.clip.skeleton))
        self.notes: list[str] = []
        self.changed = False  # Whether the result plays any differently.
        self._bound: Bound | None = None
        self._model: tuple[Clip, Character] | None = None
        self._errors: list[tuple[Floats, Floats]] = []  # Times, and relative errors at them.
        self._attempts = 0

    def _on_scene_frames(self, clip: Clip) -> Clip:
        """With a sample wherever a slowed strip or a stretched scene puts a frame."""
        if not self.moved.placement.is_retimed:
            return clip
        straight = all((c.interpolation <= LINEAR).all() and not c.player for c in clip.as_curves())
        if straight and self._method.makes_bytes:  # The error only passes from sample to sample.
            return clip
        played = np.clip(self.moved.placement.action_times, *clip.times[[0, -1]])
        times = merge_times(clip.times, played)
        return replace(clip, times=times, values=clip.at(times))

    @cached_property
    def weight(self) -> int:
        """About how many keys there are to save. With none, it will hardly make any error."""
        moving = self._changeable & (np.ptp(self.clip.values, axis=1) > 0)
        if self._method.makes_bytes:
            return int((moving & ~exact_channels(self.clip, moving)).sum()) * len(self.clip.times)
        curves = self.clip.as_curves()
        return sum(max(len(curves[channel]) - 2, 0) for channel in np.flatnonzero(moving))

    @property
    def is_posed_by_blender(self) -> bool:
        return self._character.evaluate is not None

    def prepare(self) -> Job[None]:
        """Do without Blender's posing, if the check of the scene can cover what that is for."""
        placement, uncovered = self.moved.placement, self.moved.uncovered
        if uncovered and self.bounded and placement.plays and not placement.is_blended:
            bound = yield from make_bound(
                self.clip, self.settings, replace(self._true, evaluate=None)
            )
            model = yield from self._kinematic_model(bound)
            if model is not None:
                self._character, self._bound, self.uncovered = model, bound, uncovered

    def bound(self) -> Job[Bound]:
        """With the whole tolerance."""
        if self._bound is None:
            character = replace(self._character, allowance=None)
            self._bound = yield from make_bound(self.clip, self.settings, character)
        return self._bound

    def job(self) -> Job[tuple[Clip, Settings, Character]]:
        """What to compress next: plain data, but for a linear model that Blender corrects."""
        if self._model is None:
            self._model = yield from self._find_model()
        clip, character = self._model
        if self.allowance is None and self.bounded and isinstance(character.evaluate, LinearModel):
            aim = CORRECTED_AIM if character.evaluate.correction else LINEAR_AIM
            self.allowance = Allowance.even(np.full(len(clip.skeleton), aim), clip.times)
        allowance = self.allowance or character.allowance
        if self.allowance and character.allowance:
            nodes = self.allowance.nodes * character.allowance.nodes
            allowance = replace(self.allowance, nodes=nodes)
        return clip, self.settings, replace(character, allowance=allowance)

    def _find_model(self) -> Job[tuple[Clip, Character]]:
        if self._character.evaluate is None or not self.weight:
            return self.clip, replace(self._character, evaluate=None)
        bound = yield from self.bound()
        if not self._needs_linear_model:
            model = yield from self._kinematic_model(bound)
            if model is not None:
                return self.clip, model
        may_unflip = ~exact_channels(self.clip, self._changeable)
        may_unflip &= self.settings.frame_range is None
        correctable = self.bounded and not self._method.makes_bytes
        return (yield from linear_stand_in(bound, self._changeable, may_unflip, correctable))

    def _kinematic_model(self, bound: Bound) -> Job[Character | None]:
        followers = self.moved.follower_points
        return kinematic_stand_in(bound, self._true, self._changeable, followers, self.bounded)

    def check(self, result: Result) -> Job[None]:
        """Take a result, and measure it on the true character if a model stood in for that."""
        self.result, self._errors = result, []
        self._attempts += 1
        self.changed = yield from _plays_differently(self.clip, result.clip)
        if self._character.evaluate and self.changed:
            bound = yield from self.bound()
            measurement = yield from self._measure(bound, result.clip)
            true = make_report(result.report.method, bound, measurement, self.bounded)
            names = (*_MEASURED, "relative_errors", "tolerance_mm")
            self.restate(**{name: getattr(true, name) for name in names})
            if self.bounded:
                errors = measurement.relative_errors / self.own_shares[:, None]
                self.add_errors(measurement.times, errors)

    def _measure(self, bound: Bound, result: Clip) -> Job[Measurement]:
        """A linear model has only some of the vertices, so half frames are held on the joints."""
        if not (self.bounded and self._model and isinstance(self._model[1].evaluate, LinearModel)):
            return (yield from measure_clip(bound, result))
        times = self.clip.times
        on_frames = yield from ErrorMeter.at(bound, times).read(result.at(times))
        if not on_frames.holds:
            return on_frames
        joints = replace(bound, body=bound.body.only(bound.body.kinds != VERTEX))
        with_half_frames = yield from measure_clip(joints, result)
        return on_frames if with_half_frames.holds else with_half_frames

    def restate(self, **figures: Any) -> None:
        """Correct the report, and the figures in the .kpk file with it."""
        report, data = replace(self.result.report, **figures), self.result.data
        if data is not None:
            stored = read_file(data)[0]
            layout = replace(
                stored.layout,
                max_error_mm=report.max_error_mm,
                mean_error_mm=report.mean_error_mm,
                tolerance_mm=report.tolerance_mm or 0.0,
            )
            data = write_file([replace(stored, layout=layout)])
        self.result = replace(self.result, report=report, data=data)

    def add_errors(self, times: Floats, relative_errors: Floats) -> None:
        """`relative_errors` (nodes, times) are true ones, at the action's own times."""
        self._errors.append((times, relative_errors))

    @property
    def worst(self) -> float:
        return max((float(errors.max(initial=0)) for _, errors in self._errors), default=0.0)

    def try_again(self) -> bool:
        """Make ready for another attempt, if the last was over and there is hope."""
        if self.worst <= 1:
            return False
        blames_flips = self.worst > FLIP_ERROR or (self.bounded and self._attempts > 2)
        if blames_flips and self._rotations_rewritten():
            if flips_taken_out(self.clip, self.result.clip):
                self.notes.append(KEPT_FLIPS_NOTE)
            self.clip = replace(self.clip, keeps_flips=True)
            self._bound = self._model = None
            self._attempts -= 1
            return True
        if not self.bounded or self._attempts >= ATTEMPTS:
            return False
        if self._improve_model():
            return True
        times, errors = (np.concatenate(each, axis=-1) for each in zip(*self._errors, strict=True))
        if self._model and (own := self._model[1].allowance):  # Set for nodes that followers read.
            errors[own.nodes < 1] = errors.max(axis=0)
        allowance = self.allowance or Allowance.even(np.ones(len(errors)), self.clip.times)
        self.allowance = allowance.tightened(times, errors, self._attempts - 1)
        return True

    def _rotations_rewritten(self) -> bool:
        """Whether the result may write some rotation with other numbers than the source does."""
        clip = self.clip
        changes = (self.result.clip.at(clip.times) - clip.values)[clip.props == "rotation"]
        return not clip.keeps_flips and bool(np.abs(changes).max(initial=0) > REWRITTEN_FROM)

    def _improve_model(self) -> bool:
        """Where the model was far off. Returns whether that is enough for another attempt."""
        if self._model is None or self._true.evaluate is None:
            return False
        clip, character = self._model
        widely_off = any(
            (errors.max(axis=0) > FAR_OFF).mean() > WIDESPREAD for _, errors in self._errors
        )
        if isinstance(character.evaluate, LinearModel):
            if widely_off:
                doubted = replace(character.evaluate, doubt=MORE_DOUBT * character.evaluate.doubt)
                self._model = clip, replace(character, evaluate=doubted)
            return False
        if not widely_off or self._attempts != 2 or self._needs_linear_model:
            return False
        self._character, self.uncovered, self._needs_linear_model = self._true, [], True
        self._bound = self._model = None
        self.allowance, self._attempts = self.first_allowance, 0
        return True

    def give_up(self) -> None:
        """The action stays as it was, and the report says why."""
        report = self.result.report
        note = (
            f'Left as it was, action "{self.clip.name}": no compression held the tolerance as the '
            f'scene plays. "{report.worst_bone}" was still {report.max_error_mm:.3g} mm off on '
            f"frame {report.worst_frame:g}"
        )
        report = replace(
            report,
            max_error_mm=0.0,
            mean_error_mm=0.0,
            errors_mm=np.zeros_like(report.errors_mm),
            relative_errors=np.zeros_like(report.relative_errors),
            keys_after=report.keys_before,
        )
        self.result, self.notes = Result(self.source.clip, report), [note]
        if self._method.makes_bytes:
            self.result = as_file(self.result)
        self.changed, self._errors = False, []

    def outcome(self) -> Outcome:
        return make_outcome(self._reading, self.result).noting(self.notes)


def _plays_differently(source: Clip, result: Clip) -> Job[bool]:
    times = merge_times(source.times, np.arange(source.times[0] - 1, source.times[-1] + 1.5, 0.5))
    for before, after in zip(source.as_curves(), result.as_curves(), strict=True):
        if not (after.same_keys(before) or np.array_equal(after.at(times), before.at(times))):
            return True
        yield None
    return False
