"""Quick keys for a tolerance that is being dragged. They come near the bound, but may break it."""

from dataclasses import dataclass, replace

from ..arrays import Floats
from ..jobs import Job, part
from ..lengths import Length
from ..measure.bound import Bound, Survey, bound_from, survey_clip
from ..measure.character import Character
from ..measure.effects import effects_from, measure_effects
from ..measure.scope import changeable_channels
from ..measure.unflip import unflipped_curves
from ..motion.clip import Clip
from ..motion.curve import Curve
from ..report import Result
from ..settings import Settings
from .effort import PREVIEW
from .joining import join_windows
from .method import as_result, sketch_window
from .plan import make_plans


@dataclass(frozen=True, eq=False)
class Preview:
    """All that does not depend on the tolerance."""

    settings: Settings
    bound: Bound  # At the tolerance in `settings`.
    survey: Survey
    curves: list[Curve]  # The clip's, with any flips taken out.
    sensitivities: Floats

    def at(self, tolerance: Length | str | float | None) -> Job[Result]:
        """The report has the errors that were measured, which may be over the tolerance."""
        settings = replace(self.settings, tolerance=tolerance)
        bound, changeable = (
            bound_from(self.survey, settings),
            changeable_channels(self.bound.clip, settings),
        )
        effects = effects_from(bound, self.curves, changeable, self.sensitivities)
        tidy = settings.frame_range is None
        plans = yield from make_plans(bound, settings, self.curves, effects, tidy)
        windows = []
        for number, plan in enumerate(plans):
            job = sketch_window(plan, PREVIEW)
            windows.append((yield from part(job, number / len(plans), (number + 1) / len(plans))))
        reduced, measurement = yield from join_windows(bound.clip, plans, windows)
        return as_result(bound, reduced, measurement, bounded=True)


def prepare_preview(clip: Clip, settings: Settings, character: Character) -> Job[Preview]:
    """The shell around the joints stays that of `settings`, whatever tolerance follows."""
    clip.check_finite()
    survey = yield from survey_clip(clip.on_all_frames(), settings, character)
    bound, changeable = bound_from(survey, settings), changeable_channels(clip, settings)
    curves = yield from unflipped_curves(bound, changeable & (settings.frame_range is None))
    effects = yield from measure_effects(bound, curves, changeable)
    return Preview(settings, bound, survey, curves, effects.sensitivities)
