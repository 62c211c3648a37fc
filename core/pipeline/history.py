"""The rule for every later round: the reference is the capture, with the user's stretches in it.

A stretch is the user's where they have changed a curve, as far as the untouched keys on either
side. To tell where that is, a result remembers each curve as Kinepack wrote it. It also remembers
the reference wherever that is no longer the original, as after Clean Up or an earlier edit.
"""

import json
import zlib
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import Floats, Mask
from ..jobs import Job
from ..motion import stretches
from ..motion.curve import ALIGNED, FREE
from ..motion.key_tables import DETAILS, KEY, KeyTable, checksum, keys_on, spliced_table, times_of

VERSION = 1  # Of the packed form.
# Blender lines a key's handles up anew after any edit of its curve. That moves one by up to this
# share of its length, besides the rounding to 32 bits.
HANDLE_NOISE = 2e-3
# A changed stretch with a key on every frame, and this many, is a shifted capture and not poses.
# It is part of the reference, but its keys need not stay.
MIN_BAKED_KEYS = 16
CurveKey = tuple[int, str, int]  # The place of a curve's slot, its data path and its index.
NO_KEYS: KeyTable = np.zeros(0, KEY)


@dataclass(frozen=True, eq=False)
class CurveHistory:
    """What a result remembers of one of its curves."""

    written_checksum: int
    written: KeyTable | None  # None where Kinepack left the reference's keys.
    original_checksum: int
    reference: KeyTable | None  # None where it is the original.
    pinned: Floats  # The stretches in which the reference's keys are the user's, and must stay.

    @classmethod
    def of(
        cls, original: KeyTable, reference: KeyTable, written: KeyTable, pinned: Floats
    ) -> "CurveHistory":
        """Remember a curve that has just been written."""
        sums = [checksum(table) for table in (original, reference, written)]
        return cls(
            written_checksum=sums[2],
            written=None if sums[2] == sums[1] else written,
            original_checksum=sums[0],
            reference=None if sums[1] == sums[0] else reference,
            pinned=pinned,
        )


History = Mapping[CurveKey, CurveHistory]


def reference_of(
    original: KeyTable,
    history: CurveHistory | None,
    now: KeyTable,
    refitted: Floats = stretches.NEVER,
) -> tuple[KeyTable, Floats]:
    """The keys that a curve is to be fitted to, and the stretches of them that must stay.

    Where keys are to be `refitted`, an edit of their times alone is not part of the reference.
    """
    if history is None:  # The user has added the curve.
        return now, keyed_by_hand(now, stretches.ALWAYS)
    reference = original
    if history.reference is not None and checksum(original) == history.original_checksum:
        reference = history.reference
    elif history.reference is not None:  # The original has been edited since.
        reference = spliced_table(original, history.reference, history.pinned)
    if checksum(now) == history.written_checksum:
        return reference, history.pinned

    written = next(
        each for each in (history.written, history.reference, original) if each is not None
    )
    edited = edited_stretches(written, now)
    if len(refitted):
        apart = (edited[:, None, 0] > refitted[:, 1]) | (edited[:, None, 1] < refitted[:, 0])
        edited = edited[apart.all(axis=1) | _sets_values(written, now, edited)]
    pinned = stretches.union(history.pinned, keyed_by_hand(now, edited))
    return spliced_table(reference, now, edited), pinned


def edited_stretches(written: KeyTable, now: KeyTable) -> Floats:
    """The stretches in which a curve is no longer as it was written."""
    if not len(written) or not len(now):
        return stretches.ALWAYS
    times = times_of(now)
    twins = keys_on(times_of(written), times)
    before = written[twins]
    touched = (twins < 0) | (now["co"][:, 1] != before["co"][:, 1])
    for name in (*DETAILS, "interpolation", "handle_left_type", "handle_right_type"):
        touched |= now[name] != before[name]
    left_turned, left_stretched = _handle_changes(before, now, "handle_left")
    right_turned, right_stretched = _handle_changes(before, now, "handle_right")
    touched |= left_turned | right_turned

    # There is a gap before the first key, one between each two, and one after the last.
    skips = np.diff(np.concatenate([[-1], twins, [len(written)]])) != 1
    changed = skips | np.append(touched, False) | np.append(False, touched)
    changed[1:-1] |= right_stretched[:-1] | left_stretched[1:]
    return stretches.between(np.concatenate([[-np.inf], times, [np.inf]]), changed)


