"""A synthetic glTF character, written without the product's own writer."""

import base64
import json

import numpy as np
from motions import walk, wander
from scipy.spatial.transform import Rotation

from kinepack.core.motion.kinematics import local_poses


class Model:
    """All of its data shares one buffer view, as some exporters write it."""

    def __init__(self, frames=90, fps=60, first_turn=0):
        self.clip, self.data = walk(frames, fps), bytearray()
        skeleton, rng = self.clip.skeleton, np.random.default_rng(0)
        self.json = {"asset": {"version": "2.0"}, "accessors": [], "scene": 0}
        count, heads = len(skeleton), skeleton.world_rest[:, :3, 3]
        nodes = [
            {"name": name, "translation": skeleton.rest[node, :3, 3].tolist()}
            for node, name in enumerate(skeleton.names)
        ]
        for node, parent in list(enumerate(skeleton.parents.tolist()))[1:]:
            nodes[parent].setdefault("children", []).append(node)
        nodes.append({"name": "Skin", "mesh": 0, "skin": 0, "extras": {"tag": "kept"}})
        self.json |= {"nodes": nodes, "scenes": [{"nodes": [0, count]}], "animations": []}
        self.times = np.arange(frames) / fps
        local = local_poses(self.clip, self.clip.values)
        local[3, 3:, 0] += first_turn
        tracks = [(0, "translation", local[:3, 0].T), (3, "scale", np.ones((frames, 3)))]
        for node in range(count):
            tracks.append(
                (node, "rotation", Rotation.from_euler("xyz", local[3:6, node].T).as_quat())
            )
        self.animate("Walk", tracks)

        owners = np.repeat(np.arange(count), 6)
        places = heads[owners] + rng.normal(size=(len(owners), 3)) * 0.12
        joints = np.stack([owners, 0 * owners, 0 * owners, 0 * owners], axis=1)
        attributes = {
            "POSITION": self.add(places, "VEC3", bounds=True),
            "JOINTS_0": self.add(joints, "VEC4", 5123),
            "WEIGHTS_0": self.add(np.eye(4)[0 * owners], "VEC4"),
        }
        target = {"POSITION": self.add(rng.normal(size=places.shape) * 0.01, "VEC3", bounds=True)}
        primitive = {"attributes": attributes, "material": 0, "targets": [target]}
        inverses = np.linalg.inv(skeleton.world_rest).transpose(0, 2, 1).reshape(-1, 16)
        self.json |= {
            "meshes": [{"primitives": [primitive]}],
            "materials": [
                {"name": "é", "extensions": {"ACME_glow": {"accessor": target["POSITION"]}}}
            ],
            "extensionsUsed": ["ACME_glow"],
            "skins": [
                {"joints": list(range(count)), "inverseBindMatrices": self.add(inverses, "MAT4")}
            ],
        }

    def add(self, rows, kind, component=5126, bounds=False):
        rows = np.asarray(rows, "<f4" if component == 5126 else "<u2").reshape(len(rows), -1)
        accessor = {
            "bufferView": int(
                kind[:3] == "VEC" and "skins" not in self.json and bool(self.json["animations"])
            )
        }
        accessor |= {
            "byteOffset": len(self.data),
            "componentType": component,
            "count": len(rows),
            "type": kind,
        }
        if bounds:
            accessor |= {"min": rows.min(axis=0).tolist(), "max": rows.max(axis=0).tolist()}
        self.json["accessors"].append(accessor)
        self.data += rows.tobytes()
        return len(self.json["accessors"]) - 1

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

    def add_odd_animation(self):
        """Steps, splines, wide turns between few keys, a late start, and a morph target."""
        rng, few = np.random.default_rng(1), np.array([0.25, 0.5, 0.6, 1.2])
        turns = Rotation.from_rotvec(rng.normal(size=(4, 3))).as_quat()
        spline = np.stack([turns * 0.3, turns, turns[::-1] * 0.3], axis=1).reshape(-1, 4)
        smile = 0.5 + 0.3 * wander(rng, 60, 8)
        tracks = [
            (1, "rotation", turns, few, "LINEAR"),
            (9, "rotation", spline, few, "CUBICSPLINE"),
            (12, "scale", np.array([[1] * 3, [1] * 3, [0] * 3, [1] * 3]), few, "STEP"),
            (0, "translation", np.ones((2, 3)), np.array([0.3, 1.6]), "LINEAR"),
            (21, "weights", smile, 0.25 + np.arange(60) / 60, "LINEAR"),
        ]
        self.animate("Odd", tracks)
        return self

    def save(self, path):
        uri = "data:application/octet-stream;base64," + base64.b64encode(self.data).decode()
        content, views = (
            json.loads(json.dumps(self.json)),
            [{"buffer": 0, "byteLength": len(self.data)}],
        )
        for accessor in content["accessors"]:
            if accessor["bufferView"]:  # A vertex attribute needs a view of its own.
                size = (
                    accessor["count"]
                    * int(accessor["type"][3])
                    * (4 if accessor["componentType"] == 5126 else 2)
                )
                views.append(
                    {
                        "buffer": 0,
                        "byteOffset": accessor.pop("byteOffset"),
                        "byteLength": size,
                        "target": 34962,
                    }
                )
                accessor["bufferView"] = len(views) - 1
        content |= {"bufferViews": views, "buffers": [{"byteLength": len(self.data), "uri": uri}]}
        path.write_text(json.dumps(content))
        return path
