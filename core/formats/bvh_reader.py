"""Reads Biovision Hierarchy files. Joints keep the file's axes, units and channel order."""

import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..arrays import Floats
from ..errors import FileError, KinepackError
from ..motion.clip import Channel, Clip, check_size
from ..motion.skeleton import MAX_NODES, Skeleton, implied_tails
from . import text

_CHANNELS = {
    f"{axis}{word}": (prop, index)
    for word, prop in (("position", "location"), ("rotation", "rotation"))
    for index, axis in enumerate("xyz")
}
_FRAMES = re.compile(r"\s*frames\s*:?\s*(\S+)\s*", re.IGNORECASE)
_FRAME_TIME = re.compile(r"\s*frame\s*time\s*:?\s*(\S+)\s*", re.IGNORECASE)
_COMMENT = ("#", "//")


@dataclass
class _Joint:
    name: str
    parent: int
    offset: Floats | None = None
    end_site: Floats | None = None
    channels: list[tuple[str, int]] = field(default_factory=list)


class _Tokens:
    """The hierarchy's words one at a time, with the line that they are on."""

    def __init__(self, path: Path, lines: list[str], line: int) -> None:
        self.path, self.lines, self.line = path, lines, line
        self.pending: list[str] = []

    def error(self, cause: str) -> FileError:
        return FileError(self.path, cause, self.line)

    def take(self) -> str:
        while not self.pending:
            if self.line >= len(self.lines):
                raise self.error("the file is cut short: it ends before MOTION")
            line = self.lines[self.line].strip()
            self.line += 1
            if not line.startswith(_COMMENT):
                self.pending = re.findall(r"[{}]|[^\s{}]+", line)[::-1]
        return self.pending.pop()

    def expect(self, keyword: str) -> None:
        word = self.take()
        if word.upper() != keyword:
            raise self.error(f"expected {keyword}, found {word[:40]!r}")

    def name(self) -> str:
        """The words up to the opening brace, joined as Blender's importer joins them."""
        words = []
        while self.pending and self.pending[-1] != "{":
            words.append(self.pending.pop())
        self.expect("{")
        return "_".join(words)

    def offset(self) -> Floats:
        return np.array([text.number(self.take(), self.path, self.line) for _ in range(3)])


def read_bvh(path: Path, metres_per_unit: float = 1.0) -> Clip:
    lines = text.read_lines(path)
    start = next((i for i, s in enumerate(lines) if s.upper().split()[:1] == ["HIERARCHY"]), None)
    if start is None:
        raise FileError(path, "this is not a BVH file: it has no HIERARCHY line")
    words = _Tokens(path, lines, start)
    words.expect("HIERARCHY")
    joints = _read_joints(words)
    channels = tuple(Channel(i, *c) for i, joint in enumerate(joints) for c in joint.channels)
    if not channels:
        raise words.error("no joint has a channel")
    rows, frame_time, notes = _read_motion(path, lines, words.line, len(channels))

    skeleton = _skeleton(joints)
    values = np.ascontiguousarray(rows.T)
    for row, channel in zip(values, channels, strict=True):
        if channel.prop == "rotation":
            np.radians(row, out=row)
        else:  # A position takes the offset's place.
            row -= skeleton.rest[channel.node, channel.index, 3]
    times = np.arange(1.0, len(rows) + 1)
    fps = 1 / frame_time
    return Clip(
        text.name_of(path), skeleton, channels, times, values, fps, metres_per_unit, warnings=notes
    )


def _read_joints(words: _Tokens) -> list[_Joint]:
    joints: list[_Joint] = []
    current = -1
    while True:
        word = words.take()
        keyword = word.upper()
        if keyword == "MOTION" and current < 0 and joints:
            return joints
        if keyword == ("ROOT" if current < 0 else "JOINT"):
            if len(joints) == MAX_NODES:
                raise words.error(f"more than the limit of {MAX_NODES:,} joints")
            joints.append(_Joint(words.name() or "Joint", current))
            current = len(joints) - 1
        elif current < 0:
            raise words.error(f"expected ROOT{' or MOTION' * bool(joints)}, found {word[:40]!r}")
        elif keyword == "OFFSET":
            joints[current].offset = words.offset()
        elif keyword == "CHANNELS":
            _read_channels(words, joints[current])
        elif keyword == "END":
            words.name()
            words.expect("OFFSET")
            joints[current].end_site = words.offset()
            words.expect("}")
        elif keyword == "}":
            if joints[current].offset is None:
                raise words.error(f'joint "{joints[current].name}" has no OFFSET')
            current = joints[current].parent
        else:
            raise words.error(f'unexpected {word[:40]!r} in joint "{joints[current].name}"')


