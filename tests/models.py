"""Synthetic glTF files, written without the product's own writer, and a plain player for them."""

import base64
import json

import numpy as np
from motions import walk, wander
from scipy.spatial.transform import Rotation

from kinepack.core import Settings
from kinepack.core.exchange.gltf.method import compress_gltf
from kinepack.core.formats.gltf.document import read_document
from kinepack.core.jobs import run
from kinepack.core.motion.kinematics import local_poses

DEFAULTS = {"translation": [0, 0, 0], "rotation": [0, 0, 0, 1], "scale": [1, 1, 1]}


def compressed(source, only=None, **options):
    data, reports = run(compress_gltf(source, Settings(**options), only))
    result = source.with_name(f"result {len(list(source.parent.iterdir()))}.glb")
    result.write_bytes(data)
    return result, reports


class Model:
    """All but its vertices shares one buffer view, as some exporters write it."""

    def __init__(self, *nodes, frames=40, fps=30):
        self.data, self.times, self.vertex_accessors = bytearray(), np.arange(frames) / fps, []
        self.json = {"asset": {"version": "2.0"}, "accessors": [], "animations": []}
        self.json |= {"nodes": list(nodes), "scene": 0, "scenes": [{"nodes": [0]}]}

    def add(self, rows, kind, component=5126, bounds=False):
        rows = np.asarray(rows, "<f4" if component == 5126 else "<u2").reshape(len(rows), -1)
        accessor = {"bufferView": 0, "byteOffset": len(self.data), "componentType": component}
        accessor |= {"count": len(rows), "type": kind}
        if bounds:
            accessor |= {"min": rows.min(axis=0).tolist(), "max": rows.max(axis=0).tolist()}
        self.json["accessors"].append(accessor)
        self.data += rows.tobytes()
        return len(self.json["accessors"]) - 1

    def add_vertices(self, rows, kind="VEC3", component=5126):
        start, number = len(self.data), self.add(rows, kind, component, bounds=kind == "VEC3")
        self.vertex_accessors.append((number, len(self.data) - start))
        return number

    def add_triangle(self, size=0.1):
        corners = self.add_vertices([[0, 0, 0], [size, 0, 0], [size, size / 10, 0]])
        self.json["meshes"] = [{"primitives": [{"attributes": {"POSITION": corners}}]}]
        return self.json["meshes"][0]["primitives"][0]

    def animate(self, name, tracks):
        """Each track is a node, a path, its rows, and optionally its times and interpolation."""
        channels, samplers = [], []
        for node, path, rows, *more in tracks:
            times, interpolation = more or (self.times, "LINEAR")
            kind = {"rotation": "VEC4", "weights": "SCALAR"}.get(path, "VEC3")
            channels.append({"sampler": len(samplers), "target": {"node": node, "path": path}})
            ends = {"input": self.add(times, "SCALAR", bounds=True), "output": self.add(rows, kind)}
            samplers.append(ends | {"interpolation": interpolation})
        self.json["animations"].append({"name": name, "channels": channels, "samplers": samplers})
        return self

    def save(self, path):
        uri = "data:application/octet-stream;base64," + base64.b64encode(self.data).decode()
        content = json.loads(json.dumps(self.json))
        views = [{"buffer": 0, "byteLength": len(self.data)}]
        for number, size in self.vertex_accessors:  # Each needs a view of its own.
            accessor = content["accessors"][number]
            start, accessor["bufferView"] = accessor.pop("byteOffset"), len(views)
            views.append({"buffer": 0, "byteOffset": start, "byteLength": size, "target": 34962})
        content |= {"bufferViews": views, "buffers": [{"byteLength": len(self.data), "uri": uri}]}
        path.write_text(json.dumps(content))
        return path


def swinging_arm(*nodes):
    """Its first node swings about Z."""
    model = Model(*(nodes or [{"name": "Arm", "mesh": 0}]))
    model.add_triangle()
    turns = Rotation.from_rotvec(np.outer(0.5 * np.sin(3 * model.times), [0, 0, 1]))
    return model.animate("Swing", [(0, "rotation", turns.as_quat())])


