"""Clean Up can be aimed and dosed, and a second one changes next to nothing."""

from dataclasses import replace
from pathlib import Path

import faults
import numpy as np
import pytest
from motions import errors_mm, walk

from kinepack.core import KinepackError, read
from kinepack.core.cleanup.denoising import denoised_property
from kinepack.core.cleanup.method import CleanupSteps, clean
from kinepack.core.jobs import run
from kinepack.core.measure.character import Character
from kinepack.core.motion.clip import Channel
from kinepack.core.motion.curve import Curve
from kinepack.core.motion.kinematics import forward
from kinepack.core.quality.limbs import ContactMark

NOISE = {"glitches": False, "feet": False, "denoise": True}


def cleaned(clip, capture=None, edits=None, **steps):
    return run(clean(clip, Character(), CleanupSteps(**steps), capture, edits))


def skating():
    clip = walk(90, 30)
    clip.values[2] *= 1.05
    return clip


def test_only_the_chosen_bones_and_frames_change():
    clip = faults.with_glitches(faults.jittered(skating(), 0.3), "LeftArm")[0]
    result = cleaned(clip, denoise=True, only_bones=["Left*"], frame_range=(20, 60))
    changed = result.clip.values != clip.values
    names = {clip.skeleton.names[node] for node in clip.nodes[changed.any(axis=1)]}
    assert {"LeftArm", "LeftLeg"} <= names and all(name.startswith("Left") for name in names)
    assert clip.times[changed.any(axis=0)][[0, -1]].tolist() == [20, 60]
    assert result.report.mended and all(20 <= each.frame <= 60 for each in result.report.mended)
    assert "outside the clip" in cleaned(clip, frame_range=(200, 300)).report.notes[0]
    with pytest.raises(KinepackError, match='no bone matches "Tail"'):
        cleaned(clip, only_bones=["Tail"])


def test_more_strength_takes_more_out_and_the_users_keys_stay():
    clip = faults.jittered(walk(60, 30), 0.3)
    moved = [faults.apart_mm(clip, cleaned(clip, strength=s, **NOISE).clip) for s in (0, 0.4, 1, 3)]
    assert moved[0] == 0 and np.all(np.diff(moved) > 0.1)
    changed = cleaned(clip, edits={4: np.array([[10.0, 20]])}, **NOISE).clip.values != clip.values
    assert not changed[4, 9:20].any() and changed[4, 20:].all()


def test_the_noise_figure_falls_at_30_fps():
    figures = cleaned(
        faults.jittered(walk(120, 30, noise_degrees=0), 0.03), **NOISE
    ).report.noise_mm
    assert figures["result"] < 0.4 * figures["source"]


def test_a_second_clean_up_changes_next_to_nothing():
    clip = read(Path(__file__).parents[3] / "examples" / "walk.bvh")
    once = cleaned(clip, denoise=True)
    assert once.report.change.max_mm > 10
    assert errors_mm(once.clip, cleaned(once.clip, denoise=True).clip).max() < 0.3


def test_only_the_step_that_slides_is_changed():
    held = cleaned(skating(), glitches=False).clip
    values = held.values.copy()
    values[0, 42:] += np.minimum(np.arange(48) * 0.004, 0.02)
    slipped = replace(held, values=values)
    result = cleaned(slipped, glitches=False)
    changed = held.times[(result.clip.values != values).any(axis=0)]
    assert changed.min() > 20 and changed.max() < 75
    slide = result.report.foot_slide_mm_s
    assert slide["result"] < 0.8 * slide["source"]


@pytest.mark.parametrize("strength", [1, 5])
def test_a_blink_still_closes_and_an_open_eye_rests(strength):
    true = np.clip(0.2 * np.sin(np.arange(240) / 20), 0, 1)
    true[30:35] = true[150:155] = [0.4, 0.8, 1, 0.7, 0.3]
    noisy = np.clip(true + (true > 0) * np.random.default_rng(0).normal(0, 0.03, 240), 0, 1)
    result = denoised_property(noisy, 30, strength)
    assert np.all(result[[32, 152]] >= noisy[[32, 152]] - 1e-9)
    assert result.min() == 0 and result.max() <= 1 and not result[70:120].any()
    assert np.std((result - true)[5:25]) < 0.6 * np.std((noisy - true)[5:25])


def test_a_captured_face_is_denoised_by_name_and_a_keyed_one_is_left():
    base, rng = walk(60, 30), np.random.default_rng(0)
    skeleton = replace(base.skeleton, is_object=np.arange(len(base.skeleton)) == 0)
    channels = tuple(
        Channel(0, f'key_blocks["{name}"].value', 0) for name in ("Jaw", "Lip", "Brow")
    )
    times = (base.times, base.times[::3], base.times)
    curves = tuple(Curve.linear(each, rng.uniform(0.4, 0.6, len(each))) for each in times)
    face = replace(base, skeleton=skeleton, channels=channels).with_curves(curves)
    result = cleaned(face, only_bones=["Jaw", "L*p"], **NOISE)
    assert result.changed_channels == {0} and "too few keys" in result.report.notes[0]


def test_a_foot_is_planted_and_freed_on_a_range():
    clip = skating()
    foot = clip.skeleton.names.index("LeftFoot")

    def travel(played, first, last):
        return np.ptp(
            forward(played, played.values).world[:, foot, 3, first - 1 : last], axis=1
        ).max()

    plant = ContactMark("LeftFoot", 38, 55, True)
    planted = cleaned(clip, glitches=False, marks=[plant], only_last_mark=True).clip
    assert travel(planted, 38, 55) < 0.3 * travel(clip, 38, 55)
    assert np.array_equal(planted.values[:, :28], clip.values[:, :28])

    free = ContactMark("LeftLeg", 30, 62, False)
    freed = cleaned(planted, clip, glitches=False, marks=[plant, free], only_last_mark=True).clip
    assert errors_mm(clip, freed).max() < 0.01
    later = cleaned(freed, glitches=False, marks=[plant, free]).clip
    assert later is not freed and travel(later, 38, 50) == pytest.approx(travel(clip, 38, 50))
    with pytest.raises(KinepackError, match='"Hips" moves no foot'):
        cleaned(clip, marks=[replace(plant, bone="Hips")], only_last_mark=True)
