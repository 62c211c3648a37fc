"""The three efforts. Weights multiply squared relative errors, and are in keys.

The values were tuned on jumps, dance and walking that are not among the benchmark clips. They sit
on a broad plateau: a third more or less of any weight costs a few percent.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class Effort:
    rounds: int
    # Channels x samples fitted at a time. Time and memory per frame stay flat on a long take, at
    # the price of a key on every curve where two windows meet.
    window: int = 130_000
    moves: bool = True  # Whether keys are also shifted in time.
    tries: int = 1  # Places tried for each key that may be inserted or moved.
    steps: int = 4  # Conjugate-gradient steps after each round's edits.
    first_weight: float = 0.037
    least_weight: float = 0.007  # Keeps a point with room to spare from being thrown far.
    pull: float = 0.027  # The least weight that draws a curve to its own source.
    aim: float = 0.81  # Weights rise above this relative error, and fall below it.
    looks: tuple[float, ...] = (0.5,)  # When to measure half frames, as shares of the rounds,
    watch: float = 0.12  # and how much more error than its neighbours makes one join the fit.
    settle_aim: float = 0.88  # The relative error that the last offenders are pushed down to.
    settle_growth: float = 1.25  # How fast the push grows while a sample keeps failing.
    settle_price: float = 2.4  # What a new key must save by then.


EFFORTS = {
    # Overshoots the bound from the start, so that little is left to repair.
    "fast": Effort(
        2,
        moves=False,
        window=60_000,
        steps=2,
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
        70, window=250_000, tries=2, steps=7, aim=0.88, looks=(0.1, 0.4, 0.8, 1), settle_aim=0.92
    ),
}
PREVIEW = Effort(5)
