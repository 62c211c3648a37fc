"""One of the files that a library is made of."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...arrays import Floats, Mask
from ...formats.gltf.animations import Animation, read_animations
from ...formats.gltf.document import Document, malformed, without_meshopt
from ...formats.gltf.scene import DEFAULTS, Scene, decomposed, read_animated_scene
from ...jobs import Job, run
from ...measure.body import rig_size
from ...measure.character import Character
from ...notes import Notes
from ..gltf.method import ExportedFile
from ..gltf.playback import clip_at


@dataclass(frozen=True)
class MorphedMesh:
    name: str
    targets: tuple[str, ...]  # Their names, which are empty where the file has none.


@dataclass(frozen=True, eq=False)
class LibrarySource:
    """A glTF file, or any other as Blender has baked it. Masks are over its scene's nodes."""

    name: str  # Its path within the folder.
    document: Document
    scene: Scene  # Without meshes.
    animations: list[Animation]
    export: ExportedFile
    notes: Notes  # On this file alone.
    baking_share: float = 0.0  # Of the tolerance, which the bake has used.
    baking_errors: Mapping[str, float] = field(default_factory=dict)  # Metres, by clip.

    @classmethod
    def read(
        cls, name: str, document: Document, export: ExportedFile, notes: Notes
    ) -> Job["LibrarySource"]:
        with malformed(document.path):
            plain = yield from without_meshopt(document)
            animations = yield from read_animations(plain)
            scene = yield from read_animated_scene(plain, set(), {})
            source = cls(
                name, document, replace(scene, unit=export.unit), animations, export, notes
            )
            _ = source.bones, source.morphed_meshes  # They walk the JSON, which may be bad.
        return source

    def gltf_node(self, node: int) -> int:
        return int(np.flatnonzero(self.scene.numbers == node)[0])

    def _mask(self, gltf_nodes: list[int]) -> Mask:
        return np.isin(np.arange(len(self.scene.skeleton)), self.scene.numbers[gltf_nodes])

    def _moved(self, *paths: str) -> Mask:
        tracks = (track for each in self.animations for track in each.played)
        return self._mask([t.node for t in tracks if t.path in paths and not t.constant])

    @cached_property
    def moving(self) -> Mask:
        return self._moved(*DEFAULTS)

    @cached_property
    def travelling(self) -> Mask:
        """The nodes that move away from their parents, as hips do from a root."""
        return self._moved("translation")

    @cached_property
    def bones(self) -> Mask:
        """The joints of the skins. Without any, the bare nodes from the first animated one down."""
        content = self.document.json
        if joints := [joint for skin in content.get("skins", ()) for joint in skin["joints"]]:
            return self._mask(joints)
        nodes = content.get("nodes", ())
        bare = self._mask([n for n, node in enumerate(nodes) if not {"mesh", "camera"} & set(node)])
        return bare & (
            self.scene.skeleton.moved_by[:, self.moving].any(axis=1) | ~self.moving.any()
        )

    @cached_property
    def size(self) -> float:
        """The size of all the bones together."""
        clip = run(clip_at(self.scene, "", [], np.zeros(1), 1.0))
        return rig_size(clip, Character(measured=self.bones))

    @cached_property
    def has_skin(self) -> bool:
        return any("skin" in node and "mesh" in node for node in self.document.json["nodes"])

    @cached_property
    def rest(self) -> dict[str, Floats]:
        """By path (nodes, components): the default pose, also where the file has a matrix."""
        order = np.append(0, np.argsort(self.scene.numbers))
        rest = {path: self.scene.defaults[path][order].astype(float) for path in DEFAULTS}
        for index, node in enumerate(self.document.json["nodes"]):
            if "matrix" in node:
                number = self.scene.numbers[index]
                for path, values in zip(
                    DEFAULTS, decomposed(self.scene.skeleton.rest[number]), strict=True
                ):
                    rest[path][number] = values
        return rest

    @cached_property
    def morphed_meshes(self) -> dict[int, MorphedMesh]:
        """By glTF node."""
        found = {}
        for index, node in enumerate(self.document.json["nodes"]):
            mesh = self.document.item("meshes", node["mesh"]) if "mesh" in node else None
            if mesh and (targets := mesh["primitives"][0].get("targets")):
                extras = mesh.get("extras")
                names = extras.get("targetNames") if isinstance(extras, dict) else None
                found[index] = MorphedMesh(
                    node.get("name", ""), tuple(names or [""] * len(targets))
                )
        return found
