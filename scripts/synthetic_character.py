"""Gives the skeleton of examples/walk.bvh a body: a synthetic, skinned figure for the docs.

Run it in Blender's Text Editor with that armature selected. Or let it import the walk itself and
write a .blend or a .glb:

    blender -b --python scripts/synthetic_character.py -- walker.glb
"""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bpy
import numpy as np

AROUND = 20  # Vertices in a ring.
SMOOTHING = 2  # Each round doubles the rings.
COLOURS = {
    "Suit": (0.03, 0.36, 0.48),
    "Trim": (0.95, 0.33, 0.04),
    "Helmet": (0.86, 0.86, 0.82),
    "Visor": (0.01, 0.015, 0.03),
}
Ring = tuple[float, float, float, float, float]


@dataclass(frozen=True)
class Shape:
    """A closed tube. Lengths are metres from the hips: X left, Y back and Z up."""

    colour: str
    # Each ring's centre (x, y, z), and its two radii. A tube runs down Z, or forward if `lying`.
    rings: list[Ring]
    # The bones along the tube, and between each two the place of the joint and half its blend.
    bones: list[str]
    joints: tuple[tuple[float, float], ...] = ()
    lying: bool = False


def ball(colour: str, bone: str, centre: tuple[float, ...], radii: tuple[float, ...]) -> Shape:
    (x, y, z), angles = centre, np.linspace(0, np.pi, 9)
    rings = [
        (x, y, z + radii[2] * np.cos(a), radii[0] * np.sin(a), radii[1] * np.sin(a)) for a in angles
    ]
    return Shape(colour, rings, [bone])


def tube(x: float, y: float, *profile: tuple[float, float, float]) -> list[Ring]:
    """Rings on an upright line, from each one's height and radii."""
    return [(x, y, *ring) for ring in profile]


# fmt: off
def trunk() -> list[Shape]:
    torso = tube(0, 0, (0.5, 0, 0), (0.5, 0.07, 0.06), (0.46, 0.18, 0.095), (0.35, 0.17, 0.13),
                 (0.23, 0.135, 0.105), (0.12, 0.115, 0.085), (0, 0.16, 0.11), (-0.1, 0.16, 0.105),
                 (-0.15, 0.06, 0.06), (-0.15, 0, 0))
    belt = tube(0, 0, (0.1, 0.1, 0.07), (0.1, 0.14, 0.104), (0.045, 0.155, 0.113),
                (0.045, 0.1, 0.07))
    collar = tube(0, 0, (0.58, 0, 0), (0.58, 0.05, 0.05), (0.52, 0.045, 0.045), (0.47, 0.08, 0.07))
    return [
        Shape("Suit", torso, ["Chest", "Spine", "Hips"], ((0.3, 0.08), (0.14, 0.05))),
        Shape("Trim", belt, ["Hips"]),
        Shape("Visor", collar, ["Head", "Neck", "Chest"], ((0.57, 0.02), (0.49, 0.02))),
        ball("Helmet", "Head", (0, -0.015, 0.68), (0.13, 0.14, 0.14)),
        ball("Visor", "Head", (0, -0.075, 0.68), (0.102, 0.095, 0.072)),
        ball("Helmet", "Chest", (0, 0.115, 0.34), (0.115, 0.075, 0.135)),
        ball("Trim", "Chest", (0, -0.113, 0.36), (0.035, 0.018, 0.035)),
    ]


def limbs(side: str, s: int) -> list[Shape]:
    leg = tube(0.09 * s, 0, (0.02, 0, 0), (0.01, 0.06, 0.07), (-0.12, 0.09, 0.1),
               (-0.32, 0.075, 0.08), (-0.44, 0.058, 0.062), (-0.49, 0.055, 0.058),
               (-0.54, 0.055, 0.06), (-0.62, 0.062, 0.07), (-0.8, 0.042, 0.045), (-0.8, 0, 0))
    boot = tube(0.09 * s, 0, (-0.73, 0, 0), (-0.73, 0.068, 0.072), (-0.77, 0.06, 0.064),
                (-0.88, 0.046, 0.05), (-0.95, 0.05, 0.06), (-0.95, 0, 0))
    shoe = [(0.09 * s, y, z, wide, high) for y, z, wide, high in (
        (0.075, -0.945, 0, 0), (0.075, -0.945, 0.045, 0.04), (0, -0.93, 0.056, 0.064),
        (-0.09, -0.947, 0.06, 0.044), (-0.16, -0.958, 0.06, 0.033), (-0.21, -0.963, 0.04, 0.025),
        (-0.21, -0.963, 0, 0))]
    arm = tube(0.19 * s, 0, (0.48, 0, 0), (0.47, 0.05, 0.055), (0.33, 0.052, 0.058),
               (0.2, 0.04, 0.043), (0.15, 0.038, 0.04), (0.1, 0.04, 0.043), (0.04, 0.044, 0.046),
               (-0.07, 0.03, 0.03), (-0.07, 0, 0))
    glove = tube(0.19 * s, 0, (-0.02, 0, 0), (-0.02, 0.05, 0.052), (-0.05, 0.042, 0.044),
                 (-0.11, 0.025, 0.03), (-0.16, 0.032, 0.055), (-0.23, 0.026, 0.05),
                 (-0.26, 0.015, 0.025), (-0.26, 0, 0))
    return [
        Shape("Suit", leg, [f"{side}UpLeg", f"{side}Leg"], ((-0.49, 0.05),)),
        ball("Helmet", f"{side}Leg", (0.09 * s, -0.035, -0.5), (0.048, 0.04, 0.062)),
        Shape("Trim", boot, [f"{side}Leg", f"{side}Foot"], ((-0.9, 0.03),)),
        Shape("Trim", shoe, [f"{side}Foot", f"{side}Toe"], ((-0.13, 0.03),), lying=True),
        Shape("Suit", arm, [f"{side}Arm", f"{side}ForeArm"], ((0.15, 0.04),)),
        ball("Helmet", f"{side}Arm", (0.195 * s, 0, 0.43), (0.07, 0.072, 0.072)),
        Shape("Trim", glove, [f"{side}ForeArm", f"{side}Hand"], ((-0.11, 0.025),)),
        ball("Trim", f"{side}Hand", (0.18 * s, -0.05, -0.165), (0.017, 0.02, 0.038)),
        ball("Trim", "Head", (0.125 * s, -0.005, 0.675), (0.022, 0.045, 0.045)),
    ]
