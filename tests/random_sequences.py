"""Seeded sequences of what an animator does to a random scene, checked by Blender after each step.

The truth that a result is held to is its reference, played by Blender. That the reference is the
capture with the edits in it is checked curve by curve.
"""

import json
from contextlib import ExitStack, contextmanager, redirect_stdout
from io import StringIO

import bpy
import numpy as np
import random_scenes as parts
from random_scenes import FRAMES, RandomScene, play_vertices
from scenes import apart_mm, fcurves, override

from kinepack.addon.scene import compat
from kinepack.addon.scene.bindings import active_binding, all_bindings, owners, players
from kinepack.addon.scene.temporary import assigned
from kinepack.addon.tasks import records, references
from kinepack.addon.transfer import files
from kinepack.cli.main import main
from kinepack.core.jobs import run
from kinepack.core.kpk.container import read_file
from kinepack.core.pipeline.staying import OVER_NOTE

ROUNDING_MM = 0.01
ops = bpy.ops.kinepack


def odd_cycle(s):
    """A loop of no whole number of frames, which the scene plays three times."""
    for fcurve in fcurves(s.rig) if s.rig.animation_data.action else ():
        keys = fcurve.keyframe_points
        for key in keys:
            key.co.x = 1 + 0.8 * (key.co.x - 1)
        fcurve.update()
        if not fcurve.modifiers:
            fcurve.modifiers.new("CYCLES")
    s.scene.frame_end = 60


def late_frames(s):
    """Everything starts at timecode 01:00:00:00."""
    for action in bpy.data.actions:
        for slot, _ in compat.slots(action):
            for fcurve in compat.fcurves(action, slot):
                for key in fcurve.keyframe_points:
                    key.co_ui.x += 86400
    s.scene.frame_end += 86400
    s.scene.frame_start += 86400


def second_slot(s):
    """A prop whose curves are in the rig's action."""
    action = s.rig.animation_data.action
    if action and compat.HAS_SLOTS:
        prop = s.thing(moves=False)
        slot = action.slots.new("OBJECT", prop.name)
        action.layers[0].strips[0].channelbag(slot, ensure=True)
        compat.assign(prop.animation_data_create(), action, slot.identifier)
        parts.animate(prop, "location", 0, s.signal(0.2))


