"""Feeds the readers seeded mutations, with checksums mended, under a memory and time cap.

    python scripts/fuzz.py [COUNT [SEED]]

Anything but a decoded clip or a KinepackError stops it with the case's number.
"""

import random
import signal
import sys
import tempfile
import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from fuzz_fbx import read_damaged_fbx, sound_files
from synthetic import walk

from kinepack.core import KinepackError, read, write
from kinepack.core.formats.ply import Cloud, read_ply, write_ply
from kinepack.core.kpk import compact_header
from kinepack.core.kpk.binary import Reader, Writer, deflate, inflate
from kinepack.core.kpk.container import MAGIC, StoredClip, join_chunks, read_file, write_file
from kinepack.core.kpk.decoding import decode
from kinepack.core.kpk.header import DICTIONARY
from kinepack.core.kpk.volumetric.stream import MAGIC as CLOUD_STREAM
from kinepack.core.kpk.volumetric.stream import CloudDecoder
from kinepack.core.kpk.vq.codebook import Codebook, parse_codebook
from kinepack.core.volumetric.take import Player

MEMORY_BYTES, SECONDS_PER_CASE = 3 << 30, 20
FIXTURES = Path(__file__).resolve().parent.parent / "tests" / "fixtures"
_WORDS = (
    b"null",
    b"[]",
    b"{}",
    b"-1",
    b"1e999",
    b"NaN",
    b'"x"',
    b"99999999999",
    b"true",
    b"[[[[",
    b"0.5",
)


def payloads_of(data: bytes) -> list[bytes]:
    reader, payloads = Reader(data[len(MAGIC) + 1 :]), []
    while reader.left:
        payloads.append(bytes(reader.blob()))
        reader.take(4)
    return payloads


def mutated(data: bytes, rng: random.Random) -> bytes:
    for _ in range(rng.choice((1, 1, 2, 6))):
        place = int(len(data) * rng.random() ** rng.choice((1, 4)))
        new = rng.choice(
            (rng.randbytes(1), b"", b"\0", b"\xff" * rng.randint(1, 9), rng.choice(_WORDS))
        )
        data = data[:place] + new + data[place + rng.choice((0, 1, 1, len(new))) :]
    return data


def mutated_payload(payload: bytes, rng: random.Random) -> bytes:
    """Inside its deflated part if it has one, since deflate would catch most changes."""
    with suppress(KinepackError):  # The header of version 2: deflated JSON, and then rest poses.
        reader, writer = Reader(payload), Writer()
        text = inflate(reader.blob(), 1 << 20, compact_header.DICTIONARY)
        if rng.random() < 0.5:
            writer.blob(deflate(mutated(text, rng), compact_header.DICTIONARY))
            return bytes(writer.data) + payload[reader.place :]
        return payload[: reader.place] + mutated(payload[reader.place :], rng)
    for start, dictionary in ((0, DICTIONARY), (14, b""), (15, b"")) if rng.random() < 0.8 else ():
        try:
            plain = inflate(payload[start:], 1 << 20, dictionary)
        except KinepackError:
            continue
        return payload[:start] + deflate(mutated(plain, rng), dictionary)
    return mutated(payload, rng)


def _changed(clips: list[StoredClip], payload: int) -> list[StoredClip]:
    """The clip that a payload belongs to; all of them for the header."""
    ends = np.cumsum([1 + len(clip.blocks) + len(clip.clouds) for clip in clips])
    return clips[np.searchsorted(ends, payload) :][:1] if payload else clips


def _text_cases(folder: Path) -> list[tuple[Path, bytes, Path]]:
    """A file to damage, its sound content, and the file to read."""
    for name in ("a.bvh", "b.amc"):
        write(folder / name, walk(3))
    write_ply(folder / "c.ply", Cloud(np.eye(3), np.eye(3), np.eye(3)))
    head = (
        (folder / "c.ply")
        .read_bytes()
        .partition(b"end_header")[0]
        .replace(b"binary_little_endian", b"ascii")
    )
    (folder / "d.ply").write_bytes(head + b"end_header\n" + b"1 2 3 0 1 0 9 9 9\n" * 3)
    names = [("b.asf", "b.amc"), *((name, name) for name in ("a.bvh", "b.amc", "c.ply", "d.ply"))]
    return [(folder / name, (folder / name).read_bytes(), folder / read) for name, read in names]


