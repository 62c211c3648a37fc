"""Chooses the clips of a .kpk: every slot of its actions, each with its own name."""

from collections import defaultdict
from dataclasses import replace
from typing import Any

import bpy

from ...core.motion.clip import Clip
from ...core.notes import Notes
from ..scene.bindings import Binding
from .omissions import note_slots
from .staging import ExportStage
from .takes import plays, slot_name


class PackedActions:
    """Some actions on their way into a .kpk."""

    def __init__(self, chosen: list[Binding], notes: Notes) -> None:
        """Add the other slots of the chosen bindings' actions, and note those that fit nothing."""
        stage = ExportStage([obj for obj in bpy.data.objects if obj.users_scene])
        by_action: dict[Any, dict[str, Binding]] = defaultdict(dict)
        for binding in chosen:
            by_action[binding.action].setdefault(binding.slot, binding)
        for binding in (binding for take in stage.takes for binding in take.bindings):
            if binding.action in by_action and any(map(plays, binding.fcurves)):
                by_action[binding.action].setdefault(binding.slot, binding)
        self.bindings = [binding for slots in by_action.values() for binding in slots.values()]
        note_slots(self.bindings, set(), notes)

        self._suffixes: dict[Binding, str] = {}
        for slots in by_action.values():
            main = [binding for binding in slots.values() if binding.is_rig] or [*slots.values()]
            for slot, binding in slots.items():
                self._suffixes[binding] = "" if [binding] == main else f"|{slot_name(slot)}"
        self._skeletons = stage.resting_skeletons({binding.object for binding in self.bindings})

    def standalone(self, binding: Binding, clip: Clip) -> Clip:
        """Return a binding's clip as the file holds it, with no trace of the playhead."""
        name = clip.name + self._suffixes[binding]
        return replace(clip, name=name, skeleton=self._skeletons[binding.object])
