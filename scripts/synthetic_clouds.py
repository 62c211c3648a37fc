"""Synthetic point clouds of a known motion, as a ring of depth cameras would see it.

python scripts/synthetic_clouds.py FOLDER    writes a short walk, and its first.bvh
"""

import io
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation
from synthetic import walk

from kinepack.core import Clip, write
from kinepack.core.exchange.gltf.playback import clip_at, frames_of
from kinepack.core.formats.gltf.document import read_document
from kinepack.core.formats.gltf.scene import read_scene
from kinepack.core.formats.gltf.tracks import read_track, subdivided
from kinepack.core.formats.ply import Cloud, write_ply
from kinepack.core.jobs import run
from kinepack.core.motion.kinematics import forward
from kinepack.core.motion.plain import as_plain

SKIN, SHIRT, TROUSERS, SHOES = (205, 155, 125), (175, 55, 50), (55, 75, 130), (70, 55, 45)
# By a word in a bone's name: its radius in metres at its head and tail, and its colour.
BUILD = {
    "upleg": (0.085, 0.06, TROUSERS), "leg": (0.058, 0.042, TROUSERS),
    "foot": (0.045, 0.035, SHOES),
    "toe": (0.033, 0.028, SHOES), "hipjoint": (0.1, 0.085, TROUSERS), "forearm": (0.04, 0.03, SKIN),
    "arm": (0.052, 0.043, SHIRT), "shoulder": (0.07, 0.055, SHIRT), "head": (0.09, 0.085, SKIN),
    "neck": (0.05, 0.05, SKIN), "hand": (0.032, 0.026, SKIN), "finger": (0.032, 0.03, SKIN),
    "thumb": (0.015, 0.012, SKIN), "": (0.11, 0.11, SHIRT),
}  # fmt: skip
BLEND = 0.05  # Metres on each side of a joint over which the skin is shared.
CANDIDATES = 1.5  # Surface points that are drawn for each one that is kept.
# From a random source and a count: points and normals at rest, colours, nodes (n, k) and weights.
Surface = Callable[[np.random.Generator, int], tuple[np.ndarray, ...]]


@dataclass(frozen=True, eq=False)
class Performer:
    clip: Clip  # The truth, in metres with Y up.
    surface: Surface

    def cloud(
        self, frame: int, points: int = 10_000, noise: float = 0.003, cameras: int = 4
    ) -> Cloud:
        """Sampled afresh, with noise on places, normals and colours, less what no camera sees."""
        rng = np.random.default_rng(frame)
        rest, normals, colours, nodes, weights = self.surface(rng, int(CANDIDATES * 10_000))
        world = forward(self.clip, self.clip.values[:, frame : frame + 1]).world[..., 0]
        moves = world.transpose(1, 0, 2) @ np.linalg.inv(self.clip.skeleton.world_rest)
        blend = np.einsum("pk,pkij->pij", weights, moves[nodes])
        places = np.einsum("pij,pj->pi", blend[:, :, :3], rest) + blend[:, :, 3]
        normals = np.einsum("pij,pj->pi", blend[:, :, :3], normals)
        seen = np.flatnonzero(_seen(places, normals, cameras))[:points]
        normals = normals[seen] + rng.normal(size=(len(seen), 3)) * 0.1
        return Cloud(
            places[seen] + rng.normal(size=(len(seen), 3)) * noise / np.sqrt(3),
            normals / np.linalg.norm(normals, axis=1, keepdims=True),
            np.clip(np.rint(colours[seen] + rng.normal(size=(len(seen), 3)) * 3), 0, 255),
        )


def _seen(points: np.ndarray, normals: np.ndarray, cameras: int) -> np.ndarray:
    seen = np.zeros(len(points), bool)
    for camera in range(cameras):
        turn = Rotation.from_euler("yx", [0.6 + 2 * np.pi * camera / cameras, 0.2]).as_matrix()
        view, facing = points @ turn.T, normals @ turn[2] > 0.1
        pixels = ((view[:, :2] - view[:, :2].min(axis=0)) / 0.022).astype(int)
        pixels, front = (
            pixels @ [1, pixels[:, 0].max() + 1],
            np.full((pixels.max(axis=0) + 1).prod(), -np.inf),
        )
        np.maximum.at(front, pixels, view[:, 2])
        seen |= facing & (view[:, 2] > front[pixels] - 0.05)
    return seen