def _read_channels(words: _Tokens, joint: _Joint) -> None:
    count = words.take()
    if count not in tuple("0123456"):
        raise words.error(f"expected a channel count from 0 to 6, found {count[:40]!r}")
    for _ in range(int(count)):
        word = words.take()
        channel = _CHANNELS.get(word.lower())
        if channel is None:
            raise words.error(f"expected a channel such as Xrotation, found {word[:40]!r}")
        if channel in joint.channels:
            raise words.error(f'joint "{joint.name}" has {word} twice')
        joint.channels.append(channel)


def _read_motion(
    path: Path, lines: list[str], start: int, width: int
) -> tuple[Floats, float, tuple[str, ...]]:
    filled = (
        (number, line)
        for number, line in enumerate(lines[start:], start + 1)
        if line.strip() and not line.lstrip().startswith(_COMMENT)
    )

    def header(pattern: re.Pattern[str], label: str) -> tuple[float, int]:
        number, line = next(filled, (len(lines), ""))
        match = pattern.fullmatch(line)
        if not match:
            raise FileError(path, f'expected "{label}" and a number', number)
        return text.number(match[1], path, number), number

    stated, stated_line = header(_FRAMES, "Frames:")
    try:  # At once, if the file has the lines for it.
        check_size(min(stated, len(lines) - start), width)
    except KinepackError as error:
        raise FileError(path, str(error), stated_line) from error
    frame_time, number = header(_FRAME_TIME, "Frame Time:")
    if not 1e-6 <= frame_time <= 1e6:
        raise FileError(path, f"the frame time must be above zero, not {frame_time:g}", number)

    parts, count, frame_line = [], 0, number
    for number, line in filled:
        parts.append(text.numbers(line, path, number))
        begun = count % width
        frame_line = frame_line if begun else number
        if begun + len(parts[-1]) > width:  # A frame may wrap, but the next starts a new line.
            found = begun or len(parts[-1])
            raise FileError(path, f"a frame has {found} values, not {width}", frame_line)
        count += len(parts[-1])
        try:
            check_size(count // width, width)
        except KinepackError as error:
            raise FileError(path, str(error), number) from error
    if count % width:
        cause = f"the file is cut short: the last frame has {count % width} of {width} values"
        raise FileError(path, cause, frame_line)
    if not count:
        raise FileError(path, "the file has no frames", number)
    frames = count // width
    if frames < stated and lines[-1].strip():
        cause = f"the file is cut short: it ends in frame {frames} of {stated:.0f}"
        raise FileError(path, cause, number)
    mismatch = f"{path.name} says {stated:.0f} frames but has {frames}; all {frames} are used"
    return np.concatenate(parts).reshape(-1, width), frame_time, (mismatch,) * (frames != stated)


def _skeleton(joints: list[_Joint]) -> Skeleton:
    parents = np.array([joint.parent for joint in joints])
    rest = np.tile(np.eye(4), (len(joints), 1, 1))
    rest[:, :3, 3] = np.array([joint.offset for joint in joints])
    tails = implied_tails(parents, rest[:, :3, 3])
    names: dict[str, None] = {}
    modes = []
    for node, joint in enumerate(joints):
        if joint.end_site is not None:
            tails[node] = joint.end_site
        name, copies = joint.name, 0
        while name in names:
            copies += 1
            name = f"{joint.name}.{copies:03}"
        names[name] = None
        # The last rotation listed is applied first.
        listed = ["XYZ"[index] for prop, index in joint.channels if prop == "rotation"]
        modes.append("".join(listed[::-1] + [axis for axis in "XYZ" if axis not in listed]))
    return Skeleton.at_rest(tuple(names), parents, rest, tails, tuple(modes), up="Y")