# fmt: on


def rounded(rings: np.ndarray) -> np.ndarray:
    """Chaikin's corner cutting, which keeps both ends."""
    for _ in range(SMOOTHING):
        cuts = np.stack([3 * rings[:-1] + rings[1:], rings[:-1] + 3 * rings[1:]], axis=1) / 4
        rings = np.vstack([rings[0], cuts.reshape(-1, 5), rings[-1]])
    return rings


def surface(shape: Shape) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Vertices (n, 3), quads (m, 4), and each vertex's weights (n, bones)."""
    rings, angles = rounded(np.array(shape.rings)), np.linspace(0, 2 * np.pi, AROUND, False)
    along, across = (1, 2) if shape.lying else (2, 1)
    points = np.repeat(rings[:, None, :3], AROUND, axis=1)
    points[:, :, 0] += rings[:, 3:4] * np.cos(angles)
    points[:, :, across] += rings[:, 4:5] * np.sin(-angles if shape.lying else angles)
    grid = np.arange(len(rings) * AROUND).reshape(-1, AROUND)
    turned = np.roll(grid, -1, axis=1)
    quads = np.stack([grid[:-1], grid[1:], turned[1:], turned[:-1]], axis=-1).reshape(-1, 4)
    points = points.reshape(-1, 3)
    past = [np.ones(len(points))]  # How far each vertex is past each joint, from 0 to 1.
    for place, blend in shape.joints:
        share = np.clip((place + blend - points[:, along]) / (2 * blend), 0, 1)
        past.append(share**2 * (3 - 2 * share))
    return points, quads, -np.diff([*past, np.zeros(len(points))], axis=0).T


def add_body(rig: Any) -> Any:
    shapes = [*trunk(), *limbs("Left", 1), *limbs("Right", -1)]
    surfaces = [surface(shape) for shape in shapes]
    starts = np.cumsum([0, *(len(points) for points, _, _ in surfaces)]).tolist()
    mesh: Any = bpy.data.meshes.new("Body")
    quads = [quads + start for (_, quads, _), start in zip(surfaces, starts, strict=False)]
    mesh.from_pydata(np.vstack([each[0] for each in surfaces]), [], np.vstack(quads).tolist())
    mesh.shade_smooth()
    for name, colour in COLOURS.items():
        material: Any = bpy.data.materials.new(name)
        material.diffuse_color, material.roughness = (*colour, 1), 0.35
        for node in material.node_tree.nodes if material.node_tree else ():
            if node.type == "BSDF_PRINCIPLED":
                node.inputs["Base Color"].default_value = (*colour, 1)
        mesh.materials.append(material)
    colours = [list(COLOURS).index(shape.colour) for shape in shapes]
    mesh.polygons.foreach_set("material_index", np.repeat(colours, list(map(len, quads))).tolist())

    body: Any = bpy.data.objects.new("Body", mesh)
    rig.users_collection[0].objects.link(body)
    for shape, (_, _, weights), start in zip(shapes, surfaces, starts, strict=False):
        for bone, own in zip(shape.bones, weights.T, strict=True):
            group = body.vertex_groups.get(bone) or body.vertex_groups.new(name=bone)
            for vertex in np.flatnonzero(own).tolist():
                group.add([start + vertex], own[vertex], "REPLACE")
    body.parent = rig
    body.modifiers.new("Armature", "ARMATURE").object = rig
    rig.data.display_type = "STICK"
    return body


def import_walk() -> Any:
    operators: Any = bpy.ops
    path = Path(__file__).resolve().parent.parent / "examples" / "walk.bvh"
    operators.import_anim.bvh(filepath=str(path), update_scene_fps=True, update_scene_duration=True)
    return bpy.context.object


def write(path: Path) -> None:
    operators: Any = bpy.ops
    if path.suffix not in (".blend", ".glb"):
        sys.exit(__doc__)
    bpy.data.batch_remove(list(bpy.data.objects))
    add_body(import_walk())
    if path.suffix == ".glb":
        operators.export_scene.gltf(filepath=str(path))
    else:
        operators.wm.save_as_mainfile(filepath=str(path))


if __name__ == "__main__":
    if bpy.app.background:
        write(Path(sys.argv[-1]).absolute())
    else:
        active: Any = bpy.context.object
        if not (active and active.pose and "LeftForeArm" in active.pose.bones):
            raise RuntimeError("Import examples/walk.bvh and select its armature first")
        add_body(active)
