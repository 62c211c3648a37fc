"""Quick keys for a tolerance that is being dragged. They come near the bound, but may break it."""

from dataclasses import dataclass, replace

from ..arrays import Floats
from ..jobs import Job, part
from ..lengths import Length
from ..measure.bound import Bound, Survey, bound_from, survey_clip
from ..measure.character import Character
from ..measure.effects import effects_from, measure_effects
from ..motion.clip import Clip
from ..motion.curve import Curve
from ..motion.stored import Stored
from ..report import Result
from ..settings import Settings
from .effort import PREVIEW, ROUGH_PREVIEW
from .freedom import ever_free, free_stretches
from .joining import join_windows
from .method import as_result, sketch_window
from .plan import make_plans
from .sources import sampled_for, with_allowed_keys, with_idle_cut, without_flips


@dataclass(frozen=True, eq=False)
class Preview:
    """All that does not depend on the tolerance."""

    settings: Settings
    bound: Bound  # At the tolerance in `settings`.
    survey: Survey
    stored: Stored | None
    curves: list[Curve]  # Those that the fit starts from, with any flips taken out.
    sensitivities: Floats

    def at(self, tolerance: Length | str | float | None, rough: bool = False) -> Job[Result]:
        """The report has the errors that were measured, which may be over the tolerance."""
        settings = replace(self.settings, tolerance=tolerance)
        given = bound_from(self.survey, settings).starting_from(self.stored)
        free = free_stretches(given, settings)
        bound = replace(given, body=self.bound.body, reference=self.bound.reference)
        effects = effects_from(bound, self.curves, ever_free(free), self.sensitivities)
        curves = with_idle_cut(bound.clip, self.curves, effects.idle, free)
        plans = yield from make_plans(bound, settings, curves, effects)
        windows = []
        for number, plan in enumerate(plans):
            job = sketch_window(plan, ROUGH_PREVIEW if rough else PREVIEW, rough)
            windows.append((yield from part(job, number / len(plans), (number + 1) / len(plans))))
        reduced, measurement = yield from join_windows(given.clip, bound, settings, plans, windows)
        return as_result(given, reduced, measurement, bounded=True)


def prepare_preview(
    clip: Clip, settings: Settings, character: Character, stored: Stored | None = None
) -> Job[Preview]:
    """The shell around the joints stays that of `settings`, whatever tolerance follows."""
    clip.check_finite()
    survey = yield from survey_clip(sampled_for(clip, settings), settings, character)
    bound = bound_from(survey, settings).starting_from(stored)
    free = free_stretches(bound, settings)
    bound = with_allowed_keys(bound, settings, free)
    curves = yield from without_flips(bound, free)
    effects = yield from measure_effects(bound, curves, ever_free(free))
    return Preview(settings, bound, survey, stored, curves, effects.sensitivities)
