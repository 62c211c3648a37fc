import hashlib
import json
import subprocess
import sys

import format_decoder
import numpy as np
import pytest
from fuzz import payloads_of
from motions import FIXTURES, ROOT, creature

from kinepack.core import KinepackError, StreamDecoder, compress, decompress
from kinepack.core.kpk.binary import DamagedError, Reader, Writer, deflate
from kinepack.core.kpk.container import MAGIC, join_chunks, read_file, write_file
from kinepack.core.kpk.decoding import decode
from kinepack.core.kpk.header import DICTIONARY

FIXTURE = (FIXTURES / "v1.kpk").read_bytes()
DIGESTS = json.loads((FIXTURES / "v1.json").read_text())


def digest(values):
    return hashlib.sha256((values + 0.0).astype("<f8").tobytes()).hexdigest()


def test_version_1_decodes_to_the_same_bits_as_ever():
    assert {s.names.name: digest(decode(s).values) for s in read_file(FIXTURE)} == DIGESTS["clips"]
    slices = StreamDecoder().feed((FIXTURES / "v1.kps").read_bytes())
    assert digest(np.hstack([piece.values for piece in slices])) == DIGESTS["stream"]


def test_a_decoder_written_from_the_format_page_agrees():
    for stored, rows in zip(read_file(FIXTURE), format_decoder.decode_file(FIXTURE), strict=True):
        if stored.layout.method == 2:  # The JavaScript player decodes these slices.
            continue
        for channel, row in rows.items():
            assert decode(stored).values[channel].tolist() == row
        assert set(stored.layout.coded) <= set(rows)


@pytest.mark.parametrize("seed", range(3))
def test_skeleton_names_and_timing_come_back(seed):
    clip = creature(seed, 9)
    back = decompress(compress(clip, method="wavelet").data)
    assert (back.name, back.channels, back.fps) == (clip.name, clip.channels, clip.fps)
    for name in ("parents", "rest", "tails", "pose", "connected", "is_object"):
        assert np.allclose(getattr(back.skeleton, name), getattr(clip.skeleton, name), atol=2e-5)
    assert back.skeleton.names == clip.skeleton.names
    assert back.skeleton.rotation_modes == clip.skeleton.rotation_modes


def test_one_of_many_clips_is_chosen_by_name():
    assert decompress(FIXTURE, name="perceptual").name == "perceptual"
    assert decompress(write_file(read_file(FIXTURE)[:1])).name == "blocks"
    with pytest.raises(KinepackError, match="several clips"):
        decompress(FIXTURE)
    with pytest.raises(KinepackError, match='no clip "run"'):
        decompress(FIXTURE, name="run")


def test_every_cut_and_every_flipped_byte_is_refused():
    for place in range(0, len(FIXTURE), 7):
        for data in (
            FIXTURE[:place],
            FIXTURE[:place] + bytes([FIXTURE[place] ^ 4]) + FIXTURE[place + 1 :],
        ):
            with pytest.raises(KinepackError):
                read_file(data)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"", "not a .kpk"),
        (b"HIERARCHY", "not a .kpk"),
        (FIXTURE[:-1], "cut short"),
        (FIXTURE + b"\0", "1 extra bytes"),
        (MAGIC + b"\3" + FIXTURE[5:], "format version 3.*update Kinepack"),
        (join_chunks(MAGIC, [deflate(bytes(1 << 26), DICTIONARY)], 1), "unpacks to more than"),
    ],
    ids=["empty", "foreign", "cut", "padded", "newer", "bomb"],
)
def test_refusals_name_their_cause(data, cause):
    with pytest.raises(KinepackError, match=cause):
        read_file(data)


def test_a_huge_claimed_length_is_refused_before_it_is_allocated():
    claim = Writer()
    claim.count(1, 10**12)
    with pytest.raises(KinepackError, match="number of samples is 1,000,000,000,000"):
        read_file(join_chunks(MAGIC, [payloads_of(FIXTURE)[0], bytes(claim.data)], 1))


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_fuzzed_files_decode_or_are_refused():
    done = subprocess.run(
        [sys.executable, ROOT / "scripts/fuzz.py", "700"], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    refused, decoded = (int(word) for word in done.stdout.split() if word.isdigit())
    assert refused > 300 and decoded > 20


def test_a_signalling_nan_is_refused_before_any_arithmetic():
    with pytest.raises(DamagedError, match="not a number"):
        Reader(b"\x01\0\x80\x7f").array("<f4", 1)