class Sequence:
    def __init__(self, seed, folder):
        self.folder, self.rng = folder, np.random.default_rng([seed, 1])
        scene = RandomScene(seed)
        chosen = [parts.PARTS[n] for n in self.rng.permutation(len(parts.PARTS))[: seed % 3]]
        chosen += [part for part in (odd_cycle, second_slot) if self.rng.random() < 0.15]
        timed = {parts.layer, parts.cross_fade, parts.retimed, parts.time_stretching}
        if self.rng.random() < 0.15 and not timed & set(chosen):
            chosen.append(late_frames)
        for part in chosen:
            part(scene)
        self.log = [part.__name__ for part in chosen]
        self.rig_name, self.edits, self.limit_mm = scene.rig.name, [], 0
        if self.rng.random() < 0.25:
            self.override()
        bpy.context.view_layer.objects.active = self.rig
        self.capture = play_vertices()

    @property
    def rig(self):
        return next(obj for obj in bpy.context.scene.objects if obj.name == self.rig_name)

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def override(self):
        """The scene becomes a library, and a new file overrides all of it."""
        self.log.append("override")
        scene, cast = bpy.context.scene, bpy.data.collections.new("Cast")
        for obj in scene.objects:
            cast.objects.link(obj)
        scene.collection.children.link(cast)
        timing = scene.frame_end, scene.frame_start, scene.render.frame_map_new, scene.render.fps
        bpy.ops.wm.save_as_mainfile(filepath=str(self.folder / "cast.blend"))
        files.start_empty()
        scene = bpy.context.scene
        scene.frame_end, scene.frame_start, scene.render.frame_map_new, scene.render.fps = timing
        with bpy.data.libraries.load(str(self.folder / "cast.blend"), link=True) as (_, linked):
            linked.collections = ["Cast"]
        override(linked.collections[0])
        self.reopen(check=False)

    def run(self, count):
        steps = [self.compress, self.add_pass, self.add_pass, self.edit, self.edit, self.edit]
        steps += [self.clean, self.apply, self.revert, self.undo, self.reopen, self.export]
        steps += [self.compress, self.refit]
        for _ in range(count):
            step = self.pick(steps) if records.all_results() else self.compress
            self.log.append(step.__name__)
            step()
            assert len(bpy.data.scenes) == 1, "a scratch scene is left"
            assert all(each.users for each in bpy.data.actions), "a scratch action is left"
            results = records.all_results()
            assert len({each.kinepack.original for each in results}) == len(results), "a pile"
            self.check_edits()

    @contextmanager
    def references_playing(self, results):
        with ExitStack() as scratch:
            stand_ins = run(references.exported_actions(scratch))[0]
            for owner in {o for obj in bpy.data.objects if not obj.library for o in owners(obj)}:
                for player in players(owner):
                    if player.action in results:
                        slot = compat.slot_of(player)
                        scratch.enter_context(assigned(player, stand_ins[player.action], slot))
            yield

    def check_bound(self, click):
        """Click, and check the results that the click has made."""
        old = {each.session_uid for each in bpy.data.actions}
        click()
        made = [each for each in records.all_results() if each.session_uid not in old]
        reports = [r for r in map(records.report_of, made) if "max_error_mm" in r]
        if not reports:
            return
        with self.references_playing(made):
            truth = play_vertices()
        error = apart_mm(truth, play_vertices())
        reported = max(report["max_error_mm"] for report in reports)
        notes = [note for report in reports for note in report["notes"]]
        assert error <= reported + ROUNDING_MM, f"{error} mm, but {reported} mm reported"
        assert not any("no compression held" in note for note in notes), notes
        if OVER_NOTE not in notes and all("tolerance_mm" in each for each in reports):
            assert reported <= self.limit_mm + ROUNDING_MM, f"{reported} mm at {self.limit_mm}"
        if self.capture is not None and len(made) == len(records.all_results()):
            error = apart_mm(self.capture, play_vertices())
            assert error <= reported + ROUNDING_MM, f"{error} mm from the capture"

    def compress(self, **options):
        millimetres = self.pick([1, 2, 5])
        method = "KEYS" if options else self.pick(["KEYS", "KEYS", "KEYS", "WAVELET", "VQ"])
        if method == "KEYS":
            options |= {"sync": self.pick(["CHANNEL", "BONE", "BONE", "POSE"])}
            options |= {"handles": self.pick(["ALIGNED", "ALIGNED", "AUTO", "FREE"])}
            options |= dict.fromkeys(("extremes", "whole_frames"), bool(self.rng.random() < 0.4))
        else:  # A baked action has the edits, but not as keys.
            self.edits = []
        if method != "VQ":
            options["effort"] = "FAST"
        self.limit_mm = max(self.limit_mm, millimetres)
        self.log.append(f"({method}, {millimetres} mm, {options})")
        options |= {"method": method, "tolerance": millimetres / 1000, "scope": "FILE"}
        self.check_bound(lambda: ops.compress_action(**options))

    def add_pass(self):
        if self.rng.random() < 0.5:
            first = bpy.context.scene.frame_start + int(self.rng.integers(FRAMES // 2))
            self.compress(use_frame_range=True, frame_start=first, frame_end=first + 10)
            return
        chosen = self.rng.integers(len(self.rig.pose.bones))
        for rig in (obj for obj in bpy.context.scene.objects if obj.pose):
            for number, bone in enumerate(rig.pose.bones):
                compat.select(bone, number == chosen)
        self.compress(only_selected=True)

    def edit(self):
        """Set a new key, or move one, on a curve of the rig's result."""
        binding = active_binding(self.rig)
        curves = [each for each in binding.fcurves if len(each.keyframe_points) > 2]
        if not binding.action.kinepack.original or not curves:
            return
        fcurve = self.pick(curves)
        keys = fcurve.keyframe_points
        frame = float(round(self.rng.uniform(keys[0].co.x + 1, keys[-1].co.x - 1)))
        key = keys.insert(frame, fcurve.evaluate(frame) + 0.1)
        key.type = "EXTREME"
        address = fcurve.data_path, fcurve.array_index
        self.edits = [each for each in self.edits if each[:2] != (address, frame)]
        self.edits.append((address, frame, key.co.y))
        fcurve.update()
        binding.action.update_tag()
        self.capture = None
        assert records.is_edited(binding.action)

    def check_edits(self):
        binding = active_binding(self.rig)
        for (path, index), frame, value in self.edits:
            keys = binding.fcurves.find(path, index=index).keyframe_points
            own = [(key.co.y, key.type) for key in keys if key.co.x == frame]
            assert own == [(value, "EXTREME")], f"the key of {path} on {frame} is now {own}"

    def refit(self):
        action = active_binding(self.rig).action
        if action.kinepack.original and records.PACKED not in action:
            self.check_bound(ops.refit)

    def clean(self):
        self.capture = None
        if records.PACKED in active_binding(self.rig).action:  # It is baked again.
            self.edits = []
        self.check_bound(lambda: ops.clean(glitches=False, feet=False, denoise=True))

    def apply(self):
        before = play_vertices()
        names = {records.original_of(each).name for each in records.all_results()}
        ops.apply(scope="FILE")
        assert names <= {each.name for each in bpy.data.actions if not each.library}
        assert apart_mm(before, play_vertices()) <= ROUNDING_MM
        self.check_edits()
        self.capture, self.edits, self.limit_mm = before, [], 0

    def revert(self):
        edited = [each.name for each in records.all_results() if records.has_edits(each)]
        assert edited or not self.edits
        ops.revert(scope="FILE")
        assert all(name in bpy.data.actions for name in edited), "an edited result is gone"
        if self.capture is not None:
            assert apart_mm(self.capture, play_vertices()) <= ROUNDING_MM
        bpy.data.batch_remove([bpy.data.actions[name, None] for name in edited])
        self.capture, self.edits, self.limit_mm = play_vertices(), [], 0

    def undo(self):
        before = play_vertices()
        for _ in range(2):
            bpy.ops.ed.undo_push()
        ops.compress_action("EXEC_DEFAULT", True, tolerance=0.02, effort="FAST")
        bpy.ops.ed.undo()
        assert apart_mm(before, play_vertices()) <= ROUNDING_MM

    def reopen(self, check=True):
        before, names = play_vertices(), {each.name for each in records.all_results()}
        edited = {each.name for each in records.all_results() if records.is_edited(each)}
        bpy.ops.wm.save_as_mainfile(filepath=str(self.folder / "shot.blend"))
        bpy.ops.wm.open_mainfile(filepath=str(self.folder / "shot.blend"))
        bpy.context.view_layer.objects.active = self.rig
        assert not check or apart_mm(before, play_vertices()) <= ROUNDING_MM, "it plays otherwise"
        assert {each.name for each in records.all_results()} == names
        assert {each.name for each in records.all_results() if records.is_edited(each)} == edited

    def export(self):
        """The command line writes the saved file in some format, with each action once."""
        suffix = self.pick([".blend", ".blend", ".kpk", ".glb", ".fbx", ".bvh", ".amc"])
        self.log.append(suffix)
        shot, output = self.folder / "shot.blend", self.folder / f"out{suffix}"
        bpy.ops.wm.save_as_mainfile(filepath=str(shot))
        with self.references_playing(records.all_results()):
            truth = play_vertices()
        count = len({records.original_of(each.action) for each in all_bindings()})
        reports = _command("compress", shot, "-o", output, "--tolerance", "2mm", "--effort", "fast")
        assert not any("Kinepack" in each["name"] for each in reports), reports
        assert max(each["max_error_mm"] for each in reports) <= 2 + ROUNDING_MM, reports
        if suffix == ".kpk":
            assert len(read_file(output.read_bytes())) == len(reports) >= count
        elif suffix == ".blend":
            bpy.ops.wm.open_mainfile(filepath=str(output))
            error = apart_mm(truth, play_vertices())
            assert error <= max(each["max_error_mm"] for each in reports) + ROUNDING_MM
            assert not records.all_results()
            self.check_edits()
        bpy.ops.wm.open_mainfile(filepath=str(shot))


def _command(*words):
    with redirect_stdout(StringIO()) as printed:
        assert main([*map(str, words), "--json", "--jobs", "1"]) == 0
    return [json.loads(line) for line in printed.getvalue().splitlines() if line.startswith("{")]


def check(seed, folder, steps=6):
    """Run one sequence. A failure says what was done."""
    sequence = Sequence(seed, folder)
    try:
        sequence.run(steps)
    except Exception as error:
        error.add_note(f"Sequence {seed}: {' '.join(sequence.log)}")
        raise
