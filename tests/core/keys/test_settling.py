"""Settling sees the true errors, gives up in good time, and copes with having nothing to do."""

import numpy as np
from motions import creature, errors_mm

from kinepack.core import compress
from kinepack.core.jobs import run
from kinepack.core.keys import method, settling


def test_the_fit_sees_the_error_of_an_idle_curve_that_was_cut(monkeypatch):
    seen = []

    def repair(adapter, *others):
        measurement = yield from original(adapter, *others)
        frames = ~adapter.fit.meter.between
        state = run(adapter.fit.state())
        seen.append(state.relative_errors[:, frames[adapter.fit.watched_samples]].max(axis=0))
        seen.append(measurement.relative_errors[:, frames].max(axis=0))
        return measurement

    original = method.repair
    monkeypatch.setattr(method, "repair", repair)
    clip = creature(1, frames=40, bones=2, modes=("XYZ",))
    clip.values[0] = np.linspace(0, 4e-5, 40)
    result = compress(clip, tolerance="1mm", contacts=False)
    assert len(result.clip.curves[0]) == 1
    assert np.allclose(*seen, atol=0.005)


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
