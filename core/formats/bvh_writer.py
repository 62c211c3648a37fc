"""Writes Biovision Hierarchy files."""

from pathlib import Path

import numpy as np

from ..files import replacing
from ..motion.clip import Clip
from ..motion.plain import as_plain
from ..motion.skeleton import implied_tails
from . import text

ROWS_AT_ONCE = 2000
DEEPEST_INDENT = 40


def write_bvh(path: Path, clip: Clip) -> None:
    """A clip that came from a BVH keeps its hierarchy, channel order and frame time."""
    clip = as_plain(clip)
    skeleton, frames = clip.skeleton, clip.whole_frames
    turns = clip.props == "rotation"
    indices = [channel.index for channel in clip.channels]
    offsets = np.where(turns, 0, skeleton.rest[clip.nodes, indices, 3])
    # Enough places for a millionth of the skeleton, however small its units make it.
    extent = max(np.abs(skeleton.tails).max(), np.abs(skeleton.rest[:, :3, 3]).max()) or 1
    places = int(np.clip(6 - np.floor(np.log10(extent)), 6, 15))
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="\n") as file:
        file.write("\n".join(_hierarchy(clip)))
        file.write(f"\nMOTION\nFrames: {len(frames)}\nFrame Time: {text.decimal(1 / clip.fps)}\n")
        for start in range(0, len(frames), ROWS_AT_ONCE):
            values = clip.at(frames[start : start + ROWS_AT_ONCE]).T
            rows = np.where(turns, np.degrees(values), values + offsets)
            file.write("\n".join(text.decimal_rows(rows, places)) + "\n")


def _hierarchy(clip: Clip) -> list[str]:
    skeleton = clip.skeleton
    offsets = skeleton.rest[:, :3, 3]
    implied = np.isclose(implied_tails(skeleton.parents, offsets), skeleton.tails).all(axis=1)
    implied &= np.isin(np.arange(len(skeleton)), skeleton.parents)
    names: list[list[str]] = [[] for _ in skeleton.names]
    for channel in clip.channels:
        kind = "rotation" if channel.prop == "rotation" else "position"
        names[channel.node].append("XYZ"[channel.index] + kind)

    lines, opened = ["HIERARCHY"], list[int]()

    def add(*new: str) -> None:
        lines.extend("\t" * min(len(opened), DEEPEST_INDENT) + line for line in new)

    def close_to(parent: int) -> None:
        while opened and opened[-1] != parent:
            opened.pop()
            add("}")

    for node, parent in enumerate(skeleton.parents):
        close_to(parent)
        name = "_".join(skeleton.names[node].replace("{", "(").replace("}", ")").split())
        add(f"{'JOINT' if opened else 'ROOT'} {name or 'Joint'}", "{")
        opened.append(node)
        add("OFFSET " + " ".join(map(text.decimal, offsets[node])))
        add(" ".join(["CHANNELS", str(len(names[node])), *names[node]]))
        if not implied[node]:
            add(
                "End Site",
                "{",
                "\tOFFSET " + " ".join(map(text.decimal, skeleton.tails[node])),
                "}",
            )
    close_to(-1)
    return lines
