"""Registers the add-on with Blender, and takes all of it out again."""

import importlib
import pkgutil
from contextlib import ExitStack
from typing import Any

import bpy
from bpy.app.handlers import persistent
from bpy.props import PointerProperty

from . import ui
from .tasks import records, references
from .tasks.hooks import Hooks
from .ui import (
    contact_bars,
    export_operators,
    import_operators,
    live_preview,
    measuring,
    overlay,
    panels,
    playback,
    preferences,
    properties,
    refit,
    running,
    selected_keys,
    session,
)

_undo = ExitStack()


def _run_command(arguments: list[str]) -> int:
    from ..cli.main import main  # The one import against the grain: Blender is the caller here.

    return main(arguments)


def _ui_classes() -> list[type]:
    """The operators, lists, menus and file handlers that the modules of `ui` define."""
    classes = []
    for found in pkgutil.iter_modules(ui.__path__):
        module = importlib.import_module(f"{ui.__name__}.{found.name}")
        named = [cls for name, cls in vars(module).items() if name.startswith("KINEPACK_")]
        classes += [cls for cls in named if cls.__module__ == module.__name__]
    return classes


@persistent
def _file_opened(*_: Any) -> None:
    """Take up what the file holds. Other handlers are attached only once they are needed."""
    measuring.stop()
    live_preview.turn_off()
    references.add_missing_histories()
    playback.follow_frames_if_needed()


@persistent
def _data_added(*_: Any) -> None:
    playback.follow_frames_if_needed()


def _stop_work() -> None:
    running.cancel_all()
    measuring.stop()
    live_preview.turn_off()
    overlay.hide()
    contact_bars.hide()
    Hooks.detach_all()


def register() -> None:
    """Add Kinepack's properties, operators, panels, menus and command."""
    records.register()
    _undo.callback(records.unregister)
    groups = (properties.KinepackSettings, session.KinepackSession, preferences.KinepackPreferences)
    cls: Any
    for cls in (*groups, *_ui_classes()):
        bpy.utils.register_class(cls)
        _undo.callback(bpy.utils.unregister_class, cls)
    unsaved = (bpy.types.WindowManager, "kinepack", PointerProperty(type=session.KinepackSession))
    for holder, name, prop in (*properties.attached_properties(), unsaved):
        setattr(holder, name, prop)
        _undo.callback(delattr, holder, name)
    panels.register()
    _undo.callback(panels.unregister)
    _register_handlers()
    _register_menus()
    command = bpy.utils.register_cli_command("kinepack", _run_command)
    _undo.callback(bpy.utils.unregister_cli_command, command)


def _register_handlers() -> None:
    for name, handler in (("load_post", _file_opened), ("blend_import_post", _data_added)):
        handlers = getattr(bpy.app.handlers, name, [])  # Blender 4.2 lacks the second.
        handlers.append(handler)
        _undo.callback(handlers.remove, handler)
    _undo.callback(_stop_work)
    # A file may be open already, and Blender lets no add-on look at it while it registers.
    bpy.app.timers.register(_file_opened)
    _undo.callback(_cancel_first_look)


def _cancel_first_look() -> None:
    if bpy.app.timers.is_registered(_file_opened):
        bpy.app.timers.unregister(_file_opened)


def _register_menus() -> None:
    menu: Any
    for menu, draw in (
        (bpy.types.TOPBAR_MT_file_import, import_operators.draw_import_menu),
        (bpy.types.TOPBAR_MT_file_export, export_operators.draw_export_menu),
        (bpy.types.GRAPH_MT_key_density, selected_keys.draw_menu),
        (bpy.types.GRAPH_MT_key, selected_keys.draw_menu),
        (bpy.types.GRAPH_MT_key, refit.draw_menu),
        (bpy.types.DOPESHEET_MT_key, selected_keys.draw_menu),
        (bpy.types.DOPESHEET_MT_key, refit.draw_menu),
    ):
        menu.append(draw)
        _undo.callback(menu.remove, draw)


def unregister() -> None:
    """Take out all that `register` added, the last first."""
    _undo.close()
