"""Settling gives up in good time, and copes with having nothing to do."""

import numpy as np
from motions import creature, errors_mm

from kinepack.core import compress
from kinepack.core.keys import settling


def test_settling_that_makes_no_headway_leaves_the_rest_to_the_last_resort(monkeypatch):
    rounds = []

    def idle_round(*_):
        rounds.append(1)
        yield None

    monkeypatch.setattr(settling, "push", idle_round)
    monkeypatch.setattr(settling, "SETTLE_ROUNDS", 1000)
    clip = creature(1, frames=60, bones=3)
    result = compress(clip, tolerance="0.5mm")
    assert settling.PATIENCE <= len(rounds) < 10 * settling.PATIENCE
    assert errors_mm(clip, result.clip).max() <= 0.5


def test_keys_to_spare_cause_no_warning_when_nothing_is_off():
    clip = creature(1, frames=30, bones=2, modes=("XYZ",))
    clip.values[:] = 0
    clip.values[3] = np.arange(30) / 64
    result = compress(clip, keep="20%", effort="fast")
    assert result.report.max_error_mm < 1e-3
