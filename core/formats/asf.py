"""Acclaim skeleton files (ASF), read and written.

A bone's node sits at its start and is turned by its `axis`, so the AMC's angles are its own.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import FileError
from ..motion import rotations
from ..motion.clip import Channel, Clip
from ..motion.plain import depth_first
from ..motion.skeleton import MAX_NODES, Skeleton
from . import text

INCH = 0.0254
SIGNATURE = "Written by Kinepack"
_DOFS = {
    kind + axis: (prop, index)
    for kind, prop in (("t", "location"), ("r", "rotation"))
    for index, axis in enumerate("xyz")
}
Line = tuple[int, list[str]]


@dataclass(frozen=True, eq=False)
class Acclaim:
    """A skeleton, and how an AMC's numbers belong to it."""

    skeleton: Skeleton
    channels: tuple[Channel, ...]  # Each node's, in the order that the AMC lists them.
    length: float  # File units per inch.
    degrees: bool
    limits: dict[str, str]
    signed: bool  # Whether Kinepack wrote it.


@dataclass
class _Bone:
    line: int
    name: str = ""
    tail: Floats = field(default_factory=lambda: np.zeros(3))
    position: Floats = field(default_factory=lambda: np.zeros(3))  # Only the root has one.
    angles: Floats = field(default_factory=lambda: np.zeros(3))
    axis_order: str = "XYZ"
    dofs: list[tuple[str, int]] = field(default_factory=list)
    limits: str = ""


def words_of(path: Path) -> Iterator[Line]:
    """Each line that has anything but a comment, with its number."""
    lines = (
        re.sub(r"(^|\s)#.*", "", line) if "#" in line else line for line in text.read_lines(path)
    )
    return ((number, words) for number, line in enumerate(lines, 1) if (words := line.split()))


def read_asf(path: Path) -> Acclaim:
    sections: dict[str, list[Line]] = {}
    current: list[Line] = []
    for number, words in words_of(path):
        if words[0].startswith(":"):
            current = sections.setdefault(words[0].lower(), [])
        else:
            current.append((number, words))
    for needed in (":root", ":bonedata", ":hierarchy"):
        if needed not in sections:
            raise FileError(path, f"this is not a whole ASF file: it has no {needed} section")

    length, degrees = 1.0, True
    for number, (key, *given) in sections.get(":units", ()):
        if key.lower() == "length":
            length = float(_numbers(path, number, given, 1)[0])
            if not 1e-9 < length < 1e9:
                raise FileError(path, "the length unit must be above zero", number)
        elif key.lower() == "angle":
            if not given or given[0].lower()[:3] not in ("deg", "rad"):
                raise FileError(path, "the angle unit must be deg or rad", number)
            degrees = given[0].lower().startswith("deg")
    bones = [_root(path, sections[":root"]), *_bones(path, sections[":bonedata"])]
    parents = _parents(path, bones, sections[":hierarchy"])

    order = depth_first(parents)
    if len(order) < len(bones):
        raise FileError(path, "the hierarchy runs in a circle")
    parents = np.append(np.argsort(order), -1)[parents[order]]
    bones = [bones[bone] for bone in order]
    axes = np.array([_axes(bone, degrees) for bone in bones])
    tails = np.array([bone.tail for bone in bones])
    rest = np.tile(np.eye(4), (len(bones), 1, 1))
    rest[0, :3, :3], back = axes[0], axes[parents[1:]].transpose(0, 2, 1)
    rest[0, :3, 3] = bones[0].position
    rest[1:, :3, :3] = back @ axes[1:]
    rest[1:, :3, 3] = np.einsum("nij,nj->ni", back, tails[parents[1:]])
    modes = []
    for bone in bones:  # The first rotation listed is applied first.
        listed = ["XYZ"[index] for prop, index in bone.dofs if prop == "rotation"]
        modes.append("".join(listed + [axis for axis in "XYZ" if axis not in listed]))
    names, local_tails = tuple(bone.name for bone in bones), np.einsum("nji,nj->ni", axes, tails)
    skeleton = Skeleton.at_rest(names, parents, rest, local_tails, tuple(modes), up="Y")
    channels = tuple(Channel(node, *dof) for node, bone in enumerate(bones) for dof in bone.dofs)
    limits = {bone.name: bone.limits for bone in bones if bone.limits}
    signed = any(words == SIGNATURE.split() for _, words in sections.get(":documentation", ()))
    return Acclaim(skeleton, channels, length, degrees, limits, signed)


def _numbers(path: Path, line: int, words: list[str], count: int) -> Floats:
    if len(words) < count:
        raise FileError(path, f"expected {count} numbers, found {len(words)}", line)
    return np.array([text.number(word, path, line) for word in words[:count]])


def _dofs(path: Path, line: int, words: list[str]) -> list[tuple[str, int]]:
    for word in words:
        if word.lower() not in _DOFS:
            raise FileError(
                path, f"expected a dof from tx, ty, tz, rx, ry, rz, found {word[:40]!r}", line
            )
    if len({word.lower() for word in words}) < len(words):
        raise FileError(path, "a dof is listed twice", line)
    return [_DOFS[word.lower()] for word in words]


def _order(path: Path, line: int, words: list[str]) -> str:
    order = words[0].upper() if words else "XYZ"
    if order not in rotations.EULER_MODES:
        raise FileError(path, f"expected an axis order such as XYZ, found {order[:40]!r}", line)
    return order


