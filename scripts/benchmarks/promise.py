"""Every action of every rig and capture, with each bounded method, before the outside judge."""

import tempfile
from pathlib import Path

from kinepack.addon.scene import files
from kinepack.addon.scene.bindings import all_takes
from kinepack.core import read
from kinepack.core.settings import Settings

from .common import DATA, judged, table
from .keys import compress_open_file

# These captures state no units. Each is brought to about life size.
SCALES = {"makehuman_walk.bvh": 0.1}
USUAL_SCALE = 0.01


def run() -> None:
    folder = DATA / "data"
    paths = [*sorted((folder / "rigs").rglob("*.*")), *sorted((folder / "other_bvh").glob("*.bvh"))]
    rows: list[list[object]] = []
    with tempfile.TemporaryDirectory() as temporary:
        imported, result = Path(temporary, "source.blend"), Path(temporary, "result.blend")
        for path in paths:
            if path.suffix == ".bvh":
                files.open_capture(read(path, scale=SCALES.get(path.name, USUAL_SCALE)))
            else:
                files.open_file(path)
            actions = [take.action.name for take in all_takes() if take.is_rig]
            if not actions:
                continue
            files.save_blend(imported)
            row: list[object] = [path.name, len(actions)]
            for method in ("keys", "wavelet", "vq"):
                files.open_file(imported)
                compress_open_file(path, Settings(method=method, tolerance="1mm"), result)
                figures = [judged(imported, result, 1, action=action) for action in actions]
                whole = max(max(f["max_mm"], f.get("skin_max_mm", 0)) for f in figures)
                row.append(f"{whole:.3f} ({max(f['between_mm'] for f in figures):.2f})")
            rows.append(row)
    title = "Largest error in mm at 1 mm, skin included (on half frames, where 2 is allowed)"
    table(title, ["File", "Actions", "`keys`", "`wavelet`", "`vq`"], rows)
