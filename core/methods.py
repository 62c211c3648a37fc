"""The table of methods, and the one place that checks settings against it.

The panel's menu and the command line's choices are made from the table.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import chain
from typing import Any

from .encoders.finish import pack_keys
from .encoders.perceptual.method import compress_perceptual
from .encoders.vq.method import compress_vq
from .encoders.vq.preview import compress_preview
from .encoders.wavelet.method import compress_wavelet
from .errors import KinepackError, SettingsError
from .jobs import Job
from .keys.batches import batches_of
from .keys.classic import heuristics, removal
from .keys.classic.method import Chooser, remove_points
from .keys.method import reduce_keys, reduce_together
from .keys.sources import sampled_for
from .kpk.container import read_file, write_file
from .kpk.decoding import PERCEPTUAL, PREVIEW, VQ, WAVELET
from .measure.bound import Bound, make_bound
from .measure.character import Character
from .motion.clip import Clip
from .motion.handles import INTERPOLATIONS
from .motion.stored import Stored
from .report import Result, check_holds
from .settings import AIMS, CODERS, HANDLES, SAMPLINGS, SYNCS, TARGETS, Settings
from .workers.pool import run_all


@dataclass(frozen=True)
class Method:
    name: str
    number: int  # Stored in .blend and .kpk files: never change or reuse one.
    label: str
    description: str
    makes_bytes: bool
    aims: tuple[str, ...]  # Empty for a method that has no setting.
    run: Callable[[Bound, Settings], Job[Result]]
    # The settings of its own, each with its choices, or with none if any value will do.
    options: dict[str, tuple[str, ...]] = field(default_factory=dict)
    # For each aim, which of the common settings in `_NAMES` it makes use of.
    uses: dict[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def identifier(self) -> str:
        """As Blender spells the items of a menu."""
        return self.name.upper().replace("-", "_")


def _classic(
    name: str,
    number: int,
    label: str,
    what: str,
    choose: Chooser,
    aims: tuple[str, ...] = ("keep",),
) -> Method:
    run, options = partial(remove_points, choose), {"interpolation": INTERPOLATIONS}
    description = f"{what}, with no bound on the error"
    uses: dict[str, tuple[str, ...]] = {"keep": ("keep_frames",), "": ("keep_frames",)}
    return Method(name, number, label, description, False, aims, run, options, uses)


_BOUNDED = ("contacts", "bones", "keep_frames")
_KEYS = (*_BOUNDED, "effort", "frame_range", "extremes", "whole_frames")
METHODS = {
    method.name: method
    for method in (
        Method("keys", 0, "Keyframes", "The fewest editable Bézier keys",
               False, ("tolerance", "keep", "poses"), reduce_keys,
               {"sync": SYNCS, "handles": HANDLES,
                "interpolation": ("linear", "spline", "stepped")},
               {"tolerance": _KEYS, "keep": _KEYS, "poses": _KEYS}),
        Method("wavelet", WAVELET, "Wavelet", "The fewest bytes. The action is baked",
               True, ("tolerance", "ratio"), compress_wavelet, {},
               {"tolerance": (*_BOUNDED, "effort"),
                "ratio": ("contacts", "bones", "foot_cleanup")}),
        Method("wavelet-perceptual", PERCEPTUAL, "Wavelet, Perceptual",
               "Very quick, for live motion, with no bound on the error. The action is baked",
               True, ("ratio",), compress_perceptual, {},
               {"ratio": ("foot_cleanup", "perceptual")}),
        Method("vq", VQ, "VQ", "Sampled poses, coded with a codebook. The action is baked",
               True, ("tolerance", "ratio"), compress_vq,
               {"coder": CODERS, "sampling": SAMPLINGS, "interpolation": ("linear", "spline"),
                "codebook": ()},
               {"tolerance": _BOUNDED, "ratio": ("bones", "foot_cleanup")}),
        Method("vq-preview", PREVIEW, "VQ, Preview",
               "A very small likeness, with no bound on the error. The action is baked",
               True, (), compress_preview, {}, {"": ("bones", "foot_cleanup")}),
        _classic("periodic", 5, "Periodic", "Evenly spaced keys", heuristics.periodic),
        _classic("curvature", 6, "Curvature", "Keys where a curve's bend changes",
                 removal.curvature),
        _classic("extrema", 7, "Extrema", "Keys on peaks and valleys", heuristics.extrema, ()),
        _classic("lowe", 8, "Lowe", "Keys farthest from straight lines", heuristics.lowe),
        _classic("angular", 9, "Angular Error", "Remove the keys that change the angles least",
                 removal.angular),
        _classic("endpoint", 10, "Endpoint Error", "Remove the keys that move the tips least",
                 removal.endpoint),
    )
}  # fmt: skip
# The rules for `keys` when it writes a .glb, which `gltf/` does.
GAME_FILE = replace(
    METHODS["keys"],
    aims=("tolerance", "keep"),
    options={"interpolation": ("linear", "spline"), "target": TARGETS},
    uses=dict.fromkeys(
        ("tolerance", "keep"), ("contacts", "bones", "effort", "whole_frames", "meshes")
    ),
)

Task = tuple[Clip, Settings, Character, *tuple[Stored | None, ...]]
SETUP_SAMPLES = 50  # Setting a channel up takes about as long as this many of its samples.
# The settings that only some methods use, as messages name them.
_NAMES = {
    "frame_range": "frame range",
    "keep_frames": "kept frames",
    "extremes": "keys on extremes",
    "whole_frames": "whole frames",
    "meshes": "choice about meshes: only a .glb can be written without them",
    "effort": "effort",
    "contacts": "choice about contacts",
    "bones": "tolerances of single bones",
    "foot_cleanup": "choice about foot clean-up",
    "perceptual": "settings of wavelet-perceptual",
} | {name: name for method in (*METHODS.values(), GAME_FILE) for name in method.options}
# Without one of these the result is still what was asked for, so it is noted and not refused.
_HARMLESS = ("effort", "contacts", "bones", "foot_cleanup", "perceptual", "meshes")


def choices_of(option: str) -> list[str]:
    """Among all the methods."""
    methods = (*METHODS.values(), GAME_FILE)
    return list(dict.fromkeys(c for method in methods for c in method.options.get(option, ())))


def method_for(settings: Settings, game_file: bool = False) -> Method:
    if not isinstance(settings.method, str) or settings.method not in METHODS:
        raise SettingsError(f"method must be one of {', '.join(METHODS)}, not {settings.method!r}")
    if game_file and (settings.method != "keys" or settings.ratio or settings.poses):
        raise SettingsError(
            "a .glb is written by the keys method, at a tolerance or a share of the keys"
        )
    return GAME_FILE if game_file else METHODS[settings.method]


def why_unused(name: str, value: Any, settings: Settings, game_file: bool = False) -> str:
    """Why the method and aim in `settings` cannot use this setting, or "" if they can."""
    method = method_for(settings, game_file)
    subject = "a .glb" if game_file else f"the {method.name} method"
    if name in AIMS:
        if not method.aims:
            return f"{subject} takes no {name}"
        aims = " or ".join(aim for aim in method.aims if aim != "poses")
        asked = "number of poses" if name == "poses" else name
        return "" if name in method.aims else f"{subject} aims at a {aims}, not at a {asked}"
    if name in method.options:
        choices = method.options[name]
        owner = "a .glb" if game_file else method.name
        if choices and value not in choices:
            return f"for {owner}, {name} must be one of {', '.join(choices)}"
        if name == "handles" and settings.interpolation == "linear":
            return "straight keys have no handles"
        if value == "stepped" and not settings.poses:
            return "stepped keys need a number of poses"
        if name == "sync" and settings.poses and value != "pose":
            return "a number of poses keys all bones together"
        return ""
    web_lines = game_file and settings.target == "web" and settings.interpolation != "spline"
    if name == "effort" and web_lines:
        return "the web target takes no effort, as it has one search"
    aim = settings.aim if settings.aim in method.aims else next(iter(method.aims), "")
    if name not in _NAMES or name in method.uses[aim]:
        return ""
    for other, used in method.uses.items():
        if name in used:
            return f"{subject} takes {_NAMES[name]} only with a {other}"
    return f"{subject} takes no {_NAMES[name]}"


def unused_note(why: str) -> str:
    return f"Not used: {why}"


def resolve(settings: Settings, game_file: bool = False) -> Settings:
    """Refuses settings that the method cannot follow, and notes those that it has no use for."""
    method, defaults, notes = method_for(settings, game_file), Settings(), list(settings.notes)
    aimed = any(getattr(settings, aim) is not None for aim in AIMS)
    # A share of the keys has a default, and a ratio has none.
    if (aimed or "ratio" in method.aims) and (
        why := why_unused(settings.aim, None, settings, game_file)
    ):
        raise SettingsError(why)
    for name in _NAMES:
        value = getattr(settings, name)
        if value != getattr(defaults, name) and (
            why := why_unused(name, value, settings, game_file)
        ):
            if name not in _HARMLESS:
                raise SettingsError(why)
            notes.append(unused_note(why))
    return replace(settings, notes=tuple(dict.fromkeys(notes)))


def as_file(result: Result) -> Result:
    """With a .kpk file in `data`, whatever the method made."""
    return result if result.data else pack_keys(result, METHODS[result.report.method].number)


def file_of(results: list[Result]) -> bytes:
    return write_file([read_file(as_file(result).data or b"")[0] for result in results])


def compress_batch(tasks: Sequence[Task]) -> Job[list[Result]]:
    """Run the chosen method on one clip, or on several that `batches_of` has put together."""
    settings = resolve(tasks[0][1])
    start = time.perf_counter()
    bounds = []
    for clip, _, character, *stored in tasks:
        if not clip.channels:
            raise KinepackError(f"{clip.name}: nothing is animated")
        clip.check_finite()
        bound = yield from make_bound(sampled_for(clip, settings), settings, character)
        bounds.append(bound.starting_from(stored[0] if stored else None))
    if len(bounds) > 1:
        results = yield from reduce_together(bounds, settings)
    else:
        results = [(yield from method_for(settings).run(bounds[0], settings))]

    seconds = (time.perf_counter() - start) / len(tasks)
    for number, (result, task) in enumerate(zip(results, tasks, strict=True)):
        report = result.report
        check_holds(report)
        notes = (*resolve(task[1]).notes, *report.notes)
        report = replace(report, seconds=report.seconds or seconds, notes=notes)
        results[number] = replace(result, report=report)
    return results


def compress_all(tasks: Sequence[Task]) -> Job[list[Result]]:
    """Clips that do not depend on each other. Several of them share the processes that one has."""
    processes = max((settings.processes for _, settings, *_ in tasks), default=1)
    batches = batches_of(tasks)
    own = [SETUP_SAMPLES * len(clip.channels) + clip.values.size for clip, *_ in tasks]
    sizes = [sum(own[number] for number in batch) for batch in batches]
    if max(sizes, default=0) > 0.8 * sum(sizes):  # One long take: its windows are shared instead.
        processes = 1
    else:
        tasks = [(task[0], replace(task[1], processes=1), *task[2:]) for task in tasks]
    work = [([tasks[number] for number in batch],) for batch in batches]
    done = yield from run_all(compress_batch, work, sizes, processes)
    results = dict(zip(chain(*batches), chain(*done), strict=True))
    return [results[number] for number in range(len(tasks))]
