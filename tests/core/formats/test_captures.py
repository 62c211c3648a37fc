import os
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from motions import ROOT, creature, errors_mm, walk

from kinepack.core import KinepackError, compress, decompress, read, write
from kinepack.core.motion.kinematics import forward

BVH = """HIERARCHY
ROOT Hips
{
  OFFSET 1.5 0 0
  CHANNELS 6 Yrotation Xrotation Zrotation Xposition Yposition Zposition
  JOINT Bras é
  {
    OFFSET 0 2.5 0
    CHANNELS 1 Zrotation
    End Site
    {
      OFFSET 1 0 0
    }
  }
}
MOTION
Frames: 2
Frame Time: 0.0333667
0 0 0 1.5 0 0 0
0 0 90 4.25 5 6 45.5
"""
ASF = """# synthetic
:units
  length 0.5
  angle deg
:root
  order TX TY TZ RZ RY RX
  axis XYZ
  orientation 0 0 0
:bonedata
  begin
    name arm
    direction 1 0 0
    length 2.5
    axis 0 90 0 XYZ
    dof rx ry
    limits (-10 170)
           (-5 5)
  end
  begin
    name hand
    direction 1 0 0
    length 1
    axis 0 0 0 XYZ
    dof rz
  end
:hierarchy
  begin
    root arm
    arm hand
  end
"""
AMC = """:FULLY-SPECIFIED
:DEGREES
5
root 0 0 0 0 0 0
arm 0 0
hand 0
6
root 1.5 0 0 0 0 0
arm 90 0
hand 10
"""
FORMS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "code page": lambda text: text.encode("cp1252"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "tabs and gaps": lambda text: text.replace(" ", "\t").replace("\n", " \n\n").encode(),
    "lower case": lambda text: text.lower().encode(),
    "comment": lambda text: f"# take 3\n{text}".encode(),
    "commas": lambda text: text.replace(".", ",").encode(),
    "exponents": lambda text: text.replace("2.5", "25E-1").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "braces": lambda text: re.sub(r"\s+{", " {", text).encode(),
}


@pytest.fixture
def load(tmp_path):
    def load(name, content, asf=ASF):
        for file, data in (("7.ASF", asf), (name, content)):
            (tmp_path / file).write_bytes(data if isinstance(data, bytes) else data.encode())
        return read(tmp_path / name)

    return load


def heads(clip):
    return forward(clip, clip.values).world[:, :, 3]


def test_a_bvh_means_what_it_says(load):
    clip = load("a.bvh", BVH)
    assert clip.skeleton.names == ("Hips", "Bras_é")
    assert np.allclose(heads(clip)[:, 1].T, [[1.5, 2.5, 0], [1.75, 5, 6]])
    assert clip.fps == pytest.approx(29.97)


def test_an_amc_means_what_it_says(load):
    clip = load("7_01.amc", AMC)
    assert np.allclose(heads(clip)[:, 2].T, [[2.5, 0, 0], [1.5, -2.5, 0]])
    assert (clip.times.tolist(), clip.fps, clip.metres_per_unit) == ([5, 6], 120, 0.0508)
    radians = load("7_01.amc", AMC.replace("DEGREES", "RADIANS").replace("90", str(np.pi / 2)))
    assert np.allclose(heads(radians), heads(clip))


