"""Joins the plans of many small clips into one, so that a fit's fixed costs are paid once.

The clips lie side by side, as the parts of one skeleton with many roots. Each keeps its own limits,
locks and groups. They share only the samples that are watched, and the rounds of the search.
"""

import itertools
from collections.abc import Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from ..arrays import Ints
from ..measure.body import VERTEX, Body
from ..measure.bound import Bound
from ..measure.character import Character
from ..measure.skin import Skin
from ..motion.clip import Clip
from ..motion.curve_chain import CurveChain
from ..settings import Settings
from .landmarks import Landmarks
from .locks import Locks
from .plan import Plan

# A clip with more nodes or vertices than this keeps the fit busy by itself.
MAX_NODES = 8
MAX_VERTICES = 500
BATCH_VALUES = 45_000  # Of channels that move. A larger batch no longer fits the processor's cache.


def batches_of(tasks: Sequence[tuple[Any, ...]]) -> list[list[int]]:
    """Return the tasks' numbers in batches, which depend on nothing but the tasks and their order.

    A task is a clip, its settings, its character, and perhaps its stored keys.
    """
    batches: list[list[int]] = []
    filling: dict[bytes, tuple[list[int], int]] = {}  # By the clips' times: a batch and its size.
    for number, (clip, settings, character, *stored) in enumerate(tasks):
        size = int(np.count_nonzero(np.ptp(clip.values, axis=1))) * len(clip.times)
        if any(stored) or size > BATCH_VALUES / 4 or not _is_simple(clip, settings, character):
            batches.append([number])
            continue
        times = clip.times.tobytes()
        batch, filled = filling.get(times, ([], 0))
        if not batch or filled + size > BATCH_VALUES or tasks[batch[0]][1] != settings:
            batch, filled = [], 0
            batches.append(batch)
        batch.append(number)
        filling[times] = batch, filled + size
    return batches


def _is_simple(clip: Clip, settings: Settings, character: Character) -> bool:
    skin = character.skin
    return (
        (settings.method, settings.aim) == ("keys", "tolerance")
        and settings.sync != "pose"
        and len(clip.skeleton) <= MAX_NODES
        and character.evaluate is None
        and character.allowance is None
        and (skin is None or (skin.morphs is None and len(skin.owners) <= MAX_VERTICES))
    )


def joined_plan(plans: Sequence[Plan]) -> Plan:
    """Return one plan with the channels of all, in order. They must have the same times."""
    bounds = [plan.bound for plan in plans]
    channels = _starts([len(bound.clip.channels) for bound in bounds])
    nodes = _starts([len(bound.clip.skeleton) for bound in bounds])
    limbs = None
    if plans[0].limbs is not None:
        limbs = _joined(plans, "limbs", nodes)
    by_channel = ("max_deviations", "by_hand", "posed", "still")
    return replace(
        plans[0],
        bound=_joined_bound(bounds, nodes),
        locks=_joined_locks([plan.locks for plan in plans]),
        sensitivities=linalg.block_diag(*(plan.sensitivities for plan in plans)),
        free=[own for plan in plans for own in plan.free],
        groups=_joined(plans, "groups", channels),
        landmarks=_joined_landmarks([plan.landmarks for plan in plans], channels),
        baked=_joined_landmarks([plan.baked for plan in plans], channels),
        limbs=limbs,
        **{name: _joined(plans, name) for name in by_channel},
    )


def parted_curves(curves: CurveChain, plans: Sequence[Plan]) -> list[CurveChain]:
    """Return the curves of a joined plan for each of the plans that it was made of."""
    single = curves.curves()
    starts = _starts([len(plan.groups) for plan in plans])
    return [CurveChain.of_reduced(single[a:b]) for a, b in itertools.pairwise(starts)]


def _starts(counts: Sequence[int]) -> Ints:
    return np.append(0, np.cumsum(counts))


def _joined(parts: Sequence[Any], name: str, offsets: Ints | None = None) -> Any:
    """Return one array of all the parts. One that holds indices gets each part's offset."""
    arrays = [getattr(each, name) for each in parts]
    if offsets is not None:
        arrays = [each + offset for each, offset in zip(arrays, offsets, strict=False)]
    return np.concatenate(arrays)


def _joined_landmarks(parts: Sequence[Landmarks], channels: Ints) -> Landmarks:
    arrays = {each.name: _joined(parts, each.name) for each in fields(Landmarks)}
    return Landmarks(**arrays | {"channels": _joined(parts, "channels", channels)})


def _joined_locks(parts: Sequence[Locks]) -> Locks:
    source = CurveChain.of_reduced([curve for each in parts for curve in each.source.curves()])
    names = [each.name for each in fields(Locks) if each.name != "source"]
    return Locks(source, **{name: _joined(parts, name) for name in names})


def _joined_bound(bounds: Sequence[Bound], nodes: Ints) -> Bound:
    """Return a bound that has the limits of each, with the largest allowance for rounding."""
    clip = _joined_clip([bound.clip for bound in bounds], nodes)
    reference = None
    if any(bound.reference for bound in bounds):
        reference = _joined_clip([bound.original for bound in bounds], nodes)
    contacts = None
    if any(bound.contacts is not None for bound in bounds):
        contacts = np.zeros((3, nodes[-1], len(clip.whole_frames)), bool)
        for bound, start, end in zip(bounds, nodes, nodes[1:], strict=False):
            contacts[:, start:end] = False if bound.contacts is None else bound.contacts
    return replace(
        bounds[0],
        body=_joined_body(clip, [bound.body for bound in bounds], nodes),
        node_tolerances=_joined(bounds, "node_tolerances"),
        contacts=contacts,
        rounding=max(bound.rounding for bound in bounds),
        dtype=np.result_type(*{bound.dtype for bound in bounds}).type,
        reference=reference,
    )


def _joined_clip(clips: Sequence[Clip], nodes: Ints) -> Clip:
    skeletons = [clip.skeleton for clip in clips]
    arrays = ("rest", "tails", "pose", "connected", "is_object")
    skeleton = replace(
        skeletons[0],
        names=tuple(name for each in skeletons for name in each.names),
        parents=np.where(
            _joined(skeletons, "parents") < 0, -1, _joined(skeletons, "parents", nodes)
        ),
        rotation_modes=tuple(mode for each in skeletons for mode in each.rotation_modes),
        **{name: _joined(skeletons, name) for name in arrays},
    )
    channels = tuple(
        replace(channel, node=channel.node + first)
        for clip, first in zip(clips, nodes.tolist(), strict=False)
        for channel in clip.channels
    )
    curves = tuple(curve for clip in clips for curve in clip.as_curves())
    values = _joined(clips, "values")
    return replace(clips[0], skeleton=skeleton, channels=channels, values=values, curves=curves)


def _joined_body(clip: Clip, bodies: Sequence[Body], nodes: Ints) -> Body:
    kinds = _joined(bodies, "kinds")
    order = np.argsort(kinds == VERTEX, kind="stable")  # The vertices come last.
    bind = sparse.csr_array(sparse.block_diag([body.bind for body in bodies], "csr"))[order]
    owners = _joined(bodies, "owners", nodes)[order]
    vertices = np.flatnonzero(kinds[order] == VERTEX)
    skin = Skin(bind[vertices], owners[vertices], deformed=False) if len(vertices) else None
    return Body(clip, Character(skin), bind, owners, kinds[order], np.arange(len(vertices)))
