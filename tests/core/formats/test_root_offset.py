"""A BVH may keep the performer's starting place in an OFFSET, which its positions then replace."""

import json
import re

import pytest
from motions import walk

from kinepack.cli.main import main
from kinepack.core import write


def with_offset(text, offset, under_a_root):
    text = re.sub(r"OFFSET .*", f"OFFSET {offset}", text, count=1)
    if not under_a_root:
        return text
    head, motion = text.split("MOTION\n")
    channels = "Xposition Yposition Zposition Zrotation Xrotation Yrotation"
    head = head.replace("ROOT", f"ROOT Origin {{ OFFSET 0 0 0 CHANNELS 6 {channels}\nJOINT")
    lines = motion.splitlines()
    return "\n".join([head, "}\nMOTION", *lines[:2], *(f"0 0 0 0 0 0 {s}" for s in lines[2:]), ""])


@pytest.mark.parametrize("under_a_root", [False, True])
def test_size_feet_and_default_tolerance_do_not_depend_on_it(tmp_path, capsys, under_a_root):
    path, found = tmp_path / "a.bvh", []
    write(path, walk(90, fps=30))
    plain = path.read_text()
    for text in (plain, with_offset(plain, "3 -2 -9", under_a_root)):
        path.write_text(text)
        assert main(["quality", str(path), "--json"]) == 0
        figures = json.loads(capsys.readouterr().out.splitlines()[0])["clips"][0]
        command = ["compress", str(path), "-o", str(tmp_path / "a.kpk"), "--effort", "fast"]
        assert main([*command, "--json"]) == 0
        found.append(figures | json.loads(capsys.readouterr().out))
    assert found[0]["feet"] == found[1]["feet"] == ["LeftFoot", "RightFoot"]
    for name in ("size_m", "steps", "foot_slide_mm_s", "tolerance_mm"):
        assert found[1][name] == pytest.approx(found[0][name], rel=1e-3), name
