"""Small scenes, put together at random from the ways in which one thing can move another."""

from itertools import pairwise

import bpy
import numpy as np
from motions import creature, wander
from scenes import add_mesh, add_skin, animate, fcurves, rig_from, sway

from kinepack.addon.scene import compat

FRAMES = 24


class RandomScene:
    """Starts with a skinned rig. Each part may build on all that is there already."""

    def __init__(self, seed):
        self.rng, self.scene = np.random.default_rng(seed), bpy.context.scene
        self.rigs, self.things = [], []
        self.rig = self.character()
        self.scene.frame_start, self.scene.frame_end = 1, FRAMES
        bpy.context.view_layer.objects.active = self.rig

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def signal(self, size):
        return size * wander(self.rng, FRAMES)

    def character(self):
        rig = rig_from(creature(self.rng.integers(2**30), FRAMES, bones=4))
        self.rigs.append(rig)
        self.skin = add_skin(rig, 0.08)
        return rig

    def bone(self):
        rig = self.pick(self.rigs)
        return rig, self.pick(rig.pose.bones)

    def thing(self, moves=None):
        """A mesh of about a metre, which may have an action of its own."""
        thing = add_mesh("Thing", self.rng.normal(size=(6, 3)) * 0.4, [(0, 1, 2), (3, 4, 5)])
        if moves or (moves is None and self.rng.random() < 0.4):
            for index in range(3):
                animate(thing, "location", index, self.signal(0.2))
                animate(thing, "rotation_euler", index, self.signal(0.3))
        return thing

    def aim(self, holder):
        """Points a constraint at a bone or at a thing."""
        if self.things and self.rng.random() < 0.4:
            holder.target = self.pick(self.things)
        else:
            holder.target, bone = self.bone()
            holder.subtarget = bone.name

    def push_down(self, owner, start=1, **settings):
        data = owner.animation_data
        action, slot, data.action = data.action, compat.slot_of(data), None
        strip = data.nla_tracks.new().strips.new(action.name, start, action)
        compat.assign(strip, action, slot)
        for name, value in settings.items():
            setattr(strip, name, value)
        self.scene.frame_end = max(self.scene.frame_end, int(strip.frame_end) + 2)
        return strip

    def new_take(self, size):
        """Pushes the rig's action down, and gives it another."""
        if self.rig.animation_data.action:
            self.push_down(self.rig)
        for bone in self.rig.pose.bones[:3]:
            bone.matrix_basis.identity()
            sway(self.rig, bone.name, "rotation", size, FRAMES, self.rng.integers(2**30))


def parented_prop(s):
    prop, (rig, bone) = s.thing(), s.bone()
    prop.parent, prop.parent_type, prop.parent_bone = rig, "BONE", bone.name
    s.things.append(prop)


def pinned_prop(s):
    """Parented to three vertices of the skin."""
    prop = s.thing()
    prop.parent, prop.parent_type, prop.parent_vertices = s.skin, "VERTEX_3", (0, 25, 50)
    s.things.append(prop)


def constrained_prop(s):
    prop = s.thing()
    kind = s.pick(["CHILD_OF", "COPY_TRANSFORMS", "COPY_ROTATION", "DAMPED_TRACK"])
    constraint = prop.constraints.new(kind)
    s.aim(constraint)
    if s.rng.random() < 0.5:
        animate(prop, constraint.path_from_id("influence"), 0, [0, 1, 0], [1, 9, 12], 0)
    s.things.append(prop)


def object_chain(s):
    for _ in range(2):
        link = s.thing(moves=True)
        link.parent = s.things[-1] if s.things else None
        s.things.append(link)


def vehicle(s):
    s.rig.parent = s.thing(moves=True)
    s.things.append(s.rig.parent)


def ik_target(s):
    reach = s.rig.pose.bones[-1].constraints.new("IK")
    reach.target, reach.chain_count = s.thing(moves=True), 2


def second_rig(s):
    leader, bone = s.bone()
    kind = s.pick(["COPY_ROTATION", "COPY_LOCATION", "COPY_TRANSFORMS"])
    follower = s.character()
    constraint = s.pick(follower.pose.bones).constraints.new(kind)
    constraint.target, constraint.subtarget = leader, bone.name
    if s.rng.random() < 0.5:
        follower.animation_data_clear()


def twin(s):
    """Plays the same actions, at another size."""
    copy = s.rig.copy()
    copy.scale = (2.5,) * 3
    s.scene.collection.objects.link(copy)


def driven_prop(s):
    prop, (rig, bone) = s.thing(moves=False), s.bone()
    driver = prop.driver_add("location", 1).driver
    driver.expression, variable = "5 * var", driver.variables.new()
    variable.type, target = "TRANSFORMS", variable.targets[0]
    target.id, target.bone_target, target.transform_type = rig, bone.name, "LOC_Z"
    s.things.append(prop)


def face(s):
    """Shape keys on a moving skin: keyed, or driven by a bone as a corrective is."""
    if not s.skin.data.shape_keys:
        s.skin.shape_key_add()
    shape = s.skin.shape_key_add(from_mix=False)
    for point in list(shape.data)[::5]:
        point.co = np.array(point.co) + s.rng.normal(size=3) * 0.1
    if s.rng.random() < 0.6:
        values = np.clip(0.3 + s.signal(0.6), 0, 1)
        animate(s.skin.data.shape_keys, shape.path_from_id("value"), 0, values)
        return
    driver = shape.driver_add("value").driver
    driver.expression, variable = "0.5 + 2 * var", driver.variables.new()
    variable.type, target = "TRANSFORMS", variable.targets[0]
    target.id, target.bone_target = s.skin.parent, s.pick(s.skin.parent.pose.bones).name


