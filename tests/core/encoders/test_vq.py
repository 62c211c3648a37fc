import hashlib
import json
from dataclasses import replace
from functools import partial

import format_decoder
import format_decoder_vq
import numpy as np
import pytest
from motions import FIXTURES, creature, errors_mm, walk, with_values

from kinepack.core import KinepackError, compress, decompress, read, train
from kinepack.core.encoders.vq import subposes
from kinepack.core.kpk.binary import Reader, Writer
from kinepack.core.kpk.container import read_file
from kinepack.core.kpk.layout import SHARED
from kinepack.core.kpk.vq import prediction, root_path, sampling, tree
from kinepack.core.kpk.vq.codebook import parse_codebook
from kinepack.core.kpk.vq.scheme import read_scheme

BOOK = (FIXTURES / "v1.kpb").read_bytes()


@pytest.mark.parametrize("coder", ["enhanced", "base"])
@pytest.mark.parametrize("how", ["fixed", "adaptive", "hybrid", "dyadic"])
def test_every_coder_and_sampling_meets_a_ratio_and_a_tolerance(coder, how):
    clip, line = walk(600), "linear" if how == "hybrid" else "spline"
    options = {"method": "vq", "coder": coder, "sampling": how, "interpolation": line}
    result = compress(clip, ratio=30, **options)
    assert result.report.ratio == pytest.approx(30, rel=0.05)
    assert errors_mm(clip, decompress(result.data)).mean() < 8
    assert errors_mm(clip, decompress(compress(clip, tolerance="3mm", **options).data)).max() <= 3


def test_differences_beat_whole_poses_and_do_not_drift():
    clip = walk(1500)
    enhanced, base = (
        errors_mm(clip, compress(clip, method="vq", ratio=45, coder=coder).clip)
        for coder in ("enhanced", "base")
    )
    assert enhanced.mean() < 0.8 * base.mean()
    assert enhanced[:, -500:].mean() < 1.3 * enhanced[:, :500].mean()


@pytest.mark.parametrize("how", ["adaptive", "hybrid", "dyadic"])
@pytest.mark.parametrize("length", [1, 2, 3, 100, 333])
def test_i_frames_come_back_and_gather_at_the_movement(how, length):
    samples = np.sin(np.arange(length) / 2.0)[None] * (np.arange(length) > 0.7 * length)
    frames = np.flatnonzero(sampling.priorities(samples, how, 30) > 0.1)
    writer = Writer()
    sampling.write_frames(writer, frames, sampling.STORED_AS[how])
    assert sampling.read_frames(Reader(bytes(writer.data)), length).tolist() == frames.tolist()
    assert length < 100 or (frames > 0.65 * length).mean() > 0.7


def test_the_spline_passes_through_its_frames_and_keeps_a_line():
    frames = np.array([0, 3, 4, 11, 20])
    values = np.stack([2.0 * frames, frames % 3], axis=1)
    samples = sampling.interpolate(values, frames, spline=True)
    assert np.allclose(samples[frames], values) and np.allclose(samples[:, 0], 2 * np.arange(21))


@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 17, 18, 40])
def test_each_i_frame_is_predicted_once_from_earlier_ones_and_a_line_exactly(count):
    frames = np.cumsum(np.random.default_rng(count).integers(1, 9, count))
    frames -= frames[0]
    line, done = 3.0 * frames[:, None] + 1, []
    for new, terms, weights in prediction.levels(frames, spline=True):
        assert set(terms.ravel()) <= set(done)
        assert not done or np.allclose(prediction.predict(line, terms, weights), line[new])
        done += new.tolist()
    assert sorted(done) == list(range(count))


@pytest.mark.parametrize("line", ["linear", "spline"])
def test_the_enhanced_coder_decodes_as_the_format_page_says(line):
    result = compress(walk(90), method="vq", ratio=8, interpolation=line, foot_cleanup=False)
    (stored,) = read_file(result.data)
    channels, parts = len(stored.layout.coded), stored.layout.parts
    shared = {SHARED: format_decoder.Bytes(bytes(parts[SHARED]))}
    decode_block = format_decoder_vq.decoder_for(None, stored.layout.method, shared, channels)
    block, length = bytes(stored.blocks[0]), len(stored.layout.times)
    ours = read_scheme(parts[SHARED], channels, None).decode_block(block, channels, length)
    assert decode_block(format_decoder.Bytes(block), channels, length) == ours.tolist()


def test_the_polar_path_stays_within_a_step_however_long():
    angle, frames = np.arange(3000) / 40, np.arange(3000) * 3
    path = np.stack([900 * np.cos(angle), 500 * np.sin(2 * angle), 9 * np.sin(angle)], axis=1)
    numbers = root_path.code_path(path, frames, enhanced=True)
    assert np.abs(root_path.decode_path(numbers, frames, enhanced=True) - path).max() < 1
    assert np.abs(numbers[:2]).mean() < 0.2 * np.abs(np.diff(path[:, :2], axis=0)).mean()


def test_one_tree_serves_every_depth():
    vectors = np.random.default_rng(0).normal(size=(4000, 9)) * 0.6 ** np.arange(9)
    trained = tree.train_tree(vectors, 6, 127)
    left = [(tree.leftover(vectors, tree.words(trained, d)) ** 2).mean() for d in range(7)]
    assert (np.diff(left) < 0).all() and left[-1] < 0.25 * left[0]


