"""A BVH or an AMC has only whole frames, and a clip may have keys between them."""

from dataclasses import replace

import numpy as np
import pytest
from motions import walk

from kinepack.core import read
from kinepack.core.formats.captures import write_capture
from kinepack.core.notes import Notes


@pytest.mark.parametrize("suffix", ["bvh", "amc"])
@pytest.mark.parametrize("rate", [30, 60 / 1.001])
def test_a_take_in_a_scene_of_another_rate_keeps_all_its_frames(tmp_path, suffix, rate):
    source, path = walk(12, fps=rate), tmp_path / f"a.{suffix}"
    in_scene = replace(source, times=np.arange(12) * 24 / rate, fps=24).on_all_frames()
    write_capture(path, in_scene, notes := Notes())
    assert "12 frames" in next(iter(notes))
    write_capture(path.with_stem("source"), source)
    assert read(path).fps == pytest.approx(rate)
    assert np.allclose(read(path).values, read(path.with_stem("source")).values, atol=1e-5)


def test_a_stray_key_between_frames_changes_no_rate_and_is_named(tmp_path):
    clip = replace(walk(6, fps=24), times=np.array([1, 2, 2.3, 3, 4, 5]))
    write_capture(tmp_path / "a.bvh", clip, notes := Notes())
    assert "only whole frames" in next(iter(notes))
    assert read(tmp_path / "a.bvh").fps == pytest.approx(24)