@pytest.mark.parametrize("form", FORMS)
def test_files_as_people_save_them(load, form):
    assert np.array_equal(load("a.BVH", FORMS[form](BVH)).values, load("b.bvh", BVH).values)
    assert np.array_equal(
        heads(load("a.amc", FORMS[form](AMC), FORMS[form](ASF))), heads(load("b.amc", AMC))
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "a.bvh: the file is empty"),
        ("hello", "no HIERARCHY"),
        (BVH[:100], "cut short|expected a channel"),
        (BVH[:-8], "line 20: the file is cut short"),
        (BVH.replace("Frames: 2", "Frames: 9")[:-2], "line 20: .* ends in frame 2 of 9"),
        (BVH.replace("4.25", "four"), "line 20: expected a number, found 'four'"),
        (BVH.replace("4.25", "nan"), "line 20: expected a number"),
        (BVH.replace("4.25", "1_0"), "line 20: expected a number"),
        (BVH.replace("1.5 0 0 0\n", "1.5 0 0\n"), "line 19: a frame has 6 values, not 7"),
        (BVH.replace("0.0333667", "0"), "line 18: the frame time"),
        (BVH.replace("1 Zrot", "1 Wrot"), "line 9: expected a channel"),
        (BVH[: BVH.index("0 0 0 1.5")], "no frames"),
    ],
)
def test_a_bad_bvh_is_refused_by_line(load, text, cause):
    with pytest.raises(KinepackError, match=cause):
        load("a.bvh", text)


@pytest.mark.parametrize(
    ("amc", "asf", "cause"),
    [
        (AMC.replace("hand 10", "foot 10"), ASF, 'line 10: bone "foot" is not in 7.ASF'),
        (AMC.replace("arm 90 0", "arm 90"), ASF, 'line 9: bone "arm" has 1 values, but 2 dofs'),
        (AMC.replace("90", "x"), ASF, "line 9: expected a number"),
        (AMC.replace("\n6\n", "\n9\n"), ASF, "line 7: frame 9 follows frame 5"),
        (AMC.replace("hand 10\n", ""), ASF, "cut short"),
        (AMC, ASF.replace("arm hand", "hand hand"), "circle"),
        (AMC, ASF.replace("    arm hand\n", ""), 'bone "hand" is not in the hierarchy'),
        (AMC, ASF[:200], "no :hierarchy"),
    ],
)
def test_a_bad_amc_is_refused_by_line(load, amc, asf, cause):
    with pytest.raises(KinepackError, match=cause):
        load("a.amc", amc, asf)


def test_a_frame_count_that_disagrees_is_a_warning(load):
    assert (
        "says 9 frames but has 2"
        in load("a.bvh", BVH.replace("Frames: 2", "Frames: 9")).warnings[0]
    )


def test_a_bvh_keeps_its_hierarchy_and_timing_through_a_kpk(load, tmp_path):
    write(tmp_path / "b.bvh", decompress(compress(load("a.bvh", BVH), method="wavelet").data))
    text = (tmp_path / "b.bvh").read_text(encoding="utf-8")
    assert re.findall("CHANNELS.*|Frame.*", text) == re.findall("CHANNELS.*|Frame.*", BVH)
    assert np.array_equal(read(tmp_path / "b.bvh").skeleton.rest, load("a.bvh", BVH).skeleton.rest)


def test_an_amc_keeps_its_skeleton(load, tmp_path):
    clip = load("a.amc", AMC)
    write(tmp_path / "b.amc", clip)
    back = read(tmp_path / "b.amc")
    assert back.channels == clip.channels and errors_mm(clip, back).max() < 1e-4
    assert "(-10 170)" in (tmp_path / "b.asf").read_text()
    with pytest.raises(KinepackError, match="another skeleton"):
        write(tmp_path / "b.amc", walk(3))


@pytest.mark.parametrize("suffix", ["bvh", "amc"])
@pytest.mark.parametrize("seed", [0, 1, None])
def test_any_clip_can_be_written(tmp_path, suffix, seed):
    clip = walk(9) if seed is None else creature(seed, 9)
    write(tmp_path / f"a.{suffix}", clip)
    back = read(tmp_path / f"a.{suffix}")
    expected = (
        heads(clip)
        if seed is None
        else heads(clip)[[0, 2, 1]] * np.array([1, 1, -1])[:, None, None]
    )
    for node, name in list(enumerate(clip.skeleton.names))[1:]:
        assert np.allclose(
            heads(back)[:, back.skeleton.names.index(name)], expected[:, node], atol=1e-5
        )
    assert back.fps == pytest.approx(clip.fps)


