"""Finding a user's stretches, splicing them into the capture, and remembering them."""

import numpy as np
import pytest

from kinepack.core.jobs import run
from kinepack.core.motion import stretches
from kinepack.core.motion.curve import BEZIER, Curve
from kinepack.core.motion.key_tables import as_curve, as_table
from kinepack.core.pipeline.history import (
    CurveHistory,
    edited_stretches,
    packed,
    reference_of,
    unpacked,
)

FRAMES = np.arange(0.0, 61)
CAPTURE = as_table(Curve.linear(FRAMES, np.sin(FRAMES / 7)))


def fitted():
    """A key on every tenth frame, a little off the capture."""
    times = FRAMES[::10]
    keys = np.stack([times, np.sin(times / 7) + 0.01], axis=1)
    reach = np.stack([np.ones(7), np.cos(times / 7) / 7], axis=1) * 10 / 3
    return as_table(Curve(keys, keys - reach, keys + reach, np.full(7, BEZIER)))


def changed(field, index, change):
    table = fitted()
    table[field][index] += change
    return table


@pytest.mark.parametrize(
    ("now", "expected"),
    [
        (fitted(), []),
        (changed("handle_left", (3, 1), 1e-7), []),
        (changed("co", (3, 1), 1e-6), [[20, 40]]),
        (changed("co", (3, 0), 2), [[20, 40]]),
        (changed("type", 3, 1), [[20, 40]]),
        (changed("handle_left", (3, 1), 0.01), [[20, 40]]),
        (changed("co", (0, 1), 1), [[-np.inf, 10]]),
        (np.delete(fitted(), 3), [[20, 40]]),
        (np.delete(fitted(), [1, 6]), [[0, 20], [50, np.inf]]),
    ],
)
def test_a_stretch_reaches_to_the_untouched_keys(now, expected):
    assert edited_stretches(fitted(), now).tolist() == expected


def test_a_new_key_does_not_make_its_neighbours_the_users():
    now = as_table(as_curve(fitted()).with_keys_at(np.array([24.0])))
    assert edited_stretches(fitted(), now).tolist() == [[20, 30]]


@pytest.mark.parametrize("seed", range(10))
def test_the_reference_is_the_edit_inside_its_stretch_and_the_capture_outside(seed):
    now = changed("co", (np.random.default_rng(seed).integers(7, size=2), 1), 0.3)
    history = CurveHistory.of(CAPTURE, CAPTURE, fitted(), stretches.NEVER)
    (history,) = unpacked(run(packed({(0, 'a "path"\n', 0): history}))).values()
    reference, pinned = reference_of(CAPTURE, history, now)
    inside = stretches.covers(pinned, FRAMES)
    expected = np.where(inside, as_curve(now).at(FRAMES), as_curve(CAPTURE).at(FRAMES))
    assert inside.any() and as_curve(reference).at(FRAMES) == pytest.approx(expected, abs=1e-6)


def test_a_shifted_capture_is_in_the_reference_but_its_keys_may_go():
    now = CAPTURE.copy()
    now["co"][:, 1] += 1
    history = CurveHistory.of(CAPTURE, CAPTURE, CAPTURE, stretches.NEVER)
    reference, pinned = reference_of(CAPTURE, history, now)
    assert np.array_equal(reference, now) and not len(pinned)


def test_a_damaged_history_counts_as_none():
    data = run(packed({(0, "a", 0): CurveHistory.of(CAPTURE, CAPTURE, fitted(), stretches.ALWAYS)}))
    assert unpacked(data)[0, "a", 0].pinned.tolist() == [[-np.inf, np.inf]]
    assert unpacked(data[:-9]) is None and unpacked(b"") is None


@pytest.mark.parametrize("seed", range(10))
def test_sets_of_stretches_agree_with_sets_of_times(seed):
    rng, times = np.random.default_rng(seed), np.arange(-1, 41) + 0.5
    starts = rng.integers(30, size=(2, 4, 1))
    given = np.concatenate([starts, starts + rng.integers(1, 9, size=starts.shape)], axis=2)
    first, second = (stretches.union(each.astype(float)) for each in given)
    in_first, in_second = ((own[:, :1] < times) & (times < own[:, 1:]) for own in given)
    in_first, in_second = in_first.any(axis=0), in_second.any(axis=0)
    assert (stretches.covers(stretches.both(first, second), times) == in_first & in_second).all()
    assert (
        stretches.covers(stretches.without(first, second), times) == in_first & ~in_second
    ).all()
