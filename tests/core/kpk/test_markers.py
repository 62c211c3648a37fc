"""A .kpk keeps a clip's markers, and a length that is no whole number of frames."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from motions import compress_job, walk

from kinepack.core import Settings
from kinepack.core.formats.captures import read_capture
from kinepack.core.jobs import run
from kinepack.core.kpk.container import read_file
from kinepack.core.kpk.decoding import decode
from kinepack.core.methods import as_file
from kinepack.core.motion.retarget import along_bones

MARKERS = (("step", 3), ("Schritt ü", 7.5), ("step", 9))


def clip_from(first, last):
    clip = walk(14, fps=120)
    times = np.array([first, *np.arange(np.ceil(first), last), last])
    return replace(clip, times=times, values=clip.at(times), curves=None)


@pytest.mark.parametrize(("method", "first", "last"), [("wavelet", 1.3, 11.8), ("keys", 1.7, 11.6)])
def test_markers_and_ends_between_frames_come_back(method, first, last):
    clip = along_bones(clip_from(first, last).with_markers(MARKERS[::-1]))
    result = as_file(run(compress_job(clip, Settings(method=method, effort="fast"))))
    decoded = decode(read_file(result.data)[0])
    assert decoded.markers == MARKERS
    assert decoded.times[[0, -1]] == pytest.approx([first, last])


def test_the_fixture_with_markers_still_opens_whole():
    clip = read_capture(Path(__file__).parents[2] / "fixtures" / "markers.kpk")
    assert clip.markers == MARKERS
    assert clip.times[[0, -1]] == pytest.approx([1.3, 11.8])


@pytest.mark.parametrize("junk", [5, ["a"], [1, 2], ["a", "b"], ["a", float("nan")], ["a", True]])
def test_an_entry_that_is_no_marker_is_skipped(junk):
    clip = walk(2)
    assert replace(clip, extras={"markers": [junk, ["b", 1]]}).markers == (("b", 1),)
    assert replace(clip, extras={"markers": junk}).markers == ()
