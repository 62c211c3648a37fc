"""Describes a clip of a .kpk file without decoding it."""

from pathlib import Path
from typing import Any

from ..core.kpk.container import StoredClip
from ..core.kpk.layout import CONTACTS, SHARED
from ..core.kpk.vq.scheme import named_codebook
from ..core.methods import METHODS


def stored_figures(stored: StoredClip, path: Path) -> dict[str, Any]:
    names, layout = stored.names, stored.layout
    method = next((m.name for m in METHODS.values() if m.number == layout.method), "unknown")
    codebook = named_codebook(layout.parts.get(SHARED, b""))
    return {
        "name": names.name,
        "method": method,
        "frames": round(layout.times[-1]) - round(layout.times[0]) + 1,
        "first_frame": round(layout.times[0]),
        "fps": layout.fps,
        "bones": int((~names.skeleton.is_object).sum()),
        "channels": len(names.channels),
        "metres_per_unit": layout.metres_per_unit,
        **({"tolerance_mm": float(f"{layout.tolerance_mm:.7g}")} if layout.tolerance_mm else {}),
        "max_error_mm": layout.max_error_mm,
        "mean_error_mm": layout.mean_error_mm,
        **({"codebook": codebook.hex()} if codebook else {}),
        **({"foot_cleanup": True} if CONTACTS in layout.parts else {}),
        **({"point_clouds": len(stored.clouds) - 1} if stored.clouds else {}),
        "blocks": len(layout.blocks),
        "file_bytes": path.stat().st_size,
        "motion_bytes": stored.motion_bytes,
        "ratio": stored.raw_bytes / stored.motion_bytes,
    }