def _sets_values(written: KeyTable, now: KeyTable, edited: Floats) -> Mask:
    """Which of the edited stretches have a key with a new value, or one that has been marked."""
    old = set(zip(written["co"][:, 1].tolist(), written["type"].tolist(), strict=True))
    pairs = zip(now["co"][:, 1].tolist(), now["type"].tolist(), strict=True)
    times = times_of(now)[[pair not in old for pair in pairs]]
    return np.array([stretches.covers(each[None], times).any() for each in edited], bool)


def _handle_changes(before: KeyTable, now: KeyTable, side: str) -> tuple[Mask, Mask]:
    """Which handles of one side point another way, and which have another length.

    Blender shortens the handles beside a new key, which does not make those keys the user's.
    Automatic handles follow other keys, so they never count.
    """
    old = before[side].astype(float) - before["co"]
    new = now[side].astype(float) - now["co"]
    frame_step, value_step = 8 * np.spacing(np.abs(now["co"]) + np.abs(new).astype(np.float32)).T
    slopes = old[:, 1] / np.where(old[:, 0] == 0, np.inf, old[:, 0])
    rounding = value_step + frame_step * np.abs(slopes) * (1 + np.abs(new[:, 0]))
    rounding += value_step * np.abs(new[:, 0])
    turned = np.abs(new[:, 1] - slopes * new[:, 0]) > rounding + HANDLE_NOISE * np.abs(new[:, 1])
    stretched = np.abs(new[:, 0] - old[:, 0]) > frame_step + HANDLE_NOISE * np.abs(old[:, 0])
    by_hand = np.isin(now[f"{side}_type"], (FREE, ALIGNED))
    return turned & by_hand, stretched & by_hand


def keyed_by_hand(table: KeyTable, edited: Floats) -> Floats:
    """Those of the edited stretches that do not have a key on every frame."""
    times = times_of(table)
    by_hand = []
    for stretch in edited:
        own = times[stretches.covers(stretch[None], times)]
        by_hand.append(len(own) < MIN_BAKED_KEYS or np.ptp(own) >= len(own))
    return edited[np.array(by_hand, bool)]


def packed(history: History) -> Job[bytes]:
    """One zlib stream: a line of JSON that lists the curves, and then their tables."""
    entries, tables = [], []
    for key, each in history.items():
        own = (each.written, each.reference)
        lengths = [None if table is None else len(table) for table in own]
        sums = [each.written_checksum, each.original_checksum]
        entries.append([key, sums, lengths, each.pinned.tolist()])
        tables += [table for table in own if table is not None]
    packer = zlib.compressobj(1)
    parts = [packer.compress(json.dumps([VERSION, entries]).encode() + b"\n")]
    for table in tables:
        parts.append(packer.compress(table.tobytes()))
        yield None
    return b"".join([*parts, packer.flush()])


def unpacked(data: bytes) -> History | None:
    """Read what `packed` made. Returns None for anything else."""
    history = {}
    try:
        line, _, rest = zlib.decompress(data).partition(b"\n")
        version, entries = json.loads(line)
        keys = np.frombuffer(rest, KEY)
        for (slot, path, index), sums, lengths, pinned in entries if version == VERSION else ():
            tables = []
            for length in lengths:
                tables.append(None if length is None else keys[:length])
                keys = keys[length or 0 :]
            spans = np.array(pinned, float).reshape(-1, 2)
            history[slot, path, index] = CurveHistory(sums[0], tables[0], sums[1], tables[1], spans)
    except (zlib.error, ValueError, TypeError):
        return None
    return history or None
