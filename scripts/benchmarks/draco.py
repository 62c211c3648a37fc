"""Draco, the usual coder of point clouds, tuned to a given distance from the source."""

import DracoPy
import numpy as np

from kinepack.core import Cloud

from . import views

ROUNDS = 3


def _packed(cloud: Cloud, step: float, colours: np.ndarray | None) -> bytes:
    """The range is set too: whole bits alone would make Draco up to twice as fine as needed."""
    bits = int(np.ptp(cloud.points, axis=0).max() / step + 1).bit_length()
    return DracoPy.encode(
        cloud.points,
        quantization_bits=bits,
        quantization_range=step * (2**bits - 1),
        quantization_origin=cloud.points.min(axis=0).tolist(),
        compression_level=10,
        colors=None if colours is None else colours.astype(np.uint8),
    )


def draco_bytes(clouds: list[Cloud], error: float) -> tuple[float, float]:
    """Bytes a frame at that error: with the colours, which it keeps exactly, and without."""
    step = error * np.sqrt(12)  # Rounding to a step leaves this much along any direction.
    for _ in range(ROUNDS):
        decoded = np.array(DracoPy.decode(_packed(clouds[0], step, None)).points)
        step *= error / views.geometric_error(clouds[0], decoded)
    coloured = np.mean([len(_packed(cloud, step, cloud.colours)) for cloud in clouds])
    return float(coloured), float(np.mean([len(_packed(cloud, step, None)) for cloud in clouds]))