def test_mirrored_limbs_share_a_sub_pose_whatever_their_names():
    clip = walk(5)
    names = tuple(f"j{n}" for n in range(len(clip.skeleton)))
    coded = np.arange(len(clip.channels))
    path = subposes.root_path(clip, coded)
    poses = subposes.find_sub_poses(
        replace(clip, skeleton=replace(clip.skeleton, names=names)), coded, path
    )
    assert path.tolist() == [0, 2, 1]
    assert sorted(np.concatenate([path, *(p.rows for p in poses)])) == coded.tolist()
    twins = [
        (a, b)
        for a in poses
        for b in poses
        if a.name == b.name and (b.signs < 0).any() and a is not b
    ]
    assert sum(len(a.rows) for a, _ in twins) == 24
    for a, b in twins:
        for one, other, sign in zip(a.rows, b.rows, b.signs, strict=True):
            left, right = (clip.skeleton.names[clip.nodes[row]] for row in (one, other))
            assert left.replace("Left", "Right") == right
            assert sign == (1 if clip.channels[one].index == 0 else -1)


def test_a_library_book_is_reproducible_named_by_hash_and_needed(tmp_path):
    codebook, again, other = (tmp_path / name for name in ("a.kpb", "b.kpb", "c.kpb"))
    for path in (codebook, again):
        train([walk(600, seed=1), creature(1)], path)
    other.write_bytes(BOOK)
    assert codebook.read_bytes() == again.read_bytes()
    clip = walk(300, seed=5)
    shared, own = (
        compress(clip, method="vq", tolerance="5mm", codebook=b) for b in (codebook, None)
    )
    sizes = [len(read_file(r.data)[0].layout.parts[SHARED]) for r in (shared, own)]
    assert sizes[0] < sizes[1] and not shared.report.notes
    assert errors_mm(clip, decompress(shared.data, codebook=codebook)).max() <= 5
    wanted = parse_codebook(codebook.read_bytes()).hash.hex()
    with pytest.raises(KinepackError, match=f"needs the codebook {wanted}, and none was given"):
        decompress(shared.data)
    with pytest.raises(KinepackError, match=f"{wanted}, and the one given is"):
        decompress(shared.data, codebook=other)
    foreign = compress(creature(7), method="vq", tolerance="1mm", codebook=other)
    assert foreign.report.notes == ("The codebook was trained on another skeleton",)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"\x89KPK\1", "not a Kinepack codebook"),
        (BOOK[:-9], "cut short"),
        (BOOK + b"x", "extra bytes"),
        (BOOK[:4] + b"\2" + BOOK[5:], "update Kinepack"),
        (BOOK[:99] + bytes([BOOK[99] ^ 1]) + BOOK[100:], "checksum"),
    ],
    ids=["foreign", "cut", "padded", "newer", "flipped"],
)
def test_a_bad_codebook_is_refused_by_name(tmp_path, data, cause):
    (tmp_path / "bad.kpb").write_bytes(data)
    with pytest.raises(KinepackError, match=f"bad.kpb.*{cause}"):
        compress(walk(20), method="vq", codebook=tmp_path / "bad.kpb")


def test_a_preview_is_tiny_smooth_and_does_not_drift():
    clip = walk(4000)
    result = compress(clip, method="vq-preview", foot_cleanup=False)
    back = decompress(result.data)
    errors = errors_mm(clip, back)
    assert result.report.ratio > 150 and errors.mean() < 30
    assert errors[:, -1000:].mean() < 1.3 * errors[:, :1000].mean()
    assert np.abs(np.diff(back.values, 2)).max() < 0.03


@pytest.mark.parametrize("frames", [1, 2, 3, 17, 61])
@pytest.mark.parametrize("options", [{"method": "vq", "ratio": 4}, {"method": "vq-preview"}])
def test_short_and_still_clips(frames, options):
    moving = creature(frames, frames)
    for clip in (moving, with_values(moving, moving.values[:, [0] * frames])):
        back = decompress(compress(clip, **options).data)
        assert back.times.tolist() == clip.times.tolist()
        assert frames < 17 or errors_mm(clip, back).mean() < 60


def test_settings_of_another_method_are_refused():
    with pytest.raises(KinepackError, match="takes no ratio"):
        compress(walk(9), method="vq-preview", ratio=9)
    with pytest.raises(KinepackError, match="takes no coder"):
        compress(walk(9), method="wavelet", coder="base")


def test_a_dog_has_two_pairs_of_legs(shared):
    dog = read(shared / "data/other_bvh/dog_walk_run.bvh")
    assert len(subposes.mirrored_limbs(dog.skeleton)) == 2
    report = compress(dog, method="vq-preview").report
    assert report.ratio > 100 and report.mean_error_mm < 4000  # Its unit is a centimetre.


def test_version_1_decodes_as_ever_and_as_the_format_page_says():
    data, known = (
        (FIXTURES / "v1-vq.kpk").read_bytes(),
        json.loads((FIXTURES / "v1-vq.json").read_text()),
    )
    second = format_decoder.decode_file(data, partial(format_decoder_vq.decoder_for, BOOK))
    for (name, expected), rows in zip(known.items(), second, strict=True):
        values = decompress(data, name=name, codebook=FIXTURES / "v1.kpb").values
        if name == "cleaned":
            assert np.allclose(values[3:18, ::30], expected, rtol=0, atol=1e-8)
        else:
            assert hashlib.sha256((values + 0.0).astype("<f8").tobytes()).hexdigest() == expected
            assert values.tolist() == [row for _, row in sorted(rows.items())]
