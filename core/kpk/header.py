"""Names and skeletons as deflated JSON, which leaves out whatever is usual.

This is the header of a stream, and of a version 1 file. `compact_header` builds on it.
"""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Floats
from ..motion import rotations
from ..motion.clip import MAX_VALUE, Channel, Clip
from ..motion.skeleton import MAX_NODES, POSE_SLOTS, Skeleton, implied_tails, rest_pose
from .binary import DamagedError, deflate, inflate, require

MAX_HEADER_BYTES = 2**25
MAX_CLIPS = 10_000
MAX_CHANNELS = 100_000
# The digits of a skeleton that lose nothing: Blender has 32-bit floats, and a capture has text.
BLENDER_DIGITS, CAPTURE_DIGITS = 7, 9
# Deflate starts out knowing these words. They are part of the format.
DICTIONARY = (
    b"Thumb Index Middle Ring Pinky Finger Shoulder Chest Spine Neck Head ToeBase UpLeg Foot "
    b'ForeArm Hand Hips","Left","Right {"skeletons":[{"names":["parents":[1,1,1,"offsets":[0,0,0,'
    b'"tails":{"modes":["XYZ"],"up":"Y"}],"clips":[{"name":"skeleton":0,"channels":"xyzCBA CBA '
)
_SKELETON_KEYS = (
    *("names", "parents", "offsets", "turns", "poses"),
    *("connected", "objects", "tails", "modes", "up"),
)
_LETTERS = {"location": "xyz", "rotation": "ABCD", "scale": "uvw"}
_MOST_SPACES, _MOST_LETTERS = 4, 5 * MAX_CHANNELS
_CHANNEL_OF = {letter: (p, i) for p, row in _LETTERS.items() for i, letter in enumerate(row)}


@dataclass(frozen=True, eq=False)
class ClipHeader:
    """What the header says of one clip."""

    name: str
    skeleton: Skeleton
    channels: tuple[Channel, ...]
    extras: dict[str, Any]
    digits: int = CAPTURE_DIGITS  # How finely a version 2 file stores the skeleton.

    @classmethod
    def of(cls, clip: Clip) -> "ClipHeader":
        digits = CAPTURE_DIGITS if clip.skeleton.up == "Y" else BLENDER_DIGITS
        return cls(clip.name, clip.skeleton, clip.channels, clip.extras, digits)


def write_header(clips: list[ClipHeader]) -> bytes:
    skeletons: list[dict[str, Any]] = []
    entries = []
    for clip in clips:
        skeleton = _skeleton_json(clip.skeleton)
        if skeleton not in skeletons:
            skeletons.append(skeleton)
        entries.append(clip_json(clip, skeletons.index(skeleton), _channels_json(clip.channels)))
    text = json.dumps({"skeletons": skeletons, "clips": entries}, separators=(",", ":"))
    return deflate(text.encode("ascii"), DICTIONARY)


def clip_json(clip: ClipHeader, skeleton: int, channels: Any) -> dict[str, Any]:
    entry = {"name": clip.name, "skeleton": skeleton, "channels": channels}
    return entry | ({"extras": clip.extras} if clip.extras else {})


def read_header(data: bytes | memoryview) -> list[ClipHeader]:
    return parse_header(inflate(data, MAX_HEADER_BYTES, DICTIONARY), _read_skeleton)


