"""A second decoder of point clouds in plain Python, which follows docs/format-volumetric.md."""

import math
from collections import Counter
from itertools import pairwise, product

from format_decoder import (
    Bits,
    Bytes,
    Symbols,
    classes_of_version_1,
    listing,
    merged,
    sizes_of,
    step,
)


def chunks_of(whole):
    data, chunks = Bytes(whole[5:]), []
    while data.data:
        chunks.append(Bytes(data.blob()))
        data.take(4)
    return chunks


def table_of(data, channels, widths):
    classes, raw = (
        classes_of_version_1(Symbols(data.blob()), channels, 1, widths),
        Bits(data.blob()),
    )
    return [[raw.number(size_class) for size_class in row] for row in classes]


def rgb(y, co, cg):
    return [min(max(value, 0), 255) for value in (y + co - cg, y + cg, y - co - cg)]


def cross(a, b):
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


def mix(*terms):
    return [sum(weight * vector[i] for weight, vector in terms) for i in range(len(terms[0][1]))]


def widths_of(length):
    return [size // 2 for size in reversed(sizes_of(length))]


def levels_of(length):
    counts = [1, *widths_of(length)]
    return [len(counts) - band for band, count in enumerate(counts) for _ in range(count)]


def synthesised(values):
    coarse = list(values[:1])
    for width in widths_of(len(values)):
        coarse = merged(coarse, values[len(coarse) : len(coarse) + width])
    return coarse


def image_of(data, rows, columns):
    """The five values of each cell, by its row and column."""
    exponents, planes = data.row(5), []
    table, across = table_of(data, 5 * rows, widths_of(columns)), levels_of(columns)
    for plane, exponent in enumerate(exponents):
        whole = [
            [round(n * step(-2 * (a + b - 2)) * 4096) for n, b in zip(row, across, strict=True)]
            for row, a in zip(table[plane * rows :], levels_of(rows), strict=False)
        ]
        for _ in range(2):
            whole = [synthesised(line) for line in zip(*whole, strict=True)]
        planes.append([[value * step(exponent) / 4096 for value in row] for row in whole])
    return {(i, j): [p[i][j] for p in planes] for i in range(rows) for j in range(columns)}


def grids_of(links, cell):
    """Each link's top, left, rows and columns; and the image's rows and columns."""
    sizes = [
        (
            min(max(math.ceil((end - start) / cell), 1), 1024),
            min(max(math.ceil(2 * math.pi * radius / cell), 4), 1024),
        )
        for *_, radius, start, end in links
    ]
    grids, top, left, bottom, right = {}, 0, 0, 0, 0
    for link, (rows, columns) in sorted(enumerate(sizes), key=lambda pair: -pair[1][0]):
        if left + columns > 2 * max(width for _, width in sizes):
            top, left = bottom, 0
        grids[link] = top, left, rows, columns
        left += columns
        bottom, right = max(bottom, top + rows), max(right, left)
    return grids, (bottom, right)


class SurfaceTake:
    def __init__(self, data):
        self.coloured, count = data.count(), data.count()
        cell, level = data.reals("f", 2)
        self.nodes, self.links = data.row(count), [data.reals("f", 6) for _ in range(count)]
        self.grids, shape = grids_of(self.links, cell)
        self.coarse, self.coarse_shape = grids_of(self.links, cell / math.sqrt(level or 1))
        self.model, self.residuals, self.frame = image_of(data, *shape), {}, 0

    def read_frame(self, data):
        kind = data.count()
        expected = self.residuals if kind and self.frame % 32 else {}
        change = image_of(data, *self.coarse_shape) if kind == 2 else {}
        self.residuals = {
            cell: mix((0.75, expected.get(cell, [0] * 5)), (1, change.get(cell, [0] * 5)))
            for cell in expected | change
        }
        self.frame += 1

    def residual(self, link, u, v):
        top, left, rows, columns = self.coarse[link]
        (i, down), (j, over) = divmod(u * rows - 0.5, 1), divmod(v * columns - 0.5, 1)
        terms = []
        for a, b in product((0, 1), repeat=2):
            cell = top + min(max(i + a, 0), rows - 1), left + (j + b) % columns
            weight = (down if a else 1 - down) * (over if b else 1 - over)
            terms.append((weight, self.residuals.get(cell, [0] * 5)))
        return mix(*terms)

    def points(self):
        """Each as its node, its place in that node's axes, and its colour."""
        for link, (*tip, radius, start, end) in enumerate(self.links):
            (top, left, rows, columns), length = self.grids[link], math.hypot(*tip)
            z = mix((1 / length, tip))
            least = min(range(3), key=lambda i: abs(z[i]))
            x = cross(z, [i == least for i in range(3)])
            x = mix((1 / math.hypot(*x), x))
            for i, j in product(range(rows), range(columns)):
                u, v, k = (i + 0.5) / rows, (j + 0.5) / columns, (top + i + left + j) / 2
                s = start + u * (end - start)
                t = min(max(s, 0), length)
                cosine, sine = math.cos((s - t) / radius), math.sin((s - t) / radius)
                if k % 1 or math.floor((k + 1) * cosine) <= math.floor(k * cosine):
                    continue
                values = mix((1, self.model[top + i, left + j]), (1, self.residual(link, u, v)))
                if values[4] > 0.5:
                    out = mix(
                        (math.cos(2 * math.pi * v), x), (math.sin(2 * math.pi * v), cross(z, x))
                    )
                    place = mix((t + values[0] * sine, z), (values[0] * cosine, out))
                    yield self.nodes[link], place, rgb(*values[1:4]) * self.coloured


def context_of(place, k, nodes, filled, siblings):
    counts = Counter()
    for way in product((-1, 0, 1), repeat=3):
        x, y, z = other = tuple(a + b for a, b in zip(place, way, strict=True))
        if other in filled:
            counts[sum(map(abs, way)), "filled"] += 1
        elif (x // 2, y // 2, z // 2) in nodes and 4 * (x % 2) + 2 * (y % 2) + z % 2 > k:
            counts[sum(map(abs, way)), "open"] += 0.5
    around = [min(int(counts[key]), 3) for key in product((1, 2), ("filled", "open"))]
    return *around, min(siblings - 1, 1) if siblings else (2, 2, 2, 2, 3, 3, 3, 4)[k]


def octree_of(symbols, depth):
    """The key of each voxel, by its place."""
    chances = list(map(int, listing("chances").split()))
    nodes, ones, totals = {(0, 0, 0): 0}, Counter(), Counter()
    for _ in range(depth):
        ones, totals = (Counter({c: n // 4 for c, n in own.items()}) for own in (ones, totals))
        filled, children = {}, Counter()
        for k, way in enumerate(product((0, 1), repeat=3)):
            queue = []
            for node, key in nodes.items():
                place = tuple(2 * a + b for a, b in zip(node, way, strict=True))
                context = context_of(place, k, nodes, filled, children[key])
                chance = 4096 * (2 * ones[context] + 1) // (2 * totals[context] + 3)
                table = sum((a + b) // 2 < chance for a, b in pairwise(chances))
                queue.append((table, key, place, context))
            for table, key, place, context in sorted(queue):
                totals[context] += 1
                if symbols.take([4096 * (4096 - chances[table]), 4096 * chances[table]]):
                    filled[place] = 8 * key + k
                    ones[context] += 1
                    children[key] += 1
        nodes = filled
    return dict(sorted(nodes.items(), key=lambda pair: pair[1]))


def colours_of(data, keys):
    size = step(data.signed())
    bits = {i: (keys[i - 1] ^ keys[i]).bit_length() - 1 for i in range(1, len(keys))}
    splits = sorted(bits, key=lambda i: -(bits[i] // 3))
    widths = list(Counter(bits[i] // 3 for i in splits).values())
    columns = dict(zip([0, *splits], zip(*table_of(data, 3, widths), strict=True), strict=True))

    def opened(start, end, value):
        if end - start == 1:
            return [rgb(*mix((size, value)))]
        middle = max(range(start + 1, end), key=bits.get)
        a, b = (math.sqrt(count / (end - start)) for count in (middle - start, end - middle))
        first = opened(start, middle, mix((a, value), (-b, columns[middle])))
        return first + opened(middle, end, mix((b, value), (a, columns[middle])))

    return opened(0, len(keys), columns[0])


def voxel_clouds(model, frames):
    """For each frame, the place and the colour of each point, in one list."""
    (side,), cloud = model.reals("d", 1), None
    for data in frames:
        if count := data.count():
            depth, coloured, corner = data.count(), data.count(), [data.signed() for _ in range(3)]
            voxels = octree_of(Symbols(data.blob()), depth)
            colours = colours_of(data, list(voxels.values())) if coloured else [[]] * count
            cloud = [
                mix((side, place), (side, corner), (side, [0.5] * 3)) + colour
                for place, colour in zip(voxels, colours, strict=True)
            ]
        yield cloud


def turned(rotation, vector):
    """Rodrigues' formula."""
    angle = math.hypot(*rotation)
    axis = mix((1 / (angle or 1), rotation))
    aside = cross(axis, vector)
    return mix((1, vector), (math.sin(angle), aside), (1 - math.cos(angle), cross(axis, aside)))


def stream_clouds(whole):
    model, *frames, _ = chunks_of(whole)
    if model.count() == 1:
        yield from voxel_clouds(model, frames)
        return
    parents = model.row(model.count())
    offsets, surface = [model.reals("f", 3) for _ in parents], SurfaceTake(model)
    for data in frames:
        shift, steps, origins = data.reals("f", 3), data.row(3 * len(parents)), []
        turns = [mix((math.pi / 1023, steps[i : i + 3])) for i in range(0, len(steps), 3)]
        for parent, offset in zip(parents, offsets, strict=True):
            if parent < 0:
                origins.append(mix((1, shift), (1, offset)))
            else:
                origins.append(mix((1, origins[parent]), (1, turned(turns[parent], offset))))
        surface.read_frame(data)
        yield [
            mix((1, origins[node]), (1, turned(turns[node], place))) + colour
            for node, place, colour in surface.points()
        ]
