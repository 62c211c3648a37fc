"""Finds the cheapest keys and bits for one track, as a step of `web_fit.py`.

Objective: the fewest bits. Constraint: given points stay within their limits. Method: the track's
aim is a weighted least-squares fit on each sample. Every list of key times is fitted to that aim
and rounded to every grid, and these candidates are played from the cheapest up until one holds.
"""

from dataclasses import dataclass

import numpy as np

from ...arrays import Floats, Ints, Mask
from ...formats.gltf.tracks import LINEAR, Track, aligned, slerp
from ...jobs import Job
from .grids import Grid
from .key_lists import KeyLists
from .simplify import rank_samples
from .track_errors import TrackErrors

LEVELS = 5  # Grids that are tried,
COARSEST_STEP = 2.4  # from one whose step moves a point by so many limits.
OWN_ERRORS = (0.25, 0.45, 0.7, 1.1)  # In limits: for lists of times made for the track alone.
SHARED_DENSITIES = 0.72 ** np.arange(1, 9)  # Shares of the frames, for lists that suit all tracks.
MAX_KNOWN_LISTS = 8  # Of those that earlier tracks took, the latest are tried.
LIST_BITS, TIME_BITS = 100, 9  # What a new list costs: its accessor, and each of its times.
SHARED_DISCOUNT = 0.4  # Later tracks are likely to use a shared list too.
CANDIDATES_AT_ONCE = 5
# A grid that is this far over with a key on every frame will not hold with fewer.
HOPELESS_GRID = 1.15
Pieces = list[tuple[slice, TrackErrors]]  # Together they cover all samples.


@dataclass(frozen=True, eq=False)
class TrackChoice:
    track: Track
    keyed: Mask  # (frames,)


def shared_lists(tracks: list[Track], gains: list[float], times: Floats) -> Job[list[Mask]]:
    """Return nested choices among the `times`, which suit all these tracks together."""
    rows = []
    for track, gain in zip(tracks, gains, strict=True):
        values = aligned(track.at(times)) if track.path == "rotation" else track.at(times)
        # The square root keeps one lively track from deciding for all.
        rows.append((values * np.sqrt(gain / max(float(np.ptp(values)), 1e-9))).astype("f4"))
        yield None
    ranks = yield from rank_samples(times, np.vstack(rows)[:, None], 0)
    order = np.argsort(np.argsort(-ranks, kind="stable"))
    return [order < max(share * len(order), 2) for share in SHARED_DENSITIES]


