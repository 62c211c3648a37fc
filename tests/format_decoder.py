"""A second decoder of version 1 files in plain Python, which follows the format's pages.

The JavaScript player is the second decoder of version 2, of keys and of `wavelet-perceptual`.
"""

import json
import math
import re
import struct
import zlib
from bisect import bisect_right
from functools import cache
from itertools import accumulate, pairwise
from pathlib import Path

DOCS = Path(__file__).resolve().parent.parent / "docs"
PAGE = "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("format*.md"))
STARTS = [0, 1, 2, 3, 4, 6, 8, 12] + [2**n for n in range(4, 41)]


def listing(name):
    return re.search(f"```{name}\n(.*?)\n```", PAGE, re.DOTALL)[1]


@cache
def rows_of(name):
    return [list(map(int, line.split())) for line in listing(name).splitlines()]


def filled(frequencies, largest):
    frequencies[largest] += 2**24 - sum(frequencies)
    return frequencies


def step(exponent):
    return math.ldexp((16, 19, 23, 27)[exponent % 4], exponent // 4 - 4)


class Bytes:
    def __init__(self, data):
        self.data = data

    def take(self, count):
        taken, self.data = self.data[:count], self.data[count:]
        return taken

    def count(self):
        byte = self.take(1)[0]
        return byte if byte < 128 else byte - 128 + 128 * self.count()

    def signed(self):
        value = self.count()
        return -(value + 1) // 2 if value % 2 else value // 2

    def blob(self):
        return self.take(self.count())

    def row(self, length):
        base, width = self.signed(), self.count()
        packed = Bits(self.take((length * width + 7) // 8))
        return [base + packed.take(width) for _ in range(length)]

    def lists(self, lengths, signed=()):
        tables = []
        for _ in lengths:
            squares = [nibble**2 for byte in self.blob() for nibble in (byte % 16, byte // 16)]
            padded = squares + [0] * (44 - len(squares))
            shares = [1 + s * (2**24 - 44) // max(sum(squares), 1) for s in padded]
            tables.append(filled(shares, squares.index(max(squares))))
        symbols, raw = Symbols(self.blob()), Bits(self.blob())
        return [
            [raw.number(symbols.take(table), number in signed) for _ in range(length)]
            for number, (table, length) in enumerate(zip(tables, lengths, strict=True))
        ]

    def reals(self, code, count):
        return list(struct.unpack(f"<{count}{code}", self.take(struct.calcsize(code) * count)))


class Bits:
    def __init__(self, data):
        self.value = int.from_bytes(data, "little")

    def take(self, width):
        self.value, taken = divmod(self.value, 2**width)
        return taken

    def number(self, size_class, signed=True):
        if not size_class:
            return 0
        negative = signed and self.take(1)
        width = (STARTS[size_class + 1] - STARTS[size_class]).bit_length() - 1
        return (STARTS[size_class] + self.take(width)) * (-1 if negative else 1)


class Symbols:
    def __init__(self, data):
        self.words = [int.from_bytes(data[i : i + 4], "little") for i in range(0, len(data), 4)]
        self.state = 0
        self.refill()
        self.refill()

    def refill(self):
        if self.state < 2**32 and self.words:
            self.state = self.state * 2**32 + self.words.pop()

    def take(self, frequencies):
        sums, slot = [0, *accumulate(frequencies)], self.state % 2**24
        symbol = bisect_right(sums, slot) - 1
        self.state = self.state // 2**24 * frequencies[symbol] + slot - sums[symbol]
        self.refill()
        return symbol


def sizes_of(length):
    return [length, *sizes_of((length + 1) // 2)] if length > 1 else []


def classes_of_version_1(symbols, channels, means, widths):
    tables = [[256 * f for f in row + [1] * (44 - len(row))] for row in rows_of("frequencies")]
    tables = [filled(row, row.index(max(row))) for row in tables]
    thresholds, weights = list(map(int, listing("thresholds").split())), rows_of("weights")
    classes = [[symbols.take(tables[30]) for _ in range(means)] for _ in range(channels)]
    above, above_width = {}, 1
    for band, width in enumerate(widths):
        known, found = {}, {}
        for (row, column), weight in zip(((0, 0), (1, 1), (0, 1), (1, 0)), weights, strict=True):
            queue = []
            for c in range(row, channels, 2):
                for i in range(column, width, 2):
                    p = i * above_width // width
                    features = (
                        16 * above.get((c, p), 0),
                        16 * sum(above.get((c, p + d), 0) for d in (-1, 1)),
                        16 * sum(above.get((c, j), 0) for j in range(above_width)) // above_width,
                        16 * sum(known.get((c, i + d), 0) for d in (-1, 1)),
                        16 * sum(known.get((c + d, i), 0) for d in (-1, 1)),
                        16 * sum(known.get((c + d, i + e), 0) for d in (-1, 1) for e in (-1, 1)),
                        16 * sum(known.get((c, j), 0) for j in range(width)) // width,
                    )
                    activity = sum(w * f for w, f in zip(weight, features, strict=True))
                    queue.append((bisect_right(thresholds, activity) if band else 29, c, i))
            for table, c, i in sorted(queue):
                k = found[c, i] = symbols.take(tables[table])
                known[c, i] = min(STARTS[k] + (STARTS[k + 1] - STARTS[k]) // 2, 4096)
        for c in range(channels):
            classes[c] += [found[c, i] for i in range(width)]
        above, above_width = known, width
    return classes


def merged(coarse, details):
    size = len(coarse) + len(details)
    taps = (
        [36 / 32, 19 / 32, -2 / 32, -3 / 32, 0],
        [-190 / 256, 86 / 256, 24 / 256, -6 / 256, -9 / 256],
    )

    def woven(place):
        place %= 2 * size - 2
        place = min(place, 2 * size - 2 - place)
        return (details if place % 2 else coarse)[place // 2]

    return [
        round(sum(woven(j) * taps[j % 2][abs(i - j)] for j in range(i - 4, i + 5)))
        for i in range(size)
    ]


def wavelet_block(data, channels, length):
    edges = [*accumulate((data.count() for _ in range(data.count())), initial=0), length]
    finer, cell = [0] * length, -1
    for _ in range(data.count()):
        cell += data.count()
        finer[16 * cell : 16 * cell + 16] = [data.count()] * 16
    exponents, count = data.row(channels), data.count()
    predictions = list(zip(*(data.row(count) for _ in range(4 if count else 0)), strict=True))

    pieces = [(start, end, sizes_of(end - start)) for start, end in pairwise(edges)]
    layout = [
        (piece, len(sizes) + 1, start, end) for piece, (start, end, sizes) in enumerate(pieces)
    ]
    widths = []
    for level in range(max(len(sizes) for *_, sizes in pieces), 0, -1):
        band = [
            (piece, level, start + i * 2**level, min(start + (i + 1) * 2**level, end))
            for piece, (start, end, sizes) in enumerate(pieces)
            for i in range(sizes[level - 1] // 2 if level <= len(sizes) else 0)
        ]
        layout, widths = layout + band, [*widths, len(band)]
    classes = classes_of_version_1(Symbols(data.blob()), channels, len(pieces), widths)
    raw, grids = Bits(data.blob()), [2.0 ** (e // 4 - 16) for e in exponents]
    values = [
        [
            round(raw.number(k) * step(e - 2 * (level - 1 + max(finer[a:b]))) / grid)
            for k, (_, level, a, b) in zip(row, layout, strict=True)
        ]
        for row, e, grid in zip(classes, exponents, grids, strict=True)
    ]
    for target, source, exponent, negative in predictions:
        factor = step(exponent) * (-1) ** negative * grids[source] / grids[target]
        for i in range(len(pieces), length):
            values[target][i] += round(values[source][i] * factor)
    for row, grid in zip(values, grids, strict=True):
        samples = []
        for piece, (*_, sizes) in enumerate(pieces):
            coarse = [row[piece]]
            for level in range(len(sizes), 0, -1):
                coarse = merged(
                    coarse,
                    [v for v, own in zip(row, layout, strict=True) if own[:2] == (piece, level)],
                )
            samples += coarse
        yield [sample * grid for sample in samples]


def fixed_rows(data, kinds, count):
    rows = {
        c: [data.reals("f", 1)[0] if k == 3 else k - 1.0] * count
        for c, k in enumerate(kinds)
        if 0 < k < 4
    }
    for _ in range(kinds.count(4)):
        keys, _ = data.count(), data.count()
        data.reals("f", keys * (6 if 2 in data.take(keys) else 2))
    return rows


def places_of(data, count):
    repeats = set()
    for _ in range(data.count()):
        first = data.count()
        end = first + data.count()
        repeats |= set(range(first + 1, end + 1))
    return list(accumulate((sample not in repeats for sample in range(1, count)), initial=0))


def looped(values, overlap, sign, travel):
    beyond = [(x - travel) * sign for x in values[-overlap:]]
    head = [b + (values[i] - b) * (i / overlap) for i, b in enumerate(beyond)]
    return [*head, *values[overlap:-overlap], beyond[0] * sign + travel]


def decode_file(whole, others=None):
    """For each clip, the samples of each channel that is not stored as keys.

    `others` gives the block decoder of a VQ method, from its number and its parts. A clip of
    `wavelet-perceptual` gives None.
    """
    file = Bytes(whole[5:])

    def chunk():
        return Bytes((file.blob(), file.take(4))[0])

    dictionary = listing("dictionary-1").encode()
    for clip in json.loads(zlib.decompressobj(-15, dictionary).decompress(chunk().data))["clips"]:
        channels = sum(entry != " " for entry in clip["channels"])
        data = chunk()
        method, count, _ = data.count(), data.count(), data.take(12)
        data = Bytes(zlib.decompress(data.data, -15))
        frame_step = data.reals("d", 4)[3]
        data.reals("d", 0 if frame_step else count)
        kinds = data.take(channels)
        rows, places = fixed_rows(data, kinds, count), places_of(data, count)
        coded, overlap = [c for c, k in enumerate(kinds) if k == 0], data.count()
        signs = data.take(len(coded) * bool(overlap))
        travels = data.reals("f", len(signs))
        blocks = [(data.count(), data.count(), chunk()) for _ in range(data.count())]
        parts = {}
        while data.data:
            parts.update([(data.count(), Bytes(data.blob()))])
        if method == 2:
            yield None
            continue

        decoder = wavelet_block if method == 1 else others(method, parts, len(coded))
        sequences = [[] for _ in coded]
        for shared, length, block in blocks:
            for old, new in zip(sequences, decoder(block, len(coded), length), strict=True):
                for i in range(shared):
                    old[i - shared] += (new[i] - old[i - shared]) * ((i + 1) / (shared + 1))
                old += new[shared:]
        for row, (channel, values) in enumerate(zip(coded, sequences, strict=True)):
            if overlap:
                values = looped(values, overlap, -1 if signs[row] else 1, travels[row])
            rows[channel] = [values[place] for place in places]
        yield rows
