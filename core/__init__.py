"""Kinepack without Blender. The names here are its whole public Python interface."""

from .api import compress, decompress, key_poses, read, train, write
from .encoders.perceptual.stream import StreamEncoder
from .errors import KinepackError
from .kpk.stream import StreamDecoder
from .kpk.volumetric.stream import CloudDecoder
from .motion.clip import Clip
from .motion.cloud import Cloud
from .report import Report, Result
from .settings import Perceptual, Settings
from .volumetric.live import CloudEncoder

__all__ = [
    "Clip",
    "Cloud",
    "CloudDecoder",
    "CloudEncoder",
    "KinepackError",
    "Perceptual",
    "Report",
    "Result",
    "Settings",
    "StreamDecoder",
    "StreamEncoder",
    "compress",
    "decompress",
    "key_poses",
    "read",
    "train",
    "write",
]