def modifier(s):
    kind = s.pick(["SUBSURF", "ARRAY", "SOLIDIFY", "SIMPLE_DEFORM", "DISPLACE"])
    added = s.skin.modifiers.new(kind, kind)
    if kind == "DISPLACE":  # On a few frames only, which a spot check would miss.
        animate(s.skin, added.path_from_id("strength"), 0, [0, 1, 0], [1, 11, 14], 0)


def hooked_mesh(s):
    mesh, (rig, bone) = s.thing(moves=False), s.bone()
    hook = mesh.modifiers.new("Hook", "HOOK")
    hook.object, hook.subtarget = rig, bone.name
    hook.vertex_indices_set([0, 1, 2])


def crowd(s):
    """A larger instance of a collection that holds a character."""
    group, instancer = bpy.data.collections.new("Group"), bpy.data.objects.new("Crowd", None)
    group.objects.link(s.skin)
    instancer.instance_type, instancer.instance_collection = "COLLECTION", group
    instancer.scale = (3, 3, 3)
    s.scene.collection.objects.link(instancer)


def scattered(s):
    """Geometry nodes put a box on every vertex of a copy of the skin."""
    tree = bpy.data.node_groups.new("Scatter", "GeometryNodeTree")
    tree.interface.new_socket("Out", in_out="OUTPUT", socket_type="NodeSocketGeometry")
    kinds = ("ObjectInfo", "MeshCube", "InstanceOnPoints", "Transform", "RealizeInstances")
    info, box, scatter, grow, realize = (tree.nodes.new(f"GeometryNode{kind}") for kind in kinds)
    info.inputs["Object"].default_value, grow.inputs["Scale"].default_value = s.skin, (2, 2, 2)
    tree.links.new(info.outputs["Geometry"], scatter.inputs["Points"])
    tree.links.new(box.outputs[0], scatter.inputs["Instance"])
    for before, after in pairwise((scatter, grow, realize, tree.nodes.new("NodeGroupOutput"))):
        tree.links.new(before.outputs[0], after.inputs[0])
    s.thing(moves=False).modifiers.new("Scatter", "NODES").node_group = tree


def layer(s):
    s.new_take(0.15)
    blend = s.pick(["COMBINE", "ADD", "REPLACE"])
    if s.rng.random() < 0.5:
        s.push_down(s.rig, blend_type=blend, blend_in=s.pick([0, 6]))
    else:
        data = s.rig.animation_data
        data.action_blend_type, data.action_influence = blend, s.pick([1, 0.6])


def cross_fade(s):
    s.new_take(0.4)
    s.push_down(s.rig, start=FRAMES - 8, blend_in=8, extrapolation="HOLD_FORWARD")


def retimed(s):
    owner = s.pick([s.rig, *s.things])
    if owner.animation_data and owner.animation_data.action:
        ways = [{"scale": 2.3}, {"scale": 0.7, "repeat": 2.5}, {"use_reverse": True, "scale": 1.5}]
        s.push_down(owner, **s.pick(ways))


def time_stretching(s):
    s.scene.render.frame_map_new = s.pick([170, 250])
    s.scene.frame_end = 2 * FRAMES


def flips(s):
    """From some frame on, the same rotations are written another way."""
    for fcurve in fcurves(s.rig) if s.rig.animation_data.action else ():
        for key in fcurve.keyframe_points[FRAMES // 2 :]:
            if fcurve.data_path.endswith("quaternion"):
                key.co.y *= -1
            elif fcurve.data_path.endswith("euler") and fcurve.array_index == 0:
                key.co.y -= 2 * np.pi


def past_the_ends(s):
    """The scene goes on after the action, which carries on or repeats with an offset."""
    carries_on = s.rng.random() < 0.5
    for fcurve in fcurves(s.rig) if s.rig.animation_data.action else ():
        if fcurve.data_path.endswith("location") and carries_on:
            fcurve.extrapolation = "LINEAR"
        elif fcurve.data_path.endswith("location"):
            fcurve.modifiers.new("CYCLES").mode_after = "REPEAT_OFFSET"
    s.scene.frame_end = 3 * FRAMES


PARTS = (
    parented_prop, constrained_prop, object_chain, vehicle, ik_target, second_rig, twin,
    driven_prop, face, modifier, hooked_mesh, crowd, layer, cross_fade, retimed, time_stretching,
    flips, past_the_ends, pinned_prop, scattered,
)  # fmt: skip


def build(seed):
    """Fills the open scene, and returns the names of its parts."""
    scene = RandomScene(seed)
    parts = [PARTS[number] for number in scene.rng.permutation(len(PARTS))[: 2 + seed % 2]]
    for part in parts:
        part(scene)
    bpy.context.view_layer.objects.active = scene.rig
    return [part.__name__ for part in parts]


def play_vertices():
    """(frames, vertices, 3): of every mesh and instance, on each of the scene's frames."""
    scene, poses = bpy.context.scene, []
    for frame in range(scene.frame_start, scene.frame_end + 1):
        scene.frame_set(frame)
        parts = {}
        for each in bpy.context.evaluated_depsgraph_get().object_instances:
            if each.object.type == "MESH":
                local = np.empty((len(each.object.data.vertices), 3), np.float32)
                each.object.data.vertices.foreach_get("co", local.ravel())
                world = np.array(each.matrix_world)
                name = each.object.name, each.parent.name if each.is_instance else ""
                parts[name] = local @ world[:3, :3].T + world[:3, 3]
        poses.append(np.vstack([parts[name] for name in sorted(parts)]))
    return np.array(poses)
