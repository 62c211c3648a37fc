"""Finds the cheapest keys and bits for one track, as a step of `web_fit.py`.

Objective: the fewest bits. Constraint: given points stay within their limits. Method: the track's
aim is a weighted least-squares fit on each sample. Every list of key times is fitted to that aim
and rounded to every grid, and these candidates are played from the cheapest up until one holds.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Ints, Mask, norms
from ..jobs import Job
from .check import PlaybackCheck, stretch_of
from .grids import Grid
from .key_lists import KeyLists
from .simplify import rank_samples
from .tracks import LINEAR, Track, aligned, nlerp, slerp, unit

LEVELS = 5  # Grids that are tried,
COARSEST_STEP = 2.4  # from one whose step moves a point by so many limits.
OWN_ERRORS = (0.25, 0.45, 0.7, 1.1)  # In limits: for lists of times made for the track alone.
SHARED_DENSITIES = 0.72 ** np.arange(1, 9)  # Shares of the frames, for lists that suit all tracks.
MOST_KNOWN_LISTS = 8  # Of those that earlier tracks took, the latest are tried.
LIST_BITS, TIME_BITS = 100, 9  # What a new list costs: its accessor, and each of its times.
SHARED_DISCOUNT = 0.2  # Later tracks are likely to use a shared list too.
# Radians, or a share of a scale. Errors are linear only in small changes.
LARGEST_CHANGE = 0.1
# The share of any limit below a rotation that may go to how engines differ in playing it.
MOST_DOUBT = 0.3
SPARE = 0.1  # Of a limit: allowed beyond the aim's own error, where even that is near the limit.
VALUES_AT_ONCE = 600_000
CANDIDATES_AT_ONCE = 5


@dataclass(frozen=True, eq=False)
class TrackProblem:
    track: Track  # The source's.
    frame: Floats  # (samples, 3, 3): from the space in which its values act, to the world
    arms: Floats  # (samples, 3, points): from its joint to the points
    errors: Floats  # (samples, 3, points): of the points, if the track stayed as it is
    limits: Floats  # (samples, points)
    weights: Floats  # (points,): in the aim
    lever: Floats  # (samples,): the most limits that a radian moves anything below

    def __post_init__(self) -> None:
        # The pseudo-inverse, since a scale of zero may hide the node.
        square = self.frame.transpose(0, 2, 1) @ self.frame
        square += np.eye(3) * (1e-12 * np.einsum("sii->s", square).max() + 1e-30)
        object.__setattr__(self, "inverse", np.linalg.solve(square, self.frame.transpose(0, 2, 1)))

    def jacobian(self) -> Floats:
        """(samples, 3 changes, 3, points). A change is a shift, a small turn or a growth."""
        if self.track.path == "translation":
            return self.frame.transpose(0, 2, 1)[..., None].repeat(self.arms.shape[2], axis=3)
        return (
            self.frame[:, None] @ _GENERATORS[self.track.path] @ (self.inverse @ self.arms)[:, None]
        )

    def motion(self, change: Floats) -> tuple[Floats, Floats]:
        """What a change (samples, 3) adds to a point: a matrix times its arm, and a shift."""
        if self.track.path == "translation":
            return np.zeros(self.frame.shape), (self.frame @ change[..., None])[..., 0]
        local = (change @ _GENERATORS[self.track.path].reshape(3, 9)).reshape(-1, 3, 3)
        return self.frame @ local @ self.inverse, np.zeros(change.shape)


_GENERATORS = {
    "rotation": np.array([np.cross(np.eye(3), axis) for axis in np.eye(3)]),
    "scale": np.array([np.diag(axis) for axis in np.eye(3)]),
}


@dataclass(frozen=True, eq=False)
class Choice:
    track: Track
    keyed: Mask  # (frames,)


class _LinearModel:
    """The points' errors, in limits, as a function of the values that a track plays."""

    def __init__(self, problem: TrackProblem, seconds: Floats) -> None:
        track, count = problem.track, len(seconds)
        self.rotation, self._lever = track.path == "rotation", problem.lever
        self.source = aligned(track.at(seconds)) if self.rotation else track.at(seconds)
        # (samples, 3, components): from a difference in the values to a change.
        self.to_change = np.tile(np.eye(3), (count, 1, 1))
        if self.rotation:
            x, y, z, w = 2 * self.source
            self.to_change = np.array([[w, -z, y, -x], [z, w, -x, -y], [-y, x, w, -z]])
            self.to_change = self.to_change.transpose(2, 0, 1)
            by_components = track.at(seconds, by_components=True)
            by_components *= np.sign((by_components * self.source).sum(axis=0))
            self._blends_apart = by_components - self.source
        elif track.path == "scale":
            self.to_change /= self.source.T[:, None]

        # One more point stands for the change itself.
        own = np.eye(3)[..., None] / (LARGEST_CHANGE if track.path != "translation" else np.inf)
        jacobian = problem.jacobian() / problem.limits[:, None, None]
        jacobian = np.concatenate([jacobian, np.broadcast_to(own, (count, 3, 3, 1))], axis=3)
        errors = np.concatenate(
            [problem.errors / problem.limits[:, None], np.zeros((count, 3, 1))], 2
        )
        self._reach = (norms(problem.arms.transpose(1, 0, 2)) / problem.limits).max(axis=1)
        self._jacobian, self._errors = jacobian.reshape(count, 3, -1), errors.reshape(count, 1, -1)

        weighted = self._jacobian * np.tile(np.append(problem.weights, 1), 3)
        normal = weighted @ self._jacobian.transpose(0, 2, 1)
        normal += np.eye(3) * (1e-9 * np.einsum("sii->s", normal).max() + 1e-30)
        change = -np.linalg.solve(normal, weighted @ self._errors.transpose(0, 2, 1))
        sizes = np.square(self.to_change).sum(axis=2, keepdims=True)
        self.aim = self.source + (self.to_change / sizes * change).sum(axis=1).T
        self.aim = unit(self.aim) if self.rotation else self.aim

        # The most limits that a unit of the values moves a point.
        moves = np.square(jacobian).sum(axis=2).max(axis=2) * sizes[..., 0]
        self.gain = max(float(np.sqrt(moves.max())), 1e-9)
        self._jacobian, self._errors = self._jacobian.astype("f4"), self._errors.astype("f4")
        self.allowed = np.maximum(self._distances(change.transpose(0, 2, 1))[:, 0] + SPARE, 1)

    def _distances(self, changes: Floats) -> Floats:
        """(samples, candidates): the worst point's, from changes (samples, candidates, 3)."""
        squares = np.square(changes.astype("f4") @ self._jacobian + self._errors)
        x, y, z = np.split(squares, 3, axis=2)
        return np.sqrt((x + y + z).max(axis=2))

    def play(self, first: Floats, second: Floats, shares: Floats) -> tuple[Floats, Floats]:
        """Changes (samples, candidates, 3), and doubts (samples, candidates) in radians.

        The arguments are (components, candidates, samples): the keys on either side of each sample.
        A doubt is how differently some engine may play the same keys.
        """
        if self.rotation:
            played = slerp(first, second, shares)
            apart = nlerp(first, second, shares) - played
            sides = np.sign(np.einsum("ics,is->cs", played, self.source))
            doubts = 2 * norms(apart * sides - self._blends_apart[:, None])
            doubts += stretch_of(first) * (1 - shares) + stretch_of(second) * shares
            played *= sides
        else:
            played, doubts = first + (second - first) * shares, np.zeros(shares.shape)
        differences = (played - self.source[:, None]).transpose(2, 1, 0)
        return differences @ self.to_change.transpose(0, 2, 1), doubts.T

    def worst(self, changes: Floats, doubts: Floats) -> Floats:
        """(candidates,): a candidate holds if this is at most 1."""
        errors = (self._distances(changes) + doubts * self._reach[:, None]) / self.allowed[:, None]
        return np.maximum(errors, doubts * self._lever[:, None] / MOST_DOUBT).max(axis=0)

    @property
    def size(self) -> int:
        return self._errors.size


