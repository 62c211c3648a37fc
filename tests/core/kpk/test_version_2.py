"""The fixture of version 2, and a second decoder that follows docs/format.md."""

from dataclasses import replace

import numpy as np
import pytest
from motions import FIXTURES, creature, walk

from kinepack.core import KinepackError, compress, decompress
from kinepack.core.kpk import layout as kinds
from kinepack.core.kpk.container import payloads_of, read_file, write_file
from kinepack.core.kpk.corrections import Corrections
from kinepack.core.kpk.decoding import decode
from kinepack.core.kpk.flats import Flat, write_flats
from kinepack.core.kpk.rotation_forms import RotationForm, write_forms

FIXTURE = (FIXTURES / "v2.kpk").read_bytes()
CLIPS = {stored.names.name: stored for stored in read_file(FIXTURE)}


def test_the_fixture_has_all_that_is_new():
    layouts = [stored.layout for stored in CLIPS.values()]
    parts = set().union(*(layout.parts for layout in layouts))
    assert parts == {kinds.SHARED, kinds.CONTACTS, kinds.FORMS, kinds.CORRECTIONS, kinds.FLATS}
    assert {layout.block_version for layout in layouts} == {1, 2}
    assert len(CLIPS["parts"].layout.dropped) and len(CLIPS["parts"].layout.holds) > 1


def test_version_2_decodes_as_ever():
    with np.load(FIXTURES / "v2.npz") as known:
        for name, expected in known.items():
            values = decode(CLIPS[name]).values[:, :: 40 if name == "contacts" else 1]
            assert np.allclose(values, expected, rtol=0, atol=1e-9)


def test_a_version_1_clip_keeps_its_values_in_a_version_2_file():
    old = decompress((FIXTURES / "v1.kpk").read_bytes(), name="blocks")
    assert np.array_equal(decode(CLIPS["blocks"]).values, old.values)


@pytest.mark.parametrize("frames", [(1, 1), (5, 7), (12, 13), (20, 44), (42, 60)])
def test_a_range_decodes_as_it_does_in_the_whole(frames):
    whole, part = decode(CLIPS["parts"]), decode(CLIPS["parts"], frames)
    times = np.arange(frames[0], frames[1] + 0.1, 0.25)
    assert np.allclose(part.at(times), whole.at(times), rtol=0, atol=1e-12)


def test_clips_of_one_rig_share_their_skeleton_and_their_layout():
    clip = creature(1, 8, bones=30)
    rest = clip.skeleton.rest
    one, other = (
        read_file(compress(clip, method="wavelet", tolerance=each, effort="fast").data)[0]
        for each in ("50mm", "0.5mm")
    )
    assert one.names.digits < other.names.digits
    alone, together = payloads_of([other]), payloads_of([one, other, other])
    assert len(together[0]) < len(alone[0]) + 30 and len(together[-2]) < len(alone[1]) / 2
    for stored in read_file(write_file([one, other])):
        assert np.abs(stored.names.skeleton.rest - rest).max() < 2e-6


def test_a_captures_offsets_come_back_as_they_were_written():
    clip = walk(5)
    rest = clip.skeleton.rest.round(5)
    clip = replace(clip, skeleton=replace(clip.skeleton, rest=rest))
    back = decompress(compress(clip, method="wavelet", tolerance="50mm", effort="fast").data)
    assert np.array_equal(back.skeleton.rest, rest)


def test_channels_come_back_in_any_order():
    stored = CLIPS["parts"]
    for seed in range(5):
        order = np.random.default_rng(seed).permutation(len(stored.names.channels))
        names = replace(stored.names, channels=tuple(stored.names.channels[c] for c in order))
        assert (
            read_file(write_file([replace(stored, names=names)]))[0].names.channels
            == names.channels
        )


@pytest.mark.parametrize(
    ("kind", "data", "cause"),
    [
        (kinds.FORMS, bytes([8, 0, 0, 0, 0]), "unknown form"),
        (kinds.FORMS, write_forms([RotationForm(0, "XYZ", np.ones((61, 5), int))], 5), "spellings"),
        (kinds.CORRECTIONS, Corrections(np.array([[999, 0, 0, 1]])).to_bytes(), "past its end"),
        (kinds.CORRECTIONS, Corrections(np.array([[0, 99, 0, 1]])).to_bytes(), "no channel"),
        (kinds.CORRECTIONS, Corrections(np.array([[0, 0, 99, 1]])).to_bytes(), "out of range"),
        (kinds.CORRECTIONS, b"\xff\xff\xff\x7f", "number of corrections"),
        (kinds.FLATS, write_flats([Flat(99, 0, 1, 0.0, False)]), "flat channel"),
        (kinds.FLATS, write_flats([Flat(0, 5, 99, 0.0, False)]), "stretch's length"),
        (9, b"", "kind 9.*update"),
    ],
)
def test_a_damaged_part_is_refused_with_its_cause(kind, data, cause):
    stored = CLIPS["parts"]
    layout = replace(stored.layout, parts=stored.layout.parts | {kind: data})
    with pytest.raises(KinepackError, match=cause):
        decompress(write_file([replace(stored, layout=layout)]))
