import numpy as np
import pytest

from kinepack.core.formats.gltf.storage import byte_size, with_shared_times
from kinepack.core.formats.gltf.tracks import Track, unit
from kinepack.core.jobs import run


@pytest.mark.parametrize("seed", range(5))
def test_shared_times_are_smaller_and_play_the_same(seed):
    rng, tracks = np.random.default_rng(seed), []
    for node, share in enumerate(rng.uniform(0.05, 1, 30)):
        times = np.union1d([0, 2], np.flatnonzero(rng.random(64) < share) / 32)
        turns = unit(rng.normal(size=(4, len(times))))
        tracks.append(Track(node, "rotation", "LINEAR" if node else "STEP", times, turns))
    shared, times = run(with_shared_times(tracks, [True] * 29 + [False])), np.linspace(0, 2, 500)
    assert byte_size(shared) < byte_size(tracks)
    assert shared[0] is tracks[0] and shared[-1] is tracks[-1]
    for before, after in zip(tracks, shared, strict=True):
        assert np.abs((before.at(times) * after.at(times)).sum(axis=0)).min() > 1 - 1e-12
