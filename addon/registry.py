"""Registers the add-on with Blender, and takes all of it out again."""

from contextlib import ExitStack
from typing import Any

import bpy
from bpy.props import PointerProperty

from .tasks import records, references, watching
from .ui import (
    file_operators,
    key_poses,
    live_preview,
    operators,
    overlay,
    panels,
    playback,
    preferences,
    properties,
    quality,
    result_layout,
    result_operators,
    running,
    selected_keys,
    session,
    tracking,
)

_undo = ExitStack()


def _run_command(arguments: list[str]) -> int:
    from ..cli.main import main  # The one import against the grain: Blender is the caller here.

    return main(arguments)


def register() -> None:
    records.register()
    _undo.callback(records.unregister)
    classes: list[Any] = [
        properties.KinepackSettings,
        session.KinepackSession,
        preferences.KinepackPreferences,
    ]
    modules = [operators, result_operators, result_layout, file_operators, selected_keys]
    for module in (*modules, key_poses, quality, tracking, playback):
        classes += [cls for name, cls in vars(module).items() if name.startswith("KINEPACK_")]
    for cls in (*classes, *panels.make_panels()):
        bpy.utils.register_class(cls)
        _undo.callback(bpy.utils.unregister_class, cls)
    unsaved = (bpy.types.WindowManager, "kinepack", PointerProperty(type=session.KinepackSession))
    for holder, name, prop in (*properties.attached_properties(), unsaved):
        if not hasattr(holder, name):
            setattr(holder, name, prop)
            _undo.callback(delattr, holder, name)

    hooks: list[tuple[Any, Any]] = [
        (handlers, running.cancel_current) for handlers in running.HANDLERS
    ]
    hooks += [(handlers, watching.forget_all) for handlers in watching.HANDLERS]
    hooks += [
        *live_preview.HOOKS,
        (bpy.app.handlers.depsgraph_update_post, watching.note_changes),
        (bpy.app.handlers.load_post, references.add_missing_histories),
        (bpy.app.handlers.load_pre, overlay.hide),
        (bpy.app.handlers.frame_change_pre, playback.follow_frame),
    ]
    for handlers, hook in hooks:
        handlers.append(hook)
        _undo.callback(handlers.remove, hook)
        _undo.callback(hook)

    menu: Any
    for menu, draw in (
        (bpy.types.TOPBAR_MT_file_import, file_operators.draw_import_menu),
        (bpy.types.TOPBAR_MT_file_export, file_operators.draw_export_menu),
        (bpy.types.GRAPH_MT_key_density, selected_keys.draw_menu),
        (bpy.types.GRAPH_MT_key, selected_keys.draw_menu),
        (bpy.types.DOPESHEET_MT_key, selected_keys.draw_menu),
    ):
        menu.append(draw)
        _undo.callback(menu.remove, draw)

    command = bpy.utils.register_cli_command("kinepack", _run_command)
    _undo.callback(bpy.utils.unregister_cli_command, command)


def unregister() -> None:
    _undo.close()
