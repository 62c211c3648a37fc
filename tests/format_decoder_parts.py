"""The second decoder's rest poses, rotation forms, corrections and flat stretches."""

import math

ORDERS = ("XYZ", "XZY", "YXZ", "YZX", "ZXY", "ZYX")


def shifted(number, places):
    return number / 10**places if places >= 0 else float(number * 10**-places)


def triples(numbers):
    return [numbers[i : i + 3] for i in range(0, len(numbers), 3)]


def rest_pose(data, parents):
    """Each node's offset, quaternion and tail."""
    nodes, places, turn_places = len(parents), data.signed(), data.count()
    lengths = [3 * nodes, nodes, 3 * data.count(), nodes, data.count()]
    offsets, turn_kinds, turns, tail_kinds, tails = data.lists(lengths, signed=(0, 2, 4))
    offsets, turns = triples(offsets), triples(turns)
    for node in range(nodes):
        quaternion = [1, 0, 0, 0]
        if turn_kinds[node]:
            quaternion = [shifted(x, turn_places) for x in turns.pop(0)]
            quaternion.insert(turn_kinds[node] - 1, 1)
        children = [offsets[n] for n in range(nodes) if n - parents[n] == node]
        if tail_kinds[node] == 0:
            tail = [sum(child[k] for child in children) / max(len(children), 1) for k in range(3)]
        elif tail_kinds[node] == 1:
            length = math.isqrt(sum(x * x for x in children[0])) if children else 0
            tail = [0, tails.pop(0) + length, 0]
        else:
            tail = [tails.pop(0) for _ in range(3)]
        offset, tail = ([shifted(x, places) for x in each] for each in (offsets[node], tail))
        yield offset, [x / math.hypot(*quaternion) for x in quaternion], tail


def product(p, q):
    (a, b, c, d), (w, x, y, z) = p, q
    return [
        a * w - b * x - c * y - d * z,
        a * x + b * w + c * z - d * y,
        a * y - b * z + c * w + d * x,
        a * z + b * y - c * x + d * w,
    ]


def quaternion_of(form, numbers):
    if form == 1:
        angle = math.hypot(*numbers)
        return [math.cos(angle / 2), *(x * math.sin(angle / 2) / (angle or 1) for x in numbers)]
    quaternion = [1, 0, 0, 0]
    for axis in map("XYZ".index, ORDERS[form - 2]):
        turn = [math.cos(numbers[axis] / 2), 0, 0, 0]
        turn[1 + axis] = math.sin(numbers[axis] / 2)
        quaternion = product(turn, quaternion)
    return quaternion


def spelled(mode, quaternion, twin, half_turns):
    w, *vector = quaternion
    if mode in ORDERS:
        first, middle, last = map("XYZ".index, mode)
        p = 1 if mode in ("XYZ", "YZX", "ZXY") else -1
        a, b, c, own, angles = vector[first], vector[middle], vector[last], [0, 0, 0], 3
        u, v = math.atan2(a + p * c, w - b), math.atan2(a - p * c, w + b)
        own[first], own[last] = u + v, p * (u - v)
        rising, falling = math.hypot(w + b, a - p * c), math.hypot(w - b, a + p * c)
        own[middle] = 2 * math.atan2(rising, falling) - math.pi / 2
        if twin:
            own = [math.pi - x if axis == middle else x + math.pi for axis, x in enumerate(own)]
    else:
        own, angles, s = quaternion, 0, math.hypot(*vector)
        if mode == "AXIS_ANGLE":
            own, angles = [2 * math.atan2(s, w), *([x / s for x in vector] if s else [0, 1, 0])], 1
        own = [-x if twin else x for x in own]
    for n in range(angles):
        own[n] += math.tau * round((math.pi * half_turns[n] - own[n]) / math.tau)
    return own


def restore_rotations(data, modes, channels, rows):
    for node, form in enumerate(data.take(len(modes))):
        if not form:
            continue
        changes, sample = {}, 0
        for _ in range(data.count()):
            gap, flip = divmod(data.count(), 2)
            sample += gap
            changes[sample] = [flip, data.signed(), data.signed(), data.signed()]
        size, state = 3 if modes[node] in ORDERS else 4, [0] * 4
        own = [rows[channels.index((node, "rotation", index))] for index in range(size)]
        for sample in range(len(own[0])):
            state = [a + b for a, b in zip(state, changes.get(sample, [0] * 4), strict=True)]
            quaternion = quaternion_of(form, [row[sample] for row in own[:3]])
            values = spelled(modes[node], quaternion, state[0] % 2, state[1:])
            for row, value in zip(own, values, strict=True):
                row[sample] = value


def correct(data, places, rows):
    count, largest, place, channel, sums = data.count(), data.signed(), 0, 0, {}
    for gap, step, finer, number in zip(*data.lists([count] * 4, signed=(3,)), strict=True):
        place, channel = place + gap, step if gap else channel + step
        sums[place, channel] = sums.get((place, channel), 0) + math.ldexp(number, largest - finer)
    for (place, channel), amount in sums.items():
        for sample in (sample for sample, own in enumerate(places) if own == place):
            rows[channel][sample] += amount


def flatten(data, rows):
    """Returns the channels and samples that last until the next sample."""
    channel, end, steps = 0, 0, set()
    for _ in range(data.count()):
        more, flags = divmod(data.count(), 8)
        channel, start = channel + more, data.count() + (0 if more else end)
        end, (kind, stepped) = start + data.count(), divmod(flags, 2)
        if kind:
            value = data.reals("f", 1)[0] if kind == 3 else kind - 1.0
            rows[channel][start:end] = [value] * (end - start)
        if stepped:
            steps |= {(channel, sample) for sample in range(start, end)}
    return steps
