"""File > Import, and drag and drop."""

from pathlib import Path
from typing import Any, cast

import bpy
from bpy.props import BoolProperty, FloatProperty, StringProperty
from bpy_extras.io_utils import ImportHelper

from ...core.errors import KinepackError
from ...core.formats.amc import read_amc_job
from ...core.formats.captures import naming, read_codebook, read_stored
from ...core.jobs import Job, part
from ...core.kpk.decoding import decode_job
from ...core.kpk.layout import SHARED
from ...core.kpk.vq.scheme import named_codebook
from ...core.motion.clip import Clip
from ...core.notes import Notes
from ..transfer.importing import import_job
from .properties import path_properties
from .running import JobOperator, Run

_ONTO = {
    "onto_selected": BoolProperty(
        name="Onto Selected Armature",
        description="Match bones by name. Off, or with no armature selected, a new one is built",
        default=True,
    )
}


class _Import(JobOperator, ImportHelper):
    bl_options: Any = {"UNDO"}
    properties: Any

    def read(self, path: Path) -> Job[list[Clip]]:
        raise NotImplementedError

    def invoke(self, context: Any, event: Any) -> Any:
        if self.properties.is_property_set("filepath"):  # It was dropped on the window.
            return self.execute(context)
        return ImportHelper.invoke(self, context, event)

    def start(self, context: Any) -> tuple[Job[Any], list[Any]]:
        obj = context.object
        selected = (
            obj and obj.type == "ARMATURE" and obj.select_get() and self.properties.onto_selected
        )
        if Run.current:
            raise KinepackError("Kinepack is busy. Wait for it, or cancel with Esc")
        if selected and obj.mode == "EDIT":
            raise KinepackError("Leave Edit Mode first")
        return self._import(obj if selected else None), [obj] if selected else []

    def _import(self, onto: Any) -> Job[Notes]:
        clips = yield from part(self.read(Path(bpy.path.abspath(self.properties.filepath))), 0, 0.5)
        notes = Notes()
        yield from part(import_job(clips, bpy.context, onto, notes), 0.5, 1)
        return notes

    def finish(self, context: Any, notes: Notes) -> None:
        for note in notes:
            self.report({"WARNING"}, note)


class KINEPACK_OT_import_kpk(_Import, bpy.types.Operator):
    bl_idname = "kinepack.import_kpk"
    bl_label = "Import Kinepack"
    bl_description = "Load the clips of a .kpk file as actions"
    __annotations__ = {
        **path_properties(".kpk"),
        **_ONTO,
        "codebook": StringProperty(
            name="Shared Poses",
            description="The .kpb file (codebook), if one is needed. Empty takes the panel's",
        ),
    }

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        layout.prop(self.properties, "onto_selected")
        layout.prop(self.properties, "codebook")

    def read(self, path: Path) -> Job[list[Clip]]:
        clips, scene = read_stored(path), cast(Any, bpy.context.scene)
        named = self.properties.codebook or scene.kinepack.codebook
        needed = any(named_codebook(clip.layout.parts.get(SHARED, b"")) for clip in clips)
        codebook = (
            read_codebook(path.parent / bpy.path.abspath(named)) if named and needed else None
        )
        decoded: list[Clip] = []
        with naming(path):
            for stored in clips:
                yield len(decoded) / len(clips)
                decoded.append((yield from decode_job(stored, codebook=codebook)))
        return decoded


def _is_rate_auto(properties: Any) -> bool:
    return not properties.fps


def _set_rate_auto(properties: Any, is_auto: bool) -> None:
    properties.fps = 0 if is_auto else properties.fps or 120


class KINEPACK_OT_import_amc(_Import, bpy.types.Operator):
    bl_idname = "kinepack.import_amc"
    bl_label = "Import AMC"
    bl_description = "Load an Acclaim motion with its ASF skeleton"
    __annotations__ = {
        **path_properties(".amc"),
        **_ONTO,
        "asf": StringProperty(
            name="ASF", description="The skeleton. Empty finds the one beside the AMC"
        ),
        "fps": FloatProperty(
            name="Frame Rate", description="Zero takes the file's, or else 120", min=0
        ),
        "fps_auto": BoolProperty(
            name="Auto",
            description="Take the file's frame rate, or else 120",
            options={"HIDDEN", "SKIP_SAVE"},
            get=_is_rate_auto,
            set=_set_rate_auto,
        ),
    }

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        layout.prop(self.properties, "onto_selected")
        layout.prop(self.properties, "asf")
        row = layout.row(heading="Frame Rate")
        row.prop(self.properties, "fps_auto")
        if self.properties.fps:
            row.prop(self.properties, "fps", text="")

    def read(self, path: Path) -> Job[list[Clip]]:
        asf = path.parent / bpy.path.abspath(self.properties.asf) if self.properties.asf else None
        return [(yield from read_amc_job(path, asf, None, self.properties.fps or None))]


class _Drop:
    @classmethod
    def poll_drop(cls, context: Any) -> bool:
        return bool(
            context.area and context.area.type in ("VIEW_3D", "OUTLINER", "DOPESHEET_EDITOR")
        )


class KINEPACK_FH_kpk(_Drop, bpy.types.FileHandler):
    bl_label, bl_file_extensions, bl_import_operator = "Kinepack", ".kpk", "kinepack.import_kpk"


class KINEPACK_FH_amc(_Drop, bpy.types.FileHandler):
    bl_label, bl_file_extensions, bl_import_operator = "Acclaim", ".amc", "kinepack.import_amc"


def draw_import_menu(menu: Any, context: Any) -> None:
    menu.layout.operator("kinepack.import_kpk", text="Kinepack (.kpk)")
    menu.layout.operator("kinepack.import_amc", text="Acclaim (.asf/.amc)")
