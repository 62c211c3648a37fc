"""The page of `kinepack quality`, and the tables that it shares with the terminal."""

from functools import partial
from typing import Any

import numpy as np

from ..display import printable
from ..quality.analysis import Analysis, Pooled
from ..quality.gait import COMPONENTS
from ..quality.steps import SIDES
from . import html

Table = tuple[list[str], list[list[Any]]]
MOST_GLITCHES, MOST_CLIPS = 200, 24
_BONE_FIGURES = {
    "noise_mm": "Noise, mm",
    "spectral_arc_length": "Spectral arc length",
    "log_dimensionless_jerk": "Log dimensionless jerk",
}


def gait_table(sets: list[Pooled]) -> Table:
    def both(figures: dict[str, Any], key: str, style: str) -> str:
        values = [each[key] for each in (figures, *map(figures.__getitem__, SIDES))]
        shown = ["-" if value is None else format(value, style) for value in values]
        return f"{shown[0]} ({shown[1]}, {shown[2]})" if any(values) else shown[0]

    styles = {"steps": "d", "explained_variance": ".2%", "entropy": ".2f"}
    rows = [[each.name, *(both(each.figures, *pair) for pair in styles.items())] for each in sets]
    return ["Set", "Steps (left, right)", "Explained variance", "Entropy, bits"], rows


def clip_table(sets: list[Pooled]) -> Table:
    keys = ("name", "frames", "steps", "noise_mm", "suggested_tolerance_mm", "foot_slide_mm_s")
    rows = [
        [*map(c.figures.get, keys), len(c.figures["glitches"])] for each in sets for c in each.clips
    ]
    return [
        "Clip",
        "Frames",
        "Steps",
        "Noise, mm",
        "Suggested tolerance, mm",
        "Foot slide, mm/s",
        "Glitches",
    ], rows


def glitch_table(sets: list[Pooled]) -> Table:
    keys = ("clip", "kind", "bone", "frame", "size_mm")
    rows = [[glitch[key] for key in keys] for each in sets for glitch in each.figures["glitches"]]
    return ["Clip", "Glitch", "Bone", "Frame", "Size, mm"], rows


def bone_table(clip: Analysis) -> Table:
    return ["Bone", *_BONE_FIGURES.values()], [
        list(bone.values()) for bone in clip.figures["bones"]
    ]


def quality_page(sets: list[Pooled]) -> bytes:
    body = [
        "<h2>Gait</h2><p>More explained variance and less entropy are better.</p>",
        html.table(*gait_table(sets)),
    ]
    body += [
        f"<p>{html.text(each.name)}: {html.text(note)}.</p>"
        for each in sets
        for note in each.figures["notes"]
    ]
    if measured := [each for each in sets if any(each.sides.values())]:
        body.append(html.plot(partial(_gait, measured)))
    body += ["<h2>Clips</h2>", html.table(*clip_table(sets))]
    header, rows = glitch_table(sets)
    if rows:
        body += ["<h2>Glitches</h2>", html.table(header, rows[:MOST_GLITCHES])]
        body += [f"<p>And {len(rows) - MOST_GLITCHES:,} more.</p>"] * (len(rows) > MOST_GLITCHES)
    for clip in [clip for each in sets for clip in each.clips][:MOST_CLIPS]:
        height = 3.4 + 0.16 * len(clip.figures["bones"])
        body += [
            f"<h2>{html.text(clip.figures['name'])}</h2>",
            html.plot(partial(_clip, clip), height),
        ]
    return html.page(f"Kinepack: the quality of {', '.join(each.name for each in sets)}", body)


def _gait(sets: list[Pooled], figure: Any) -> None:
    variance, entropy = figure.subplots(1, 2, width_ratios=(1.6, 1))
    for number, each in enumerate(sets):
        for shift, (side, measures) in enumerate(each.sides.items()):
            if measures:
                shares, colour = 100 * measures.cumulated[: 3 * COMPONENTS], f"C{number % 10}"
                label = f" {printable(each.name)[-24:]}, {side}"
                variance.plot(
                    np.arange(len(shares)) + 1,
                    shares,
                    ("-", "--")[shift],
                    color=colour,
                    label=label,
                )
                entropy.plot(
                    number + 0.2 * shift - 0.1, measures.entropy, "os"[shift], color=colour
                )
    variance.axvline(COMPONENTS, color="grey", linewidth=0.8)
    variance.set(xlabel="Principal components", ylabel="Explained variance, %")
    variance.legend(loc="lower right")
    entropy.set_xticks(range(len(sets)), [printable(each.name)[-14:] for each in sets])
    entropy.set(ylabel="Entropy, bits", xlim=(-0.6, len(sets) - 0.4), title="Left ●, right ■")


def _clip(clip: Analysis, figure: Any) -> None:
    bones, first = clip.figures["bones"], clip.figures["first_frame"]
    above, below = figure.subfigures(2, 1, height_ratios=(2.3, 1.1 + 0.16 * len(bones)))
    timeline = above.subplots()
    timeline.plot(first + 1 + np.arange(len(clip.pace)), clip.pace, color=html.BLUE, linewidth=0.7)
    for stance, start, end in clip.figures["stances"]:
        timeline.axvspan(
            start, end, color="C2" if stance == "left" else "C1", alpha=0.13, linewidth=0
        )
    for glitch in clip.figures["glitches"][:MOST_GLITCHES]:
        timeline.axvline(glitch["frame"], color="C3", linewidth=0.8)
    top = 1.5 * np.quantile(clip.pace, 0.98) if clip.pace.any() else 0
    timeline.set(xlabel="Frame", ylabel="Fastest bone, m/s", ylim=(0, top or 1))
    timeline.set_title("Left stances in green, right in orange, glitches in red", fontsize=9)
    plots = below.subplots(1, len(_BONE_FIGURES), sharey=True)
    for axes, (key, label) in zip(plots, _BONE_FIGURES.items(), strict=True):
        axes.plot(
            [np.nan if bone[key] is None else bone[key] for bone in bones],
            range(len(bones)),
            "o",
            color=html.BLUE,
            ms=4,
        )
        axes.set_xlabel(label)
    plots[0].set_yticks(range(len(bones)), [printable(bone["bone"])[-28:] for bone in bones])
    plots[0].invert_yaxis()
