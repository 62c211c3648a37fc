"""Opens and saves whole files through Blender, for the command line.

Each function returns notes on what was not kept.
"""

import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import bpy

from ...core.errors import FileError
from ...core.exchange.markers import animation_markers
from ...core.files import check_readable, replacing
from ...core.formats.blend import check_whole
from ...core.formats.gltf.document import GLB_SUFFIXES, read_document
from ...core.formats.gltf_skeletons import glb_with_skeletons
from ...core.jobs import run
from ...core.motion.clip import Clip
from ...core.notes import Notes
from ...core.silence import silence
from ..scene.bindings import Binding
from . import bundled
from .baking import Baker
from .bundled import start_empty as start_empty
from .bvh_import import import_capture
from .fbx_export import export_fbx
from .gltf_export import export_gltf
from .importing import add_marker, import_clips
from .model_import import import_fbx, import_gltf
from .omissions import note_left_behind, note_slots
from .staging import ExportStage, scene_objects
from .takes import TAKE_NAME, TAKE_SPAN

_UNREADABLE = "Blender cannot read it; it is damaged, cut short or of another format"


def open_file(path: Path, own_rate: bool = False) -> list[str]:
    """A .blend, without its scripts, or whatever Blender's own importer makes of a model.

    With `own_rate`, a glTF file gets a frame rate that puts its keys on frames, as baking needs.
    """
    check_readable(path)
    start_empty()
    suffix = path.suffix.lower()
    newer = f", or was saved by a Blender newer than {bpy.app.version_string}"
    with bundled.blaming(path, _UNREADABLE + (newer if suffix == ".blend" else "")):
        if suffix == ".fbx":
            return import_fbx(path)
        if suffix == ".blend":
            bundled.call("wm.open_mainfile", path, use_scripts=False)
        elif suffix == ".bvh":
            bundled.call("import_anim.bvh", path)
        else:
            notes = _import_with_skeletons(path, own_rate)
            _add_gltf_markers(path)
            return notes
    return []


def _import_with_skeletons(path: Path, own_rate: bool) -> list[str]:
    """Import a glTF file so that joints become bones, even if they have no skin."""
    notes = Notes()
    data = None
    with suppress(FileError):  # Blender reads some files that the core does not, or else says why.
        data = glb_with_skeletons(path, notes)
    if data is None:
        return import_gltf(path, own_rate)
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, path.stem + ".glb")
        copy.write_bytes(data)
        return [*notes, *import_gltf(copy, own_rate)]


def _add_gltf_markers(path: Path) -> None:
    """Give the actions the markers of their animations, which Blender's importer skips."""
    render: Any = bpy.context.scene.render  # type: ignore[union-attr]
    with suppress(FileError):  # Blender reads some files that the core does not.
        animations = read_document(path).json.get("animations", ())
        markers = {each.get("name"): animation_markers(each) for each in animations}
        for action in bpy.data.actions:
            for name, second in markers.get(action.get(TAKE_NAME, action.name), ()):
                add_marker(action, name, second * render.fps / render.fps_base)


def open_capture(clip: Clip) -> list[str]:
    """A clip from a BVH."""
    notes = Notes()
    with bundled.blaming(Path(clip.name), "Blender cannot import it"):
        import_capture(clip, notes)
    return list(notes)


def open_clips(clips: list[Clip]) -> list[str]:
    """The clips' own warnings are not among the notes."""
    start_empty()
    notes = Notes()
    with silence():
        import_clips(clips, bpy.context, notes=notes)
    return [note for note in notes if not any(note in clip.warnings for clip in clips)]


def play_alone(binding: Binding, notes: Notes) -> None:
    """Have the open file play one slot of an action alone, as a capture of it must."""
    note_slots([binding], [], notes)
    ExportStage([binding.object]).leave_playing(binding)


def save_blend(path: Path) -> None:
    for action in bpy.data.actions:  # Once the user can rename or copy it, the marks would mislead.
        action.pop(TAKE_NAME, None)
        action.pop(TAKE_SPAN, None)
    with replacing(path) as temporary, bundled.blaming(path, "cannot be written"):
        try:
            bundled.call("wm.save_as_mainfile", temporary, copy=True, compress=True)
        finally:  # Blender has a temporary name of its own.
            temporary.with_name(temporary.name + "@").unlink(missing_ok=True)
        check_whole(temporary)


def save(path: Path) -> list[str]:
    """Write the open file as a .blend, or with its whole bake as an .fbx or a .glb."""
    suffix = path.suffix.lower()
    if suffix == ".fbx":
        return export_fbx(path)
    if suffix in GLB_SUFFIXES:
        baker = Baker(ExportStage(scene_objects()), Notes())
        with replacing(path) as temporary:
            run(export_gltf(temporary, path, baker))
        note_left_behind(baker.stage, baker.notes)
        return list(baker.notes)
    save_blend(path)
    return []
