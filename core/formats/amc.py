"""Acclaim motion files (AMC), read and written together with their ASF."""

import math
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..arrays import Floats
from ..errors import FileError, KinepackError
from ..files import check_readable, check_writable, replacing_all
from ..jobs import Job, run
from ..motion import rotations
from ..motion.clip import Channel, Clip, check_size
from ..motion.plain import as_plain
from ..motion.skeleton import Skeleton
from . import text
from .asf import INCH, Acclaim, asf_lines, read_asf, words_of

USUAL_FPS = 120.0  # An AMC does not say. Nearly all of the CMU database runs at this rate.
LINES_AT_ONCE = 5000  # Between two pauses.
_Entry = tuple[int, int, str]  # A bone's line: the frame's index, the line's number, the values.


def find_asf(path: Path) -> Path:
    """14_09.asf, else 14.asf, else the only one in the folder; in any letter case."""
    check_readable(path)
    found = sorted(other for other in path.parent.iterdir() if other.suffix.lower() == ".asf")
    for stem in (path.stem, path.stem.partition("_")[0]):
        if named := [other for other in found if other.stem.lower() == stem.lower()]:
            return named[0]
    if len(found) != 1:
        which = "several ASF files are" if found else "no ASF file is"
        raise FileError(path, f"{which} beside it; name its skeleton with --asf")
    return found[0]


def read_amc(
    path: Path,
    asf: Path | None = None,
    metres_per_unit: float | None = None,
    fps: float | None = None,
) -> Clip:
    return run(read_amc_job(path, asf, metres_per_unit, fps))


def read_amc_job(
    path: Path, asf: Path | None, metres_per_unit: float | None, fps: float | None
) -> Job[Clip]:
    asf = asf or find_asf(path)
    acclaim = read_asf(asf)
    if not acclaim.channels:
        raise FileError(asf, "no bone has a dof")
    # As text, since so many lists of words would keep the garbage collector busy.
    lines, degrees, stated_fps = list[tuple[int, str]](), acclaim.degrees, None
    for number, words in words_of(path):
        keyword = words[0].upper()
        if keyword in (":DEGREES", ":RADIANS"):
            degrees = keyword == ":DEGREES"
        elif keyword == ":SAMPLES-PER-SECOND" and len(words) > 1:
            stated_fps = text.number(words[1], path, number)
            if not 1e-6 <= stated_fps <= 1e6:
                raise FileError(path, "the frame rate must be above zero", number)
        elif not keyword.startswith(":"):
            lines.append((number, " ".join(words)))
        if number % LINES_AT_ONCE == 0:
            yield None
    first, values, warnings = yield from _read_frames(path, asf, acclaim, lines)

    times, unit = (
        first + np.arange(float(values.shape[1])),
        metres_per_unit or INCH / acclaim.length,
    )
    extras = {
        "asf": {"length": acclaim.length, "limits": acclaim.limits if acclaim.degrees else {}}
    }
    clip = Clip(
        text.name_of(path),
        acclaim.skeleton,
        acclaim.channels,
        times,
        values,
        fps or stated_fps or USUAL_FPS,
    )
    if degrees:
        values[clip.props == "rotation"] *= np.pi / 180
    _turn_root_path(clip, values, inverse=True)
    return replace(clip, metres_per_unit=unit, extras=extras, warnings=warnings)


def _turn_root_path(clip: Clip, values: Floats, inverse: bool) -> None:
    """The file gives the root's path in world axes, and the clip in the root's own."""
    rows = [row for row, c in enumerate(clip.channels) if (c.node, c.prop) == (0, "location")]
    axes = [clip.channels[row].index for row in rows]
    turn = clip.skeleton.rest[0, :3, :3][np.ix_(axes, axes)]
    values[rows] = (turn.T if inverse else turn) @ values[rows]


