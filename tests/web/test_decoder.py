"""The player is the format's second decoder, so it must agree with Python on all that it reads."""

import json
import re
import zlib
from dataclasses import replace

import numpy as np
import pytest
from format_decoder import listing, rows_of
from motions import FIXTURES, ROOT, creature, walk
from web_player import decoded, node, request

from kinepack.core import Perceptual, StreamDecoder, StreamEncoder, compress
from kinepack.core.encoders.finish import pack_keys
from kinepack.core.kpk import layout as parts
from kinepack.core.kpk.binary import Writer
from kinepack.core.kpk.compact_header import DICTIONARY
from kinepack.core.kpk.container import MAGIC, join_chunks, payloads_of, read_file, write_file
from kinepack.core.kpk.decoding import decode
from kinepack.core.methods import file_of
from kinepack.core.motion import rotations
from kinepack.core.motion.clip import Marker
from kinepack.core.motion.curve import CONSTANT, Curve
from kinepack.core.motion.retarget import retarget
from kinepack.core.version import VERSION

FIXTURE = (FIXTURES / "v2.kpk").read_bytes()


def is_played(stored):
    return stored.layout.method not in (3, 4) and stored.layout.block_version == 2


def assert_same_skeleton(theirs, ours):
    def column(key):
        return [each[key] for each in theirs["nodes"]]

    assert theirs["up"] == ours.up
    assert tuple(column("name")) == ours.names
    assert tuple(column("mode")) == ours.rotation_modes
    assert column("parent") == ours.parents.tolist()
    assert column("connected") == ours.connected.tolist()
    assert column("isObject") == ours.is_object.tolist()
    assert np.allclose(column("rest"), ours.rest[:, :3].reshape(-1, 12), rtol=0, atol=1e-14)
    assert np.allclose(column("tail"), ours.tails, rtol=0, atol=1e-14)
    assert column("pose") == ours.pose.tolist()


def assert_same_clip(theirs, ours, allowed=0.0):
    assert theirs["name"] == ours.name
    assert (theirs["fps"], theirs["metresPerUnit"]) == (ours.fps, ours.metres_per_unit)
    assert theirs["frames"] == ours.times.tolist()
    assert [tuple(each.values()) for each in theirs["channels"]] == [
        (channel.node, channel.prop, channel.index) for channel in ours.channels
    ]
    assert_same_skeleton(theirs["skeleton"], ours.skeleton)
    assert np.abs(theirs["values"] - ours.values).max() <= allowed
    for steps, curve in zip(theirs["steps"], ours.as_curves(), strict=True):
        keys = np.searchsorted(curve.times, ours.times[:-1] + 1e-4) - 1
        held = (curve.interpolation[keys] == CONSTANT) & (keys >= 0) & (keys < len(curve) - 1)
        assert (steps or [0] * len(ours.times))[:-1] == held.tolist()


def allowed_for(stored):
    """Blocks agree to the bit. Sines, and curves that are solved for, agree to their rounding."""
    layout = stored.layout
    has_curves = any(isinstance(each, Curve) for each in layout.fixed.values())
    if parts.CONTACTS in layout.parts or parts.KEY_CURVES in layout.parts or has_curves:
        return 1e-8
    return 1e-12 if parts.FORMS in layout.parts else 0.0


def assert_agree(files):
    """Compare each clip as a whole, and on ranges at its start, in its middle and at its end."""
    requests = []
    cases = []
    for data in files:
        for stored in filter(is_played, read_file(data)):
            shares = np.array([[0, 1], [0, 0.04], [0.37, 0.62], [0.97, 1]])
            times = stored.layout.times
            for frames in (times[0] + shares * np.ptp(times)).tolist():
                requests.append(request(data, name=stored.names.name, frames=frames))
                cases.append((stored, frames))
    for answer, (stored, frames) in zip(decoded(requests), cases, strict=True):
        assert "error" not in answer, answer["error"]
        assert_same_clip(answer["clips"][0], decode(stored, tuple(frames)), allowed_for(stored))
    return [stored.layout for stored, _ in cases]


