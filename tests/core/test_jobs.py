import copy

import numpy as np
import pytest
from motions import BOUNDED, compress_job, walk

from kinepack.core import Settings
from kinepack.core.jobs import part, run


@pytest.mark.parametrize("method", BOUNDED)
def test_cancelling_at_any_step_leaves_nothing_changed(method):
    clip, settings = walk(16), Settings(method=method, tolerance="5mm")
    before, job, steps = copy.deepcopy(clip), compress_job(clip, settings), 0
    expected = run(compress_job(before, settings))
    for _ in job:
        steps += 1
    for stop in (1, steps // 2, steps):
        job = compress_job(clip, settings)
        for _ in range(stop):
            next(job)
        job.close()
        assert np.array_equal(clip.values, walk(16).values)
    again = run(compress_job(clip, settings))
    assert again.data == expected.data and np.array_equal(again.clip.values, expected.clip.values)


def test_closing_a_job_runs_the_clean_up_of_its_parts():
    cleaned = []

    def inner():
        try:
            yield 0.5
        finally:
            cleaned.append(True)

    held = inner()  # Held, so that only closing it can end it.
    job = part(held, 0.5, 1)
    assert next(job) == 0.75 and not cleaned
    job.close()
    assert cleaned
