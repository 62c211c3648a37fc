"""Small scenes to export, and the tracks of the files that come of them."""

from dataclasses import replace

import bpy
import numpy as np
from motions import creature
from scenes import add_mesh, add_skin, rig_from

from kinepack.addon.scene import compat
from kinepack.core.formats.gltf.document import read_document
from kinepack.core.formats.gltf.tracks import read_track


def character(name="A", frames=6, seed=0):
    clip = creature(seed, frames, bones=3)
    rows = np.flatnonzero(clip.props != "scale")
    clip = replace(clip, channels=tuple(clip.channels[r] for r in rows), values=clip.values[rows])
    rig = rig_from(replace(clip, name=name))
    rig.location.x = 3 * seed
    add_skin(rig).name = f"{name} skin"
    return rig


def triangle(name="Prop"):
    return add_mesh(name, [(0, 0, 0), (0.3, 0, 0), (0, 0, 0.3)], [(0, 1, 2)])


def add(name, data=None):
    obj = bpy.data.objects.new(name, data)
    bpy.context.scene.collection.objects.link(obj)
    return obj


def stash(owner, name):
    """Puts the playing action away, as the Action Editor's Stash does."""
    data = owner.animation_data
    data.action.name, slot = name, compat.slot_of(data)
    track = data.nla_tracks.new()
    track.mute = True
    compat.assign(track.strips.new(name, 1, data.action), data.action, slot)
    data.action = None


def tracks(path):
    document = read_document(path)
    return {
        (each["name"], document.json["nodes"][target["node"]]["name"], target["path"]): read_track(
            document, target["node"], target["path"], each["samplers"][channel["sampler"]], ""
        )
        for each in document.json["animations"]
        for channel in each["channels"]
        for target in [channel["target"]]
    }
