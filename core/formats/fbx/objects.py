"""The objects of an FBX file, their properties, and the connections between them."""

import itertools
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ...arrays import Floats
from ...motion.clip import MAX_VALUE
from .elements import NAME_SEPARATOR, Document, Element, damaged

ROOT_ID = 0  # The scene's root, which the file does not list among its objects.
PROPERTY_HEAD = 4  # A property's name, two names of its type and its flags come before its value.


def text_of(value: Any) -> str:
    """Return a string of the file as text. Anything else counts as an empty string."""
    return value.decode(errors="replace") if isinstance(value, bytes) else ""


def properties_of(element: Element | None) -> dict[str, Element]:
    """Return the properties that an element lists, by their names."""
    listed = element.child("Properties70") if element else None
    entries = listed.children if listed else ()
    return {text_of(entry.values[0]): entry for entry in entries if entry.values}


@dataclass(eq=False)
class FbxObject:
    """A node, a mesh, a take, a curve or anything else that can have properties."""

    document: Document
    element: Element
    template: dict[str, Element] = field(default_factory=dict)  # The defaults for its kind.
    id: int = ROOT_ID
    name: str = ""
    subtype: str = ""  # Such as "LimbNode" for a Model.

    @property
    def kind(self) -> str:
        """Such as "Model" or "AnimationCurve"."""
        return self.element.name

    @cached_property
    def properties(self) -> dict[str, Element]:
        return properties_of(self.element)

    def values(self, name: str) -> tuple[Any, ...]:
        """Return a property's values, which are none if the file does not give it."""
        entry = self.properties.get(name) or self.template.get(name)
        return entry.values[PROPERTY_HEAD:] if entry else ()

    def numbers(self, name: str, default: tuple[float, ...]) -> tuple[float, ...]:
        """Return a property that holds as many numbers as `default` does."""
        values = self.values(name)[: len(default)]
        if not values:
            return default
        usable = [isinstance(value, int | float) and abs(value) < MAX_VALUE for value in values]
        if len(values) < len(default) or not all(usable):
            raise self.damaged(f"has a {name} that is not a usable number")
        return tuple(map(float, values))

    def number(self, name: str, default: float = 0.0) -> float:
        """Return a property that holds one number."""
        return self.numbers(name, (default,))[0]

    def array(self, name: str, width: int = 1) -> np.ndarray:
        """Return an array among the element's children, which is empty if there is none.

        With a `width` over 1, it has that many columns.
        """
        array = self.element.value_of(name, np.zeros(0, np.int32))
        if not isinstance(array, np.ndarray) or len(array) % width:
            raise self.damaged(f"has a {name} of the wrong type or length")
        return array.reshape(-1, width) if width > 1 else array

    def floats(self, name: str, width: int = 1) -> Floats:
        """Return an array as `array` does, and refuse NaN, infinity and absurd values."""
        with np.errstate(invalid="ignore"):
            array = self.array(name, width).astype(float)
        if not (np.abs(array) < MAX_VALUE).all():
            raise self.damaged(f"has a {name} that is not a usable number (NaN, infinite or huge)")
        return array

    def set_property(self, name: str, kind: str, flags: str, types: str, *values: Any) -> None:
        """Add a property, or replace the one of this name."""
        listed = self.element.child("Properties70")
        if listed is None:
            listed = Element("Properties70")
            self.element.children.append(listed)
        if name not in self.properties:
            self.properties[name] = Element("P")
            listed.children.append(self.properties[name])
        label = {"KTime": "Time", "int": "Integer", "double": "Number"}.get(kind, "")
        head = (word.encode() for word in (name, kind, label, flags))
        self.properties[name].change("S" * PROPERTY_HEAD + types, *head, *values)

    def set_child(self, name: str, types: str, *values: Any) -> None:
        """Give the element a child with these values, in place of any of this name."""
        child = self.element.child(name)
        if child is None:
            child = Element(name)
            self.element.children.append(child)
        child.change(types, *values)

    def damaged(self, cause: str) -> Exception:
        """Make the error for a fault in this object."""
        return damaged(self.document.path, f'{self.kind} "{self.name or self.id}" {cause}')


@dataclass(frozen=True, eq=False)
class Connection:
    """It ties a source to a target, such as a child to its parent or a curve to an axis."""

    source: int
    target: int
    property: str  # The target's property, or "" where the target itself is meant.
    element: Element


