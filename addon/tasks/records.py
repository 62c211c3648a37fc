"""Ties a compressed action to its original, and keeps its report in the .blend."""

import base64
import json
from dataclasses import replace
from functools import lru_cache
from typing import Any

import bpy
import numpy as np

from ...core.lengths import Length
from ...core.settings import Settings
from ..scene import compat
from ..scene.bindings import Binding, swap_action
from ..scene.keyframes import fingerprint
from .compression import Outcome, write_actions

WORST_BONES = 5
PACKED = "_kinepack_kpk"  # On a baked action: the .kpk that it was decoded from, in Base64.


def _actions() -> list[Any]:
    return list(bpy.data.actions)


def original_of(action: Any) -> Any:
    return action.kinepack.original or action


def result_of(action: Any) -> Any:
    """The action itself if it is a result, else its latest result, else None."""
    if action.kinepack.original:
        return action
    results = [other for other in _actions() if other.kinepack.original == action]
    return max(results, key=lambda result: result.kinepack.serial, default=None)


def from_original(take: Binding) -> Binding:
    return replace(take, action=original_of(take.action))


def report_of(action: Any) -> dict[str, Any]:
    return parsed(action.kinepack.report)


@lru_cache(maxsize=8)
def parsed(text: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text))
    except (ValueError, TypeError):
        return {}


def put_in_place(outcomes: list[Outcome]) -> list[Any]:
    """Write the results, and play them wherever their originals or earlier results played."""
    copies = write_actions(outcomes)
    for original, result in copies.items():
        earlier = [action for action in _actions() if action.kinepack.original == original]
        for old in (original, *earlier):
            swap_action(old, result)
        record = result.kinepack
        record.serial = max((action.kinepack.serial for action in earlier), default=0) + 1
        for old in earlier:  # One that was edited by hand, or is in use elsewhere, stays.
            unused = old.users <= old.use_fake_user and not old.library
            if unused and _fingerprint(old) == old.kinepack.fingerprint:
                bpy.data.actions.remove(old)
        result.name = f"{original.name} Kinepack"
        # Whichever of the two is not playing would otherwise be dropped when the file is saved.
        result.use_fake_user = True
        if not original.library:
            original.use_fake_user = True
        record.original, record.fingerprint = original, _fingerprint(result)
        outcome = next(o for o in outcomes if o.source.take.action == original)
        if outcome.result.data is not None:
            result[PACKED] = base64.b64encode(outcome.result.data).decode()
        record.report = json.dumps(_summary(outcome))
    return list(copies.values())


def _fingerprint(action: Any) -> str:
    return "".join(fingerprint(compat.fcurves(action, slot)) for slot, _ in compat.slots(action))


def _summary(outcome: Outcome) -> dict[str, Any]:
    report, names, settings = (
        outcome.result.report,
        outcome.source.clip.skeleton.names,
        outcome.settings,
    )
    largest = report.errors_mm.max(axis=1)
    worst = [
        (
            names[node],
            float(largest[node]),
            report.first_frame + int(report.errors_mm[node].argmax()),
        )
        for node in np.argsort(-largest, kind="stable")[:WORST_BONES]
        if largest[node] > 0
    ]
    measure = {
        "tolerance": [settings.tolerance_length.amount, settings.tolerance_length.relative],
        "shell": [settings.shell_length.amount, settings.shell_length.relative],
        "contacts": settings.contacts,
    }
    if outcome.source.take.owner.library:
        note = "A linked rig forgets this action once the file is closed. Make a library override"
        report = replace(report, notes=(*report.notes, note))
    return report.as_dict() | {"worst_bones": worst, "measure": measure}


def measured_with(action: Any) -> Settings:
    """The settings that decide how a result's error is measured."""
    measure = report_of(action).get("measure")
    if not measure:
        return Settings()
    tolerance, shell = (Length(*measure[name]) for name in ("tolerance", "shell"))
    return Settings(tolerance=tolerance, shell=shell, contacts=measure["contacts"])
