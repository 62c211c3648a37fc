"""Actions of every rig and capture, with each bounded method, before the outside judge."""

import tempfile
from pathlib import Path

from kinepack.addon.scene.bindings import all_bindings
from kinepack.addon.tasks import headless
from kinepack.addon.transfer import files
from kinepack.core import Settings, jobs, read

from .common import DATA, judged, table

# These captures state no units. Each is brought to about life size.
SCALES = {"makehuman_walk.bvh": 0.1}
USUAL_SCALE = 0.01
MOST_ACTIONS = 3  # Of one file, spread evenly over its list. The judge opens it anew for each.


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
            names = [binding.action.name for binding in all_bindings() if binding.is_rig]
            if not names:
                continue
            chosen = names[:: -(-len(names) // MOST_ACTIONS)]
            files.save_blend(imported)
            row: list[object] = [path.name, len(chosen)]
            for method in ("keys", "wavelet", "vq"):
                _compress(imported, chosen, method, result)
                figures = [judged(imported, result, 1, action=name) for name in chosen]
                whole = max(max(f["max_mm"], f.get("skin_max_mm", 0)) for f in figures)
                row.append(f"{whole:.3f} ({max(f['between_mm'] for f in figures):.2f})")
            rows.append(row)
    title = "Largest error in mm at 1 mm, skin included (on half frames, where 2 is allowed)"
    table(title, ["File", "Actions", "`keys`", "`wavelet`", "`vq`"], rows)


def _compress(source: Path, actions: list[str], method: str, result: Path) -> None:
    files.open_file(source)
    bindings = [binding for binding in all_bindings() if binding.action.name in actions]
    job = headless.compress_open_file(bindings, Settings(method=method, tolerance="1mm"))
    headless.replace_originals(jobs.run(job))
    files.save_blend(result)
