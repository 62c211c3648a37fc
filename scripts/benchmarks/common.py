"""The data, the outside judge, Blender's Decimate, and the printing of results."""

import csv
import importlib
import os
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import bpy
from environments import ROOT

from kinepack.core.silence import silence

DATA = Path(os.environ.get("KINEPACK_DATA", ROOT.parent / "shared"))
IMAGES = ROOT / "docs" / "images"
CMU_SCALE = 0.056444
over_the_bound: list[str] = []  # The one thing for which a benchmark fails.


def judge() -> Any:
    sys.path.append(str(DATA / "tools"))
    return importlib.import_module("judge")


def peers() -> list[dict[str, str]]:
    """What Decimate and ACL reach on each benchmark clip. docs/benchmarks.md has the method."""
    with Path(__file__).with_name("peers.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def cmu_bvh(name: str) -> Path:
    return DATA / "data" / "cmu_bvh" / name


def judged(source: Path, result: Path, tolerance_mm: float, **options: Any) -> dict[str, float]:
    with silence():
        figures: dict[str, float] = judge().compare(source, result, **options)
    if not judge().holds(figures, tolerance_mm):
        over_the_bound.append(f"{source.name} {options}: {figures}")
    return figures


def decimate(margin: float, only: Any = None) -> float:
    """Run Blender's Decimate on all keys, or on one object's. Returns the CPU seconds it took."""
    context: Any = bpy.context
    window = context.window_manager.windows[0]
    area = window.screen.areas[0]
    area.type = "GRAPH_EDITOR"
    filters = area.spaces.active.dopesheet
    filters.show_only_selected, filters.show_hidden = False, True
    if only is not None:
        filters.filter_collection = bpy.data.collections.new("Decimated")
        filters.filter_collection.objects.link(only)
    region = next(region for region in area.regions if region.type == "WINDOW")
    with context.temp_override(window=window, area=area, region=region), silence():
        bpy.ops.graph.select_all(action="SELECT")
        start = time.process_time()
        bpy.ops.graph.decimate(mode="ERROR", remove_error_margin=margin)
        return time.process_time() - start


def table(title: str, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    def cell(value: object) -> str:
        return f"{value:,}" if isinstance(value, int) else str(value)

    header = list(header)
    print(f"\n{title}\n")
    for row in (header, ["---"] + ["---:"] * (len(header) - 1), *rows):
        print("| " + " | ".join(map(cell, row)) + " |", flush=True)


def bar_plot(
    name: str, unit: str, groups: list[str], panels: dict[str, dict[str, list[float]]]
) -> None:
    """One panel of grouped bars for each title. The first series is the peer, in grey."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.6), layout="constrained")
    axes = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for plot, (title, series) in zip(axes, panels.items(), strict=True):
        colours, width = ("#8c8c8c", "#9ecae1", "#3182bd", "#08306b"), 0.8 / len(series)
        for number, (label, values) in enumerate(series.items()):
            places = [group + (number + 0.5) * width - 0.4 for group in range(len(groups))]
            plot.bar(places, values, width, label=label, color=colours[number])
        plot.set_xticks(range(len(groups)), groups)
        plot.set_title(title)
        plot.spines[["top", "right"]].set_visible(False)
    axes[0].set_ylabel(unit)
    figure.legend(
        *axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    IMAGES.mkdir(parents=True, exist_ok=True)
    figure.savefig(IMAGES / f"{name}.png", dpi=90)


def paper_clips() -> list[Path]:
    names = ("02_02", "49_14", "14_09", "01_04")
    return [DATA / "data" / "cmu_amc" / name[:2] / f"{name}.amc" for name in names]
