"""Draws panels without a window, on Blender's real data.

Blender gives out a layout only in a window. This one records what is drawn, and checks each call
against Blender's own description of layouts, properties and operators.
"""

from types import SimpleNamespace

import bpy

from kinepack.addon.ui import panels

LAYOUT = bpy.types.UILayout.bl_rna
CONTAINERS = {"row", "column", "box", "split", "grid_flow", "column_flow"}


class Button:
    def __init__(self, rna):
        vars(self)["rna"] = rna

    def __setattr__(self, name, value):
        assert name in self.rna.properties, f"{self.rna.identifier} has no {name}"


class Layout:
    def __init__(self, drawn):
        vars(self)["drawn"] = drawn

    def __setattr__(self, name, value):
        assert name in LAYOUT.properties, name

    def __getattr__(self, name):
        parameters = LAYOUT.functions[name].parameters

        def call(*arguments, **options):
            assert set(options) <= set(parameters.keys()), (name, options)
            if "icon" in options:
                assert options["icon"] in parameters["icon"].enum_items
            return self._record(name, arguments, options)

        return call

    def _record(self, name, arguments, options):
        kind, text, answer = "label", options.get("text"), None
        if name in CONTAINERS:
            if "heading" in options:
                self.drawn.labels.append(options["heading"])
            return Layout(self.drawn)
        if name == "panel":
            return Layout(self.drawn), Layout(self.drawn)
        if name == "operator":
            group, operator = arguments[0].split(".")
            rna = getattr(getattr(bpy.ops, group), operator).get_rna_type()
            kind, text, answer = "control", text or rna.name, Button(rna)
        elif name.startswith("prop"):
            prop = arguments[0].bl_rna.properties[arguments[1]]
            getattr(arguments[0], arguments[1])
            assert name != "prop_enum" or arguments[2] in prop.enum_items
            kind, text = "control", (text or "").strip() or prop.name
        if text:
            getattr(self.drawn, f"{kind}s").append(text)
        if "icon" in options:
            self.drawn.icons.append(options["icon"])
        return answer


class SidebarContext:
    region = SimpleNamespace(width=280)

    def __getattr__(self, name):
        return getattr(bpy.context, name)


def draw_tab(only_open=False):
    """The titles, labels, controls and icons of the tab, with all panels open or as they start."""
    drawn = SimpleNamespace(titles=[], labels=[], controls=[], icons=[])
    context = SidebarContext()
    for section in panels.SECTIONS:
        if section.poll(context) and (not section.inside or section.inside.poll(context)):
            drawn.titles.append(section.bl_label)
            if not (only_open and "DEFAULT_CLOSED" in section.bl_options):
                panel = section()
                panel.layout = Layout(drawn)
                panel.draw(context)
    return drawn


def draw_dialog(operator, properties):
    """The labels and controls of an operator's dialog."""
    drawn = SimpleNamespace(labels=[], controls=[], icons=[])
    operator.draw(SimpleNamespace(layout=Layout(drawn), properties=properties), SidebarContext())
    return drawn


def value_of(name):
    """The figure that the tab shows beside a label, or None."""
    labels = draw_tab(only_open=True).labels
    return labels[labels.index(name) + 1] if name in labels else None