class Objects:
    """All objects of a document by their identifiers, in the order of the file."""

    def __init__(self, document: Document) -> None:
        self.document = document
        self.by_id: dict[int, FbxObject] = {}
        self._into: dict[int, list[Connection]] = defaultdict(list)
        self._out_of: dict[int, list[Connection]] = defaultdict(list)
        self._identifiers = itertools.count(1)  # For new objects.
        self._templates = {
            text_of(entry.values[0]): properties_of(entry.child("PropertyTemplate"))
            for entry in self._definitions()
        }
        for element in document.section("Objects").children:
            if element.types[:3] in ("LSS", "ISS"):
                self._list_object(element)
        for element in document.section("Connections").children:
            self._list_connection(element)

    def _definitions(self) -> list[Element]:
        entries = self.document.section("Definitions").all("ObjectType")
        return [entry for entry in entries if entry.types == "S"]

    def _list_object(self, element: Element) -> FbxObject:
        identifier, full_name, subtype = element.values[:3]
        name = text_of(full_name.partition(NAME_SEPARATOR)[0])
        template = self._templates.get(element.name, {})
        found = FbxObject(self.document, element, template, identifier, name, text_of(subtype))
        self.by_id[identifier] = found
        return found

    def _list_connection(self, element: Element) -> None:
        identifiers = [value for value in element.values if isinstance(value, int)]
        if len(identifiers) != 2:
            raise damaged(self.document.path, "a connection does not name two objects")
        source, target = identifiers
        connection = Connection(source, target, text_of(element.values[-1]), element)
        self._into[target].append(connection)
        self._out_of[source].append(connection)

    def of_kind(self, kind: str) -> list[FbxObject]:
        """Return all objects of a kind."""
        return [each for each in self.by_id.values() if each.kind == kind]

    def sources(self, target: FbxObject, kind: str) -> list[tuple[FbxObject, str]]:
        """Return the objects of a kind that are connected to `target`, each with the property."""
        linked = ((self.by_id.get(c.source), c.property) for c in self._into[target.id])
        return [(each, name) for each, name in linked if each and each.kind == kind]

    def parts(self, target: FbxObject, kind: str, subtype: str = "") -> list[FbxObject]:
        """Return the objects of a kind that are connected to `target` itself."""
        own = (each for each, name in self.sources(target, kind) if not name)
        return [each for each in own if subtype in ("", each.subtype)]

    def targets(self, source: FbxObject) -> list[tuple[FbxObject, str]]:
        """Return the objects that `source` is connected to, each with the property."""
        linked = ((self.by_id.get(c.target), c.property) for c in self._out_of[source.id])
        return [(each, name) for each, name in linked if each]

    def add(self, kind: str, class_name: str, name: str, subtype: str = "") -> FbxObject:
        """Add an object with no properties. Call `update_counts` after the last."""
        identifier = next(
            each for each in self._identifiers if each not in self.by_id and not self._into[each]
        )
        full_name = name.encode() + NAME_SEPARATOR + class_name.encode()
        # Readers expect every object to have a list of children, even an empty one.
        closing = self.document.newline + b"\t}"
        element = Element(kind, "LSS", (identifier, full_name, subtype.encode()), closing=closing)
        self.document.section("Objects").children.append(element)
        return self._list_object(element)

    def connect(self, source: FbxObject, target: FbxObject | None, name: str = "") -> None:
        """Connect an object to another, to one of its properties, or with None to the root."""
        ends = (source.id, target.id if target else ROOT_ID)
        if name:
            element = Element("C", "SLLS", (b"OP", *ends, name.encode()))
        else:
            element = Element("C", "SLL", (b"OO", *ends))
        self.document.section("Connections").children.append(element)
        self._list_connection(element)

    def remove(self, unwanted: Collection[FbxObject]) -> None:
        """Remove objects with their connections."""
        gone = {each.element for each in unwanted}
        for each in unwanted:
            self.by_id.pop(each.id, None)
            gone.update(link.element for link in (*self._into[each.id], *self._out_of[each.id]))
        for name in ("Objects", "Connections"):
            section = self.document.section(name)
            section.children = [child for child in section.children if child not in gone]
        self.update_counts({each.kind for each in unwanted})

    def update_counts(self, kinds: Iterable[str]) -> None:
        """Make the file's table of contents say how many objects of these kinds there are."""
        definitions = self.document.section("Definitions")
        counts = Counter(element.name for element in self.document.section("Objects").children)
        entries = {text_of(entry.values[0]): entry for entry in self._definitions()}
        for kind in sorted(kinds):
            if kind not in entries:
                entries[kind] = Element("ObjectType", "S", (kind.encode(),), [Element("Count")])
                definitions.children.append(entries[kind])
            if count := entries[kind].child("Count"):
                count.change("I", counts[kind])
        if total := definitions.child("Count"):
            stated = (entry.value_of("Count") for entry in entries.values())
            total.change("I", sum(count for count in stated if isinstance(count, int)) % 2**31)