class Walker(Model):
    """A skinned character with a morph target, and an extension that Kinepack does not know."""

    def __init__(self, frames=40, fps=60, first_turn=0):
        super().__init__(frames=frames, fps=fps)
        clip, rng = walk(frames, fps), np.random.default_rng(0)
        skeleton, count = clip.skeleton, len(clip.skeleton)
        nodes = [
            {"name": name, "translation": skeleton.rest[node, :3, 3].tolist()}
            for node, name in enumerate(skeleton.names)
        ]
        for node, parent in list(enumerate(skeleton.parents.tolist()))[1:]:
            nodes[parent].setdefault("children", []).append(node)
        nodes.append({"name": "Skin", "mesh": 0, "skin": 0, "extras": {"tag": "kept"}})
        self.json |= {"nodes": nodes, "scenes": [{"nodes": [0, count]}]}
        local = local_poses(clip, clip.values)
        local[3, 3:, 0] += first_turn
        tracks = [(0, "translation", local[:3, 0].T), (3, "scale", np.ones((frames, 3)))]
        for node in range(count):
            turns = Rotation.from_euler("xyz", local[3:6, node].T)
            tracks.append((node, "rotation", turns.as_quat()))
        self.animate("Walk", tracks)

        owners = np.repeat(np.arange(count), 6)
        places = skeleton.world_rest[owners, :3, 3] + rng.normal(size=(len(owners), 3)) * 0.12
        attributes = {
            "POSITION": self.add_vertices(places),
            "JOINTS_0": self.add_vertices(np.outer(owners, [1, 0, 0, 0]), "VEC4", 5123),
            "WEIGHTS_0": self.add_vertices(np.eye(4)[0 * owners], "VEC4"),
        }
        target = {"POSITION": self.add_vertices(rng.normal(size=places.shape) * 0.01)}
        primitive = {"attributes": attributes, "material": 0, "targets": [target]}
        inverses = np.linalg.inv(skeleton.world_rest).transpose(0, 2, 1).reshape(-1, 16)
        glow = {"ACME_glow": {"accessor": target["POSITION"]}}
        skin = {"joints": list(range(count)), "inverseBindMatrices": self.add(inverses, "MAT4")}
        self.json |= {
            "meshes": [{"primitives": [primitive]}],
            "materials": [{"name": "é", "extensions": glow}],
            "extensionsUsed": ["ACME_glow"],
            "skins": [skin],
        }

    def add_odd_animation(self):
        """Steps, splines, wide turns between few keys, a late start, and a morph target."""
        rng, few = np.random.default_rng(1), np.array([0.25, 0.5, 0.6, 1.2])
        turns = Rotation.from_rotvec(rng.normal(size=(4, 3))).as_quat()
        bends = Rotation.from_rotvec(0.2 * rng.normal(size=(4, 3))).as_quat()
        spline = np.stack([bends * 0.3, bends, bends[::-1] * 0.3], axis=1).reshape(-1, 4)
        smile = 0.5 + 0.3 * wander(rng, 60, 8)
        tracks = [
            (1, "rotation", turns, few, "LINEAR"),
            (9, "rotation", spline, few, "CUBICSPLINE"),
            (12, "scale", np.array([[1] * 3, [1] * 3, [0] * 3, [1] * 3]), few, "STEP"),
            (0, "translation", np.ones((2, 3)), np.array([0.3, 1.6]), "LINEAR"),
            (21, "weights", smile, 0.25 + np.arange(60) / 60, "LINEAR"),
        ]
        return self.animate("Odd", tracks)


def tracks_of(path, clip=0):
    """By node and path: the times, the rows of values, and the interpolation."""
    document, found = read_document(path), {}
    animation = document.json["animations"][clip]
    for channel in animation["channels"]:
        sampler, target = animation["samplers"][channel["sampler"]], channel["target"]
        times, rows = document.array(sampler["input"])[:, 0], document.array(sampler["output"])
        node, name = target.get("node"), target["path"]
        if name == "pointer":
            *_, node, name = target["extensions"]["KHR_animation_pointer"]["pointer"].split("/")
        how = sampler.get("interpolation", "LINEAR")
        found[int(node), name] = times, rows.reshape(len(times), -1), how
    return found


def _blended(track, path, seconds, by_components):
    times, rows, how = track
    places = np.interp(seconds, times, np.arange(len(times)))
    first = places.astype(int)
    start, end = rows[first], rows[np.minimum(first + 1, len(times) - 1)]
    shares = (places - first)[:, None] * (how == "LINEAR")
    if path != "rotation":
        return start + (end - start) * shares
    if by_components:
        return start + (end * np.sign((start * end).sum(axis=1))[:, None] - start) * shares
    start, end = Rotation.from_quat(start), Rotation.from_quat(end)
    return (start * Rotation.from_rotvec((start.inv() * end).as_rotvec() * shares)).as_quat()


def world_matrices(path, seconds, by_components=False):
    """(nodes, times, 4, 4), for lines and steps, in a file whose parents come first."""
    nodes, tracks = read_document(path).json["nodes"], tracks_of(path)
    world = np.tile(np.eye(4), (len(nodes), len(seconds), 1, 1))
    for number, node in enumerate(nodes):
        place, turn, scale = (
            _blended(tracks[number, name], name, seconds, by_components)
            if (number, name) in tracks
            else np.array([node.get(name, default)], float)
            for name, default in DEFAULTS.items()
        )
        local = np.tile(np.eye(4), (len(seconds), 1, 1))
        local[:, :3, :3] = Rotation.from_quat(turn).as_matrix() * scale[:, None]
        local[:, :3, 3] = place
        world[[number, *node.get("children", ())]] = world[number] @ local
    return world


def apart_mm(source, result, points, nodes=slice(None), by_components=False):
    """The farthest that `points` (n, 3), carried by each of the `nodes`, get from their source."""
    seconds = np.linspace(0, max(times[-1] for times, *_ in tracks_of(source).values()), 397)
    first, second = (world_matrices(each, seconds, by_components) for each in (source, result))
    offsets = (first - second)[nodes] @ np.vstack([np.transpose(points), np.ones(len(points))])
    return 1000 * np.linalg.norm(offsets, axis=-2).max()
