import numpy as np
import pytest
from motions import points, walk, with_values

from kinepack.core import compress, decompress
from kinepack.core.measure.foot_contacts import limb_tops

AIMS = {
    "wavelet": {"ratio": 400},
    "wavelet-perceptual": {"ratio": 40},
    "vq": {"ratio": 170},
    "vq-preview": {},
}


def slide(source, result):
    """The way that the ankles travel while the source's stand still, in metres."""
    feet = [source.skeleton.names.index(name) for name in ("LeftFoot", "RightFoot")]
    before, after = (
        np.linalg.norm(np.diff(points(c, source.times[::4])[::2, feet, :6].mean(axis=2)), axis=0)
        for c in (source, result)
    )
    return after[before < 0.003].sum()


@pytest.mark.parametrize("ratio", [300, 420])
def test_the_contacts_are_those_that_slide_at_the_final_size(ratio):
    slides = compress(walk(1200), method="wavelet", ratio=ratio).report.foot_slide_mm_s
    left, added = (slides[key] - slides["source"] for key in ("result", "without_cleanup"))
    assert left < 0.2 * added


@pytest.mark.parametrize("method", AIMS)
def test_it_removes_the_added_slide_and_pops_no_knee(method):
    clip = walk(1200)
    on, off = (compress(clip, method=method, foot_cleanup=b, **AIMS[method]) for b in (True, False))
    own, plain, cleaned = (slide(clip, c) for c in (clip, off.clip, decompress(on.data)))
    assert plain > 1.05 * own and cleaned - own < 0.2 * (plain - own)
    figures = on.report.foot_slide_mm_s
    assert figures["result"] - figures["source"] < 0.2 * (
        figures["without_cleanup"] - figures["source"]
    )
    if AIMS[method]:
        assert on.report.ratio == pytest.approx(AIMS[method]["ratio"], rel=0.03)
    else:
        assert len(on.data) > len(off.data)
    knees = clip.nodes == clip.skeleton.names.index("LeftLeg")
    jerks = [np.abs(np.diff(c.values[knees], 2)).max() for c in (clip, off.clip, on.clip)]
    assert jerks[2] < 1.5 * max(jerks[:2])


def test_a_range_of_frames_decodes_as_it_does_in_the_whole():
    result = compress(walk(1200), method="vq", ratio=170)
    for first, last in ((1, 3), (410, 520), (1190, 1200)):
        part = decompress(result.data, frames=(first, last))
        assert np.allclose(part.values, result.clip.values[:, first - 1 : last], rtol=0, atol=1e-9)


def test_a_stop_stays_still():
    source = walk(800)
    clip = with_values(source, source.values[:, [*range(400), *[400] * 60, *range(400, 800)]])
    result = compress(clip, method="vq", ratio=170)
    assert (
        result.report.foot_slide_mm_s["result"] < result.report.foot_slide_mm_s["without_cleanup"]
    )
    assert np.ptp(result.clip.values[:, 400:461], axis=1).max() < 1e-12


def test_limbs_are_found_from_the_hierarchy():
    skeleton = walk(2).skeleton
    tops = {
        name: skeleton.names[top]
        for name, top in zip(skeleton.names, limb_tops(skeleton), strict=True)
        if top >= 0
    }
    assert (tops["LeftToe"], tops["RightHand"]) == ("LeftUpLeg", "RightShoulder")
    assert not {"Hips", "Spine", "Chest"} & set(tops)
