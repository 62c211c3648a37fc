"""The filters of EXT_meshopt_compression, which turn stored integers into an accessor's values.

Codes and values have their components along the first axis.
"""

import numpy as np

from ...arrays import Floats, Ints, norms
from .meshopt import Bytes

QUATERNION, EXPONENTIAL = "QUATERNION", "EXPONENTIAL"
SHORT = 32767  # A decoded quaternion's components are shares of this.
QUATERNION_BITS = (4, 16)  # The fewest and the most.
EXPONENTS = (-100, 100)
MANTISSA_BITS = 23  # Without the sign.


def encode_quaternions(quaternions: Floats, bits: int | Ints) -> Ints:
    """(4, ...) of unit length. The largest component is left out, and the last code names it."""
    one, largest = 2 ** (np.asarray(bits) - 1) - 1, np.abs(quaternions).argmax(axis=0)
    order = (np.add.outer(np.arange(1, 5), largest)) % 4
    turned = np.take_along_axis(quaternions, order, axis=0)
    codes = np.clip(np.rint(turned * (np.sign(turned[3]) * np.sqrt(2) * one)), -one, one)
    codes[3] = one - 3 + largest
    return codes.astype("<i2")


def decode_quaternions(codes: Ints) -> Ints:
    """In shares of SHORT."""
    stored = codes[:3].astype(np.float32) / (codes[3] | 3) * np.float32(np.sqrt(0.5))
    largest = np.sqrt(np.maximum(1 - np.square(stored).sum(axis=0), 0))
    turned = np.rint(np.concatenate([stored, largest[None]]) * SHORT).clip(-SHORT, SHORT)
    order = np.subtract.outer(np.arange(3, 7), codes[3] & 3) % 4
    return np.take_along_axis(turned, order, axis=0).astype("<i2")


def encode_exponential(values: Floats, exponents: int | Ints) -> Ints:
    """Multiples of two to the `exponents`, or of a higher power where a value is too large."""
    needed = np.frexp(np.abs(values) * (1 + 2.0**-MANTISSA_BITS))[1] - MANTISSA_BITS
    exponents = np.clip(np.where(values, np.maximum(exponents, needed), exponents), *EXPONENTS)
    mantissas = np.rint(np.ldexp(values, -exponents)).astype("<i4")
    return exponents.astype("<i4") << 24 | mantissas & 0xFFFFFF


def decode_exponential(codes: Ints) -> Floats:
    return np.ldexp(mantissas_of(codes).astype(float), np.clip(codes >> 24, *EXPONENTS))


def mantissas_of(codes: Ints) -> Ints:
    return codes << 8 >> 8


def unfiltered(elements: Bytes, name: str) -> bytes:
    """What accessors read, from a view's decoded elements (count, stride)."""
    stride = elements.shape[1]
    if name == "NONE":
        return elements.tobytes()
    if name == EXPONENTIAL:
        with np.errstate(over="ignore"):
            return decode_exponential(elements.view("<i4")).astype("<f4").tobytes()
    if name == QUATERNION and stride == 8:
        return decode_quaternions(elements.view("<i2").T).T.tobytes()
    if name == "OCTAHEDRAL" and stride in (4, 8):
        return _directions(elements.view(f"<i{stride // 4}").T).T.tobytes()
    if name == "COLOR" and stride in (4, 8):
        return _colours(elements.view(f"<u{stride // 4}").T).T.tobytes()
    raise ValueError(f"there is no filter {name!r:.20} for elements of {stride} bytes")


def _directions(codes: Ints) -> Ints:
    """Unit vectors from their places on an unfolded octahedron. The fourth component stays."""
    places = codes[:2] / np.maximum(codes[2], 1)
    height = 1 - np.abs(places).sum(axis=0)
    vectors = np.vstack([places + np.minimum(height, 0) * np.where(places < 0, -1, 1), height])
    scaled = np.rint(vectors / norms(vectors) * np.iinfo(codes.dtype).max)
    return np.vstack([scaled, codes[3]]).astype(codes.dtype)


def _colours(codes: Ints) -> Ints:
    """RGBA from luma and two chromas. The highest bit that is set in alpha gives the precision."""
    luma, alpha = codes[[0, 3]].astype(np.int64)
    orange, green = codes[1:3].astype(f"i{codes.itemsize}").astype(np.int64)
    one = 2 ** np.frexp(np.maximum(alpha, 1))[1].astype(np.int64) - 1
    alpha = (alpha << 1 & one) | (alpha & 1)
    colours = np.array([luma + orange - green, luma + green, luma - orange - green, alpha])
    return (
        np.floor(colours * np.iinfo(codes.dtype).max / one + 0.5)
        .astype(np.int64)
        .astype(codes.dtype)
    )
