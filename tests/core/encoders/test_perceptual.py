import numpy as np
import pytest
from motions import errors_mm, walk

from kinepack.core import KinepackError, Perceptual, compress
from kinepack.core.encoders.perceptual.method import allocate
from kinepack.core.kpk.perceptual_slice import SliceTransform


def coded(clip, **options):
    perceptual = Perceptual(window=128, **options)
    return compress(
        clip, method="wavelet-perceptual", ratio=12, perceptual=perceptual, foot_cleanup=False
    )


def test_the_minimum_follows_the_budget():
    wave = np.sin(np.arange(128) / 3)
    analysis = SliceTransform.of(np.array([wave, wave, wave, 13 * wave]))
    weights = np.ones(4), np.ones(4)
    assert allocate(analysis, weights, 25 / 128, Perceptual()).tolist() == [16, 16, 16, 52]
    assert allocate(analysis, weights, 12.5 / 128, Perceptual()).tolist() == [8, 8, 8, 26]
    assert allocate(analysis, weights, 25 / 128, Perceptual(minimum=2)).tolist() == [6, 6, 6, 81]


def test_a_far_view_takes_fewer_bytes_and_a_near_stretch_gets_more_of_them():
    clip = walk(600)
    plain, near, far = (coded(clip, view_heights=heights) for heights in ([], [1], [8]))
    assert near.data == plain.data and far.report.motion_bytes < 0.7 * plain.report.motion_bytes
    leaving = coded(clip, view_heights=[1, 1, 8, 8])
    assert leaving.report.ratio == pytest.approx(12, rel=0.03)
    ours, even = (errors_mm(clip, each.clip).mean(axis=0) for each in (leaving, plain))
    assert ours[:200].mean() < even[:200].mean() and ours[400:].mean() > even[400:].mean()


def test_a_camera_that_is_not_there_is_named():
    assert "no scene camera" in coded(walk(60), camera=True).report.notes[-1]
    with pytest.raises(KinepackError, match="above zero"):
        Perceptual(view_heights=[2, 0])