def parse_header(
    text: bytes, read_skeleton: Callable[[dict[str, Any]], tuple[Skeleton, int]]
) -> list[ClipHeader]:
    """`read_skeleton` gives a skeleton, and the digits that it is stored with."""
    try:
        header = json.loads(text)
        require(0 < len(header["clips"]) <= MAX_CLIPS, "it has no clips, or too many")
        require(len(header["skeletons"]) <= MAX_CLIPS, "too many skeletons")
        require(
            sum(len(s["names"]) for s in header["skeletons"]) <= 100 * MAX_NODES, "too many bones"
        )
        skeletons = dict(enumerate(map(read_skeleton, header["skeletons"])))
        clips, channel_count, known = [], 0, {}
        for entry in header["clips"]:
            (skeleton, digits), extras = skeletons[entry["skeleton"]], entry.get("extras", {})
            require(isinstance(extras, dict), "a clip's extras are no object")
            key = entry["skeleton"], str(entry["channels"])  # Most clips of a rig have the same.
            if key not in known:
                known[key] = _read_channels(entry["channels"], skeleton)
            channels = known[key]
            channel_count += len(channels)
            require(channel_count <= 50 * MAX_CHANNELS, "too many channels")
            clips.append(ClipHeader(_text(entry["name"]), skeleton, channels, extras, digits))
    except (
        ValueError,
        KeyError,
        TypeError,
        IndexError,
        AttributeError,
        OverflowError,
        RecursionError,
    ):
        raise DamagedError("the file is damaged: its header cannot be read") from None
    return clips


def _text(value: Any) -> str:
    require(isinstance(value, str) and "\0" not in value, "a name is no text")
    return str(value.encode("utf-8", "replace").decode())


def _plain(values: Floats, unit: float = 0.0) -> list[float]:
    """Nine digits, which is more than Blender keeps, and nothing below the largest's last."""
    floor = 1e-9 * max(float(np.abs(values).max(initial=0)), unit)
    rounded = (float(f"{x:.9g}") if abs(x) > floor else 0.0 for x in values.ravel().tolist())
    return [int(x) if x == int(x) else x for x in rounded]


def unusual(values: Floats, usual: Floats, unit: float = 0.0) -> dict[str, list[float]]:
    return {
        str(node): _plain(own, unit)
        for node, (own, other) in enumerate(zip(values, usual, strict=True))
        if not np.allclose(own, other, rtol=1e-9, atol=1e-9 * unit)
    }


def hierarchy_json(skeleton: Skeleton) -> dict[str, Any]:
    modes = skeleton.rotation_modes
    return {
        "names": skeleton.names,
        "parents": (np.arange(len(skeleton)) - skeleton.parents).tolist(),
        "connected": np.flatnonzero(skeleton.connected).tolist(),
        "objects": np.flatnonzero(skeleton.is_object).tolist(),
        "modes": modes[:1] if len(set(modes)) == 1 else modes,
        "up": skeleton.up,
    }


def _skeleton_json(skeleton: Skeleton) -> dict[str, Any]:
    offsets, unturned = skeleton.rest[:, :3, 3], np.tile(np.eye(3), (len(skeleton), 1, 1))
    fields = hierarchy_json(skeleton) | {
        "offsets": _plain(offsets),
        "turns": unusual(skeleton.rest[:, :3, :3], unturned, 1),
        "poses": unusual(skeleton.pose, rest_pose(skeleton.rotation_modes)),
        "tails": unusual(skeleton.tails, implied_tails(skeleton.parents, offsets)),
    }
    return {key: fields[key] for key in _SKELETON_KEYS if len(fields[key])}


def _numbers(values: Any, *shape: int) -> Floats:
    require(all(type(x) in (int, float) and abs(x) < MAX_VALUE for x in values), "a bad number")
    return np.array(values, float).reshape(shape)


def read_by_node(listed: dict[str, Any], target: Floats) -> None:
    """The inverse of `unusual`: puts the listed nodes' numbers into `target`."""
    for node, values in listed.items():
        require(node.isdecimal(), "a bad bone number")
        target[int(node)] = _numbers(values, *target.shape[1:])


def _read_skeleton(fields: dict[str, Any]) -> tuple[Skeleton, int]:
    skeleton = read_hierarchy(fields)
    rest = skeleton.rest.copy()
    rest[:, :3, 3] = _numbers(fields["offsets"], len(skeleton), 3)
    tails = implied_tails(skeleton.parents, rest[:, :3, 3])
    read_by_node(fields.get("turns", {}), rest[:, :3, :3])
    read_by_node(fields.get("tails", {}), tails)
    return replace(skeleton, rest=rest, tails=tails), CAPTURE_DIGITS