def _read_frames(
    path: Path, asf: Path, acclaim: Acclaim, lines: list[tuple[int, str]]
) -> Job[tuple[int, Floats, tuple[str, ...]]]:
    names = acclaim.skeleton.names
    sizes = np.bincount([c.node for c in acclaim.channels], minlength=len(names)).tolist()
    nodes = {name.lower(): node for node, name in enumerate(names)}
    frames: list[int] = []
    listed: list[list[_Entry]] = [[] for _ in names]
    for done, (number, line) in enumerate(lines):
        if done % LINES_AT_ONCE == 0:
            yield done / len(lines)
        words = line.split()
        if len(words) == 1 and words[0].removeprefix("-").isdecimal() and len(words[0]) < 9:
            if frames and int(words[0]) != frames[-1] + 1:
                raise FileError(path, f"frame {words[0]} follows frame {frames[-1]}", number)
            frames.append(int(words[0]))
            continue
        node = nodes.get(words[0].lower())
        if not frames:
            raise FileError(path, f"expected a frame number, found {words[0][:40]!r}", number)
        if node is None:
            raise FileError(path, f'bone "{words[0][:40]}" is not in {asf.name}', number)
        if len(words) - 1 != sizes[node]:
            cause = f'bone "{names[node]}" has {len(words) - 1} values'
            cause += f", but {sizes[node]} dofs in {asf.name}"
            raise FileError(
                path, cause + "; the file may be cut short" * (number == lines[-1][0]), number
            )
        if listed[node] and listed[node][-1][0] == len(frames) - 1:
            raise FileError(path, f'bone "{names[node]}" is twice in frame {frames[-1]}', number)
        listed[node].append((len(frames) - 1, number, line.removeprefix(words[0])))
    if not any(listed):
        raise FileError(path, "the file has no frames")
    try:
        check_size(len(frames), len(acclaim.channels))
    except KinepackError as error:
        raise FileError(path, str(error)) from error

    values, gaps = [], []
    for name, size, entries in zip(names, sizes, listed, strict=True):
        if size and entries and len(entries) == len(frames) - 1 == entries[-1][0] + 1:
            raise FileError(
                path, f'the file is cut short: its last frame lacks "{name}"', lines[-1][0]
            )
        gaps += [name] * (size > 0 and len(entries) < len(frames))
        rows = (
            _bone_values(path, entries).reshape(-1, size)
            if entries and size
            else np.zeros((1, size))
        )
        # Where a frame leaves a bone out, it stays as it last was.
        latest = np.searchsorted(
            [frame for frame, _, _ in entries], np.arange(len(frames)), "right"
        )
        values.append(rows[np.maximum(latest - 1, 0) * bool(size)].T)
        yield None
    missing = (
        f"{path.name} leaves out bones on some frames ({', '.join(gaps[:5])}); they hold still"
    )
    return frames[0], np.ascontiguousarray(np.vstack(values)), (missing,) * bool(gaps)


def _bone_values(path: Path, entries: list[_Entry]) -> Floats:
    try:
        return text.numbers(" ".join(values for _, _, values in entries), path, 0)
    except FileError:  # Once more, slowly, to name the line.
        return np.concatenate([text.numbers(values, path, line) for _, line, values in entries])


def write_amc(path: Path, clip: Clip) -> None:
    """Write the motion, and its skeleton as an ASF of the same name beside it."""
    check_writable(path)
    kept = clip.extras.get("asf")
    kept = kept if isinstance(kept, dict) and _is_acclaim(clip) else {}
    clip = clip if kept else _as_acclaim(clip)
    limits = kept.get("limits")
    lines = asf_lines(clip, INCH / clip.metres_per_unit, limits if isinstance(limits, dict) else {})
    skeleton_text, asf = "\n".join(lines) + "\n", path.with_suffix(".asf")
    asf_is_due = _needs_writing(asf, clip)

    frames = clip.whole_frames
    values = clip.at(frames).copy()
    _turn_root_path(clip, values, inverse=False)
    values[clip.props == "rotation"] *= 180 / np.pi
    rows = [
        name.replace("%", "%%") + " %.9g" * count
        for name, count in zip(clip.skeleton.names, np.bincount(clip.nodes), strict=False)
        if count
    ]
    pattern = "\n".join(["%d", *rows, ""])
    with (
        replacing_all([path, asf] if asf_is_due else [path]) as temporaries,
        temporaries[0].open("w", encoding="utf-8", newline="\n") as file,
    ):
        file.write(":FULLY-SPECIFIED\n:DEGREES\n")
        if abs(clip.fps - USUAL_FPS) > 0.01:
            file.write(f":SAMPLES-PER-SECOND {text.decimal(clip.fps)}\n")
        for frame, row in zip(frames, values.T, strict=True):
            file.write(pattern % (frame, *row.tolist()))
        if asf_is_due:
            temporaries[1].write_text(skeleton_text, encoding="utf-8", newline="\n")


