"""Lays out the keys of all animations in a few buffer views, plain or packed with meshopt."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..jobs import Job
from .document import MESHOPT
from .meshopt import encode_attributes
from .meshopt_filters import EXPONENTIAL, QUATERNION, unfiltered
from .tracks import Track

FLOAT, SHORT = 5126, 5122  # Component types.
LONGEST_ELEMENT = 256  # Bytes.
PACKING_BYTES = 170  # The JSON that a packed view needs beyond a plain one.


@dataclass(eq=False)
class _Stream:
    """The elements of one buffer view."""

    data: bytearray = field(default_factory=bytearray)
    accessors: list[dict[str, Any]] = field(default_factory=list)


class KeyStore:
    """Equal lists of times, and equal lists of values, get one accessor."""

    def __init__(self, packed: bool) -> None:
        self._packed = packed
        self._streams: dict[tuple[str, int], _Stream] = {}  # By filter and stride.
        self._known: dict[tuple[bytes, str], int] = {}
        self.accessors: list[dict[str, Any]] = []  # They get their views in `views`.
        self.sizes: list[float] = []  # The bytes of each in the file.

    def add_times(self, track: Track) -> int:
        times = track.times.astype("<f4")
        # The fewest digits that give the same 32 bits, where bytes count.
        ends = [float(str(t)) if self._packed else float(t) for t in times[[0, -1]]]
        first, last = (int(end) if end.is_integer() else end for end in ends)
        accessor = {"componentType": FLOAT, "type": "SCALAR", "min": [first], "max": [last]}
        return self._add(times[:, None], "NONE", accessor | {"count": len(times)})

    def add_values(self, track: Track) -> int:
        accessor: dict[str, Any] = {"componentType": FLOAT}
        if track.codes is not None:
            rows, name = track.codes.T, QUATERNION if track.codes.itemsize == 2 else EXPONENTIAL
        elif track.slopes is not None:
            parts = np.array([track.slopes[0], track.values, track.slopes[1]], "<f4")
            rows, name = parts.transpose(2, 0, 1).reshape(-1, len(track.values)), "NONE"
        else:
            rows, name = track.values.T.astype("<f4"), "NONE"
        if name == QUATERNION:
            accessor = {"componentType": SHORT, "normalized": True}
        if track.path == "weights":
            accessor |= {"type": "SCALAR", "count": rows.size}
        else:
            accessor |= {"type": f"VEC{rows.shape[1]}", "count": len(rows)}
        return self._add(rows, name, accessor)

    def _add(self, rows: np.ndarray, filter_: str, accessor: dict[str, Any]) -> int:
        data = rows.tobytes()
        identity = data, filter_ + repr(accessor)
        if identity not in self._known:
            self._known[identity] = len(self.accessors)
            stride = rows[0].nbytes if self._packed and rows[0].nbytes <= LONGEST_ELEMENT else 4
            stream = self._streams.setdefault((filter_, stride), _Stream())
            # Clips of different lengths have the same frames as far as the shorter one goes.
            start = stream.data.find(data) if self._packed and "min" in accessor else -1
            if start < 0 or start % stride:
                start = len(stream.data)
                stream.data += data
            accessor = {"bufferView": len(self.accessors), **accessor}
            if start:
                accessor["byteOffset"] = start
            stream.accessors.append(accessor)
            self.accessors.append(accessor)
            self.sizes.append(len(data))
        return self._known[identity]

    def views(self) -> Job[list[tuple[dict[str, Any], bytes]]]:
        """Each view's JSON and bytes. The accessors then name their views by this order."""
        views = []
        for number, ((filter_, stride), stream) in enumerate(self._streams.items()):
            elements = np.frombuffer(stream.data, np.uint8).reshape(-1, stride)
            view, data = dict[str, Any](), unfiltered(elements, filter_)
            packed = (yield from encode_attributes(elements)) if self._packed else data
            if len(packed) + PACKING_BYTES < len(data):
                packing = {"byteStride": stride, "mode": "ATTRIBUTES", "count": len(elements)}
                if filter_ != "NONE":
                    packing["filter"] = filter_
                view, data = {"extensions": {MESHOPT: packing}}, packed
            share = len(data) / sum(self.sizes[each["bufferView"]] for each in stream.accessors)
            for accessor in stream.accessors:
                self.sizes[accessor["bufferView"]] *= share
                accessor["bufferView"] = number
            views.append((view, data))
        return views
