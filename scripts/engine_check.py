"""Outside judges of a .glb: the Khronos validator, three.js and meshoptimizer, and raylib."""

import base64
import json
import shutil
import subprocess
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).resolve().parent / "engine"


def install() -> bool:
    """Whether Node and the packages are there now."""
    npm = shutil.which("npm")
    names = json.loads((FOLDER / "package.json").read_text(encoding="utf-8"))["dependencies"]
    if npm and not all((FOLDER / "node_modules" / name).exists() for name in names):
        command = [npm, "install", "--silent", "--no-package-lock", "--ignore-scripts"]
        subprocess.run(command, cwd=FOLDER, check=True)
    return bool(npm)


def _node(script: str, *arguments: object, text: str = "") -> list[str]:
    command = ["node", str(FOLDER / script), *map(str, arguments)]
    done = subprocess.run(command, input=text, stdout=subprocess.PIPE, encoding="utf-8", check=True)
    return done.stdout.splitlines()


def check_all(source: Path, results: list[Path]) -> list[dict[str, Any]]:
    """For each result: the validator's findings, and the error as three.js plays it."""
    return [json.loads(line) for line in _node("check.js", source, *results)]


def check(source: Path, result: Path) -> dict[str, Any]:
    return check_all(source, [result])[0]


def gltfpack(source: Path, result: Path, *options: object) -> None:
    _node("node_modules/gltfpack/cli.js", "-i", source, "-o", result, *options)


def meshoptimizer(requests: list[dict[str, Any]]) -> list[bytes]:
    """Has the reference codec decode or encode each request's `data`, as `meshopt.js` says."""
    plain = [each | {"data": base64.b64encode(each["data"]).decode()} for each in requests]
    answers = json.loads(_node("meshopt.js", text=json.dumps(plain))[0])
    return [base64.b64decode(answer) for answer in answers]


def raylib_joints(path: Path) -> list[Any]:
    """For each clip (frames, joints, 3): where raylib's loader puts the joints."""
    # `scripts/test` imports this module on a Python that has no packages.
    import numpy as np
    import raylib  # type: ignore[import-not-found,unused-ignore]

    raylib.SetTraceLogLevel(raylib.LOG_ERROR)
    count = raylib.ffi.new("int *")
    clips = raylib.LoadModelAnimations(str(path).encode(), count)
    places = []
    for clip in (clips[number] for number in range(count[0])):
        poses = (clip.keyframePoses[frame] for frame in range(clip.keyframeCount))
        joints = [pose[bone].translation for pose in poses for bone in range(clip.boneCount)]
        rows = np.array([(joint.x, joint.y, joint.z) for joint in joints])
        places.append(rows.reshape(clip.keyframeCount, clip.boneCount, 3))
    raylib.UnloadModelAnimations(clips, count[0])
    return places
