"""The values that a clip gives to what it does not key, and other actions do."""

from typing import Any

from ..scene.clips import Address, current_value
from ..scene.temporary import set_value
from .takes import layered_fcurves, plays

_REST = {
    "location": (0, 0, 0),
    "rotation_euler": (0, 0, 0),
    "rotation_quaternion": (1, 0, 0, 0),
    "rotation_axis_angle": (0, 0, 1, 0),
    "scale": (1, 1, 1),
}


def rest_values(owner: Any, keyed: set[Address]) -> dict[Address, float]:
    """Return a value that does not depend on the playhead for each address that needs one.

    Bones and shape keys have a rest. Anything else that the scene plays, such as an object's place
    or an IK switch, takes the value with which its curve starts.
    """
    values = {
        (fcurve.data_path, fcurve.array_index): fcurve.evaluate(fcurve.range()[0])
        for fcurve in layered_fcurves(owner)
        if plays(fcurve)
    }
    for path, index in keyed | values.keys():
        name = path.rpartition(".")[2]
        if path.startswith("key_blocks[") and name == "value":
            values[path, index] = 0.0
        elif path.startswith("pose.bones[") and path.endswith(f'"].{name}') and name in _REST:
            values[path, index] = _REST[name][index % len(_REST[name])]
    return values


def put_value(owner: Any, address: Address, value: float) -> None:
    """Set a number or a switch. What the owner lacks, or has as a choice of names, is skipped."""
    path, index = address
    before = current_value(owner, address)
    if not isinstance(before, float | int) or before == value:
        return
    whole = owner.path_resolve(path)
    if isinstance(whole, float | int):
        set_value(owner, path, type(before)(value))
    else:
        whole[index] = type(before)(value)
