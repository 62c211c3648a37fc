"""Where a capture stands, and at what scale, as its file states it."""

from dataclasses import replace

import numpy as np
import pytest
from motions import points, walk

from kinepack.core import KinepackError, read, write

ASF = """:units\n length 1\n:root\n order TX TY TZ RX RY RZ\n position {}\n orientation 0 40 0
:bonedata\n begin\n name leg\n direction 0 -1 0\n length 30\n dof rx\n end
:hierarchy\n begin\n root leg\n end\n"""


def acclaim(folder, position="0 0 0"):
    (folder / "a.asf").write_text(ASF.format(position))
    (folder / "a.amc").write_text("".join(f"{i}\nroot {i} 30 0 0 9 0\nleg {i}\n" for i in (1, 2)))
    return read(folder / "a.amc")


@pytest.mark.parametrize("suffix", ["amc", "bvh"])
def test_the_root_position_of_an_asf_shifts_the_whole_motion(tmp_path, suffix):
    expected = points(acclaim(tmp_path), [1, 2])[:, 1]
    expected += 0.0254 * np.array([10, 20, 30])[:, None, None]
    clip = acclaim(tmp_path, "10 20 30")
    assert np.allclose(points(clip, [1, 2])[:, 1], expected)
    write(tmp_path / f"b.{suffix}", clip)
    again = read(tmp_path / f"b.{suffix}", scale=0.0254)
    assert np.allclose(points(again, [1, 2])[:, 1], expected, atol=1e-6)


def test_an_amc_written_again_at_another_scale_has_that_scale(tmp_path):
    for scale in (0.01, 0.5):
        write(tmp_path / "a.amc", replace(walk(3), metres_per_unit=scale))
        assert read(tmp_path / "a.amc").metres_per_unit == pytest.approx(scale)


def test_somebody_elses_asf_keeps_its_scale(tmp_path):
    clip = acclaim(tmp_path)
    write(tmp_path / "a.amc", clip)
    before = [(tmp_path / name).read_text() for name in ("a.amc", "a.asf")]
    with pytest.raises(KinepackError, match="states another scale"):
        write(tmp_path / "a.amc", replace(clip, metres_per_unit=1.0))
    assert [(tmp_path / name).read_text() for name in ("a.amc", "a.asf")] == before
