"""Makes synthetic FBX files for the tests, the fuzzer and the benchmarks."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kinepack.core.formats.fbx.curves import Clock, Keys, as_keys
from kinepack.core.formats.fbx.document import document_bytes
from kinepack.core.formats.fbx.elements import Document, Element
from kinepack.core.formats.fbx.new_takes import ANIMATION_KINDS, add_take, add_track
from kinepack.core.formats.fbx.nodes import ROTATION, TRANSLATION
from kinepack.core.formats.fbx.objects import FbxObject, Objects
from kinepack.core.formats.fbx.scene import scene_of
from kinepack.core.motion.curve import Curve

SECTIONS = ("GlobalSettings", "Documents", "Definitions", "Objects", "Connections", "Takes")
CUSTOM_RATE = 14


class SyntheticFbx:
    """A file in the making, in centimetres and with Y up unless `settings` say otherwise."""

    def __init__(
        self, binary: bool = True, version: int = 7400, fps: float = 30, **settings: Any
    ) -> None:
        versions = [
            Element("FBXHeaderVersion", "I", (1003,)),
            Element("FBXVersion", "I", (version,)),
        ]
        root = Element("", children=[Element("FBXHeaderExtension", children=versions)])
        root.children += [Element(name, closing=b"\n}") for name in SECTIONS]
        self.document = Document(Path("synthetic.fbx"), root, version, binary, footer=bytes(176))
        scene = Element("Document", "LSS", (10**6, b"", b"Scene"), [Element("RootNode", "L", (0,))])
        self.document.section("Documents").children += [Element("Count", "I", (1,)), scene]
        self.document.section("Definitions").children.append(Element("Version", "I", (100,)))
        self.objects = Objects(self.document)
        self.clock = Clock(fps)
        axes = {"UpAxis": 1, "FrontAxis": 2, "CoordAxis": 0}
        usual = {"UnitScaleFactor": 1.0, "TimeMode": CUSTOM_RATE, "CustomFrameRate": float(fps)}
        section = self.document.section("GlobalSettings")
        section.children.append(Element("Version", "I", (1000,)))
        set_properties(FbxObject(self.document, section), axes | usual | settings)

    def node(
        self, name: str, parent: FbxObject | None = None, kind: str = "LimbNode", **properties: Any
    ) -> FbxObject:
        """Add a node. An underscore in a property's name stands for a space."""
        model = self.objects.add("Model", "Model", name, kind)
        model.element.children.append(Element("Version", "I", (232,)))
        set_properties(model, {"RotationActive": 1, "InheritType": 1} | properties)
        self.objects.connect(model, parent)
        if kind != "Mesh":
            attribute = self.objects.add("NodeAttribute", "NodeAttribute", name, kind)
            flags = "Skeleton" if kind == "LimbNode" else kind
            attribute.element.children.append(Element("TypeFlags", "S", (flags.encode(),)))
            self.objects.connect(attribute, model)
        return model

    def mesh(self, model: FbxObject, points: Any) -> FbxObject:
        """Give a node a mesh, in which every three points are a triangle."""
        geometry = self.objects.add("Geometry", "Geometry", model.name, "Mesh")
        corners = np.arange(len(points))
        corners[2::3] = ~corners[2::3]
        _add_arrays(geometry, Vertices=np.array(points, float), PolygonVertexIndex=corners)
        self.objects.connect(geometry, model)
        return geometry

    def skin(self, geometry: FbxObject, weights: dict[FbxObject, Any]) -> None:
        """Bind a mesh to bones, as the nodes stand now. Each bone has a weight for each point."""
        nodes = scene_of(self.document).nodes
        world = nodes.at_rest.copy()
        world[:, :3] = nodes.to_z_up.T @ world[:, :3]
        owner = self.objects.targets(geometry)[0][0]
        skin = self._deformer(geometry, "Deformer", "", "Skin")
        for bone, own in weights.items():
            cluster = self._deformer(skin, "SubDeformer", bone.name, "Cluster")
            link = world[nodes.numbers[bone.id]]
            to_bone = np.linalg.inv(link) @ world[nodes.numbers[owner.id]]
            _add_arrays(cluster, Indexes=np.arange(len(own)), Weights=np.array(own, float))
            _add_arrays(cluster, Transform=to_bone.T, TransformLink=link.T)
            self.objects.connect(bone, cluster)

    def blend_shape(self, geometry: FbxObject, name: str, stages: dict[float, Any]) -> FbxObject:
        """Add a channel, with the offsets of all points at each percentage, and return it."""
        deformer = self._deformer(geometry, "Deformer", name, "BlendShape")
        channel = self._deformer(deformer, "SubDeformer", name, "BlendShapeChannel")
        set_properties(channel, {"DeformPercent": 0.0})
        _add_arrays(channel, FullWeights=np.array(list(stages), float))
        for offsets in stages.values():
            shape = self.objects.add("Geometry", "Geometry", name, "Shape")
            _add_arrays(shape, Indexes=np.arange(len(offsets)), Vertices=np.array(offsets, float))
            self.objects.connect(shape, channel)
        return channel

    def _deformer(self, owner: FbxObject, class_name: str, name: str, subtype: str) -> FbxObject:
        deformer = self.objects.add("Deformer", class_name, name, subtype)
        deformer.element.children.append(Element("Version", "I", (100,)))
        self.objects.connect(deformer, owner)
        return deformer

    def take(self, name: str, last: float, first: float = 1) -> FbxObject:
        """Add a take, and return its layer."""
        return add_take(self.objects, self.clock, name, (first, last))

    def layer(self, below: FbxObject, **properties: Any) -> FbxObject:
        """Add a layer to the take that `below` is a layer of."""
        layer = self.objects.add("AnimationLayer", "AnimLayer", "Above")
        set_properties(layer, properties)
        self.objects.connect(layer, self.objects.targets(below)[0][0])
        return layer

    def keys(self, values: Any, frames: Any = None, flags: Any = None, data: Any = 0) -> Keys:
        """Make keys, by default straight ones on the frames from 1 on."""
        frames = np.arange(len(values)) + 1 if frames is None else frames
        keys = as_keys(Curve.linear(np.array(frames, float), np.array(values, float)), self.clock)
        if flags is None:
            return keys
        keys.data[:, : np.shape(data)[-1] if np.ndim(data) else 2] = data
        return replace(keys, flags=np.broadcast_to(flags, len(keys)))

    def animate(self, layer: FbxObject, target: FbxObject, name: str, rows: Iterable[Any]) -> None:
        """Animate a property. Each row is an axis, as keys or as the values of frames from 1 on."""
        curves = [row if isinstance(row, Keys) else self.keys(row) for row in rows]
        add_track(self.objects, layer, target, name, curves)
        added = self.objects.of_kind("AnimationCurve")[-len(curves) :]
        for keys, curve in zip(curves, added, strict=True):
            for side, (kind, count) in zip(("Pre", "Post"), keys.extrapolations, strict=True):
                if keys.extrapolates:
                    parts = [Element("Type", "C", (kind,)), Element("Repetition", "I", (count,))]
                    curve.element.children.append(Element(f"{side}-Extrapolation", children=parts))

    def save(self, path: Path) -> Path:
        """Write the file."""
        kinds = {each.kind for each in self.objects.by_id.values()}
        self.objects.update_counts(kinds.union(ANIMATION_KINDS))
        path.write_bytes(document_bytes(self.document))
        return path


