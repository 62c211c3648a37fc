"""The `vq` method, and training its codebook for a library."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...arrays import Floats
from ...errors import KinepackError
from ...formats.captures import read_codebook
from ...jobs import Job
from ...kpk.container import StoredClip
from ...kpk.decoding import VQ
from ...kpk.vq.codebook import I_RESIDUALS, Codebook
from ...kpk.vq.scheme import Scheme
from ...measure.bound import Bound, make_bound
from ...measure.character import Character
from ...motion.clip import Clip
from ...report import Result
from ...settings import CODERS, Settings
from ..bounded import with_last_resort, within_bound
from ..prepare import PreparedClip, prepare
from ..sized import at_size
from .allocation import Allocator, IFrames
from .encoder import ResidualSearch, VqBlock, code_vq_block
from .training import Trainer

BOUNDED_PRICE = 0.4  # Lower wastes bits on frames that hold; higher leaves too many to repair.
PRICE_AT_45, PRICE_POWER = 6.0, 3.0  # The first guess at a ratio.
LIBRARY_PRICE = 5.0  # Between what a tolerance and what a high ratio call for.
RETRAIN = 2.5  # The file's codebook is trained anew once the price has moved by this factor.
STUDIED_BLOCKS = 6  # Of a long take, for its features and its codebook.


class _VqSearch:
    def __init__(
        self, prepared: PreparedClip, settings: Settings, library: Codebook | None
    ) -> None:
        self._prepared, self._library = prepared, library
        self.allocator = Allocator(prepared, settings)
        self._scheme, self._price = self.allocator.bare, 0.0
        self._sampled: dict[tuple[int, float], IFrames] = {}

    def scheme(self, price: float) -> Job[Scheme]:
        if 1 / RETRAIN < self._price / price < RETRAIN:
            return self._scheme
        blocks, trainer = self._prepared.blocks, Trainer()
        longest = sorted(blocks, key=lambda block: block[0] - block[1])
        self._sampled = {}
        for start, end in longest[:STUDIED_BLOCKS]:
            self._sampled[start, price] = self.allocator.sample(start, end, price)
            if not self._library:
                trainer.add(self.allocator, self._sampled[start, price], price)
            yield None
        codebook, studied = (
            self._library or (yield from trainer.codebook(True)),
            list(self._sampled.values()),
        )
        self._scheme = self.allocator.scheme(codebook, not self._library, studied, price)
        self._price = price
        return self._scheme

    def block(self, start: int, end: int, price: float) -> Job[VqBlock]:
        sampled = self._sampled.pop((start, price), None) or self.allocator.sample(
            start, end, price
        )
        yield None
        return (yield from code_vq_block(self._scheme, sampled, price))


def compress_vq(bound: Bound, settings: Settings) -> Job[Result]:
    return with_last_resort(_compress, bound, settings)


def _compress(bound: Bound, settings: Settings) -> Job[Result]:
    library = read_codebook(Path(settings.codebook)) if settings.codebook else None
    # A library's trees are for the rig's own channels, since forms differ from clip to clip.
    prepared = yield from prepare(
        bound, settings, VQ, not settings.ratio, end_at_jumps=True, own_modes=bool(library)
    )
    coder = _VqSearch(prepared, settings, library) if prepared.blocks else None

    def encode(setting: float) -> Job[StoredClip]:
        if coder is None:
            return prepared.stored([])
        price = PRICE_AT_45 * ((settings.ratio or 45) / 45) ** PRICE_POWER / setting
        price = float(np.clip(price, 1e-8, 1e12))
        scheme, blocks = (yield from coder.scheme(price)), []
        for start, end in prepared.blocks:
            blocks.append((yield from coder.block(start, end, price)).to_bytes())
            yield None
        return prepared.stored(blocks, scheme.to_bytes())

    def code(start: int, end: int, shares: Floats) -> Job[VqBlock]:
        assert coder is not None
        block = yield from coder.block(start, end, BOUNDED_PRICE)
        yield None
        return (yield from ResidualSearch(prepared, block, start, end).run(shares))

    if settings.ratio:
        result = yield from at_size(bound, settings, encode, 1 / PRICE_POWER, library)
    else:
        shared = (yield from coder.scheme(BOUNDED_PRICE)).to_bytes() if coder else b""
        result = yield from within_bound("vq", prepared, [code], shared, library)
    if library and coder and (coder.allocator.trees_in(library) == I_RESIDUALS).all():
        notes = (*result.report.notes, "The codebook was trained on another skeleton")
        result = replace(result, report=replace(result.report, notes=notes))
    return result


def train_codebook(clips: Iterable[Clip], count: int = 0) -> Job[Codebook]:
    """One codebook for both coders, from clips of any skeletons. Their `count` is for progress."""
    trainer, settings, used = Trainer(), Settings(method="vq", contacts=False), False
    for number, clip in enumerate(clips):
        yield number / count if count else None
        clip.check_finite()
        bound = yield from make_bound(clip.on_all_frames(), settings, Character())
        prepared = yield from prepare(
            bound, settings, VQ, bounded=False, end_at_jumps=True, own_modes=True
        )
        for coder in CODERS if prepared.blocks else ():
            allocator, used = Allocator(prepared, replace(settings, coder=coder)), True
            for start, end in prepared.blocks:
                trainer.add(allocator, allocator.sample(start, end, LIBRARY_PRICE), LIBRARY_PRICE)
                yield None
    if not used:
        raise KinepackError("there is no motion to train on")
    return (yield from trainer.codebook(embedded=False))