def test_the_fixture():
    found = set().union(*(layout.parts for layout in assert_agree([FIXTURE])))
    assert found == {parts.CONTACTS, parts.FORMS, parts.CORRECTIONS, parts.FLATS}


def test_random_clips_of_every_method():
    files = []
    for seed, frames in enumerate([1, 2, 3, 17, 45]):
        clip = creature(seed, frames)
        results = [compress(clip, method="wavelet", effort="fast"), compress(clip, effort="fast")]
        if frames > 30:
            results.append(compress(clip, method="wavelet-perceptual", ratio=3))
            results += [
                compress(clip, method="lowe", keep=0.2, interpolation=interpolation)
                for interpolation in ("catmull-rom", "approximate", "linear")
            ]
        files += [file_of([result]) for result in results]
    assert len(assert_agree(files)) == 4 * len(files)


def test_long_clips_with_loops_cuts_and_uneven_times():
    clip = creature(7, 2200, bones=2)
    clip.values[:, 900:] += 0.5
    loop = creature(8, 30)
    loop.values[:] -= np.outer(loop.values[:, -1] - loop.values[:, 0], np.linspace(0, 1, 30))
    uneven = replace(loop, times=loop.times + 0.3 * (np.arange(30) % 7 == 3))
    files = [compress(each, method="wavelet", effort="fast").data for each in (clip, loop, uneven)]
    layouts = assert_agree(files)
    assert any(len(layout.blocks) > 1 for layout in layouts)
    assert any(layout.loop for layout in layouts)


@pytest.mark.parametrize("mode", ["ZXY", "QUATERNION", "AXIS_ANGLE"])
def test_contacts_in_each_rotation_mode(mode):
    clip = walk(110)
    modes = (mode,) * len(clip.skeleton)
    pose = clip.skeleton.pose.copy()
    pose[:, 3:7] = rotations.identity(mode)
    clip = retarget(clip, replace(clip.skeleton, rotation_modes=modes, pose=pose))[0]
    layouts = assert_agree([compress(clip, method="wavelet-perceptual", ratio=12).data])
    assert any(parts.CONTACTS in layout.parts for layout in layouts)


def random_curve(rng):
    count = rng.choice([1, 2, 6])
    frames = np.sort(rng.choice(np.arange(4.0, 18.0), count, replace=False))
    keys = np.stack([frames, rng.normal(size=count)], axis=1)
    left, right = (keys + side * np.abs(rng.normal(size=(count, 2))) * [4, 1] for side in (-1, 1))
    points = (each.astype(np.float32).astype(float) for each in (keys, left, right))
    return Curve(*points, rng.integers(3, size=count).astype(np.uint8), bool(rng.integers(2)))


def test_keys_with_steps_long_handles_and_extrapolation():
    files = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        result = compress(creature(seed, 20), method="periodic")
        curves = tuple(random_curve(rng) for _ in result.clip.channels)
        packed = pack_keys(replace(result, clip=result.clip.with_curves(curves)), 0).data
        (stored,) = read_file(packed)
        in_layout = replace(stored.layout, fixed=dict(enumerate(curves)), parts={})
        files += [packed, write_file([replace(stored, layout=in_layout)])]
    assert len(assert_agree(files)) == 32


def test_markers():
    clip = creature(0, 9).with_markers([Marker("land", 4.5)])
    (answer,) = decoded([request(compress(clip, method="wavelet").data)])
    assert answer["clips"][0]["markers"] == [{"name": "land", "frame": 4.5}]


def test_streams_in_pieces_of_any_size():
    clip = creature(3, 45)
    encoder = StreamEncoder(clip, share=0.4, options=Perceptual(window=16))
    streams = [(FIXTURES / "v1.kps").read_bytes(), encoder.push(clip.values) + encoder.finish()]
    cases = [(data, size) for data in streams for size in (1, 100, 10**6)]
    answers = decoded([request(data, pieceSize=size) for data, size in cases])
    for answer, (data, _) in zip(answers, cases, strict=True):
        for theirs, ours in zip(answer["clips"], StreamDecoder().feed(data), strict=True):
            assert_same_clip(theirs, ours)
    (cut,) = decoded([request(streams[1][:-9], pieceSize=50)])
    assert "cut short" in cut["error"]