def resampled(clip: Clip, fps: float, seconds: float, start: int = 0) -> Clip:
    """In metres, from a sample on, played forward and backward for as long as it takes."""
    places = np.rint(np.arange(round(seconds * fps)) * clip.fps / fps).astype(int)
    span = len(clip.times) - 1 - start
    values = clip.values[:, start + span - np.abs(places % (2 * span) - span)]
    values *= np.where(clip.props == "location", clip.metres_per_unit, 1)[:, None]
    rest, tails = clip.skeleton.rest.copy(), clip.skeleton.tails * clip.metres_per_unit
    rest[:, :3, 3] *= clip.metres_per_unit
    skeleton = replace(clip.skeleton, rest=rest, tails=tails)
    return Clip(clip.name, skeleton, clip.channels, np.arange(len(places)) + 1.0, values, fps)


def dressed(clip: Clip) -> Performer:
    """A body of tapered, flattened capsules in patterned clothes, for a skeleton with BVH names."""
    skeleton = clip.skeleton
    bones = np.flatnonzero(np.linalg.norm(skeleton.tails, axis=1) > 0.01)
    heads, axes = skeleton.world_rest[bones, :3, 3], skeleton.tails[bones]
    words = [next(word for word in BUILD if word in skeleton.names[bone].lower()) for bone in bones]
    radii, paints = np.array([BUILD[w][:2] for w in words]), np.array([BUILD[w][2] for w in words])
    widths = np.array([[1.4, 1, 0.95] if not word else [1, 1, 1.1] for word in words])
    lengths = np.linalg.norm(axes, axis=1)
    spans = lengths + radii.sum(axis=1)
    areas = spans * radii.mean(axis=1) * widths.mean(axis=1)
    children = np.array(
        [next((c for c in bones if skeleton.moved_by[c, b] and c != b), b) for b in bones]
    )

    def shell(rng: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
        own = rng.choice(len(bones), count, p=areas / areas.sum())
        along, way = rng.random(count) * spans[own] - radii[own, 0], axes[own] / lengths[own, None]
        share = np.clip(along / lengths[own], 0, 1)
        radius = radii[own, 0] + share * (radii[own, 1] - radii[own, 0])
        rise = ((along - share * lengths[own]) / radius)[:, None]
        out = np.cross(way, rng.normal(size=(count, 3)))
        out = (
            out / np.linalg.norm(out, axis=1, keepdims=True) * np.sqrt(np.maximum(1 - rise**2, 0))
            + way * rise
        )
        points = heads[own] + share[:, None] * axes[own] + out * radius[:, None] * widths[own]
        outside = np.ones(count, bool)
        for other, (head, axis) in enumerate(zip(heads, axes, strict=True)):
            near = np.clip((points - head) @ axis / lengths[other] ** 2, 0, 1)
            apart = (((points - head - near[:, None] * axis) / widths[other]) ** 2).sum(axis=1)
            outside &= (own == other) | (
                apart > (radii[other, 0] + near * np.diff(radii[other])) ** 2
            )
        return tuple(each[outside] for each in (points, out / widths[own], own, along))

    def surface(rng: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
        points, normals, own, along = shell(rng, int(1.9 * count))
        x, y, z = points.T
        pattern = (
            1
            + 0.16 * np.sin(55 * y + 3 * np.sin(18 * x))
            + 0.1 * np.sin(37 * x + 1) * np.sin(31 * z)
        )
        before = np.clip(0.5 - along / (2 * BLEND), 0, 0.5)
        after = np.clip(0.5 - (lengths[own] - along) / (2 * BLEND), 0, 0.5)
        nodes = np.stack(
            [bones[own], np.maximum(skeleton.parents[bones[own]], 0), children[own]], axis=1
        )
        normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        return (
            points,
            normals,
            paints[own] * pattern[:, None],
            nodes,
            np.stack([1 - before - after, before, after], axis=1),
        )

    return Performer(clip, surface)


def skinned(path: Path, fps: float, seconds: float) -> Performer:
    """The first skinned, textured mesh of a glTF file, playing its first animation."""
    from PIL import Image

    document = read_document(path)
    scene, content = read_scene(document), document.json
    animation, node = content["animations"][0], next(n for n in content["nodes"] if "skin" in n)
    tracks = [
        read_track(
            document,
            c["target"]["node"],
            c["target"]["path"],
            animation["samplers"][c["sampler"]],
            "",
        )
        for c in animation["channels"]
    ]
    frames, rate = frames_of(scene, tracks)
    times = subdivided(frames, np.full(len(frames) - 1, 5))
    source = run(clip_at(scene, path.stem, tracks, times, 5 * rate))
    skin, primitive = (
        content["skins"][node["skin"]],
        content["meshes"][node["mesh"]]["primitives"][0],
    )
    bones, count = scene.numbers[skin["joints"]], len(source.skeleton)
    children = [np.flatnonzero(source.skeleton.parents == n) for n in range(count)]
    tails = np.array(
        [source.skeleton.rest[c, :3, 3].mean(axis=0) if len(c) else np.zeros(3) for c in children]
    )
    for leaf in (n for n in bones if not len(children[n])):
        tails[leaf] = (
            np.linalg.solve(source.skeleton.rest[leaf, :3, :3], source.skeleton.rest[leaf, :3, 3])
            * 0.6
        )
    skeleton = replace(source.skeleton, tails=tails, is_object=~np.isin(np.arange(count), bones))
    clip = resampled(as_plain(replace(source, skeleton=skeleton)), fps, seconds)
    order = np.array([clip.skeleton.names.index(skeleton.names[bone]) for bone in bones])

    rows = {key: document.array(index) for key, index in primitive["attributes"].items()}
    rows["WEIGHTS_0"] /= rows["WEIGHTS_0"].sum(axis=1, keepdims=True)
    inverses = document.array(skin["inverseBindMatrices"]).reshape(-1, 4, 4).swapaxes(1, 2)
    to_rest = np.linalg.inv(skeleton.rest[0]) @ skeleton.world_rest[bones] @ inverses
    joints, faces = (
        rows["JOINTS_0"].astype(int),
        document.array(primitive["indices"]).astype(int).reshape(-1, 3),
    )
    blend = np.einsum("pk,pkij->pij", rows["WEIGHTS_0"], to_rest[joints])[:, :3]
    places = np.einsum("pij,pj->pi", blend[:, :, :3], rows["POSITION"]) + blend[:, :, 3]
    normals = np.einsum("pij,pj->pi", blend[:, :, :3], rows["NORMAL"])
    areas = np.linalg.norm(np.cross(*np.diff(places[faces], axis=1).swapaxes(0, 1)), axis=1)
    picture = np.asarray(
        Image.open(io.BytesIO(document.views[content["images"][0]["bufferView"]])).convert("RGB")
    )

    def surface(rng: np.random.Generator, count: int) -> tuple[np.ndarray, ...]:
        corners, mix = (
            faces[rng.choice(len(faces), count, p=areas / areas.sum())],
            rng.dirichlet((1, 1, 1), count),
        )
        points, facing, uv = (
            np.einsum("pc,pci->pi", mix, v[corners]) for v in (places, normals, rows["TEXCOORD_0"])
        )
        x, y = (uv % 1 * picture.shape[1::-1]).astype(int).T
        weights = (rows["WEIGHTS_0"][corners] * mix[:, :, None]).reshape(count, -1)
        return (
            points,
            facing,
            picture[y, x] * 1.0,
            order[joints[corners]].reshape(count, -1),
            weights,
        )

    return Performer(clip, surface)


def write_walk(folder: Path, frames: int = 30) -> None:
    clip = walk(frames, 30)
    folder.mkdir(parents=True, exist_ok=True)
    write(folder / "first.bvh", replace(clip, times=clip.times[:1], values=clip.values[:, :1]))
    performer = dressed(clip)
    for frame in range(frames):
        write_ply(folder / f"{frame + 1}.ply", performer.cloud(frame))


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    write_walk(Path(sys.argv[1]))
