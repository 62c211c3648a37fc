from dataclasses import replace

import numpy as np
import pytest
from motions import compress_job, creature, skin_of
from scipy import sparse

from kinepack.core import Settings
from kinepack.core.jobs import run
from kinepack.core.measure import clusters
from kinepack.core.measure.body import rigid_bind
from kinepack.core.measure.bound import make_bound
from kinepack.core.measure.meter import ErrorMeter
from kinepack.core.measure.skin import Skin


def read(clip, character, values, tolerance):
    meter = ErrorMeter.on_frames(run(make_bound(clip, Settings(tolerance=tolerance), character)))
    return run(meter.read(meter.source_values + values)), meter.bound


@pytest.mark.parametrize("seed", range(12))
def test_clusters_only_ever_err_on_the_safe_side(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    clip, character = skin_of(creature(seed, 20), 2500, seed, shapes=seed % 3 * 2)
    noise = rng.normal(0, 1e-3, (len(clip.channels), 39)) * rng.random((len(clip.channels), 1))
    tolerance = 10 ** rng.uniform(-3, -2.3)
    cheap, bound = read(clip, character, noise, tolerance)
    assert bound.body.clusters

    monkeypatch.setattr(clusters, "FEWEST_VERTICES", np.inf)
    full, bound = read(clip, replace(character, skin=replace(character.skin)), noise, tolerance)
    assert not bound.body.clusters

    slack = 1e-4
    assert (cheap.relative_errors >= full.relative_errors - slack).all()
    assert cheap.point_errors.max() == pytest.approx(full.point_errors.max(), rel=0.08)
    assert (cheap.point_errors.max() > 1) == (full.point_errors.max() > 1)
    assert (cheap.distances >= full.distances - slack * tolerance).all()
    assert cheap.distances.max() == pytest.approx(full.distances.max(), rel=slack)
    assert np.array_equal(cheap.relative_errors > 1, full.relative_errors > 1)


@pytest.mark.parametrize("method", ["keys", "wavelet"])
def test_every_vertex_of_a_skin_with_shape_keys_holds(method):
    clip, character = skin_of(creature(3, 40, bones=4), 2000, 0, shapes=4)
    result = run(compress_job(clip, Settings(method=method, tolerance="2mm"), character))
    body = run(make_bound(clip, Settings(), character)).body
    before, after = (run(body.points(c.at(clip.times), clip.times)) for c in (clip, result.clip))
    largest = np.linalg.norm(after - before, axis=0)[-2000:].max() * 1000
    assert 1 < largest <= 2 and result.report.max_error_mm >= largest - 1e-3


def test_the_outline_has_the_far_ends_though_their_weights_are_shared():
    places = np.array([[0.0, y, 0] for y in (0, 0.6, 0.8, 1)])
    own = sparse.diags_array([1, 1, 1, 0.5]) @ rigid_bind(places, np.zeros(4, int), 2)
    other = sparse.diags_array([0, 0, 0, 0.5]) @ rigid_bind(places, np.ones(4, int), 2)
    skin = Skin(sparse.csr_array(own + other), np.zeros(4, int), deformed=True)
    assert skin.outline.tolist() == [True, False, False, True]
