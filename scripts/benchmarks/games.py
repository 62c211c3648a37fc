"""Game export against gltf-transform and gltfpack, as three.js plays each."""

import tempfile
from pathlib import Path

import engine_check

from kinepack.addon.scene import files
from kinepack.core import Settings, read
from kinepack.core.display import as_text
from kinepack.core.gltf.method import compress_gltf
from kinepack.core.jobs import run as finish

from .common import CMU_SCALE, DATA, cmu_bvh, expect, peers, table


def run() -> None:
    if not engine_check.install():
        return print("Skipped the game export: it needs Node and npm.")
    rows: list[list[object]] = []
    totals = [0, 0, 0, 0]
    with tempfile.TemporaryDirectory() as folder:
        paths, result = sorted((DATA / "data" / "rigs").glob("*.gl*")), Path(folder, "result.glb")
        for name in dict.fromkeys(row["clip"] for row in peers()):
            files.open_capture(read(cmu_bvh(name), scale=CMU_SCALE))
            paths.append(Path(folder, name).with_suffix(".glb"))
            files.save(paths[-1])
        for path in paths:
            data, reports = finish(compress_gltf(path, Settings(tolerance="1mm", contacts=False)))
            result.write_bytes(data)
            found = engine_check.check(path, result, 1)
            sizes = [
                found["bytes_before"],
                *(found[p]["bytes"] for p in ("gltfpack", "resample")),
                found["bytes"],
            ]
            totals = [total + size for total, size in zip(totals, sizes, strict=True)]
            packed = f"{sizes[1]:,} ({as_text(found['gltfpack']['max_mm']) or 'not measured'})"
            cells = [
                f"{sizes[2] / sizes[3]:.1f}",
                f"{found['max_mm']:.3f}",
                f"{sum(r.seconds for r in reports):.0f}",
            ]
            rows.append([path.stem, sizes[0], packed, *sizes[2:], *cells])
            expect(found["max_mm"] <= 1, f"the bound on {path.name}")
            expect(
                set(found["errors"]) <= set(found["source_errors"]), f"the validator on {path.name}"
            )
            if found["errors"]:
                print(
                    f"{path.name}: the validator's errors on source and result: {found['errors']}"
                )
    rows.append(["Together", *totals, f"{totals[2] / totals[3]:.1f}", "", ""])
    header = [
        "",
        "Before",
        "gltfpack (error, mm)",
        "resample",
        "Kinepack",
        "Times smaller",
        "Error, mm",
        "Seconds",
    ]
    table("Animation bytes within 1 mm", header, rows)
    expect(totals[2] >= 2 * totals[3], "the size against resample")
