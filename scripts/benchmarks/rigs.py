"""`keys` against Blender's Decimate on game characters, each action tuned by itself."""

import tempfile
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from kinepack.addon.scene import compat, files
from kinepack.addon.tasks import headless
from kinepack.core.settings import Settings
from kinepack.core.silence import silence

from .common import DATA, decimate, expect, judge, table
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
TARGET = 2


class Referee:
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


def _open(path: Path, action: str) -> Any:
    """The rig playing `action`, and nothing else that Decimate could change."""
    with silence():
        return judge().load(path, action=action)


def _tuned_decimate(rig: Any, referee: Referee) -> int:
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
        figures = referee.figures(rig)
        if max(figures["max_mm"], figures["skin_max_mm"]) <= TOLERANCE_MM + judge().ROUNDING_MM:
            low, best = margin, min(best, judge().key_count(rig))
        else:
            high = margin
        bpy.data.actions.remove(trial)
    return int(best)


def run() -> None:
    rows: list[list[Any]] = []
    with tempfile.TemporaryDirectory() as folder:
        imported, result = Path(folder, "source.blend"), Path(folder, "result.blend")
        for name in RIGS:
            files.open_file(DATA / "data" / "rigs" / name)
            files.save_blend(imported)
            actions = [t.action.name for t in headless.choose_takes(imported, None)[0] if t.is_rig]
            _, seconds, _ = compress_open_file(
                imported, Settings(tolerance="1mm", contacts=False), result
            )
            counts, worst = np.zeros(3, int), 0.0
            for action in actions:
                rig = _open(imported, action)
                referee = Referee(rig)
                before, peer = judge().key_count(rig), _tuned_decimate(rig, referee)
                rig = _open(result, action)
                figures = referee.figures(rig)
                expect(judge().holds(figures, TOLERANCE_MM), f"the judge on {name}, {action}")
                counts += (before, peer, judge().key_count(rig))
                worst = max(worst, figures["max_mm"], figures["skin_max_mm"])
            rows.append([name, len(actions), *counts.tolist(), seconds, worst])
    totals = [sum(row[column] for row in rows) for column in range(1, 6)]
    rows.append(["All", *totals, max(row[6] for row in rows)])
    header = [
        "File",
        "Actions",
        "Keys before",
        "Decimate",
        "Kinepack",
        "Times fewer",
        "Time",
        "Largest error, mm",
    ]
    lines = [[*r[:5], f"{r[3] / r[4]:.2f}", f"{r[5]:.1f} s", f"{r[6]:.3f}"] for r in rows]
    table("Game characters within 1 mm", header, lines)
    expect(totals[2] / totals[3] >= TARGET, "keys on game characters")
