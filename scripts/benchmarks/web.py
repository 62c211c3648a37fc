"""A .kpk in the browser: its download, its error and memory in three.js, and the player."""

import gzip
import json
import re
import shutil
import tempfile
import time
from pathlib import Path

import web_tools
from environments import ROOT

from kinepack.core import Settings, compress, read
from kinepack.core.exchange.gltf.method import compress_gltf
from kinepack.core.exchange.web.packing import pack_gltf
from kinepack.core.formats.gltf.document import as_glb, read_document
from kinepack.core.jobs import run as finish
from kinepack.core.kpk.container import read_file
from kinepack.core.kpk.decoding import decode
from kinepack.core.methods import file_of
from kinepack.core.notes import Notes

from .common import CMU_SCALE, cmu_bvh, over_the_bound, peers, table
from .games import PLAYERS, RIGS, capture_as_glb, player_output, prepare_players

TIMED_CAPTURE = "05_02.bvh"
TIMED_METHODS = {
    "wavelet": Settings(method="wavelet", tolerance="1mm"),
    "keys": Settings(method="keys", tolerance="1mm"),
    "wavelet-perceptual": Settings(method="wavelet-perceptual", ratio=20, foot_cleanup=False),
    "the same, with contacts": Settings(method="wavelet-perceptual", ratio=30),
}
BLENDED_RIG = RIGS / "KayKit_Knight.glb"
UPPER_BODY = "spine"


def run() -> None:
    if not (prepare_players() and web_tools.install()):
        return print("Skipped the browser: it needs Node and npm.")
    shutil.copytree(ROOT / "web", PLAYERS / "node_modules" / "kinepack", dirs_exist_ok=True)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        player_sizes()
        downloads(folder)
        packed = rigs(folder)
        decoding_times(folder, packed)
        blends(folder)


def player_sizes() -> None:
    modules = {
        "`readKpk`": 'export { readKpk } from "kinepack"',
        "All of `kinepack`": 'export * from "kinepack"',
        "`KpkLoader`": 'export * from "kinepack/three"',
    }
    rows = [[name, web_tools.download_size(text)] for name, text in modules.items()]
    table("The player, minified and gzipped", ["", "Bytes"], rows)


def _packed(source: Path, contacts: bool) -> Path:
    settings = Settings(method="wavelet", tolerance="1mm", contacts=contacts)
    result = source.with_suffix(".kpk")
    result.write_bytes(finish(pack_gltf(source, settings, None, Notes()))[0])
    return result


def _played(source: Path, result: Path) -> dict:
    (found,) = web_tools.play((source, result))
    if found["max_mm"] > 1 or found["warnings"]:
        over_the_bound.append(f"{result.name} in three.js: {found['max_mm']} {found['warnings']}")
    return found


def downloads(folder: Path) -> None:
    rows: list[list[object]] = []
    peer_total = 0
    total = 0
    for name in dict.fromkeys(row["clip"] for row in peers()):
        source = capture_as_glb(name, folder)
        player_output("node", "download.mjs", "--bare", source, source)
        peer = json.loads(player_output("node", "download.mjs", source, source, 1))["gltfpack"]
        result = _packed(source, contacts=False)
        size = len(gzip.compress(result.read_bytes()))
        error = _played(source, result)["max_mm"]
        ratio = f"{peer['gzip'] / size:.2f}"
        rows.append([source.stem, peer["mode"], peer["gzip"], size, ratio, f"{error:.2f}"])
        peer_total += peer["gzip"]
        total += size
    rows.append(["All", "", peer_total, total, f"{peer_total / total:.2f}", ""])
    header = ["", "gltfpack's best", "Its bytes", ".kpk", "Times smaller", "Error, mm"]
    table("Captures within 1 mm, after gzip", header, rows)


def rigs(folder: Path) -> list[Path]:
    rows = []
    results = []
    for path in sorted(RIGS.glob("*.gl*")):
        source = folder / f"{path.stem}.glb"
        source.write_bytes(as_glb(read_document(path)))
        result = _packed(source, contacts=True)
        found = _played(source, result)
        judged = json.loads(player_output("node", "play_kpk.mjs", source, result))
        if judged["max_mm"] > 1 or judged["missing"]:
            over_the_bound.append(f"{result.name} in three.js: {judged}")
        sizes = [result.stat().st_size, found["bytes_before"], found["bytes"]]
        errors = [f"{each['max_mm']:.2f}" for each in (judged, found)]
        rows.append([path.stem, judged["clips"], *sizes, *errors])
        results.append(result)
    header = ["", "Clips", ".kpk", "Memory, source", "Memory, .kpk", "Bones, mm", "All, mm"]
    table("Game characters at 1 mm", header, rows)
    return results


def decoding_times(folder: Path, packed: list[Path]) -> None:
    files = {path.stem: path for path in packed}
    clip = read(cmu_bvh(TIMED_CAPTURE), scale=CMU_SCALE)
    for name, settings in TIMED_METHODS.items():
        path = folder / f"{name}.kpk"
        path.write_bytes(file_of([compress(clip, settings)]))
        files[f"{clip.name}, {name}"] = path
    rows = []
    for name, path in files.items():
        in_node = web_tools.run_node(ROOT / "scripts" / "web" / "timing.js", path)
        in_python = min(_python_ms(path.read_bytes()) for _ in range(12))
        rows.append([name, *(f"{ms:.1f}" for ms in (in_python, in_node["best"], in_node["first"]))])
    table("CPU milliseconds to decode", ["", "Python", "Node", "Node, first run"], rows)


def _python_ms(data: bytes) -> float:
    start = time.process_time()
    for stored in read_file(data):
        decode(stored)
    return 1000 * (time.process_time() - start)


def blends(folder: Path) -> None:
    rows = []
    for tolerance in ("1mm", "0.3mm"):
        settings = Settings(tolerance=tolerance, contacts=False, target="web")
        data, reports = finish(compress_gltf(BLENDED_RIG, settings))
        result = folder / "blended.glb"
        result.write_bytes(data)
        output = player_output("node", "play_blends.mjs", BLENDED_RIG, result, UPPER_BODY)
        size = sum(report.motion_bytes or 0 for report in reports)
        rows.append([tolerance, size, *re.findall(r"max (\S+)", output)])
    header = ["Tolerance", "Bytes of keys", "Alone", "Crossfaded", "Masked", "Additive", "Cut"]
    table(
        f"The largest error in mm when three.js combines clips of {BLENDED_RIG.stem}", header, rows
    )