def _needs_writing(asf: Path, clip: Clip) -> bool:
    """Whether the ASF is missing, or is Kinepack's own at another scale. No other is replaced."""
    if not asf.exists():
        return True
    try:
        other = read_asf(asf)
    except FileError:
        other = None
    if other is None or not _same_skeleton(other, clip):
        raise FileError(asf, "it holds another skeleton and would be replaced; choose another name")
    if math.isclose(INCH / other.length, clip.metres_per_unit, rel_tol=1e-6):
        return False
    if not other.signed:
        raise FileError(asf, "it states another scale and would be replaced; choose another name")
    return True


def _same_skeleton(other: Acclaim, clip: Clip) -> bool:
    ours, theirs = clip.skeleton, other.skeleton
    return (
        (theirs.names, other.channels) == (ours.names, clip.channels)
        and np.allclose(theirs.rest, ours.rest, atol=1e-5)
        and np.allclose(theirs.tails, ours.tails, atol=1e-5)
    )


def _is_acclaim(clip: Clip) -> bool:
    skeleton = clip.skeleton
    return (
        set(clip.props) <= {"location", "rotation"}
        and set(skeleton.rotation_modes) <= set(rotations.EULER_MODES)
        and bool((np.diff(clip.nodes) >= 0).all() and (skeleton.parents[1:] >= 0).all())
        and all(name.split() == [name] for name in skeleton.names)
    )


def _as_acclaim(clip: Clip) -> Clip:
    """An Acclaim bone starts on its parent's tail, so any other offset gets a bone to span it."""
    clip = as_plain(clip)
    plain = clip.skeleton
    joints: list[tuple[str, int, Floats, str]] = []  # Name, parent, tail, rotation mode.
    taken = set()

    def add(name: str, parent: int, tail: Floats, mode: str = "XYZ") -> int:
        name = "_".join(name.replace("#", "_").lstrip(":").split()) or "bone"
        while name.lower() in taken:
            name += "_"
        taken.add(name.lower())
        joints.append((name, parent, tail, mode))
        return len(joints) - 1

    single = (plain.parents < 0).sum() == 1 and not plain.rest[0, :3, 3].any()
    add("root", -1, np.zeros(3), plain.rotation_modes[0] if single else "XYZ")
    nodes = np.zeros(len(plain) + 1, np.int64)
    for node in range(single, len(plain)):
        name, parent = plain.names[node], int(nodes[plain.parents[node]])
        gap = plain.rest[node, :3, 3] - joints[parent][2]
        if np.abs(gap).max() > 1e-9 * np.abs(plain.rest[:, :3, 3]).max():
            parent = add(f"{name}_offset", parent, gap)
        nodes[node] = add(name, parent, plain.tails[node], plain.rotation_modes[node])

    names, parents, tails, modes = zip(*joints, strict=True)
    rest = np.tile(np.eye(4), (len(joints), 1, 1))
    rest[1:, :3, 3] = np.array(tails)[list(parents[1:])]
    skeleton = Skeleton.at_rest(names, np.array(parents), rest, np.array(tails), modes, up="Y")

    def place(c: Channel) -> tuple[int, int]:
        turn = plain.rotation_modes[c.node].index("XYZ"[c.index])
        return c.node, 3 + turn if c.prop == "rotation" else c.index

    order = sorted(range(len(clip.channels)), key=lambda row: place(clip.channels[row]))
    channels = tuple(replace(clip.channels[row], node=int(nodes[clip.nodes[row]])) for row in order)
    values = clip.at(clip.whole_frames)[order]
    return Clip(
        clip.name, skeleton, channels, clip.whole_frames, values, clip.fps, clip.metres_per_unit
    )