class TrackSearch:
    """Remembers the lists of times that an animation's tracks have taken, which cost no more."""

    def __init__(self, check: PlaybackCheck) -> None:
        self._check, self._seconds = check, check.sampled.seconds
        self._frames = np.flatnonzero(~check.sampled.between)
        self._times = self._seconds[self._frames]
        self._shared, self._known = list[Mask](), dict[bytes, Mask]()

    def prepare(self, tracks: list[Track]) -> Job[None]:
        """Makes nested lists that suit all these tracks together."""
        paths = np.zeros((4, 1, 0))
        rows = []
        for track in tracks:
            values = track.at(self._times)
            values = aligned(values) if track.path == "rotation" else values
            rows.append(
                values * self._check.gains(track).max() ** 0.5 / np.ptp(values).clip(1e-9) ** 0.5
            )
            yield None
        paths = np.vstack(rows)[:, None]
        ranks = yield from rank_samples(self._times, paths, 0)
        order = np.argsort(np.argsort(-ranks, kind="stable"))
        self._shared = [order < max(share * len(order), 2) for share in SHARED_DENSITIES]

    def restart(self) -> None:
        self._known = {}

    def choose(
        self, problem: TrackProblem, seconds: Floats, earlier: Choice | None
    ) -> Job[tuple[Choice, Floats, Floats]]:
        """The choice, with its changes (samples, 3) and doubts (samples,)."""
        model = _LinearModel(problem, self._seconds)
        yield None
        played = earlier and self._play(model, earlier)
        if earlier and played and model.worst(*played)[0] <= 1:
            choice = earlier
        else:
            choice = yield from self._search(model, problem.track)
            played = self._play(model, choice)
        self._known.pop(choice.keyed.tobytes(), None)
        self._known[choice.keyed.tobytes()] = choice.keyed
        return choice, played[0][:, 0], played[1][:, 0]

    def _play(self, model: _LinearModel, choice: Choice) -> tuple[Floats, Floats]:
        lists, values = (
            KeyLists(choice.keyed[None], self._seconds, self._frames),
            choice.track.values,
        )
        return model.play(values[:, lists.left], values[:, lists.left + 1], lists.shares)

    def _lists(self, model: _LinearModel, source: Track) -> Job[tuple[KeyLists, Floats]]:
        """The lists to try, and what each costs. The first has every frame."""
        path = model.gain * model.aim[:, None, self._frames]
        ranks = yield from rank_samples(self._times, path, OWN_ERRORS[0])
        sources = np.isin(self._times, source.times) | (ranks == np.inf)
        offers = [(np.ones(len(ranks), bool), 0.0), (ranks == np.inf, 0.0)]
        offers += [(keyed, 0.0) for keyed in list(self._known.values())[-MOST_KNOWN_LISTS:]]
        offers += [(keyed, SHARED_DISCOUNT) for keyed in (sources, *self._shared)]
        offers += [(ranks > error, 1.0) for error in OWN_ERRORS]
        # A list with far fewer keys than the track needs by itself is not worth playing.
        fewest, chosen = 0.8 * np.count_nonzero(ranks > OWN_ERRORS[-1]), {}
        for keyed, share in offers:
            count, name = np.count_nonzero(keyed), keyed.tobytes()
            if (count >= fewest or keyed is sources) and name not in chosen:
                price = 0 if name in self._known else share * (LIST_BITS + TIME_BITS * count)
                chosen[name] = keyed, price
        keyed, prices = map(np.array, zip(*chosen.values(), strict=True))
        return KeyLists(keyed, self._seconds, self._frames), prices

    def _search(self, model: _LinearModel, source: Track) -> Job[Choice]:
        lists, prices = yield from self._lists(model, source)
        values = model.aim[:, lists.samples]
        left, shares = lists.left[:, self._frames], lists.shares[:, self._frames]
        first, second = values[:, left], values[:, left + 1]
        lines = (
            slerp(first, second, shares) if model.rotation else first + (second - first) * shares
        )
        values = values + lists.fit(model.aim[:, None, self._frames] - lines)
        yield None
        grid = Grid.of(source.path, model.gain)
        codes = grid.encode(values, grid.levels(COARSEST_STEP / model.gain, LEVELS))
        values, bits = grid.decode(codes), grid.bits(codes)
        bits[:, lists.starts[:-1]] = 0
        costs = np.add.reduceat(bits, lists.starts[:-1], axis=1) + prices  # (levels, lists)
        yield None

        errors = np.full(costs.shape, np.nan)

        def try_out(levels: Ints, numbers: Ints) -> Job[None]:
            step = max(VALUES_AT_ONCE // (model.size + 20 * len(self._seconds)), 1)
            for start in range(0, len(levels), step):
                level, number = levels[start : start + step], numbers[start : start + step]
                first, second = (values[:, level[:, None], lists.left[number] + k] for k in (0, 1))
                errors[level, number] = model.worst(
                    *model.play(first, second, lists.shares[number])
                )
                yield None

        # Each list on the finest grid and each grid on all frames show what is hopeless.
        edges = np.zeros(costs.shape, bool)
        edges[-1] = edges[:, 0] = True
        yield from try_out(*np.nonzero(edges))
        hopeful = (errors[-1] <= 1) & ((errors[:, :1] <= 1.15) | (errors[-1, 0] > 1))
        while True:
            best = np.where(errors <= 1, costs, np.inf).min()
            levels, numbers = np.nonzero(hopeful & np.isnan(errors) & (costs < best))
            if not len(levels):
                break
            cheapest = np.argsort(costs[levels, numbers], kind="stable")[:CANDIDATES_AT_ONCE]
            yield from try_out(levels[cheapest], numbers[cheapest])
        rank = np.where(errors <= 1, costs, np.inf) if best < np.inf else errors
        level, number = np.unravel_index(np.nanargmin(rank), costs.shape)
        keys, keyed = lists.keys_of(int(number)), lists.keyed[number]
        own_values, own_codes = values[:, level, keys].copy(), codes[:, level, keys].copy()
        track = Track(
            source.node, source.path, LINEAR, self._times[keyed], own_values, None, own_codes
        )
        return Choice(track, keyed)
