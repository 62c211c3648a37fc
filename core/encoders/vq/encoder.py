"""Codes one `vq` block: its I-frames, and then residuals wherever the error needs them.

Objective: the fewest codes. Constraint: each vector's squared error is under the price, and with a
tolerance every measured point keeps to its limit.
Method: greedy multistage gain-shape vector quantization. The enhanced coder quantizes the
difference from a prediction, in a closed loop (DPCM).
"""

import numpy as np

from ...arrays import Floats, Ints, norms
from ...jobs import Job
from ...kpk.binary import Reader, Writer
from ...kpk.lists import write_lists
from ...kpk.steps import nearest_exponents, step_sizes
from ...kpk.vq import sampling
from ...kpk.vq.prediction import levels, predict
from ...kpk.vq.root_path import code_path
from ...kpk.vq.scheme import Scheme
from ...kpk.vq.stages import quantize, write_steps
from ...measure.meter import relative_errors_of
from ..prepare import PreparedClip
from .allocation import IFrames

ROOT_STEP = 0.3  # Times the error that an I-frame's vector is allowed.
LONE_PRICE = 15.0  # A B-frame's code must also say where it is.
REPAIR_ROUNDS, SAMPLES_AT_ONCE = 200, 1024
BLAME = 0.6  # A sub-pose is refined if it moves a failing point this much of what the worst does.


class VqBlock:
    def __init__(self, scheme: Scheme, sampled: IFrames, start: bytes) -> None:
        """With no residuals yet. `start` are the bytes of its I-frames."""
        self.scheme, self._start = scheme, start
        decoded = scheme.i_frames(Reader(start), len(sampled.scaled))
        self.left = scheme.vectors(sampled.scaled - decoded)  # (samples, sub-poses, WIDTH)
        self._taken, self._steps = np.zeros(self.left.shape[:2], np.int64), list[Ints]()

    def refine(self, samples: Ints, limits: Floats) -> None:
        left, taken = self.left[samples], self._taken[samples]
        self._steps += quantize(left, limits, self.scheme.b_stages, samples, taken)
        self.left[samples], self._taken[samples] = left, taken

    def to_bytes(self) -> bytes:
        writer = Writer()
        write_steps(writer, self._steps, self._taken.size, self.scheme.b_stages)
        return self._start + bytes(writer.data)


def code_vq_block(scheme: Scheme, sampled: IFrames, price: float) -> Job[VqBlock]:
    """Its I-frames, and the residuals that are worth the `price`."""
    start = yield from _code_i_frames(scheme, sampled, price)
    block = VqBlock(scheme, sampled, start)
    samples = np.arange(len(block.left))
    for some in np.array_split(samples, len(samples) // SAMPLES_AT_ONCE + 1):
        yield None
        block.refine(some, np.full((len(some), block.left.shape[1]), LONE_PRICE * price))
    return block


def _code_i_frames(scheme: Scheme, sampled: IFrames, price: float) -> Job[bytes]:
    writer, frames, path = Writer(), sampled.frames, int(scheme.widths[0])
    limits = np.repeat(price / sampled.spans[:, None], len(scheme.widths), axis=1)
    finest = np.abs(sampled.values).max() / 2**30
    exponent = int(nearest_exponents(max(ROOT_STEP * np.sqrt(np.median(limits)), finest)))
    step = step_sizes(exponent)
    centres = np.rint(sampled.centres(scheme.enhanced) / step).astype(np.int64)
    values = sampled.values - centres * step
    writer.count(sampled.spline)
    writer.signed(exponent)
    sampling.write_frames(writer, frames, sampled.kind)
    lists = [centres, *code_path(values[:, :path] / step, frames, scheme.enhanced)]
    write_lists(writer, lists, [True] * len(lists))

    values[:, :path] = 0
    steps = list[Ints]()

    def code(numbers: Ints, wanted: Floats) -> Floats:
        """Returns what the codes leave of `wanted` (I-frames, channels)."""
        left = scheme.vectors(wanted)
        taken = np.zeros(left.shape[:2], np.int64)
        steps.extend(quantize(left, limits[numbers], scheme.i_stages, numbers, taken))
        return left[:, scheme.slots]

    if scheme.enhanced:
        # Each level is predicted from what the decoder has, so errors cannot add up.
        for new, terms, weights in levels(frames, sampled.spline):
            values[new] -= code(new, values[new] - predict(values, terms, weights))
            yield None
    else:
        code(np.arange(len(frames)), values)
    write_steps(writer, steps, limits.size, scheme.i_stages)
    return bytes(writer.data)


class ResidualSearch:
    """Adds residual stages to a block, on the frames and sub-poses that break the bound."""

    def __init__(self, prepared: PreparedClip, block: VqBlock, start: int, end: int) -> None:
        self._prepared, self._block, scheme = prepared, block, block.scheme
        self._values, self._times = (
            prepared.coded_samples.values[:, start:end],
            prepared.coded_samples.times[start:end],
        )
        sensitivities = prepared.sensitivities[scheme.order] * np.abs(scheme.units)[:, None]
        self._sensitivities = scheme.vectors(sensitivities.T)  # (nodes, sub-poses, WIDTH)
        self._max_deviations = scheme.vectors(
            (prepared.max_deviations[scheme.order] / np.abs(scheme.units))[None]
        )

    def run(self, shares: Floats) -> Job[VqBlock]:
        prepared, block, scheme = self._prepared, self._block, self._block.scheme
        body, dtype = prepared.body, prepared.bound.dtype
        source = yield from body.points(self._values.astype(dtype), self._times)
        limits = prepared.bound.limits(body, self._times) * shares[body.owners]
        samples = np.arange(len(self._times))
        for _ in range(REPAIR_ROUNDS):
            left, values = block.left[samples], self._values[:, samples]
            values[prepared.coded_samples.layout.coded] -= scheme.unscaled(left[:, scheme.slots])
            points = yield from body.points(values.astype(dtype), self._times[samples])
            offsets = points - source[:, :, samples]
            relative_errors = relative_errors_of(offsets, limits[:, samples])
            effects = norms(
                (left * self._sensitivities[body.owners[relative_errors.argmax(axis=0)]]).T
            ).T
            effects += 1e-6 * norms(left.T).T  # A constraint may hide an effect.
            blamed = effects >= BLAME * effects.max(axis=1, keepdims=True)
            blamed &= ~(relative_errors <= 1).all(axis=0)[:, None]
            blamed |= (np.abs(left) > self._max_deviations).any(axis=2)
            squares = (left**2).sum(axis=2)
            failing = (blamed & (squares > 1e-10)).any(axis=1)
            if not failing.any():
                break
            samples = samples[failing]
            block.refine(samples, np.where(blamed, 0.8 * squares, np.inf)[failing])
            yield None
        return block
