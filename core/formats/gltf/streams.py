"""Lays out the keys of all animations in a few buffer views, plain or packed with meshopt."""

import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...jobs import Job
from .document import MESHOPT
from .meshopt import encode_attributes
from .meshopt_filters import EXPONENTIAL, QUATERNION, unfiltered
from .short_numbers import shortest
from .tracks import Track

FLOAT, SHORT = 5126, 5122  # Component types.
LONGEST_ELEMENT = 256  # Bytes.
SAMPLE_BYTES = 200_000
RAW_SHARE = 0.1  # What a byte counts before gzip, since not every server compresses.
PACKING_BYTES = 50  # What the JSON of a packed view adds to the download.


@dataclass(frozen=True)
class _Entry:
    accessor: int
    data: bytes
    # Entries lie in this order. Alike ones side by side have smaller differences, and gzip finds
    # what a bone does in several clips.
    order: tuple[int, ...]


class KeyStore:
    """Equal lists of times get one accessor, and so do equal values of the same kind of property.

    A translation never shares with a scale, since Unity's glTFast mirrors an accessor in place.
    """

    def __init__(self, packed: bool, extension: str = MESHOPT) -> None:
        """`extension` is the name under which `packed` views are written."""
        self.packed = packed
        self._extension = extension
        self._streams: dict[tuple[str, int], list[_Entry]] = {}  # By filter and stride.
        self._known: dict[tuple[bytes, str], int] = {}
        self.accessors: list[dict[str, Any]] = []  # They get their views in `views`.
        self.sizes: list[float] = []  # The bytes of each in the file.

    def add_times(self, track: Track) -> int:
        times = track.times.astype("<f4")
        first, last = map(shortest if self.packed else float, times[[0, -1]])
        accessor = {"componentType": FLOAT, "type": "SCALAR", "min": [first], "max": [last]}
        return self._add(
            times[:, None], "NONE", accessor | {"count": len(times)}, (0, -len(times)), ""
        )

    def add_values(self, track: Track) -> int:
        accessor: dict[str, Any] = {"componentType": FLOAT}
        if track.codes is not None:
            rows = track.codes.T
            name = QUATERNION if track.codes.itemsize == 2 else EXPONENTIAL
        elif track.slopes is not None:
            parts = np.array([track.slopes[0], track.values, track.slopes[1]], "<f4")
            rows = parts.transpose(2, 0, 1).reshape(-1, len(track.values))
            name = "NONE"
        else:
            rows = track.values.T.astype("<f4")
            name = "NONE"
        if name == QUATERNION:
            accessor = {"componentType": SHORT, "normalized": True}
        if track.path == "weights":
            accessor |= {"type": "SCALAR", "count": rows.size}
        else:
            accessor |= {"type": f"VEC{rows.shape[1]}", "count": len(rows)}
        order = (1, int(not track.constant), len(track.path), track.node, _grid_of(track))
        return self._add(rows, name, accessor, order, track.path)

    def _add(
        self,
        rows: np.ndarray,
        filter_: str,
        accessor: dict[str, Any],
        order: tuple[int, ...],
        use: str,
    ) -> int:
        data = rows.tobytes()
        identity = data, use + filter_ + repr(accessor)
        if identity not in self._known:
            self._known[identity] = len(self.accessors)
            stride = rows[0].nbytes if self.packed and rows[0].nbytes <= LONGEST_ELEMENT else 4
            entry = _Entry(len(self.accessors), data, order if self.packed else ())
            self._streams.setdefault((filter_, stride), []).append(entry)
            self.accessors.append(accessor)
            self.sizes.append(len(data))
        return self._known[identity]

    def views(self) -> Job[list[tuple[dict[str, Any], bytes]]]:
        """Each view's JSON and bytes. The accessors then name their views by this order."""
        views = []
        for number, ((filter_, stride), entries) in enumerate(self._streams.items()):
            laid_out = self._lay_out(number, stride, entries)
            elements = np.frombuffer(laid_out, np.uint8).reshape(-1, stride)
            yield None
            view = dict[str, Any]()
            data = unfiltered(elements, filter_)
            packed = (yield from encode_attributes(elements)) if self.packed else data
            if self.packed and _download(packed) + PACKING_BYTES < _download(data):
                packing = {"byteStride": stride, "mode": "ATTRIBUTES", "count": len(elements)}
                if filter_ != "NONE":
                    packing["filter"] = filter_
                view = {"extensions": {self._extension: packing}}
                data = packed
            share = len(data) / sum(len(entry.data) for entry in entries)
            for entry in entries:
                self.sizes[entry.accessor] *= share
            views.append((view, data))
        return views

    def _lay_out(self, view: int, stride: int, entries: list[_Entry]) -> bytearray:
        """Gives each entry's accessor its place in this view."""
        data = bytearray()
        for entry in sorted(entries, key=lambda each: each.order):
            accessor = {"bufferView": view, **self.accessors[entry.accessor]}
            # Clips of different lengths have the same frames as far as the shorter one goes.
            start = data.find(entry.data) if self.packed and "min" in accessor else -1
            if start < 0 or start % stride:
                start = len(data)
                data += entry.data
            if start:
                accessor["byteOffset"] = start
            self.accessors[entry.accessor] = accessor
        return data


def _download(data: bytes) -> float:
    """About what these bytes cost. Lists of times repeat each other, and often do best unpacked."""
    sample = data[:SAMPLE_BYTES]
    return len(data) * (len(zlib.compress(sample)) / len(sample) + RAW_SHARE)


def _grid_of(track: Track) -> int:
    """A number that tracks on the same grid share."""
    if track.codes is None:
        return 0
    return int(track.codes[3, 0] if track.codes.itemsize == 2 else track.codes[0, 0] >> 24)
