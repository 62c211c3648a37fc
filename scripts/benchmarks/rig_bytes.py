"""`wavelet` on game characters, and what a skeleton from Blender takes."""

import tempfile
from pathlib import Path
from typing import Any

import bpy

from kinepack.addon.transfer import files
from kinepack.core.kpk.container import payloads_of, read_file
from kinepack.core.silence import silence

from .common import CMU_SCALE, DATA, cmu_bvh, judged, table
from .rigs import RIGS
from .timing import time_command

PACK = ("--method", "wavelet", "--tolerance", "1mm")
IMPORTED = "06_14.bvh"


def bytes_a_bone(packed: Path) -> str:
    """The header of a file of only the clip with the most bones: skeleton, names and channels."""
    stored = max(read_file(packed.read_bytes()), key=lambda each: len(each.names.skeleton))
    return f"{len(payloads_of([stored])[0]) / len(stored.names.skeleton):.1f}"


def characters(folder: Path) -> None:
    rows: list[list[object]] = []
    packed = folder / "packed.kpk"
    for name in RIGS:
        source = DATA / "data" / "rigs" / name
        reports = time_command("compress", source, "-o", packed, *PACK).reports
        worst = max(report["max_error_mm"] for report in reports)
        size = packed.stat().st_size
        rows.append([name, len(reports), size, bytes_a_bone(packed), f"{worst:.3f}"])
    header = ["File", "Clips", "Bytes", "Skeleton, bytes a bone", "Largest error reported, mm"]
    table("Whole files within 1 mm", header, rows)


def imported_capture(folder: Path) -> None:
    rows = []
    source, packed, back = folder / "source.blend", folder / "packed.kpk", folder / "back.blend"
    for mode in ("NATIVE", "QUATERNION"):
        with silence():
            bpy.ops.wm.read_factory_settings(use_empty=True)
            importer: Any = bpy.ops.import_anim.bvh
            path = str(cmu_bvh(IMPORTED))
            importer(filepath=path, global_scale=CMU_SCALE, rotate_mode=mode, update_scene_fps=True)
        files.save_blend(source)
        time_command("compress", source, "-o", packed, *PACK)
        time_command("decompress", packed, "-o", back)
        worst = judged(source, back, 1)["max_mm"]
        name = "Euler angles" if mode == "NATIVE" else "Quaternions"
        rows.append([name, packed.stat().st_size, bytes_a_bone(packed), f"{worst:.3f}"])
    header = ["Imported as", "Bytes", "Skeleton, bytes a bone", "Largest error, mm"]
    table(f"{IMPORTED} through Blender's importer, within 1 mm", header, rows)


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        imported_capture(Path(folder))
        characters(Path(folder))
