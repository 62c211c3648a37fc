"""The page of `kinepack compare`."""

import base64
from functools import partial
from typing import Any

import numpy as np

from ..compare.study import Entry, Study, shown_frames
from ..display import printable
from ..methods import METHODS
from . import html

_COLUMNS = {
    "keys_after": "Keys",
    "file_bytes": "Bytes",
    "max_error_mm": "Largest error, mm",
    "mean_error_mm": "Mean error, mm",
    "angular_error_deg": "Cumulative angular error, °",
    "endpoint_error_m": "Total endpoint error, m",
    "seconds": "Seconds",
}
LONGEST_LABEL = 28


def comparison_page(study: Study) -> bytes:
    entries, clip = study.entries, study.clip
    count = len(entries[0].over_time_mm)
    body = [
        f"<p>{count:,} frames at {clip.fps:.4g} a second. Errors are distances in world space.</p>"
    ]
    notes = dict.fromkeys(note for entry in entries for note in entry.figures["notes"])
    for key, name in (("keys_after", "keys"), ("file_bytes", "bytes")):
        if len(entries) > 1 and any(key in entry.figures for entry in entries):
            body += [
                f"<h2>Error against {name}</h2>",
                html.plot(partial(_trade_off, entries, key), 4),
            ]
    options = "".join(f"<option>{html.text(entry.label)}</option>" for entry in entries)
    body += [
        '<h2>One result</h2><div class="controls">',
        f'<select id="result" aria-label="Result">{options}</select>',
        '<button id="play">Play</button>',
        f'<input id="time" aria-label="Frame" type="range" max="{len(study.original) - 1}"',
        'value="0">',
        '<output id="frame"></output></div><canvas id="stage" width="2000" height="760"></canvas>',
        "<p>Drag to turn the view. The original shows behind the result in orange.</p>",
        *(
            f'<div class="detail" hidden>{html.plot(partial(_detail, study, e), 2.6)}</div>'
            for e in entries
        ),
    ]
    keys = [key for key in _COLUMNS if any(key in entry.figures for entry in entries)]
    rows = ([entry.label, *(entry.figures.get(key) for key in keys)] for entry in entries)
    body += [
        "<h2>Figures</h2>",
        html.table(["Result", *(_COLUMNS[k] for k in keys)], rows, "results"),
    ]
    body += [f"<p>{html.text(note)}.</p>" for note in notes]
    return html.page(f"Kinepack: {study.title}", body, "player.js", _player_data(study))


def _trade_off(entries: list[Entry], key: str, figure: Any) -> None:
    from matplotlib import colormaps

    colours = [*colormaps["tab10"](range(10)), "black"]
    plots = figure.subplots(1, 2, sharex=True)
    for axes, error in zip(plots, ("max_error_mm", "mean_error_mm"), strict=True):
        for number, method in enumerate(METHODS.values()):
            own = [
                e.figures
                for e in entries
                if e.figures["method"] == method.name and key in e.figures
            ]
            if own:
                points = sorted((figures[key], max(figures[error], 1e-4)) for figures in own)
                style = "o-" if "tolerance" in method.aims else "s--"
                colour = colours[number % len(colours)]
                axes.plot(*zip(*points, strict=True), style, label=method.name, color=colour, ms=4)
        axes.set(xlabel=_COLUMNS[key], ylabel=_COLUMNS[error])
        html.logarithmic(axes.xaxis)
        html.logarithmic(axes.yaxis)
    figure.legend(*plots[0].get_legend_handles_labels(), loc="outside right upper")


def _detail(study: Study, entry: Entry, figure: Any) -> None:
    over_time, bones = figure.subplots(1, 2, width_ratios=(2.2, 1))
    frames = study.clip.whole_frames[: len(entry.over_time_mm)]
    over_time.plot(frames, entry.over_time_mm, color=html.BLUE, linewidth=0.8)
    over_time.set(title="Error over time", xlabel="Frame", ylabel="Largest error, mm", ylim=0)
    names = [printable(name)[-LONGEST_LABEL:] for name in entry.worst_bones]
    bones.barh(
        range(len(names)), list(entry.worst_bones.values()), tick_label=names, color=html.BLUE
    )
    bones.set(title="Worst bones", xlabel="Largest error, mm")
    bones.invert_yaxis()


def _player_data(study: Study) -> dict[str, Any]:
    def packed(values: np.ndarray) -> str:
        return base64.b64encode(values.tobytes() + bytes(-values.nbytes % 4)).decode()

    results = []
    for entry in study.entries:
        shifts = entry.poses - study.original
        step = float(np.abs(shifts).max()) / 32767 or 1.0
        results.append({"step": step, "shifts": packed(np.rint(shifts / step).astype("<i2"))})
    stride = shown_frames(len(study.entries[0].over_time_mm), study.clip.fps).step
    return {
        "original": packed(study.original.astype("<f4")),
        "results": results,
        "chosen": min(1, len(results) - 1),
        "joints": study.original.shape[1],
        "sticks": study.sticks.tolist(),
        "size": float(np.ptp(study.original, axis=1).max()) or 1.0,
        "floor": float(study.original[:, :, 1].min()),
        "first": int(study.clip.whole_frames[0]),
        "stride": stride,
        "rate": study.clip.fps / stride,
    }
