"""`wavelet-perceptual` for live motion: frames go in and come out one slice at a time."""

from dataclasses import replace

import numpy as np

from ...arrays import Floats
from ...errors import KinepackError, SettingsError
from ...kpk.binary import Writer
from ...kpk.header import ClipHeader, write_header
from ...kpk.live_chunks import ChunkSender
from ...kpk.perceptual_slice import SliceTransform
from ...kpk.stream import MAGIC, VERSION
from ...motion.clip import MAX_VALUE, Clip
from ...motion.flips import without_flips
from ...settings import Perceptual
from .method import allocate, bone_weights


class StreamEncoder:
    """Send what `push` and `finish` return, in order.

    `like` gives the skeleton, channels, frame rate, units and first frame; its motion is not sent.
    `share` is the part of the coefficients to keep. `attention` may be changed between slices.
    """

    def __init__(self, like: Clip, share: float = 0.1, options: Perceptual | None = None) -> None:
        if not 0 < share <= 1:
            raise SettingsError(f"share must be above 0 and at most 1, not {share:g}")
        self._like, self._share, self._options = like, share, options or Perceptual()
        self.attention = self._options.attention
        self._weights, self._waiting = bone_weights(like), np.zeros((len(like.channels), 0))
        self._last = self._waiting
        self._chunks, self._out = ChunkSender(MAGIC, VERSION), b""
        timing = Writer()
        timing.pack("d", like.fps, like.metres_per_unit, like.times[0])
        self._send(bytes(timing.data) + write_header([ClipHeader.of(like)]))

    def push(self, values: Floats) -> bytes:
        """Add frames (channels, frames). Returns the slices that they complete, if any."""
        values = np.asarray(values, float)
        if values.ndim != 2 or len(values) != len(self._waiting):
            raise KinepackError(
                f"expected {len(self._waiting)} channels by frames, not {values.shape}"
            )
        if not (np.abs(values) < MAX_VALUE).all():
            channel = int(np.argmin((np.abs(values) < MAX_VALUE).all(axis=1)))
            raise KinepackError(f"{self._like.describe(channel)} is not a usable number")
        self._waiting = np.hstack([self._waiting, values])
        while self._waiting.shape[1] >= self._options.window:
            self._send_slice()
        out, self._out = self._out, b""
        return out

    def finish(self) -> bytes:
        """The last, shorter slice, and the mark of the end."""
        if self._waiting.shape[1]:
            self._send_slice()
        self._send(b"")
        return self.push(self._waiting)

    def _send_slice(self) -> None:
        values, self._waiting = np.hsplit(self._waiting, [self._options.window])
        joined = np.hstack([self._last, values])  # So that a flip between two slices is caught.
        clip = replace(
            self._like, times=np.arange(float(joined.shape[1])), values=joined, curves=None
        )
        curves = without_flips(clip, np.ones(len(joined), bool), np.ones(joined.shape[1] - 1, bool))
        values = np.array([curve.values[self._last.shape[1] :] for curve in curves])
        self._last, analysis, writer = values[:, -1:], SliceTransform.of(values), Writer()
        counts = allocate(analysis, self._weights, self._share * self.attention, self._options)
        writer.count(values.shape[1])
        self._send(bytes(writer.data) + analysis.encode(counts, self._options.bits))

    def _send(self, payload: bytes) -> None:
        self._out += self._chunks.send(payload)