class TrackSearch:
    """Remembers the lists of times that an animation's tracks have taken, which cost no more."""

    def __init__(self, seconds: Floats, frames: Ints, shared: list[Mask]) -> None:
        """`frames` are the samples that may take a key."""
        self._seconds = seconds
        self._frames = frames
        self._times = seconds[frames]
        self._shared = shared
        self._known = dict[bytes, Mask]()

    def choose(
        self, source: Track, pieces: Pieces, earlier: TrackChoice | None
    ) -> Job[tuple[TrackChoice, Floats, Floats]]:
        """Return the choice, with its changes (samples, 3) and spreads (samples,).

        An `earlier` choice stays if it still holds.
        """
        choice, worst = earlier, np.inf
        if choice:
            changes, spreads, worst = yield from self._play(pieces, choice)
        if choice is None or worst > 1:
            choice = yield from self._search(pieces, source)
            changes, spreads, _ = yield from self._play(pieces, choice)
        self._known.pop(choice.keyed.tobytes(), None)
        self._known[choice.keyed.tobytes()] = choice.keyed
        return choice, changes, spreads

    def _play(self, pieces: Pieces, choice: TrackChoice) -> Job[tuple[Floats, Floats, float]]:
        lists = KeyLists(choice.keyed[None], self._seconds, self._frames)
        values = choice.track.values
        played = []
        worst = 0.0
        for samples, errors in pieces:
            left, shares = lists.left[:, samples], lists.shares[:, samples]
            played.append(errors.play(values[:, left], values[:, left + 1], shares))
            worst = max(worst, float(errors.worst(*played[-1])[0]))
            yield None
        changes, spreads = (np.concatenate(parts)[:, 0] for parts in zip(*played, strict=True))
        return changes, spreads, worst

    def _lists(self, path: Floats, source: Track) -> Job[tuple[KeyLists, Floats]]:
        """Offer lists for a `path` in limits, with their costs. The first has every frame."""
        ranks = yield from rank_samples(self._times, path[:, None], OWN_ERRORS[0])
        sources = np.isin(self._times, source.times) | (ranks == np.inf)
        offers = [(np.ones(len(ranks), bool), 0.0), (ranks == np.inf, 0.0)]
        offers += [(keyed, 0.0) for keyed in list(self._known.values())[-MAX_KNOWN_LISTS:]]
        offers += [(keyed, SHARED_DISCOUNT) for keyed in (sources, *self._shared)]
        offers += [(ranks > error, 1.0) for error in OWN_ERRORS]
        # A list with far fewer keys than the track needs by itself is not worth playing.
        fewest = 0.8 * np.count_nonzero(ranks > OWN_ERRORS[-1])
        chosen = {}
        for keyed, share in offers:
            count = np.count_nonzero(keyed)
            name = keyed.tobytes()
            if (count >= fewest or keyed is sources) and name not in chosen:
                price = 0 if name in self._known else share * (LIST_BITS + TIME_BITS * count)
                chosen[name] = keyed, price
        masks, prices = map(np.array, zip(*chosen.values(), strict=True))
        return KeyLists(masks, self._seconds, self._frames), prices

    def _search(self, pieces: Pieces, source: Track) -> Job[TrackChoice]:
        rotation = source.path == "rotation"
        gain = max(each.gain for _, each in pieces)
        aim = np.hstack([each.aim for _, each in pieces])
        aim = aligned(aim) if rotation else aim
        lists, prices = yield from self._lists(gain * aim[:, self._frames], source)
        yield None
        values = aim[:, lists.samples]
        left, shares = lists.left[:, self._frames], lists.shares[:, self._frames]
        first = values[:, left]
        second = values[:, left + 1]
        lines = slerp(first, second, shares) if rotation else first + (second - first) * shares
        yield None
        values = values + lists.fit(aim[:, None, self._frames] - lines)
        yield None
        grid = Grid.of(source.path, gain)
        codes = grid.encode(values, grid.levels(COARSEST_STEP / gain, LEVELS))
        yield None
        values, bits = grid.decode(codes), grid.bits(codes)
        bits[:, lists.starts[:-1]] = 0
        costs = np.add.reduceat(bits, lists.starts[:-1], axis=1) + prices  # (levels, lists)

        level, number = yield from _cheapest(pieces, lists, values, costs)
        keys = lists.keys_of(number)
        keyed = lists.keyed[number]
        values, codes = values[:, level, keys].copy(), codes[:, level, keys].copy()
        track = Track(source.node, source.path, LINEAR, self._times[keyed], values, codes=codes)
        return TrackChoice(track, keyed)


def _cheapest(
    pieces: Pieces, lists: KeyLists, values: Floats, costs: Floats
) -> Job[tuple[int, int]]:
    """Return the level and the list that hold at the least cost, or else come nearest to holding.

    `values` are (components, levels, keys).
    """
    errors = np.full(costs.shape, np.nan)

    def try_out(levels: Ints, numbers: Ints) -> Job[None]:
        errors[levels, numbers] = 0
        for samples, piece in pieces:
            left, shares = lists.left[numbers, samples], lists.shares[numbers, samples]
            first, second = (values[:, levels[:, None], left + k] for k in (0, 1))
            worst = piece.worst(*piece.play(first, second, shares))
            errors[levels, numbers] = worst = np.maximum(errors[levels, numbers], worst)
            levels, numbers = levels[worst <= HOPELESS_GRID], numbers[worst <= HOPELESS_GRID]
            yield None
            if not len(levels):
                break

    # Each list on the finest grid and each grid on all frames show what is hopeless.
    edges = np.zeros(costs.shape, bool)
    edges[-1] = edges[:, 0] = True
    yield from try_out(*np.nonzero(edges))
    hopeful = (errors[-1] <= 1) & ((errors[:, :1] <= HOPELESS_GRID) | (errors[-1, 0] > 1))
    while True:
        holding = np.where(errors <= 1, costs, np.inf)
        levels, numbers = np.nonzero(hopeful & np.isnan(errors) & (costs < holding.min()))
        if not len(levels):
            break
        cheapest = np.argsort(costs[levels, numbers], kind="stable")[:CANDIDATES_AT_ONCE]
        yield from try_out(levels[cheapest], numbers[cheapest])
    best = holding.argmin() if holding.min() < np.inf else np.nanargmin(errors)
    return divmod(int(best), costs.shape[1])