def test_other_files_are_told_how_to_convert():
    others = [(FIXTURES / name).read_bytes() for name in ("v1.kpk", "v2-voxels.kpk")]
    others += [b"", b"glTF" + bytes(20), MAGIC + b"\x03" + FIXTURE[5:]]
    requests = [request(data) for data in others]
    requests += [
        request(FIXTURE, name=stored.names.name)
        for stored in read_file(FIXTURE)
        if not is_played(stored)
    ]
    assert len(requests) == 7
    for answer in decoded(requests):
        assert re.match("KpkError: .* kinepack compress .* --method wavelet", answer["error"])


def test_a_range_outside_the_clip_and_too_many_values_are_refused():
    data = compress(creature(0, 50), method="wavelet").data
    late, large, part = decoded(
        [
            request(data, frames=[60, 70]),
            request(data, maxValues=500),
            request(data, maxValues=500, frames=[1, 5]),
        ]
    )
    assert "has frames 1 to 50, not 60 to 70" in late["error"]
    assert "too large" in large["error"]
    assert part["clips"][0]["frames"] == [1, 2, 3, 4, 5]


def test_a_header_that_inflates_without_end_is_refused():
    packer = zlib.compressobj(wbits=-15)
    bomb = packer.compress(bytes(2**25 + 2**20)) + packer.flush()
    header = Writer()
    header.blob(bomb)
    (answer,) = decoded([request(join_chunks(MAGIC, [bytes(header.data)]))])
    assert "size of a deflated part" in answer["error"]


def test_damage_gives_a_clear_error():
    data = compress(creature(1, 20), method="wavelet").data
    damaged = [data[:end] for end in range(5, len(data), 37)] + [data + b"\0"]
    for place in range(5, len(data), 41):
        damaged.append(data[:place] + bytes([data[place] ^ 4]) + data[place + 1 :])
    for answer in decoded(list(map(request, damaged))):
        assert answer["error"].startswith("KpkError: The .kpk data is damaged")


def test_damage_under_right_checksums_raises_nothing_but_the_players_error():
    rng = np.random.default_rng(0)
    clips = [stored for stored in read_file(FIXTURE) if is_played(stored)]
    clips += read_file(file_of([compress(creature(0, 12), effort="fast")]))

    def scrambled(data):
        changed = bytearray(data)
        changed[rng.integers(min(len(data), rng.choice([12, 10**6])))] = rng.integers(256)
        return bytes(changed)

    files = []
    for _ in range(12):
        for stored in clips:
            payloads = payloads_of([stored])
            chosen = rng.integers(len(payloads))
            payloads[chosen] = scrambled(payloads[chosen])
            files.append(join_chunks(MAGIC, payloads))
            for kind, part in stored.layout.parts.items():
                own = stored.layout.parts | {kind: scrambled(part)}
                files.append(
                    write_file([replace(stored, layout=replace(stored.layout, parts=own))])
                )
    answers = decoded([request(data, frames=[-1e9, 12]) for data in files])
    errors = [answer["error"] for answer in answers if "error" in answer]
    assert len(errors) > len(files) / 3
    assert [error for error in errors if not error.startswith("KpkError")] == []


def test_the_players_tables_are_those_of_the_format_page():
    tables = node("tables.js")
    assert tables["FILE_DICTIONARY"] == listing("dictionary") == DICTIONARY.decode()
    assert [tables["ODDS"]] == rows_of("odds")
    for name in ("hidden", "outputs", "counts"):
        assert tables[name.upper()] == rows_of(name)


def test_the_package_has_kinepacks_version_and_no_dependencies():
    package = json.loads((ROOT / "web" / "package.json").read_text(encoding="utf-8"))
    assert package["version"] == VERSION
    assert "dependencies" not in package
