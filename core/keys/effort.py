"""The three efforts. Weights multiply squared relative errors, and are in keys.

The values were tuned on jumps, dance and walking that are not among the benchmark clips. They sit
on a broad plateau: a third more or less of any weight costs a few percent.
"""

from dataclasses import dataclass, replace

from ..settings import Settings

# An effort's rounds are for keys this many samples apart, or more. Keys that lie closer have less
# far to go, so the rounds fall with this power of the gap, down to this share.
USUAL_GAP, GAP_POWER, LEAST_ROUNDS = 10, 0.3, 0.6
# A key that many channels share is worth this power of their number more trouble to avoid.
GROUP_POWER = 0.23
# Shared keys leave most curves room to spare. So the search aims this much nearer the limit and
# takes this many times the rounds, and a new key must save this many times more to be let in late.
GROUP_AIM, GROUP_ROUNDS, GROUP_PATIENCE = 0.2, 1.4, 1.6


@dataclass(frozen=True)
class Effort:
    rounds: int
    # Channels x samples fitted at a time. Time and memory per frame stay flat on a long take, at
    # the price of a key on every curve where two windows meet.
    window: int = 100_000
    moves: int = 1  # With 0, keys are never shifted in time. Each above 1 adds a pass of shifts.
    tries: int = 1  # Places tried for each key that may be inserted.
    steps: int = 5  # Conjugate-gradient steps after each round's edits.
    steps_before_edits: int = 2
    first_spacing: int = 4  # Samples between the keys that a dense curve starts from.
    # In the first round and the last. At first keys come and go easily, and so find better places.
    insertion_prices: tuple[float, float] = (0.75, 1.1)
    removal_prices: tuple[float, float] = (2.4, 0.65)
    # A move is tried if it promises this many keys, and a merge if neither key is worth more.
    move_from: float = 0.06
    merge_below: float = 20
    # An edit is appraised on its channel alone, which overstates its effect where other channels
    # can stand in. Prices grow with this power of a channel's redundancy to make up for it.
    redundancy_power: float = 0.31
    first_weight: float = 0.037
    least_weight: float = 0.007  # Keeps a point with room to spare from being thrown far.
    most_weight: float = 1.4  # Beyond it, a limb contorts for a point whose own curve lacks keys.
    pull: float = 0.027  # The least weight that draws a curve to its own source.
    aim: float = 0.81  # Weights rise above this relative error, and fall below it.
    looks: tuple[float, ...] = (0.55,)  # When to measure half frames, as shares of the rounds,
    watch: float = 0.15  # and how much more error than its neighbours makes one join the fit.
    settle_aim: float = 0.88  # The relative error that the last offenders are pushed down to.
    settle_push: float = 0.8  # The weight that a point over that aim gains in a round.
    settle_growth: float = 1.3  # How fast the push grows while a sample keeps failing.
    settle_price: float = 4.3  # What a new key must save by then.

    def adapted(self, gap: float, group: float) -> "Effort":
        """For keys that lie `gap` samples apart and are shared by `group` channels, on average."""
        rounds = self.rounds * min(max((gap / USUAL_GAP) ** GAP_POWER, LEAST_ROUNDS), 1)
        if group == 1:
            return replace(self, rounds=max(round(rounds), 2))
        dearer = group**GROUP_POWER
        return replace(
            self,
            rounds=max(round(GROUP_ROUNDS * rounds), 2),
            steps=self.steps + 1,
            aim=self.aim + GROUP_AIM * (1 - self.aim),
            most_weight=self.most_weight * dearer,
            settle_price=self.settle_price * dearer * GROUP_PATIENCE,
        )


EFFORTS = {
    # Aims well inside the bound from the start, so that little is left to repair.
    "fast": Effort(
        2,
        moves=0,
        window=60_000,
        steps=3,
        first_weight=0.2,
        least_weight=0.15,
        pull=0.11,
        aim=0.55,
        looks=(1,),
        watch=0.06,
        settle_aim=0.65,
        settle_growth=1.55,
        settle_price=1.0,
    ),
    "normal": Effort(9),
    "best": Effort(
        60,
        window=200_000,
        moves=2,
        tries=2,
        steps=7,
        aim=0.86,
        looks=(0.1, 0.4, 0.8, 1),
        watch=0.12,
        settle_aim=0.91,
        settle_growth=1.2,
    ),
}
# Splines need far fewer keys than lines, so their search can start from fewer. For the same keys,
# this takes an eighth less time. Lines would get 3% more keys from it.
NORMAL_FOR_SPLINES = replace(
    EFFORTS["normal"],
    steps_before_edits=1,
    first_spacing=6,
    removal_prices=(3.2, 0.65),
    move_from=0.12,
    merge_below=50,
    redundancy_power=0.38,
    first_weight=0.028,
    aim=0.79,
    watch=0.45,
    settle_aim=0.86,
    settle_push=1.1,
)
# Its keys are not repaired.
PREVIEW = Effort(4, steps=4)
ROUGH_PREVIEW = Effort(2, steps=2, moves=0)


def effort_for(settings: Settings) -> Effort:
    """Return the effort with which an action is fitted."""
    if (
        settings.effort == "normal"
        and settings.aim == "tolerance"
        and settings.curve_kind != "linear"
    ):
        return NORMAL_FOR_SPLINES
    return EFFORTS[settings.effort]
