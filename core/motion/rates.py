"""The frame rate of a file that gives its keys in seconds."""

import numpy as np

from ..arrays import Floats

USUAL_RATES = (24, 30, 25, 24 / 1.001, 30 / 1.001, 60, 50, 48, 60 / 1.001, 120, 100, 240)
SLOWEST, FASTEST = 10, 1000
ON_FRAME = 0.02  # Frames. Times are stored in 32 bits.


def rate_of_keys(tracks: list[Floats]) -> float:
    """Frames a second at which the keys of all tracks lie on frames, or else have one each."""
    longest = max(tracks, key=len)
    if len(longest) < 2 or not np.ptp(longest):
        return USUAL_RATES[0]
    own = float(np.clip((len(longest) - 1) / np.ptp(longest), 0, FASTEST))
    own = next((rate for rate in (round(own), *USUAL_RATES) if abs(rate / own - 1) < 1e-4), own)
    seconds = np.concatenate([times - times[0] for times in tracks])
    for rate in (own, *USUAL_RATES):
        if rate >= SLOWEST and np.abs(seconds * rate - np.round(seconds * rate)).max() < ON_FRAME:
            return rate
    return int(np.clip(np.ceil(own), USUAL_RATES[0], FASTEST))
