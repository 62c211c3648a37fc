"""The FBX cases of the fuzzer: damaged bytes, and sound files with nonsense in them."""

import random
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from synthetic_fbx import arm, set_properties

from kinepack.core import Settings
from kinepack.core.exchange.fbx.clips import read_clips
from kinepack.core.exchange.fbx.method import compress_fbx
from kinepack.core.formats.fbx.document import document_bytes, parse_document, read_document
from kinepack.core.formats.fbx.elements import ARRAY_TYPES, Element
from kinepack.core.formats.fbx.scene import read_scene
from kinepack.core.formats.fbx.still import still_copy
from kinepack.core.jobs import run
from kinepack.core.notes import Notes

COMPRESSED_SHARE = 0.1  # Of the files that are read. Compressing takes far longer than reading.
_VALUES = (
    *(("I", number) for number in (0, 1, 2, -1, 7, 2**31 - 1)),
    *(("D", number) for number in (0.0, -1.0, 1e-30, 1e14, 1e300, np.nan)),
    *(("L", number) for number in (3, 5, 2**62)),
    ("S", b""),
    ("S", b"Lcl Scaling"),
)


def sound_files(folder: Path) -> list[bytes]:
    """Return a file of each form, with a skin, a blend shape, a camera, tangents and layers."""
    contents = []
    for binary in (True, False):
        file, (shoulder, elbow, _, geometry, layer) = arm(5, binary=binary)
        set_properties(elbow, {"InheritType": 2, "ScalingPivot": (1, 2, 3)})
        shape = file.blend_shape(geometry, "Smile", {50: np.eye(3), 100: np.ones((3, 3))})
        file.animate(layer, shape, "DeformPercent", [[0, 30, 100]])
        eased = file.keys([1, 2, 1.5], flags=[0x108, 0x208, 0xC08])
        cycle = replace(eased, extrapolations=((ord("M"), 2), (ord("K"), -1)))
        file.animate(layer, shoulder, "Lcl Scaling", [eased, cycle, eased])
        file.node("camera", elbow, "Camera")
        mixed = file.take("Mixed", 3)
        for each in (mixed, file.layer(mixed, Weight=50.0)):
            file.animate(each, elbow, "Lcl Rotation", [eased] * 3)
        contents.append(file.save(folder / "sound.fbx").read_bytes())
    return contents


def read_damaged_fbx(
    sound: bytes, path: Path, rng: random.Random, mutated: Callable[[bytes, random.Random], bytes]
) -> None:
    """Damage a file, and then read, play and sometimes compress it."""
    path.write_bytes(
        mutated(sound, rng) if rng.random() < 0.3 else _with_nonsense(sound, path, rng)
    )
    for clip, _ in read_clips(path, Notes()):
        assert np.isfinite(clip.values).all() and np.isfinite(clip.skeleton.rest).all()
    still_copy(read_document(path))
    if rng.random() < COMPRESSED_SHARE:
        settings = Settings(effort="fast", interpolation=rng.choice(("linear", "spline")))
        data, _ = run(compress_fbx(path, settings, None, Notes()))
        assert len(data) <= path.stat().st_size
        path.write_bytes(data)
        read_scene(path)


def _with_nonsense(sound: bytes, path: Path, rng: random.Random) -> bytes:
    """Change elements, and leave the file's structure sound."""
    document = parse_document(sound, path)
    for _ in range(rng.choice((1, 1, 2, 5))):
        parent, element = rng.choice(list(_elements(document.root)))
        choice = rng.randrange(6)
        if choice == 0:
            parent.children.remove(element)
        elif choice == 1:
            parent.children.append(element)
        elif element.types[:1] in ARRAY_TYPES and choice < 5:
            element.change(element.types, _damaged_array(element.values[0], rng))
        elif element.values:
            place = max(rng.randrange(len(element.values)), rng.randrange(len(element.values)))
            kinds, values = list(element.types), list(element.values)
            kinds[place], values[place] = rng.choice(_VALUES)
            element.change("".join(kinds), *values)
    return document_bytes(document)


def _elements(parent: Element) -> Iterator[tuple[Element, Element]]:
    for child in parent.children:
        yield parent, child
        yield from _elements(child)


def _damaged_array(array: np.ndarray, rng: random.Random) -> np.ndarray:
    if not len(array) or rng.random() < 0.3:
        return np.resize(array, rng.randrange(len(array) + 3))
    choices: tuple[Any, ...] = (0, -1, array[0], 1e14, 1e-30, np.nan)
    if array.dtype.kind == "i":
        choices = (0, -1, array[0], array[0] + 1, 99, np.iinfo(array.dtype).max)
    array = array.copy()
    array[rng.choice((slice(None), rng.randrange(len(array))))] = rng.choice(choices)
    return array