def _read_damaged_text(case: tuple[Path, bytes, Path], rng: random.Random) -> None:
    path, sound, opened = case
    lines = sound.splitlines(keepends=True)
    place = rng.randrange(len(lines))
    changed: tuple[list[bytes], ...] = (
        [],
        [lines[place]] * 2,
        [rng.choice(lines)],
        [mutated(lines[place], rng)],
    )
    lines[place : place + 1] = changed[min(rng.randrange(8), 3)]
    try:
        path.write_bytes(b"".join(lines))
        if opened.suffix == ".ply":
            assert np.isfinite(read_ply(opened).points).all()
            return
        clip = read(opened)
        assert np.isfinite(clip.values).all() and np.isfinite(clip.skeleton.rest).all()
    finally:
        path.write_bytes(sound)


def _read_damaged_binary(
    original: bytes, codebook: Codebook, path: Path, rng: random.Random
) -> None:
    payloads = payloads_of(original)
    chosen = rng.randrange(len(payloads))
    payloads[chosen] = mutated_payload(payloads[chosen], rng)
    data = join_chunks(original[: len(MAGIC)], payloads, original[len(MAGIC)])
    if data.startswith(CLOUD_STREAM):
        assert all(np.isfinite(cloud.points).all() for cloud in CloudDecoder().feed(data))
        return
    if not data.startswith(MAGIC):
        assert parse_codebook(data).hash
        return
    for stored in _changed(read_file(data), chosen):
        assert np.isfinite(decode(stored, codebook=codebook).values).all()
        if stored.clouds:
            path.unlink(missing_ok=True)
            path.write_bytes(data)
            assert np.isfinite(Player(path).cloud(len(stored.clouds) - 2).points).all()


def _read_damaged_part(stored: StoredClip, rng: random.Random) -> None:
    """Parts are small and lie deep in a layout, so changes to whole chunks seldom reach them."""
    parts = dict(stored.layout.parts)
    kind = rng.choice(sorted(parts))
    parts[kind] = mutated(parts[kind], rng)
    data = write_file([replace(stored, layout=replace(stored.layout, parts=parts))])
    times = stored.layout.times
    frames = rng.choice((None, (rng.choice(times), times[-1])))
    assert np.isfinite(decode(read_file(data)[0], frames).values).all()


def _cap_memory() -> None:
    if sys.platform == "linux":  # Windows has no such module, and macOS refuses the limit.
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))


def main(count: int = 20_000, seed: int = 0) -> None:
    _cap_memory()
    warnings.simplefilter("error")
    files = [path.read_bytes() for path in sorted(FIXTURES.glob("*.kp[bkv]"))]
    codebook = parse_codebook((FIXTURES / "v1.kpb").read_bytes())
    with_parts = [s for s in read_file((FIXTURES / "v2.kpk").read_bytes()) if s.layout.parts]
    folder, refused = tempfile.TemporaryDirectory(), 0
    texts = _text_cases(Path(folder.name))
    fbx_files = sound_files(Path(folder.name))
    for case in range(count):
        rng = random.Random(f"{seed} {case}")
        if sys.platform != "win32":
            signal.alarm(SECONDS_PER_CASE)
        try:
            if case % 7 == 6:
                read_damaged_fbx(rng.choice(fbx_files), Path(folder.name, "f.fbx"), rng, mutated)
            elif case % 6 == 1:
                _read_damaged_part(rng.choice(with_parts), rng)
            elif case % 3:
                _read_damaged_binary(rng.choice(files), codebook, Path(folder.name, "e.kpk"), rng)
            else:
                _read_damaged_text(rng.choice(texts), rng)
        except KinepackError:
            refused += 1
        except BaseException:
            print(f"case {case} of seed {seed}", file=sys.stderr)
            raise
    folder.cleanup()
    print(f"{refused} refused, {count - refused} decoded")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
