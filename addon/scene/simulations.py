"""What does not play the same twice, and is switched off while a scene is measured."""

from collections.abc import Iterable
from typing import Any

from ...core.listing import some

_SIMULATIONS = {
    "CLOTH", "SOFT_BODY", "FLUID", "DYNAMIC_PAINT", "PARTICLE_SYSTEM", "PARTICLE_INSTANCE",
    "EXPLODE",
}  # fmt: skip
# After a deformation these make another mesh at the slightest change, so no vertex has a twin.
_REBUILDS = {"BOOLEAN", "REMESH", "DECIMATE", "WELD"}
_DEFORMS = {"ARMATURE", "LATTICE", "HOOK", "MESH_DEFORM", "SURFACE_DEFORM", "CURVE"}
# These are bound to the mesh that the modifiers before them make.
_BOUND = {"MESH_DEFORM", "SURFACE_DEFORM", "CORRECTIVE_SMOOTH", "LAPLACIANDEFORM"}


def unrepeatable_modifiers(obj: Any) -> list[Any]:
    modifiers = [modifier for modifier in obj.modifiers if modifier.show_viewport]
    kinds = [modifier.type for modifier in modifiers]
    return [
        modifier
        for place, modifier in enumerate(modifiers)
        if _simulates(modifier)
        or (
            modifier.type in _REBUILDS
            and not _DEFORMS.isdisjoint(kinds[:place])
            and _BOUND.isdisjoint(kinds[place:])
        )
    ]


def _simulates(modifier: Any) -> bool:
    if modifier.type == "NODES":
        nodes = (bake.node for bake in modifier.bakes)
        return any(node and node.type == "SIMULATION_OUTPUT" for node in nodes)
    return modifier.type in _SIMULATIONS


def simulation_notes(objects: Iterable[Any]) -> list[str]:
    """Says what these objects take part in that is not measured."""
    found = []
    for obj in objects:
        found += [f'"{obj.name}" ({modifier.name})' for modifier in unrepeatable_modifiers(obj)]
        if obj.rigid_body:
            found.append(f'"{obj.name}" (rigid body)')
        if any(modifier.type == "COLLISION" for modifier in obj.modifiers):
            found.append(f'what collides with "{obj.name}"')
    if not found:
        return []
    return [
        "A simulation or a rebuilt mesh can change with the slightest difference, "
        f"so only the motion that drives it was measured: {some(found, 3)}"
    ]