def _root(path: Path, lines: list[Line]) -> _Bone:
    root = _Bone(0, "root", dofs=list(_DOFS.values()))
    for number, (key, *rest) in lines:
        if key.lower() == "order":
            root.dofs = _dofs(path, number, rest)
        elif key.lower() == "axis":
            root.axis_order = _order(path, number, rest)
        elif key.lower() == "position":
            root.position = _numbers(path, number, rest, 3)
        elif key.lower() == "orientation":
            root.angles = _numbers(path, number, rest, 3)
    return root


def _bones(path: Path, lines: list[Line]) -> list[_Bone]:
    bones: list[_Bone] = []
    bone, shape = None, dict[str, Floats]()
    for number, (word, *rest) in lines:
        key = word.lower()
        if key == "begin" and bone is None:
            if len(bones) == MAX_NODES - 1:
                raise FileError(path, f"more than the limit of {MAX_NODES:,} bones", number)
            bone, shape = _Bone(number), {}
        elif bone is None or key == "begin":
            raise FileError(
                path, f"expected {'end' if bone else 'begin'}, found {word[:40]!r}", number
            )
        elif key == "end":
            if not bone.name or len(shape) < 2:
                raise FileError(path, "a bone needs a name, a direction and a length", bone.line)
            bone.tail = shape["direction"] * shape["length"]
            bones.append(bone)
            bone = None
        elif key == "name":
            bone.name = "_".join(rest)
        elif key in ("direction", "length"):
            shape[key] = _numbers(path, number, rest, 3 if key == "direction" else 1)
        elif key == "axis":
            bone.angles, bone.axis_order = (
                _numbers(path, number, rest, 3),
                _order(path, number, rest[3:]),
            )
        elif key == "dof":
            bone.dofs = _dofs(path, number, rest)
        elif key == "limits" or key.startswith("("):
            bone.limits = " ".join([bone.limits, *([word] * (key != "limits")), *rest]).strip()
    if bone:
        raise FileError(path, "the file is cut short: a bone has no end", bone.line)
    return bones


def _parents(path: Path, bones: list[_Bone], lines: list[Line]) -> np.ndarray:
    numbers: dict[str, int] = {}
    for index, bone in enumerate(bones):
        if numbers.setdefault(bone.name.lower(), index) != index:
            raise FileError(path, f'two bones are named "{bone.name}"', bone.line)
    parents = np.full(len(bones), -1)
    for number, words in lines:
        if len(words) == 1 and words[0].lower() in ("begin", "end"):
            continue
        for word in words:
            if word.lower() not in numbers:
                raise FileError(path, f'the hierarchy names an unknown bone "{word[:40]}"', number)
        for child in (numbers[word.lower()] for word in words[1:]):
            if parents[child] >= 0 or not child:
                raise FileError(path, f'bone "{bones[child].name}" has a parent too many', number)
            parents[child] = numbers[words[0].lower()]
    for bone, parent in zip(bones[1:], parents[1:], strict=True):
        if parent < 0:
            raise FileError(path, f'bone "{bone.name}" is not in the hierarchy', bone.line)
    return parents


def _axes(bone: _Bone, degrees: bool) -> Floats:
    angles = np.radians(bone.angles) if degrees else bone.angles
    return rotations.to_matrices(bone.axis_order, np.append(angles, 0)[:, None])[..., 0]


def asf_lines(clip: Clip, length: float, limits: dict[str, Any]) -> list[str]:
    """For a clip whose every bone starts on its parent's tail, with node 0 as the root."""
    skeleton = clip.skeleton
    names, axes = skeleton.names, skeleton.world_rest[:, :3, :3]
    angles = np.degrees([rotations.from_matrices("XYZ", m[..., None])[:3, 0] for m in axes]).round(
        7
    )
    dofs: list[list[str]] = [[] for _ in names]
    for channel in clip.channels:
        dofs[channel.node].append(
            ("r" if channel.prop == "rotation" else "t") + "xyz"[channel.index]
        )

    def row(values: Floats) -> str:
        return " ".join(map(text.decimal, values))

    lines = [":version 1.10", ":name Kinepack", ":units", "  mass 1.0"]
    lines += [
        f"  length {text.decimal(length)}",
        "  angle deg",
        ":documentation",
        f"  {SIGNATURE}",
    ]
    lines += [":root", f"  order {' '.join(dofs[0]).upper()}", "  axis XYZ"]
    lines += [
        f"  position {row(skeleton.rest[0, :3, 3])}",
        f"  orientation {row(angles[0])}",
        ":bonedata",
    ]
    for node in range(1, len(names)):
        tail = axes[node] @ skeleton.tails[node]
        size = float(np.linalg.norm(tail))
        direction = (tail / size).round(9) if size else np.array([0, 1, 0])
        lines += [
            "  begin",
            f"    id {node}",
            f"    name {names[node]}",
            f"    direction {row(direction)}",
        ]
        lines += [f"    length {text.decimal(size)}", f"    axis {row(angles[node])} XYZ"]
        if dofs[node]:
            pairs = re.findall(r"\([-+.,\w ]*\)", str(limits.get(names[node], "")))
            pairs = pairs if len(pairs) == len(dofs[node]) else ["(-inf inf)"] * len(dofs[node])
            lines += [
                f"    dof {' '.join(dofs[node])}",
                "    limits " + "\n           ".join(pairs),
            ]
        lines.append("  end")
    lines += [":hierarchy", "  begin"]
    for parent in np.unique(skeleton.parents[1:]):
        family = [parent, *np.flatnonzero(skeleton.parents == parent)]
        lines.append("    " + " ".join(names[node] for node in family))
    return [*lines, "  end"]