def set_properties(target: FbxObject, properties: dict[str, Any]) -> None:
    """Set integers, doubles and vectors. An underscore in a name stands for a space."""
    for key, value in properties.items():
        name = key.replace("_", " ")
        if isinstance(value, int):
            is_switch = name.endswith(("Active", "Mute"))
            is_choice = name.endswith(("Type", "Order", "Mode"))
            kind = "bool" if is_switch else "enum" if is_choice else "int"
            target.set_property(name, kind, "", "I", value)
        elif isinstance(value, float):
            is_keyable = name in ("Weight", "DeformPercent", "FocalLength")
            target.set_property(
                name, *(("Number", "A") if is_keyable else ("double", "")), "D", value
            )
        else:
            kind, flags = (name, "A") if name.startswith("Lcl") else ("Vector3D", "")
            target.set_property(name, kind, flags, "DDD", *map(float, value))


def _add_arrays(target: FbxObject, **arrays: np.ndarray) -> None:
    for name, array in arrays.items():
        kind = "d" if array.dtype.kind == "f" else "i"
        target.element.children.append(Element(name, kind, (array.ravel(),)))


def waves(seed: int, frames: int, size: float, rows: int = 3) -> np.ndarray:
    """Return smooth and irregular signals (rows, frames), of about this size."""
    random = np.random.default_rng(seed)
    rates = random.uniform(0.03, 0.2, (rows, 3, 1))
    phases = random.uniform(0, 2 * np.pi, (rows, 3, 1))
    return size * (np.sin(rates * np.arange(frames) + phases) * (0.04 / rates)).sum(axis=1)


def arm(frames: int = 40, seed: int = 0, **options: Any) -> tuple[SyntheticFbx, list[FbxObject]]:
    """Make three oriented joints with a skin, and a take "Wave" with a key on every frame.

    Returns the file, and the joints followed by the mesh's geometry and the take's layer.
    """
    file = SyntheticFbx(**options)
    shoulder = file.node("shoulder", Lcl_Translation=(0, 140, 0), PreRotation=(10, 20, 30))
    elbow = file.node("elbow", shoulder, Lcl_Translation=(30, 0, 0), PreRotation=(0, -15, 0))
    wrist = file.node("wrist", elbow, Lcl_Translation=(28, 0, 0), RotationOrder=4)
    points = np.random.default_rng(seed).uniform((0, 130, -20), (70, 175, 5), (9, 3))
    geometry = file.mesh(file.node("sleeve", kind="Mesh"), points)
    shares = np.linspace(0, 1, len(points))
    file.skin(geometry, {shoulder: (1 - shares) / 2, elbow: (1 - shares) / 2, wrist: shares})
    layer = file.take("Wave", frames)
    file.animate(layer, shoulder, TRANSLATION, waves(seed, frames, 5) + np.c_[[0, 140, 0]])
    for number, joint in enumerate((shoulder, elbow, wrist), 1):
        file.animate(layer, joint, ROTATION, waves(seed + number, frames, 20))
    return file, [shoulder, elbow, wrist, geometry, layer]
