"""`keys` against Blender's Decimate on game characters, each action tuned by itself."""

import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from kinepack.addon.scene import compat
from kinepack.addon.tasks import headless
from kinepack.addon.transfer import files
from kinepack.core.settings import Settings
from kinepack.core.silence import silence

from .common import DATA, decimate, judge, over_the_bound, table
from .keys import compress_open_file

RIGS = (
    "Fox.glb",
    "KayKit_Knight.glb",
    "RobotExpressive.glb",
    "cesium_man.gltf",
    "horse-animations.glb",
    "atlas.fbx",
    "walk.fbx",
)
TOLERANCE_MM = 1.0
MARGINS, BISECTIONS = (1e-7, 1e-1), 8  # Finds Decimate's margin to within 6%.
RUNS = {
    "Fewest": Settings(tolerance="1mm", handles="free", contacts=False),
    "The panel's defaults": Settings(
        tolerance="1mm", sync="bone", extremes=True, whole_frames=True
    ),
}


class ActionJudge:
    """The judge's measure for one action, without opening the files again for every trial."""

    def __init__(self, rig: Any) -> None:
        self.frames = judge().frames_of(rig)
        self.source = self._play(rig)

    def _play(self, rig: Any) -> tuple[Any, Any, Any]:
        whole, skin = judge().bone_points(rig, self.frames), judge().skin_points(rig, self.frames)
        return whole, skin, judge().bone_points(rig, self.frames[:-1], 0.5)

    def figures(self, rig: Any) -> dict[str, float]:
        (whole, skin, half), played = self.source, self._play(rig)
        return {
            "max_mm": judge().millimetres(whole, played[0]).max(),
            "skin_max_mm": judge().millimetres(skin, played[1]).max() if skin.size else 0.0,
            "between_mm": judge().stray(whole, half, played[2]),
        }


def _each_action(path: Path, actions: list[str]) -> Iterator[Any]:
    """The rig, playing each action in turn from the pose in which it was saved."""
    with silence():
        rig = judge().load(path, action=actions[0])
    saved = [bone.matrix_basis.copy() for bone in rig.pose.bones]
    for name in actions:
        action = bpy.data.actions[name]
        slots = [slot for slot, _ in compat.slots(action)]
        own = compat.slot_of(rig.animation_data)
        compat.assign(rig.animation_data, action, own if own in slots else slots[0])
        for bone, matrix in zip(rig.pose.bones, saved, strict=True):
            bone.matrix_basis = matrix
        yield rig


def _tuned_decimate(rig: Any, own_judge: ActionJudge) -> int:
    """The fewest keys that Decimate leaves within the tolerance, half frames aside."""
    data = rig.animation_data
    source, slot, best = data.action, compat.slot_of(data), judge().key_count(rig)
    for other in bpy.data.actions:
        for name, _ in compat.slots(other):
            for fcurve in compat.fcurves(other, name):
                fcurve.lock = (other, name) != (source, slot)
    low, high = MARGINS
    for _ in range(BISECTIONS):
        margin, trial = float(np.sqrt(low * high)), source.copy()
        compat.assign(data, trial, slot)
        decimate(margin)
        trial.update_tag()
        figures = own_judge.figures(rig)
        if max(figures["max_mm"], figures["skin_max_mm"]) <= TOLERANCE_MM + judge().ROUNDING_MM:
            low, best = margin, min(best, judge().key_count(rig))
        else:
            high = margin
        compat.assign(data, source, slot)
        bpy.data.actions.remove(trial)
    return int(best)


def _measure(name: str, imported: Path, result: Path) -> list[float]:
    """The actions, their keys, Decimate's, each run's keys and seconds, and two worst errors."""
    files.open_file(DATA / "data" / "rigs" / name)
    files.save_blend(imported)
    takes = headless.choose_bindings(imported, None)[0]
    actions = list(dict.fromkeys(take.action.name for take in takes if take.is_rig))
    judges, before, peer = [], 0, 0
    for rig in _each_action(imported, actions):
        judges.append(ActionJudge(rig))
        before += judge().key_count(rig)
        peer += _tuned_decimate(rig, judges[-1])

    row: list[float] = [len(actions), before, peer]
    worst = between = 0.0
    for settings in RUNS.values():
        files.open_file(imported)
        keys, seconds = 0, compress_open_file(imported, settings, result)[1]
        for rig, own_judge in zip(_each_action(result, actions), judges, strict=True):
            figures = own_judge.figures(rig)
            if settings.whole_frames:  # It promises nothing between frames, so that is only shown.
                between = max(between, figures["between_mm"])
                figures["between_mm"] = 0.0
            if not judge().holds(figures, TOLERANCE_MM):
                over_the_bound.append(f"{name}, {rig.animation_data.action.name}: {figures}")
            keys += judge().key_count(rig)
            worst = max(worst, figures["max_mm"], figures["skin_max_mm"])
        row += [keys, seconds]
    return [*row, worst, between]


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        imported, result = Path(folder, "source.blend"), Path(folder, "result.blend")
        rows = np.array([_measure(name, imported, result) for name in RIGS])
    totals = np.append(rows[:, :-2].sum(axis=0), rows[:, -2:].max(axis=0))
    lines = []
    for name, row in zip((*RIGS, "All"), (*rows, totals), strict=True):
        line = [name, *row[:3].astype(int).tolist()]
        for keys, seconds in row[3:-2].reshape(-1, 2):
            line += [f"{keys:,.0f} ({row[2] / keys:.1f} times fewer)", f"{seconds:.1f} s"]
        lines.append([*line, f"{row[-2]:.3f}", f"{row[-1]:.1f}"])
    each = [column for label in RUNS for column in (label, "Time")]
    header = ["File", "Actions", "Keys before", "Decimate", *each, "Largest error, mm"]
    header.append("On half frames, with Whole Frames")
    table("Game characters within 1 mm", header, lines)
