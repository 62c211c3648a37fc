"""An FBX gets fewer keys, keeps the bound in every reader, and stays the file that it was."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation, Slerp
from synthetic_fbx import SyntheticFbx, arm, set_properties, waves
from ufbx_player import distance_mm, play

from kinepack.core import KinepackError, Settings
from kinepack.core.exchange.fbx import player
from kinepack.core.exchange.fbx.method import compress_fbx
from kinepack.core.formats.fbx.curves import CUBIC, STRAIGHT, USER
from kinepack.core.formats.fbx.new_takes import ANIMATION_KINDS
from kinepack.core.formats.fbx.nodes import ROTATION, SCALING, TRANSLATION
from kinepack.core.formats.fbx.scene import read_scene
from kinepack.core.jobs import run
from kinepack.core.notes import Notes

pytest.importorskip("ufbx")
FRAMES = np.arange(1.0, 41)
AUTOMATIC = 0x108  # The flags of the keys that Autodesk's SDK bakes.


class Reduced:
    def __init__(self, file, folder, only=None, **options):
        self.source, self.result = file.save(folder / "a.fbx"), folder / "b.fbx"
        if not {"keep", "poses"} & options.keys():
            options.setdefault("tolerance", "1mm")
        notes = Notes()
        settings = Settings(**{"effort": "fast"} | options)
        data, self.reports = run(compress_fbx(self.source, settings, only, notes))
        self.result.write_bytes(data)
        self.notes = "\n".join([*notes, *(n for report in self.reports for n in report.notes)])
        self.before, self.after = read_scene(self.source), read_scene(self.result)
        assert len(data) <= self.source.stat().st_size
        old = {s.source.id: len(s.keys) for take in self.before.takes for s in take.curves}
        assert all(len(s.keys) <= old[s.source.id] for t in self.after.takes for s in t.curves)

    def error_mm(self, take="Wave"):
        seconds = (FRAMES - 1) / 30
        return distance_mm(
            *(play(path, take, seconds, True) for path in (self.source, self.result))
        )

    def keys(self, node, name, take=0, scene=None):
        tracks = (scene or self.after).takes[take].tracks
        found = [track for track in tracks if track.address == (node.id, name)]
        return [stored.keys for track in found for stored in track.keyed]

    def is_unchanged(self, node, name, take=0):
        pairs = zip(
            self.keys(node, name, take), self.keys(node, name, take, self.before), strict=True
        )
        return all(np.array_equal(new.values, old.values) for new, old in pairs)


def all_but_curves(scene):
    def content(element):
        return element.name, bytes(element.stored), [content(c) for c in element.children]

    objects = scene.objects.by_id.values()
    return [content(each.element) for each in objects if each.kind != "AnimationCurve"]


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("interpolation", [None, "spline"])
def test_only_the_curves_change_and_the_bound_holds(tmp_path, binary, interpolation):
    file, (_, elbow, _, geometry, layer) = arm(binary=binary)
    smile = file.blend_shape(geometry, "Smile", {100: np.full((9, 3), 3.0)})
    file.animate(layer, smile, "DeformPercent", 50 + waves(8, 40, 30, 1))
    file.objects.add("Thing", "Other", "of another program").set_child("Data", "d", np.ones(3))
    done = Reduced(file, tmp_path, interpolation=interpolation)
    (report,) = done.reports
    assert 0.3 < done.error_mm() <= report.max_error_mm + 1e-3 <= 1.001
    assert all_but_curves(done.after) == all_but_curves(done.before)
    assert done.after.document.is_binary == binary
    assert report.keys_after < report.keys_before * (0.3 if interpolation else 0.7)
    assert len(done.keys(smile, "DeformPercent")[0]) < 30
    keys = done.keys(elbow, ROTATION)
    kind = CUBIC | USER if interpolation else STRAIGHT
    assert all((each.flags & kind == kind).all() for each in keys)
    assert interpolation or all(np.array_equal(each.ticks, keys[0].ticks) for each in keys)


def slerp_error_mm(done, node, lever):
    """Return how far a point on the node strays when a reader blends quaternions."""
    turns = []
    for scene in (done.before, done.after):
        keys = done.keys(node, ROTATION, scene=scene)
        own = Rotation.from_euler("xyz", np.transpose([each.values for each in keys]), degrees=True)
        turns.append(Slerp(scene.clock.frames(keys[0].ticks), own)(FRAMES).apply(lever))
    return 10 * np.linalg.norm(turns[0] - turns[1], axis=1).max()


def test_straight_keys_hold_where_euler_lines_and_quaternions_part(tmp_path, monkeypatch):
    def ramp():
        file = SyntheticFbx()
        root = file.node("root")
        file.node("tip", root, Lcl_Translation=(50, 0, 0))
        file.animate(file.take("Wave", 40), root, ROTATION, [FRAMES, 0 * FRAMES, 2 * FRAMES])
        return file, root

    file, root = ramp()
    done = Reduced(file, tmp_path)
    assert slerp_error_mm(done, root, (50, 0, 0)) <= 1
    # Without the keys that it adds on the lines, the player must still find the fault.
    monkeypatch.setattr(player, "DETOUR_SHARE", 1e9)
    plain = Reduced(ramp()[0], tmp_path)
    assert slerp_error_mm(plain, root, (50, 0, 0)) <= 1
    assert done.reports[0].keys_after < plain.reports[0].keys_after


def test_quick_cubic_motion_stays_curved_where_lines_would_miss_it(tmp_path):
    file, (*_, wrist, _, layer) = arm()
    root = file.node("root")
    file.node("tip", root, Lcl_Translation=(90, 0, 0))
    angles = waves(3, 40, 3) + np.outer([4, 5, 6], np.clip(FRAMES - 20, 0, 3))
    # Keys of another node make the times between these frames count in full.
    between = file.keys([0, 1, 0, 1], [20.3, 20.6, 22.3, 22.6])
    file.animate(layer, file.node("other"), TRANSLATION, [between] * 3)
    file.animate(layer, root, ROTATION, [file.keys(row, flags=AUTOMATIC) for row in angles])
    done = Reduced(file, tmp_path)
    kinds = done.keys(root, ROTATION)[0].flags
    assert (kinds & CUBIC).any() and (kinds & STRAIGHT).any() and len(kinds) < 40
    assert done.error_mm() <= 1 and not done.is_unchanged(wrist, ROTATION)


def test_the_axes_of_a_translation_do_not_get_times_of_their_own(tmp_path):
    file, (_, elbow, wrist, _, layer) = arm()
    sparse = file.keys([30, 33, 31, 35], [1, 12, 25, 40])
    file.animate(layer, elbow, TRANSLATION, [sparse, *waves(7, 40, 3, 2)])
    # Blender rounds its ticks down, and leaves out keys of single axes.
    axes = [file.keys(row) for row in waves(8, 40, 3)]
    axes = [replace(k, ticks=k.ticks - 1).only(2 + n != FRAMES % 7) for n, k in enumerate(axes)]
    file.animate(layer, wrist, TRANSLATION, axes)
    done = Reduced(file, tmp_path, tolerance="5mm")
    assert done.is_unchanged(elbow, TRANSLATION) and not done.is_unchanged(elbow, ROTATION)
    first, *others = done.keys(wrist, TRANSLATION)
    assert len(first) < 30 and all(np.array_equal(first.ticks, each.ticks) for each in others)


def test_steps_and_cycles_stay(tmp_path):
    file, (shoulder, *_, layer) = arm()
    lamp, wheel = file.node("lamp", shoulder), file.node("wheel", shoulder)
    file.animate(layer, lamp, TRANSLATION, [file.keys(9 * (FRAMES // 11), flags=2)] * 3)
    cycle = replace(file.keys(np.linspace(0, 30, 16)), extrapolations=((ord("A"), -1),) * 2)
    file.animate(layer, wheel, TRANSLATION, [cycle] * 3)
    done = Reduced(file, tmp_path, processes=2)
    assert done.error_mm() <= 1 and len(done.keys(wheel, TRANSLATION)[0]) < 8
    steps = done.after.clock.frames(done.keys(lamp, TRANSLATION)[0].ticks)
    assert {10, 11, 21, 22} <= set(steps) and len(steps) < 12  # A ramp would last just one frame.


@pytest.mark.parametrize("interpolation", ["linear", "spline"])
def test_segment_scale_compensate_and_pivots_keep_the_bound(tmp_path, interpolation):
    file, (shoulder, elbow, wrist, _, layer) = arm()
    set_properties(elbow, {"InheritType": 2})
    set_properties(wrist, {"PostRotation": (9, 20, 0), "RotationPivot": (3, 1, 0)})
    file.animate(layer, shoulder, SCALING, 1.2 + waves(5, 40, 0.2))
    done = Reduced(file, tmp_path, interpolation=interpolation)
    assert done.error_mm() <= 1 and not done.is_unchanged(shoulder, SCALING)


def test_a_camera_keeps_the_corners_of_its_view(tmp_path):
    file = SyntheticFbx()
    camera = file.node("camera", kind="Camera")
    file.animate(file.take("Wave", 40), camera, ROTATION, waves(0, 40, 2))
    done = Reduced(file, tmp_path, interpolation="spline")
    before, after = (scene.takes[0].pose(FRAMES)[:, 0, 0] for scene in (done.before, done.after))
    assert 0 < 10_000 * np.linalg.norm(after - before, axis=0).max() <= 1


def test_what_cannot_be_fitted_stays_and_is_named(tmp_path):
    file, (shoulder, elbow, wrist, _, layer) = arm()
    set_properties(wrist, {"RotationMaxX": 1, "RotationMax": (-5, 0, 0)})
    file.animate(layer, elbow, TRANSLATION, [file.keys([30, 35, 31], [1, 20, 40], AUTOMATIC)] * 3)
    file.animate(layer, elbow, SCALING, [file.keys(1 + FRAMES // 9 / 9, flags=0x102)] * 3)
    mixed = file.take("Mixed", 40)
    for each in (mixed, file.layer(mixed)):
        file.animate(each, shoulder, ROTATION, [FRAMES] * 3)
    done = Reduced(file, tmp_path)
    for words in ("limits", "curved ones", "next key's value", '"Mixed": it has layers'):
        assert words in done.notes
    for node, name in ((wrist, ROTATION), (elbow, TRANSLATION), (elbow, SCALING)):
        assert done.is_unchanged(node, name)
    assert done.is_unchanged(shoulder, ROTATION, take=1) and not done.is_unchanged(elbow, ROTATION)


def test_a_constant_curve_goes_only_if_no_take_moves_its_property(tmp_path):
    file, (shoulder, elbow, wrist, _, layer) = arm()
    noise = 1 + 1e-7 * np.random.default_rng(0).integers(-2, 3, (3, 40))
    other = file.take("Other", 40)
    for node in (elbow, wrist):
        file.animate(layer, node, SCALING, noise)
    file.animate(other, wrist, SCALING, 1 + waves(1, 40, 0.1))
    file.animate(layer, shoulder, SCALING, noise * 1.5)
    mirrored = file.node("mirrored", Lcl_Scaling=(-1, -1, -1))
    file.animate(layer, mirrored, SCALING, -noise)
    file.animate(other, elbow, ROTATION, waves(2, 40, 9))
    for curve in file.objects.of_kind("AnimationCurve")[-3:]:  # These now drive nothing.
        file.objects.remove([each for each, _ in file.objects.targets(curve)])
    done = Reduced(file, tmp_path)
    counts = [
        [len(keys) for keys in done.keys(node, SCALING)]
        for node in (shoulder, elbow, wrist, mirrored)
    ]
    assert counts == [[2] * 3, [], [2] * 3, [2] * 3]
    assert "nothing: 3 curves" in done.notes and "own value: 3 curves" in done.notes
    definitions = done.after.document.section("Definitions").all("ObjectType")
    stated = {entry.values[0].decode(): entry.value_of("Count") for entry in definitions}
    assert all(stated[k] == len(done.after.objects.of_kind(k)) for k in ANIMATION_KINDS)


def test_a_take_in_which_nothing_moves_keeps_its_length(tmp_path):
    file = SyntheticFbx()
    layer = file.take("Wave", 40)
    for name in "ab":
        file.animate(layer, file.node(name), ROTATION, np.zeros((3, 40)))
    take = Reduced(file, tmp_path).after.takes[0]
    assert take.span == (1, 40) and len(take.curves) == 3


def test_only_the_chosen_take_bones_and_frames_change(tmp_path):
    def reduced(**options):
        file, (shoulder, *_) = arm()
        file.animate(file.take("Other", 40), shoulder, ROTATION, [FRAMES] * 3)
        return Reduced(file, tmp_path, **options)

    shoulder, elbow, *_ = arm()[1]
    done = reduced(only="Armature|Wave|Layer0", only_bones=["shoulder"], keep_frames=[17])
    assert [report.name for report in done.reports] == ["Wave"]
    assert done.is_unchanged(shoulder, ROTATION, take=1) and done.is_unchanged(elbow, ROTATION)
    assert not done.is_unchanged(shoulder, TRANSLATION)
    assert 17 in done.after.clock.frames(done.keys(shoulder, TRANSLATION)[0].ticks)
    done = reduced(frame_range=(21, 40))
    before, after = (scene.takes[0].pose(FRAMES) for scene in (done.before, done.after))
    assert np.array_equal(before[..., :21], after[..., :21]) and (before != after).any()
    with pytest.raises(KinepackError, match=r'no action "Run" \(it has: Wave, Other\)'):
        reduced(only="Run")


@pytest.mark.parametrize(
    "options",
    [
        {"method": "wavelet"},
        {"method": "lowe", "keep": 0.2},
        {"keep": 0.2},
        {"handles": "auto"},
        {"poses": 6},
    ],
)
def test_other_methods_and_aims_report_the_error_of_the_file(tmp_path, options):
    done = Reduced(arm()[0], tmp_path, **options)
    assert 0 < done.error_mm() <= done.reports[0].max_error_mm + 1e-3


def test_a_file_that_would_grow_stays_as_it_was(tmp_path):
    file = SyntheticFbx()
    noise = np.tile(np.random.default_rng(0).integers(0, 9, (3, 20)), 8)  # It deflates well.
    file.animate(file.take("Wave", 160), file.node("a"), TRANSLATION, noise)
    done = Reduced(file, tmp_path, method="wavelet")
    assert done.result.read_bytes() == done.source.read_bytes() and "left as it was" in done.notes
