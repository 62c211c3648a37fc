import socket
import threading
from dataclasses import replace

import numpy as np
import pytest
from motions import errors_mm, walk, with_values

from kinepack.core import (
    KinepackError,
    Perceptual,
    StreamDecoder,
    StreamEncoder,
    compress,
    decompress,
)
from kinepack.core.encoders import prepare
from kinepack.core.encoders.perceptual.method import allocate
from kinepack.core.kpk import contexts, decoding, entropy
from kinepack.core.kpk.binary import Reader, Writer
from kinepack.core.kpk.container import read_file
from kinepack.core.kpk.perceptual_slice import SliceTransform
from kinepack.core.kpk.transform import Pyramid
from kinepack.core.motion.clip import Channel
from kinepack.core.motion.retarget import retarget
from kinepack.core.motion.skeleton import rest_pose


@pytest.mark.parametrize("length", [1, 2, 3, 4, 5, 17, 64, 201])
def test_the_transform_and_the_entropy_coder_come_back(length):
    rng = np.random.default_rng(length)
    pyramid = Pyramid(length, (1, length // 2) if length > 4 else ())
    samples = rng.normal(size=(5, length)) * 1e9
    assert np.abs(pyramid.synthesise(np.rint(pyramid.analyse(samples))) - samples).max() < 10
    numbers = np.rint(rng.standard_cauchy((5, length)) ** 3).clip(-1e12, 1e12).astype(np.int64)
    writer, model = Writer(), contexts.context_model()
    entropy.write_numbers(writer, numbers, pyramid.bands, model)
    assert np.array_equal(
        entropy.read_numbers(Reader(writer.data), 5, pyramid.bands, model), numbers
    )


@pytest.mark.parametrize("method", ["wavelet", "wavelet-perceptual"])
def test_a_ratio_is_met_and_the_error_is_reported(method):
    clip = walk(600)
    results = [compress(clip, method=method, ratio=ratio) for ratio in (12, 35, 60)]
    assert [r.report.ratio for r in results] == pytest.approx([12, 35, 60], rel=0.03)
    assert [r.report.mean_error_mm for r in results] == sorted(
        r.report.mean_error_mm for r in results
    )
    for result in results:
        report = result.report
        assert report.ratio == 600 * 66 * 4 / report.motion_bytes
        assert report.motion_bytes < report.file_bytes == len(result.data)
        assert report.max_error_mm == pytest.approx(
            errors_mm(clip, decompress(result.data)).max(), rel=0.02
        )


@pytest.mark.parametrize("method", ["wavelet", "wavelet-perceptual"])
def test_a_ratio_out_of_reach_is_said_so(method):
    assert "nearest ratio" in compress(walk(20), method=method, ratio=5000).report.notes[0]


@pytest.mark.parametrize("method", ["wavelet", "wavelet-perceptual"])
@pytest.mark.parametrize("frame", [0, 150])
def test_a_jump_does_not_ring(method, frame):
    values = walk(300).values
    smooth = compress(walk(300), method=method, ratio=20).report.max_error_mm
    values[3:, frame] = 0.8
    clip = with_values(walk(300), values)
    errors = errors_mm(clip, compress(clip, method=method, ratio=20).clip).max(axis=0)
    assert errors[frame + 1 : frame + 8].max() < 3 * smooth


@pytest.mark.parametrize(
    ("frames", "mm", "share"),
    [(6, 1, 1), (25, 1, 1), (300, 1, 0.99), (6, 5, 1), (25, 5, 1), (300, 5, 1)],
)
def test_the_best_effort_is_never_larger_and_gains_on_a_long_clip(frames, mm, share):
    clip = walk(frames)
    normal, best = (
        compress(clip, method="wavelet", tolerance=f"{mm}mm", effort=effort).data
        for effort in ("normal", "best")
    )
    assert len(best) <= share * len(normal)
    assert errors_mm(clip, decompress(best)).max() <= mm


def test_quaternions_with_location_and_scale_compress_as_well_as_euler_angles():
    euler, modes = walk(200), ("QUATERNION",) * 21
    turned = retarget(euler, replace(euler.skeleton, rotation_modes=modes, pose=rest_pose(modes)))[
        0
    ]
    more = [Channel(n, p, i) for n in range(1, 21) for p in ("location", "scale") for i in range(3)]
    noise = np.random.default_rng(0).normal(0, 1e-7, (len(more), 200))
    values = np.vstack([turned.values, noise + np.array([[c.prop == "scale"] for c in more])])
    full = replace(with_values(turned, values), channels=(*turned.channels, *more))
    sizes = [
        compress(c, method="wavelet", tolerance="1mm").report.motion_bytes for c in (euler, full)
    ]
    assert sizes[1] < 1.15 * sizes[0]


def test_a_range_decodes_from_its_own_blocks_and_no_seam_shows(monkeypatch):
    monkeypatch.setattr(prepare, "BLOCK_SAMPLES", 128)
    clip = walk(600)
    data = compress(clip, method="wavelet", tolerance="5mm").data
    whole, blocks = decompress(data), read_file(data)[0].layout.blocks
    assert len(blocks) == 5 and errors_mm(clip, whole).max() <= 5
    jerks = np.abs(np.diff(whole.values - clip.values)).mean(axis=0)
    assert max(jerks[start - 1 : start + 9].max() for start, _ in blocks[1:]) < 4 * np.median(jerks)

    decoded, real = [], decoding._DECODERS[decoding.WAVELET]
    monkeypatch.setitem(
        decoding._DECODERS, decoding.WAVELET, lambda *a: decoded.append(a) or real(*a)
    )
    for first, last, count in ((140, 200, 1), (115, 123, 2), (600, 900, 1)):
        decoded.clear()
        assert np.array_equal(
            decompress(data, frames=(first, last)).values, whole.values[:, first - 1 : last]
        )
        assert len(decoded) == count
    with pytest.raises(KinepackError, match="has frames 1 to 600"):
        decompress(data, frames=(700, 800))


def test_coefficients_are_shared_by_length_times_variation():
    wave = np.sin(np.arange(64) / 3)
    analysis = SliceTransform.of(np.array([wave, wave, 3 * wave, 0 * wave]))
    weights = np.array([1, 0.5, 0.5, 1]), np.ones(4)

    def counts(allocation):
        return allocate(
            analysis, weights, 24 / 256, Perceptual(allocation=allocation, minimum=2)
        ).tolist()

    assert counts("perceptual") == [8, 4, 12, 2]
    assert counts("bone-length") == [8, 4, 4, 8]
    assert counts("equal") == [6, 6, 6, 6]


def test_less_attention_spends_fewer_bytes():
    full, half = (
        compress(
            walk(500), method="wavelet-perceptual", ratio=10, perceptual=Perceptual(attention=a)
        ).report
        for a in (1, 0.5)
    )
    assert 0.5 < half.motion_bytes / full.motion_bytes < 0.8
    assert half.mean_error_mm > full.mean_error_mm


def test_a_stream_crosses_a_socket_one_slice_at_a_time():
    clip, heard = walk(200), threading.Semaphore(0)
    encoder, decoder, slices = StreamEncoder(clip, 0.3, Perceptual(window=64)), StreamDecoder(), []

    def send(port):
        with socket.create_connection(("127.0.0.1", port), timeout=20) as line:
            for frame in range(200):
                line.sendall(encoder.push(clip.values[:, frame : frame + 1]))
                if frame % 64 == 63 and not heard.acquire(timeout=20):  # Wait until it has played.
                    return
            line.sendall(encoder.finish())

    with socket.create_server(("127.0.0.1", 0)) as server:
        sender = threading.Thread(target=send, args=(server.getsockname()[1],))
        sender.start()
        with server.accept()[0] as line:
            while data := line.recv(97):
                for piece in decoder.feed(data):
                    slices.append(piece)
                    heard.release()
        sender.join()
    decoder.close()
    assert [(piece.times[0], len(piece.times)) for piece in slices] == [
        (1, 64),
        (65, 64),
        (129, 64),
        (193, 8),
    ]
    assert errors_mm(clip, with_values(slices[0], np.hstack([s.values for s in slices]))).mean() < 3


def test_a_damaged_or_unfinished_stream_is_refused():
    encoder = StreamEncoder(walk(9))
    data = encoder.push(walk(40).values) + encoder.finish()
    decoder = StreamDecoder()
    decoder.feed(data[:-9])
    with pytest.raises(KinepackError, match="cut short"):
        decoder.close()
    with pytest.raises(KinepackError, match="checksum"):
        StreamDecoder().feed(data[:-30] + bytes([data[-30] ^ 1]) + data[-29:])


def test_a_curve_that_swings_between_frames_is_sampled_there_too():
    clip = walk(40)
    curves = list(clip.as_curves())
    turn = curves[3].keys + np.outer(clip.times > 20, [0, 2 * np.pi])  # All of it within one frame,
    right = turn + np.outer(clip.times == 20, [0.9, 0])  # and late in that frame.
    spin = replace(curves[3], keys=turn, left=turn, right=right, interpolation=np.full(40, 2))
    curves[3] = replace(spin, player=spin.keyed_at)  # As with a modifier, it is not unwrapped.
    result = compress(clip.with_curves(tuple(curves)), method="wavelet", tolerance="1mm")
    assert result.clip.times[result.clip.times % 1 > 0].tolist() == [20.5]
    assert result.report.ratio > 3
