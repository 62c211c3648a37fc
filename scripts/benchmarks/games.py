"""Game files: the download against gltfpack's, the error in real engines, and the time taken.

The players are in the data folder's tools/engines. Their npm packages are installed in a copy of
it: the folder that KINEPACK_ENGINES names, or else one among the temporary files.
"""

import ctypes.util
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import engine_check
import numpy as np

from kinepack.addon.transfer import files
from kinepack.core import Settings, read
from kinepack.core.exchange.gltf.method import compress_gltf
from kinepack.core.formats.gltf.document import Document, as_glb, read_document
from kinepack.core.jobs import run as finish

from .common import CMU_SCALE, DATA, cmu_bvh, over_the_bound, peers, table
from .timing import time_command

RIGS = DATA / "data" / "rigs"
PLAYERS = Path(os.environ.get("KINEPACK_ENGINES", Path(tempfile.gettempdir(), "kinepack-engines")))
CAPTURE_RATE, SLOWED_RATE = 120, 60  # gltfpack cannot keep more than 100 frames a second.
TIMED = (RIGS / "horse-animations.glb", RIGS / "RobotExpressive.glb", cmu_bvh("06_14.bvh"))


def prepare_players() -> bool:
    """Install the engines, and return whether that was possible."""
    if not engine_check.install():
        return False
    if not (PLAYERS / "node_modules").exists():
        shutil.copytree(DATA / "tools" / "engines", PLAYERS, dirs_exist_ok=True)
        PLAYERS.chmod(0o755)
        player_output(shutil.which("npm"), "install", "--ignore-scripts")
    return True


def run() -> None:
    if not prepare_players():
        return print("Skipped the game files: they need Node and npm.")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        rigs = [_rig(path, folder) for path in sorted(RIGS.glob("*.*"))]
        clips = [
            capture_as_glb(clip, folder) for clip in dict.fromkeys(row["clip"] for row in peers())
        ]
        downloads([*rigs, *clips])
        engines(rigs)
        times(folder)


def player_output(*command: object) -> str:
    words = list(map(str, command))
    return subprocess.run(words, cwd=PLAYERS, capture_output=True, text=True, check=True).stdout


def _rig(path: Path, folder: Path) -> Path:
    """As a .glb with one root, and a name of its own for each node.

    The players match the nodes of two files by their names or their order. Cameras and lights go,
    since PlayCanvas is set up without them.
    """
    result = folder / f"{path.stem}.glb"
    if path.suffix == ".fbx":
        files.open_file(path)
        files.save(result)
    document = read_document(result if result.exists() else path)
    nodes, scene, names = document.json["nodes"], document.json["scenes"][0], set[str]()
    if len(scene["nodes"]) > 1:
        nodes.append({"children": scene["nodes"]})
        scene["nodes"] = [len(nodes) - 1]
    for number, node in enumerate(nodes):
        if node.get("name", "") in {"", *names}:
            node["name"] = f"node{number}"
        names.add(node["name"])
        node.pop("camera", None)
        node.get("extensions", {}).pop("KHR_lights_punctual", None)
    result.write_bytes(as_glb(document))
    return result


def capture_as_glb(name: str, folder: Path) -> Path:
    """With all its frames, played more slowly."""
    path = folder / f"{Path(name).stem}.glb"
    files.open_capture(read(cmu_bvh(name), scale=CMU_SCALE))
    files.save(path)
    document = read_document(path)
    for index in {each["input"] for each in document.json["animations"][0]["samplers"]}:
        seconds = (np.rint(document.array(index) * CAPTURE_RATE) / SLOWED_RATE).astype("<f4")
        accessor = document.json["accessors"][index]
        accessor |= {"bufferView": len(document.views), "byteOffset": 0}
        accessor |= {"min": seconds[0].tolist(), "max": seconds[-1].tolist()}
        document.json["bufferViews"].append({})
        document.views.append(seconds.tobytes())
    path.write_bytes(as_glb(document))
    return path


def _compressed(path: Path, target: str) -> Path:
    settings = Settings(tolerance="1mm", contacts=False, target=target)
    result = path.with_suffix(f".{target}.glb")
    result.write_bytes(finish(compress_gltf(path, settings))[0])
    return result


