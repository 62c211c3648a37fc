"""The codec, against the reference implementation on npm."""

import engine_check
import numpy as np
import pytest

from kinepack.core.formats.gltf import meshopt_filters as filters
from kinepack.core.formats.gltf.meshopt import decode_attributes, encode_attributes
from kinepack.core.formats.gltf.meshopt_indices import decode_sequence, decode_triangles
from kinepack.core.formats.gltf.tracks import unit
from kinepack.core.jobs import run

SHAPES = ((1, 4), (15, 8), (17, 12), (257, 8), (700, 4), (70, 256))


def elements(count, stride):
    """Each byte wanders at its own pace, so that groups take every width."""
    rng = np.random.default_rng(count)
    steps = rng.normal(size=(count, stride)) * rng.choice([0, 0.3, 1, 4, 80], stride)
    return np.cumsum(np.rint(steps).astype(int), axis=0).astype(np.uint8)


def request(rows, data=None, **more):
    data = rows.tobytes() if data is None else data
    return {"data": data, "count": len(rows), "stride": rows[0].nbytes, **more}


@pytest.mark.usefixtures("engine")
def test_the_reference_decodes_what_is_encoded_here():
    rng = np.random.default_rng(0)
    turns, places = (
        unit(rng.normal(size=(4, 300))),
        rng.normal(size=(3, 300)) * [[1e-3], [1], [1e6]],
    )
    cases = [(elements(*shape), "NONE") for shape in SHAPES]
    for codes, name in (
        (filters.encode_quaternions(turns, rng.integers(4, 17, 300)), filters.QUATERNION),
        (filters.encode_exponential(places, -12), filters.EXPONENTIAL),
    ):
        cases.append((codes.T.copy().view(np.uint8), name))
    requests = [request(rows, run(encode_attributes(rows)), filter=name) for rows, name in cases]
    for (rows, name), decoded in zip(cases, engine_check.meshoptimizer(requests), strict=True):
        ours = filters.unfiltered(rows, name)
        if name == filters.QUATERNION:  # The specification lets decoders differ by one unit.
            assert np.abs(np.frombuffer(ours, "<i2") - np.frombuffer(decoded, "<i2")).max() <= 1
        else:
            assert ours == decoded


@pytest.mark.usefixtures("engine")
def test_what_the_reference_encodes_is_decoded_here():
    rng, arrays = np.random.default_rng(0), [elements(*shape) for shape in SHAPES]
    arrays.append(np.cumsum(rng.normal(size=(300, 3)), axis=0).astype("<f4").view(np.uint8))
    requests = [request(rows, version=version) for rows in arrays for version in (0, 1)]
    strip = (np.arange(100)[:, None] + [0, 1, 2]).ravel()
    indices = np.append(strip, rng.integers(0, 70_000, 90)).astype("<u4")[:, None]
    requests += [request(indices, version=1, mode=mode) for mode in ("TRIANGLES", "INDICES")]
    *streams, triangles, sequence = engine_check.meshoptimizer(requests)
    for each, stream in zip(requests, streams, strict=False):
        assert (
            run(decode_attributes(stream, each["count"], each["stride"])).tobytes() == each["data"]
        )
    assert run(decode_sequence(sequence, len(indices), 4)) == indices.tobytes()
    corners = np.frombuffer(run(decode_triangles(triangles, len(indices), 4)), "<u4").reshape(-1, 3)
    turned = [(np.roll(corners, k, axis=1) == indices.reshape(-1, 3)).all(axis=1) for k in range(3)]
    assert np.any(turned, axis=0).all()


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda stream: b"", "no known version"),
        (lambda stream: b"\xa2" + stream[1:], "no known version"),
        (lambda stream: stream[:-40], "cut short"),
        (lambda stream: stream + b"\0", "does not fit"),
    ],
)
def test_a_damaged_stream_is_refused(damage, cause):
    stream = run(encode_attributes(elements(257, 8)))
    with pytest.raises(ValueError, match=cause):
        run(decode_attributes(damage(stream), 257, 8))