@pytest.mark.parametrize("shuffled", ["joints", "channels", "axes"])
def test_a_bvh_is_right_whatever_order_the_clip_has(tmp_path, shuffled):
    clip = walk(3)
    shape, expected = clip.skeleton, heads(clip)
    if shuffled == "joints":  # Level by level, so each parent still comes before its children.
        order = np.concatenate(shape.levels)
        numbers = np.append(np.argsort(order), -1)
        names, modes = (tuple(own[n] for n in order) for own in (shape.names, shape.rotation_modes))
        parts = numbers[shape.parents[order]], shape.rest[order], shape.tails[order]
        channels = tuple(replace(c, node=int(numbers[c.node])) for c in clip.channels)
        clip = replace(
            clip, skeleton=shape.at_rest(names, *parts, modes, up="Y"), channels=channels
        )
    elif shuffled == "axes":
        order = np.lexsort(([c.index for c in clip.channels], clip.props, clip.nodes))
        channels = tuple(clip.channels[number] for number in order)
        clip = replace(clip, channels=channels, values=clip.values[order])
    else:
        clip = replace(clip, channels=clip.channels[::-1], values=clip.values[::-1])
    write(tmp_path / "a.bvh", clip)
    assert np.allclose(heads(read(tmp_path / "a.bvh")), expected, atol=1e-5)


def test_a_chain_of_a_thousand_joints(load):
    opening = "".join(f"JOINT j{n} {{ OFFSET 0 1 0 CHANNELS 1 Xrotation\n" for n in range(1000))
    text = f"HIERARCHY\n{opening.replace('JOINT', 'ROOT', 1)}{'} ' * 1000}\n"
    text += "MOTION\nFrames: 1\nFrame Time: 1\n"
    assert heads(load("a.bvh", text + "0 " * 1000))[1, -1, 0] == 1000


def test_the_example_is_what_its_script_makes():
    assert np.allclose(read(ROOT / "examples" / "walk.bvh").values, walk().values, atol=1e-6)


@pytest.mark.parametrize("take", ["02_02", "09_01", "05_02"])
def test_an_amc_agrees_with_the_bvh_of_the_same_take(shared, take):
    amc = read(shared / "data" / "cmu_amc" / take[:2] / f"{take}.amc")
    bvh = read(shared / "data" / "cmu_bvh" / f"{take}.bvh", scale=0.056444)
    bvh = replace(bvh, values=bvh.values[:, 1:])  # It starts with an added T-pose.

    def place(clip, name):
        return heads(clip)[:, clip.skeleton.names.index(name)] * clip.metres_per_unit

    assert np.abs(place(amc, "lfoot") - place(bvh, "LeftFoot")).max() < 0.0005
    # That conversion leaves out the length of the thorax, so the rest is compared from its top.
    for ours, theirs in (("rwrist", "RightHand"), ("head", "Head")):
        a, b = place(amc, ours) - place(amc, "lowerneck"), place(bvh, theirs) - place(bvh, "Neck")
        assert np.abs(a - b).max() < 0.0005


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
@pytest.mark.parametrize("past", ["joints", "frames", "size"])
def test_past_a_limit_the_refusal_comes_under_a_memory_cap(tmp_path, past):
    path, joint = tmp_path / "a.bvh", "a { OFFSET 0 1 0 CHANNELS 1 Xrotation\n"
    text = f"HIERARCHY\nROOT {joint}" + f"JOINT {joint}" * (50_000 * (past == "joints"))
    path.write_text(text + "}\nMOTION\nFrames: 3000000\nFrame Time: 1\n" + "0\n" * 3_000_000)
    if past == "size":
        os.truncate(path, 3 << 30)
    command = f"ulimit -v 1000000; exec {Path(sys.executable).with_name('kinepack')} info a.bvh"
    done = subprocess.run(command, shell=True, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and "the limit of" in done.stderr and done.stderr.count("\n") == 1
