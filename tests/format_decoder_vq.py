"""The VQ blocks in plain Python, following docs/format-vq.md."""

import math
from bisect import bisect_right
from functools import partial
from itertools import accumulate, pairwise

from format_decoder import Bits, Bytes, rows_of, step


def trees_of(data):
    rows = [data.row(9 * 2 ** data.count()) for _ in range(data.count())]
    return [[row[i : i + 9] for i in range(0, len(row), 9)] for row in rows]


def word(leaves, depth, number, width):
    if 2**depth <= len(leaves):
        size = len(leaves) // 2**depth
        entries = [sum(each) for each in zip(*leaves[number * size :][:size], strict=True)]
    else:
        leaf, v = divmod(number, 2**depth // len(leaves))
        entries = [leaves[leaf][(k + v % 8) % 9] * (-1) ** (k * (v >= 8)) for k in range(9)]
    return [x / math.sqrt(max(sum(y * y for y in entries[:width]), 1)) for x in entries[:width]]


def vectors(data, frames, widths, first, later):
    """`first` has each sub-pose's tree and depth, and `later` those of the other stages."""
    counts = [0] * (frames * len(widths))
    if total := data.count():
        used, least = data.count(), data.signed()
        counts, gains, drops = data.lists([len(counts), used, total - used], signed=[2])
        bits = Bits(data.blob())
    rows = [[] for _ in range(frames)]
    for number, count in enumerate(counts):
        frame, pose = divmod(number, len(widths))
        vector, gain = [0.0] * widths[pose], 0
        for stage in range(count):
            tree, depth = later if stage else first[pose]
            gain = gain - drops.pop(0) - 1 if stage else least + gains.pop(0)
            size = step(2 * gain) * (-1) ** bits.take(1)
            own = word(tree, depth, bits.take(depth), widths[pose])
            vector = [x + y * size for x, y in zip(vector, own, strict=True)]
        rows[frame] += vector
    return rows


def i_frames(data, length):
    sampling, count = data.count(), data.count()
    if sampling == 0:
        return [i * (length - 1) // max(count - 1, 1) for i in range(count)]
    if sampling == 1:
        return list(accumulate((gap + 1 for gap in data.lists([count - 1])[0]), initial=0))
    bits, queue = data.lists([data.count()])[0], [(0, length - 1)]
    for start, end in queue:
        if end - start > 1 and bits.pop(0):
            queue += [(start, (start + end) // 2), ((start + end) // 2, end)]
    return sorted({frame for interval in queue for frame in interval})


def sine(turns):
    angle, total = (0.5 - turns % 1) * 2 * math.pi, 1
    for k in range(21, 1, -2):
        total = 1 - total * (angle * angle) / (k * (k - 1))
    return angle * total


def walked(frames, distances, turns):
    x = y = heading = r = 0
    gaps = [1, 1, *(b - a for a, b in pairwise(frames))]
    for (before, gap), a, b in zip(pairwise(gaps), distances, turns, strict=True):
        r = min(abs(r) * gap // before, 2**32) + a
        heading = (heading + b / max(7 * abs(r), 1)) % 1
        x, y = x + r * sine(heading + 0.25), y + r * sine(heading)
        yield x, y


def terms_at(sample, frames, spline):
    last = len(frames) - 1
    b = max(min(bisect_right(frames, sample) - 1, last - 1), 0)
    a, c, d = max(b - 1, 0), min(b + 1, last), min(b + 2, last)
    gap = frames[c] - frames[b] or 1
    u = (sample - frames[b]) / gap
    r = u * u * (3 - 2 * u)
    p = u * (1 - u) * (1 - u) * gap / (frames[c] - frames[a] or 1)
    q = u * u * (1 - u) * gap / (frames[d] - frames[b] or 1)
    return [(a, -p), (b, 1 - r + q), (c, r + p), (d, -q)] if spline else [(b, 1 - u), (c, u)]


def add_predictions(values, frames, spline):
    last = len(frames) - 1
    for stride in [2**power for power in range(32, -1, -1) if 2**power < last]:
        known = [*range(0, last, 2 * stride), last]
        for i in range(stride, last, 2 * stride):
            terms = terms_at(frames[i], [frames[k] for k in known], spline)
            for place in range(len(values[i])):
                *_, predicted = accumulate(values[known[k]][place] * weight for k, weight in terms)
                values[i][place] += predicted


def vq_block(shared, data, channels, length):
    prediction, trees, widths, numbers, depths, order, units = shared
    spline, size = data.count(), step(data.signed())
    frames = i_frames(data, length)
    centres, *path = data.lists([channels] + [len(frames)] * widths[0], signed=range(4))
    own = [(trees[number], depth) for number, depth in zip(numbers, depths, strict=False)]
    values = vectors(data, len(frames), widths, own, (trees[0], depths[-2]))
    if prediction == 1:
        for i in range(1, len(frames)):
            before = values[i - (1 if i % 16 else 16)]
            values[i] = [x + y for x, y in zip(values[i], before, strict=True)]
    if prediction == 2:
        add_predictions(values, frames, spline)
    if prediction:
        walk = list(zip(*walked(frames, *path[:2]), strict=True)) if len(path) > 1 else []
        path = walk + [list(accumulate(row)) for row in path[len(walk) :]]
    for i, row in enumerate(values):
        row[: len(path)] = [own[i] * size for own in path]
        row[:] = [x + centre * size for x, centre in zip(row, centres, strict=True)]
    later = (trees[1], depths[-1])
    rows = [[] for _ in range(channels)]
    for sample, more in enumerate(vectors(data, length, widths, [later] * len(widths), later)):
        terms = terms_at(sample, frames, spline)
        for place, channel in enumerate(order):
            *_, value = accumulate(values[i][place] * weight for i, weight in terms)
            rows[channel].append((value + more[place]) * units[place])
    return rows


def preview_block(data, channels, length):
    intervals, total, moving = data.count(), data.count(), data.count()
    exponents, way = data.row(channels), -1
    firsts, gaps, ranges, repeats, shapes = data.lists(
        [channels, total, total, moving, moving], [0]
    )
    table, reach = rows_of("shapes"), ((length - 1) // max(intervals, 1) + 1) // 3
    for level, exponent in zip(firsts, exponents, strict=True):
        v, point, joins = [], 0, []
        while point < intervals:
            point, rise = point + gaps.pop(0) + 1, ranges.pop(0)
            way = -way if rise and not repeats.pop(0) else way
            s = [x / 1024 for x in table[shapes.pop(0) if rise else 0]]
            joins.append(point * (length - 1) // intervals)
            for p in [k / (joins[-1] - len(v)) * 16 for k in range(joins[-1] - len(v))]:
                i = int(p)
                v.append(level + way * rise * (s[i] + (p - i) * (s[i + 1] - s[i])))
            level += way * rise
        v.append(level)
        blended = list(v)
        for j in joins[:-1] if reach > 1 else ():
            a, b = v[j - reach], v[j + reach]
            p, q = (a - v[j - reach - 1]) * (2 * reach), (v[j + reach + 1] - b) * (2 * reach)
            for k in range(1, 2 * reach):
                u = k / (2 * reach)
                rise = (b - a) * (u * u * (3 - 2 * u))
                blended[j - reach + k] = a + rise + (p * (1 - u) - q * u) * (u * (1 - u))
        yield [x * step(exponent) for x in blended]


def decoder_for(book, method, parts, channels):
    if method == 4:
        return preview_block
    data = parts[1]
    prediction, embedded = data.count(), data.count()
    trees = (
        trees_of(data) if embedded else data.take(12) and trees_of(Bytes(Bytes(book[5:]).blob()))
    )
    count = data.count()
    rows = [data.row(n) for n in (count, count, count + 2, channels)]
    units = [
        step(e) * (-1) ** n for e, n in zip(data.row(channels), data.row(channels), strict=True)
    ]
    return partial(vq_block, (prediction, trees, *rows, units))
