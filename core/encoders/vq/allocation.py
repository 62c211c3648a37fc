"""Bit allocation, after the thesis's chapter 4: a clip's features decide the coder's parameters.

Objective: the least squared error for the bytes, with each channel scaled by how far it moves the
body. Constraint: one price, which is the squared error, summed over frames, that a code must save.
Method: Lagrangian rate-distortion allocation. The price is the multiplier.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Floats, Ints
from ...errors import KinepackError
from ...kpk.steps import nearest_exponents
from ...kpk.vq import sampling
from ...kpk.vq.codebook import I_RESIDUALS, Codebook
from ...kpk.vq.prediction import levels, predict
from ...kpk.vq.scheme import FROM_BOTH_SIDES, MOST_SUB_POSES, WHOLE, Scheme
from ...kpk.vq.tree import depth_of, leftover, words
from ...settings import Settings
from ..prepare import PreparedClip
from .subposes import SubPose, find_sub_poses, root_path

FRAME_PRICES = {"base": 36.0, "enhanced": 20.0}  # Of an I-frame, for each sub-pose, in codes.
STEADY = 0.15  # Gaps that vary by less than this share are not worth storing.
MAX_SPAN = 40  # Frames. However slow the motion, an I-frame's error counts for no more.
SPLINE_GAIN = 0.95  # Lines are quicker, so the spline must leave less than this of their error.
FEATURE_VECTORS = 400
RESIDUAL_DEPTH = 8


@dataclass(frozen=True, eq=False)
class IFrames:
    """One block's I-frames. Values are in units."""

    scaled: Floats  # (samples, channels)
    frames: Ints
    kind: int
    spline: bool
    values: Floats  # (I-frames, channels)

    @property
    def spans(self) -> Floats:
        """(I-frames,): about how many frames each one's error lasts."""
        spans = np.gradient(self.frames) if len(self.frames) > 1 else np.ones(1)
        return np.minimum(spans, MAX_SPAN)

    def centres(self, enhanced: bool) -> Floats:
        return self.values[0] if enhanced else self.values.mean(axis=0)

    def targets(self, enhanced: bool) -> Floats:
        """About what the first stage will see: differences, or poses less their mean."""
        values = self.values - self.centres(enhanced)
        targets = values.copy()
        if enhanced:
            for new, terms, weights in levels(self.frames, self.spline):
                targets[new] -= predict(values, terms, weights)
        return targets


class Allocator:
    def __init__(self, prepared: PreparedClip, settings: Settings) -> None:
        clip, coded = prepared.bound.clip, prepared.coded_samples.layout.coded
        path = root_path(clip, coded)
        self.poses = [SubPose(path, np.ones_like(path), ""), *find_sub_poses(clip, coded, path)]
        if len(self.poses) > MOST_SUB_POSES:
            raise KinepackError(f"{clip.name}: {len(coded):,} moving channels are too many for vq")
        self.prepared, self.settings, self.coder = prepared, settings, settings.coder or "enhanced"
        order, signs = (np.concatenate([vars(p)[n] for p in self.poses]) for n in ("rows", "signs"))
        widths, none = np.array([len(pose.rows) for pose in self.poses]), np.zeros(0, np.int64)
        exponents, negated = (
            nearest_exponents(prepared.units()[order]),
            (signs < 0).astype(np.int64),
        )
        # With no trees yet.
        self.bare = Scheme(
            FROM_BOTH_SIDES if self.coder == "enhanced" else WHOLE,
            Codebook(()),
            True,
            order,
            widths,
            none,
            none,
            exponents,
            negated,
        )
        self._priorities: dict[int, Floats] = {}

    def sample(self, start: int, end: int, price: float) -> IFrames:
        """The temporal features: the error between I-frames, and how their gaps vary."""
        scaled, asked = self.bare.scaled(self.prepared.samples(start, end)), self.settings.sampling
        chosen = asked or ("dyadic" if self.bare.enhanced else "hybrid")
        if start not in self._priorities:
            self._priorities[start] = sampling.priorities(
                scaled.T, chosen, self.prepared.coded_samples.layout.samples_per_second
            )
        frames: Ints = np.flatnonzero(
            self._priorities[start] > FRAME_PRICES[self.coder] * len(self.poses) * price
        )
        gaps = np.diff(frames)
        if asked == "fixed" or (not asked and len(gaps) and gaps.std() < STEADY * gaps.mean()):
            chosen, frames = "fixed", sampling.evenly(len(frames), end - start)
        ways = {None: (False, True), "linear": (False,), "spline": (True,)}[
            self.settings.interpolation
        ]
        fits = {spline: sampling.fit(scaled, frames, spline) for spline in ways}
        spline = min(ways, key=lambda way: fits[way][1] / (SPLINE_GAIN if way else 1))
        return IFrames(scaled, frames, sampling.STORED_AS[chosen], spline, fits[spline][0])

    def trees_in(self, codebook: Codebook) -> Ints:
        """A sub-pose that the codebook does not know starts from the residual tree."""
        keys = [pose.key(self.coder) for pose in self.poses]
        return np.array(
            [codebook.keys.index(key) if key in codebook.keys else I_RESIDUALS for key in keys]
        )

    def scheme(
        self, codebook: Codebook, embedded: bool, blocks: list[IFrames], price: float
    ) -> Scheme:
        """The spatial features: a tree is used down to where the variance in its cells is met."""
        bare, trees = self.bare, self.trees_in(codebook)
        targets = [block.targets(bare.enhanced) * np.sqrt(block.spans)[:, None] for block in blocks]
        vectors = bare.vectors(np.vstack(targets))
        vectors = vectors[:: len(vectors) // FEATURE_VECTORS + 1]
        depths, variance = [], 0.0
        for own, tree, width in zip(vectors.transpose(1, 0, 2), trees, bare.widths, strict=True):
            deepest = RESIDUAL_DEPTH if tree == I_RESIDUALS else depth_of(codebook.trees[tree])
            for depth in range(min(deepest, 2 * width) + 1):
                left = (
                    (leftover(own, words(codebook.trees[tree], depth, width)) ** 2)
                    .sum(axis=1)
                    .mean()
                )
                if left <= price:
                    break
            depths.append(depth)
            variance += float(left) / len(trees)
        # Residuals that are nearly small enough need few bits to get there.
        needed = 6 + bare.widths.max() / 2 * np.log2(max(variance / price, 1))
        depths += [min(RESIDUAL_DEPTH, int(needed)), RESIDUAL_DEPTH]
        return replace(
            bare, codebook=codebook, embedded=embedded, trees=trees, depths=np.array(depths)
        )