def read_hierarchy(fields: dict[str, Any]) -> Skeleton:
    """All but the rest matrices and the tails."""
    count = len(fields["names"])
    require(0 < count <= MAX_NODES, f"a skeleton has {count:,} bones, not 1 to {MAX_NODES:,}")
    back = fields["parents"]
    require(
        all(type(b) is int and 0 < b <= node + 1 for node, b in enumerate(back)), "a bad parent"
    )
    parents = np.arange(count) - np.array(back).reshape(count)
    modes = tuple(fields["modes"]) * (count if len(fields["modes"]) == 1 else 1)
    require(len(modes) == count and set(modes) <= set(rotations.MODES), "a bad rotation mode")
    require(fields["up"] in ("Y", "Z"), "a bad up axis")

    rest, tails, pose = np.tile(np.eye(4), (count, 1, 1)), np.zeros((count, 3)), rest_pose(modes)
    read_by_node(fields.get("poses", {}), pose)
    connected, is_object = (
        np.isin(np.arange(count), _numbers(fields.get(key, []), -1))
        for key in ("connected", "objects")
    )
    names = tuple(map(_text, fields["names"]))
    return Skeleton(names, parents, rest, tails, modes, pose, connected, is_object, fields["up"])


def _channels_json(channels: tuple[Channel, ...]) -> Any:
    """Letters, with a space for each step to the next node. Failing that, a list."""
    nodes = [channel.node for channel in channels]
    if nodes != sorted(nodes) or any(channel.prop not in POSE_SLOTS for channel in channels):
        return [[channel.node, channel.prop, channel.index] for channel in channels]
    steps = np.diff(nodes, prepend=0).tolist()
    return "".join(
        " " * step + _LETTERS[c.prop][c.index] for step, c in zip(steps, channels, strict=True)
    )


def channel_runs(channels: tuple[Channel, ...]) -> Any:
    """As version 2 has them: letters wherever they will do, and between them jumps of nodes."""
    runs: list[Any] = [""]
    node = 0
    for channel in channels:
        if channel.prop not in POSE_SLOTS:
            runs += [[channel.node, channel.prop, channel.index], ""]
            continue
        if not 0 <= channel.node - node <= _MOST_SPACES:
            runs += [channel.node - node, ""]
            node = channel.node
        runs[-1] += " " * (channel.node - node) + _LETTERS[channel.prop][channel.index]
        node = channel.node
    return runs[0] if len(runs) == 1 else [run for run in runs if run]


def _spelled_out(runs: list[Any]) -> Iterator[Channel]:
    require(
        sum(len(run) for run in runs if isinstance(run, str)) <= _MOST_LETTERS, "too many channels"
    )
    node = 0
    for run in runs:
        if isinstance(run, str):
            words = list(enumerate(run.split(" "), node))
            yield from (Channel(n, *_CHANNEL_OF[letter]) for n, word in words for letter in word)
            node = words[-1][0]
        elif isinstance(run, int):
            node += run
        else:
            own, prop, index = run
            yield Channel(own, _text(prop), index)


def _read_channels(listed: Any, skeleton: Skeleton) -> tuple[Channel, ...]:
    require(0 < len(listed) <= _MOST_LETTERS, "a clip has no channels, or too many")
    channels = tuple(_spelled_out([listed] if isinstance(listed, str) else listed))
    require(len(channels) <= MAX_CHANNELS + MAX_NODES, "a clip has too many channels")
    for c in channels:
        require(
            type(c.node) is type(c.index) is int and 0 <= c.node < len(skeleton), "a bad channel"
        )
        size = {"rotation": rotations.component_count(skeleton.rotation_modes[c.node])}
        require(
            0 <= c.index < size.get(c.prop, 3 if c.prop in POSE_SLOTS else 2**15), "a bad channel"
        )
    require(0 < len(channels) == len(set(channels)), "a clip has no channels, or one twice")
    return channels
