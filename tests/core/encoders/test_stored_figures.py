"""What a .kpk says of its error is true, also on a rig that is built from the file's skeleton."""

from dataclasses import replace

import numpy as np
import pytest
from motions import creature, errors_mm

from kinepack.core import compress, decompress
from kinepack.core.encoders import digits
from kinepack.core.kpk.container import read_file


@pytest.mark.parametrize("seed", range(2))
def test_the_rounding_of_the_skeleton_counts_in_the_bound_and_in_the_report(seed, monkeypatch):
    monkeypatch.setattr(digits, "SKELETON_SHARE", 0.6)  # So that it is large enough to see.
    clip = creature(seed, 60, bones=6, modes=["XYZ"])
    result = compress(clip, method="wavelet", tolerance="0.5mm", contacts=False, effort="fast")
    decoded = decompress(result.data)
    rounding = errors_mm(clip, replace(clip, skeleton=decoded.skeleton)).max()
    assert rounding > 0.03
    assert errors_mm(clip, decoded).max() <= result.report.max_error_mm <= 0.5


@pytest.mark.parametrize("aim", [{"tolerance": "2mm"}, {"ratio": 8}])
def test_the_file_holds_the_figures_of_the_report(aim):
    result = compress(creature(0, 40, bones=3), method="wavelet", effort="fast", **aim)
    layout, report = read_file(result.data)[0].layout, result.report
    stored = layout.max_error_mm, layout.mean_error_mm, layout.tolerance_mm
    assert 0 < report.mean_error_mm < report.max_error_mm
    assert np.allclose(
        stored, (report.max_error_mm, report.mean_error_mm, report.tolerance_mm or 0)
    )