def _without_morphs(document: Document) -> Document:
    animations = []
    for each in document.json["animations"]:
        kept = [channel for channel in each["channels"] if channel["target"]["path"] != "weights"]
        samplers = [each["samplers"][channel["sampler"]] for channel in kept]
        channels = [channel | {"sampler": number} for number, channel in enumerate(kept)]
        if kept:
            animations.append(each | {"channels": channels, "samplers": samplers})
    return replace(document, json=document.json | {"animations": animations})


def downloads(paths: list[Path]) -> None:
    rows, totals = list[list[object]](), np.zeros(4, int)
    for path in paths:
        document, bare = _without_morphs(read_document(path)), path.with_suffix(".bare.glb")
        if not document.json["animations"]:
            continue
        bare.write_bytes(as_glb(document))
        player_output("node", "download.mjs", "--bare", bare, bare)
        found = json.loads(player_output("node", "download.mjs", bare, _compressed(bare, "web"), 1))
        ours, peer = found["result"], found["gltfpack"]
        cells: list[object] = ["over 1 mm", "", ours["bytes"], ours["gzip"], ""]
        if peer:
            sizes = [peer["bytes"], peer["gzip"], ours["bytes"], ours["gzip"]]
            totals, cells = totals + sizes, [*sizes, f"{peer['gzip'] / ours['gzip']:.2f}"]
        rows.append([path.stem, bare.stat().st_size, *cells, f"{ours['max_mm']:.2f}"])
        if ours["max_mm"] > 1:
            over_the_bound.append(f"{path.name} for the web: {ours}")
    rows.append(["Where both hold", "", *totals.tolist(), f"{totals[1] / totals[3]:.2f}", ""])
    header = ["", "Source", "gltfpack", "After gzip", "Kinepack", "After gzip"]
    table("Bytes within 1 mm, without meshes", [*header, "Times smaller", "Error, mm"], rows)


def _players() -> dict[str, list[Any]]:
    players: dict[str, list[Any]] = {
        "Babylon.js": ["node", "play_web.mjs", "babylon"],
        "PlayCanvas": ["node", "play_web.mjs", "playcanvas"],
        "Filament": ["node", "play_filament.cjs"],
        "raylib": [sys.executable, "play_raylib.py"],
    }
    if library := ctypes.util.find_library("assimp"):
        players["assimp"] = [sys.executable, "play_assimp.py", library]
    return players


def _largest_error(*command: object) -> str:
    """A player prints a list with each clip's error."""
    try:
        output = player_output(*command)
    except subprocess.CalledProcessError:
        return "player fails"
    errors = json.loads(re.findall(r"\[[\d., ]+\]", output)[0])
    return f"{max(errors):.2f}"


def engines(paths: list[Path]) -> None:
    rows, players = [], _players()
    for path in paths:
        results = [_compressed(path, target) for target in ("web", "compatible")]
        checks = engine_check.check_all(path, results)
        over_the_bound.extend(f"{path.name}: {each}" for each in checks if each["max_mm"] > 1)
        errors = [f"{each['max_mm']:.2f}" for each in checks]
        has_joints = "skins" in read_document(path).json  # The other players see only those.
        for player in players.values():
            errors.append(_largest_error(*player, path, results[1]) if has_joints else "")
        findings = ", ".join(code for each in checks for code in each["new_findings"])
        sizes = [each.stat().st_size for each in (path, *results)]
        rows.append([path.stem, *sizes, *errors, findings or "none"])
    header = ["", "Source", "Web", "Compatible", "three.js, web", "three.js", *players]
    table("Whole files in bytes, and their errors in mm", [*header, "New findings"], rows)


def times(folder: Path) -> None:
    rows = []
    for path in TIMED:
        command = ["compress", path, "--tolerance", "1mm", "--no-contacts"]
        command += ["--scale", CMU_SCALE] if path.suffix == ".bvh" else []
        outputs: list[list[object]] = [[folder / "timed.blend"]]
        outputs += [[folder / "timed.glb", "--target", each] for each in ("compatible", "web")]
        seconds = [time_command(*command, "-o", *output).cpu_seconds for output in outputs]
        rows.append([path.stem, *(f"{each:.1f}" for each in seconds)])
    table("CPU seconds of the whole command", ["", ".blend", "Compatible", "Web"], rows)
